"""Which times a model gets, and files that lose or change their rows."""

import numpy as np
import pandas as pd
import pytest

import smud_ray as smud
from smud_ray.session.checking import check
from smud_ray.study.study import spec_of

WINDOWED = {"name": "windowed", "members": 200}


class Line:
    """y = k t, or with `totals` its increase. It notes the calls that it gets."""

    def __init__(self):
        self.calls = set()

    def __call__(self, params, state, t0, times):
        self.calls.add((t0, *times))
        y = np.diff(times, prepend=t0) if self.totals else times
        return {"y": params["k"] * y + params["y0"]}, None

    def study(self, rows, method=WINDOWED, y0=0, restart=True, **settings):
        self.totals = settings.get("totals")
        frame = pd.DataFrame(
            list(rows.items()) if isinstance(rows, dict) else rows, columns=["time", "y"]
        )
        parameters = {"k": {"normal": [8, 3], "drifts": False}, "y0": y0}
        data = {"file": frame, "sigma": 1} | settings
        return smud.Study({"python": self, "restart": restart}, parameters, data, method)

    def run(self, rows, out=None, **settings):
        return smud.run(self.study(rows, **settings), out, address="inline")


@pytest.fixture
def line():
    return Line()


def messages(result):
    return " ".join(warning["message"] for warning in result.to_dict()["warnings"])


@pytest.mark.parametrize("columns", [None, {"y": "y"}])
def test_that_a_model_gets_no_blank_time_and_no_time_0_unasked(line, columns):
    rows = {0: 0, 1: None, 2: 20, 3: None, 4: 40}
    check(spec_of(line.study(rows, columns=columns)))
    assert "include_start = true" in messages(line.run(rows, columns=columns))
    assert {time for call in line.calls for time in call[1:]} == {2, 4}
    assert "include_start" not in messages(line.run(rows, include_start=False))


@pytest.mark.parametrize("restart", [True, False])
def test_that_readings_at_start_join_the_first_window_with_later_data(line, restart, tmp_path):
    rows, y0 = [(0, 5.02), (0, 4.98), (6, 65), (8, 85)], {"normal": [0, 9], "drifts": False}
    settings = {"include_start": True, "window": 2, "y0": y0, "method": None, "restart": restart}
    line.run(rows[:3], tmp_path, sigma=0.1, **settings)
    result = line.run(rows, tmp_path, sigma=0.1, **settings)
    assert result.estimates["mean"].tolist() == pytest.approx([10, 5, 10, 5], abs=0.03)
    assert all(call[-1] > 0 for call in line.calls)
    assert (0, 0, 6) in line.calls
    assert result.write_report(tmp_path / "report.html").exists()


def test_that_an_estimator_takes_the_start_alone(line):
    study = line.study({}, include_start=True, y0={"normal": [0, 9], "drifts": False}, method=None)
    with smud.Estimator(study, address="inline") as estimator:
        for time, value in ((0, 5.0), (9, 95.0)):
            found = estimator.assimilate(pd.DataFrame({"time": [time], "y": [value]}))
    assert found["parameters"]["k"]["mean"] == pytest.approx(10, abs=0.1)


@pytest.mark.parametrize("restart", [True, False])
def test_that_blank_rows_stay_in_the_times_of_totals(line, restart, tmp_path):
    rows = {1: 10, 2: None, 3: 10, 4: None, 5: 10, 6: 10}
    settings = {"totals": True, "window": 4, "method": None, "restart": restart, "sigma": 0.1}
    line.run({time: rows[time] for time in range(1, 5)}, tmp_path, **settings)
    result = line.run({5: 10, 6: 10}, tmp_path, **settings)
    assert result.estimates["mean"].tolist() == pytest.approx([10, 10], abs=0.02)
    assert ((3, 4, 5, 6) if restart else (0, 1, 2, 3, 4, 5, 6)) in line.calls
    assert not {call[-1] for call in line.calls} & {2, 4}


def test_that_a_total_which_began_before_the_start_draws_a_warning(line):
    assert "began at the row before" in messages(line.run({-4: 1, 3: 30}, totals=True))
    assert "row before" not in messages(line.run({0: 1, 3: 30}, totals=True))


def test_that_a_file_may_keep_only_its_recent_rows(line, tmp_path):
    def run(*times):
        return line.run({time: 10 * time for time in times}, tmp_path, window=2)

    run(1, 2, 3, 4)
    assert (
        run(3, 4, 5, 6).to_dict() == line.run({t: 10 * t for t in range(1, 7)}, window=2).to_dict()
    )
    with pytest.raises(smud.InputError, match="time 5 was 50 and is gone"):
        run(4, 6, 7)
    assert "now begins" not in messages(run(7, 8))
    assert "now begins at model time 11" in messages(run(11, 12))


def test_that_a_file_may_lose_some_rows_of_its_first_time(line, tmp_path):
    rows = [(time, 10 * time + copy) for time in (1, 2, 3) for copy in (0, 1)]
    line.run(rows[:4], tmp_path)
    assert len(line.run(rows[1:], tmp_path).to_dict()["windows"]) == 2


def test_that_a_corrected_value_is_kept_as_it_was_if_the_study_says_so(line, tmp_path):
    line.run({1: 10, 2: 20}, tmp_path, window=2)
    with pytest.raises(smud.InputError, match=r'was 20 and is now 25.*revised = "keep"'):
        line.run({1: 10, 2: 25, 3: 30}, tmp_path, window=2)
    result = line.run({1: 10, 2: 25, 3: 30}, tmp_path, window=2, revised="keep")
    assert "keeps the first value" in messages(result)
    assert "late" not in messages(result).split()
    assert pd.read_parquet(tmp_path / "data")["value"].tolist() == [10, 20, 30]
