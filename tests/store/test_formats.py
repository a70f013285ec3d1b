"""Run folders as each format wrote them. Each stops two windows before the end of `later.csv`."""

import shutil
from io import StringIO

import pandas as pd
import pytest
from decay import command
from stored_runs import FORMATS, contents, go_on, holds, summary_in

import smud_ray as smud
from smud_ray.store import codec
from smud_ray.store.files import files_at
from smud_ray.store.reader import FORMAT, read_manifest


@pytest.fixture(params=sorted(FORMATS.glob("*/*")), ids=lambda p: f"{p.parent.name}-{p.name}")
def stored(request, tmp_path, monkeypatch):
    if request.param.parent.name != str(FORMAT) and summary_in(request.param)["method"] == "pooled":
        old, decode = contents(request.param / "run", "checkpoints/*").values(), codec.decode

        def guarded(saved, *others):
            assert not any(each.startswith(saved) for each in old), "an old state was decoded"
            return decode(saved, *others)

        monkeypatch.setattr(codec, "decode", guarded)
    return shutil.copytree(request.param, tmp_path / "study")


def test_that_each_format_is_kept():
    kept = {
        int(folder.name): {run.name for run in folder.iterdir()} for folder in FORMATS.iterdir()
    }
    assert kept.keys() == set(range(1, FORMAT + 1))
    assert kept[FORMAT] >= kept[1]


def test_that_a_stored_run_opens_whole(stored, capsys):
    result, old = smud.open_run(stored / "run"), summary_in(stored)
    assert holds(result.to_dict(), old)
    assert len(result.estimates) == sum(len(window["parameters"]) for window in old["windows"])
    assert command(capsys, "report", stored / "run")[0] == 0


def test_that_a_stored_run_forecasts_and_is_not_written_to(stored, capsys):
    before, end = contents(stored / "run"), summary_in(stored)["windows"][-1]["end"]
    arguments = "--until", end + 3, "--address", "inline"
    status, out, _ = command(capsys, "forecast", stored / "run", *arguments)
    assert status == 0
    table = pd.read_csv(StringIO(out)).merge(
        pd.read_csv(stored / "later.csv"), left_on="time", right_on="t"
    )
    assert len(table) == 3
    assert (abs(table["y"] - table["mean"]) < table["high"] - table["low"]).all()
    if read_manifest(files_at(stored / "run"))["format_version"] == FORMAT:
        (stored / "run/forecast.json").unlink()
    assert contents(stored / "run") == before


def test_that_a_stored_run_goes_on_with_its_windows_untouched(stored, capsys):
    before = contents(stored / "run", "*/*.json") | contents(stored / "run", "*/*.parquet")
    old, new = summary_in(stored), go_on(stored)
    assert holds(new["windows"][:-2], old["windows"])
    assert before.items() <= contents(stored / "run").items()
    assert new["windows"][-1]["status"] == "accepted"
    assert new["windows"][-1]["parameters"]["rate"]["mean"] == pytest.approx(0.1, abs=0.03)
    assert new["member_windows"] > old["member_windows"]
    assert new["rounds"] > old.get("rounds", 0)
    assert not (stored / "run" / "pending").exists()
    assert [change["window"] for change in new["changes"]] == [c["window"] for c in old["changes"]]
    assert command(capsys, "report", stored / "run")[0] == 0
