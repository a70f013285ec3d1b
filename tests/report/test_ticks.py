import subprocess
import sys
from datetime import datetime, timedelta

import pytest
from manual.pages import ROOT

from smud_ray.report.chart import Axis
from smud_ray.report.ticks import ticks


def labels(low, high, scale, most=7):
    if scale == "date":
        ends = (datetime.fromisoformat(end) - datetime(1970, 1, 1) for end in (low, high))
        low, high = (end / timedelta(days=1) for end in ends)
    return "|".join(label for _, label in ticks(Axis("", low, high, scale), most))


@pytest.mark.parametrize(
    ("low", "high", "scale", "expected"),
    [
        (-0.21, 0.3, "linear", "−0.2|−0.1|0.0|0.1|0.2|0.3"),
        (0, 2.4e7, "linear", "0|5.0e6|1.0e7|1.5e7|2.0e7"),
        (0.5, 3.5, "count", "1|2|3"),
        (0.02, 20, "log", "0.03|0.1|0.3|1|3|10"),
        ("2018-03-01", "2021-06-01", "date", "2019|2020|2021"),
        ("2021-11-10", "2022-02-10", "date", "Dec\n2021|Jan\n2022|Feb\n2022"),
        ("2021-05-26", "2021-06-04", "date", "27 May\n2021|29 May\n2021|1 Jun\n2021|3 Jun\n2021"),
        ("2021-03-01T09:30", "2021-03-01T11:40", "date", "10:00\n1 Mar 2021|11:00\n1 Mar 2021"),
    ],
)
def test_that_ticks_are_round_and_within_the_axis(low, high, scale, expected):
    assert labels(low, high, scale) == expected


def test_that_show_does_not_import_matplotlib():
    code = "import sys; from smud_ray import cli; print(cli.execute(sys.argv[1:]), *sys.modules)"
    words = [sys.executable, "-c", code, "show", ROOT / "tests/store/formats/2/shift/run"]
    status, *modules = subprocess.check_output(words, text=True).splitlines()[-1].split()
    assert (status, "matplotlib" in modules) == ("0", False)
