"""An edited model's old runs are never mixed with new ones, and damage costs one window."""

import shutil

import pandas as pd
import pytest
from decay import command, edit
from living import INLINE, Site, numbers
from stored_runs import FORMATS, contents, go_on

import smud_ray as smud
from smud_ray.runtime.coordinator.coordinator import Coordinator

DOUBLED = "    drive = np.interp", "    drive = 2 * np.interp"
# The trial covers the first window, so only the model's text shows this one.
LATE = "    drive = np.interp", "    drive = (1 + (times > 4)) * np.interp"


@pytest.fixture
def site(tmp_path, capsys):
    site = Site(tmp_path, capsys, count=9)
    site.old = site.run()
    site.write_rows(12)
    return site


def assert_unmixed(site, summary, changed):
    assert summary["windows"][-1]["parameters"] == site.fresh()["windows"][-1]["parameters"]
    assert summary["windows"][:3] == site.old["windows"]
    assert [(each["window"], each["changed"]) for each in summary["amendments"]] == [(3, [changed])]


def test_that_an_edit_rebuilds_the_state_and_stays_on_record(site):
    edit(site.model, *LATE)
    assert_unmixed(site, site.run(), "model.py")
    site.write_rows(15)
    summary = site.run()
    assert "rebuilt" not in site.said
    [warning] = [each for each in summary["warnings"] if each["kind"] == "model_edited"]
    assert "after window 3 (model.py)" in warning["message"]
    command(site.capsys, "report", site.folder / "run")
    assert "edited after window 3" in (site.folder / "run/report.html").read_text()
    redone = site.run("new", "run")
    assert numbers(redone) == numbers(site.fresh())
    assert len(redone["amendments"]) == 2


def test_that_an_amendment_after_an_edit_keeps_no_window(site):
    edit(site.model, *LATE)
    assert numbers(site.run("new", "run")) == numbers(site.fresh())
    command(site.capsys, "report", site.folder / "new")
    assert "the model (model.py)" in (site.folder / "new/report.html").read_text()


@pytest.mark.parametrize("source", [None, "run"])
def test_that_a_file_which_the_study_does_not_name_shows_in_the_outputs(tmp_path, capsys, source):
    site = Site(tmp_path, capsys, count=9)
    edit(site.model, DOUBLED[0], "    drive = float(open('scale').read()) * np.interp")
    (tmp_path / "scale").write_text("1")
    site.old = site.run()
    (tmp_path / "scale").write_text("2")
    site.write_rows(12)
    if source:
        assert numbers(site.run("new", source)) == numbers(site.fresh())
    else:
        assert_unmixed(site, site.run(), "its outputs")


def test_that_a_forecast_after_an_edit_is_that_of_the_new_model(site):
    site.write_rows(9)
    edit(site.model, *DOUBLED)
    assert site.run() == site.old
    assert "The model has changed (model.py)" in site.said
    site.run("fresh")
    before = contents(site.folder / "run")
    edited, fresh = (
        command(site.capsys, "forecast", site.folder / name, "--until", 11, *INLINE)[:2]
        for name in ("run", "fresh")
    )
    assert edited == fresh
    (site.folder / "run/forecast.json").unlink()
    assert contents(site.folder / "run") == before


def test_that_an_open_estimator_takes_up_an_edit(site):
    packet = pd.read_csv(site.data)[9:]
    with smud.Estimator(site.study, out=site.folder / "run", address="inline") as estimator:
        estimator.forecast([10])
        edit(site.model, *LATE)
        estimator.assimilate(packet)
        assert_unmixed(site, estimator.result.to_dict(), "model.py")


def test_that_comments_and_an_edit_that_is_undone_cost_nothing(site):
    text = site.model.read_text()
    edit(site.model, DOUBLED[0], "    drive = 1 / 0 + np.interp")
    assert site.smud("run")[0] == 1
    site.model.write_text(f'"""A line."""\n# Its gain may shift.\n{text}')
    assert site.run() == site.fresh()


@pytest.fixture
def stored(tmp_path):
    """A program's study with few members, and no run yet."""
    ignored = shutil.ignore_patterns("run")
    stored = shutil.copytree(FORMATS / "2" / "command-windowed", tmp_path / "study", ignore=ignored)
    tables = (stored / "study.toml").read_text().partition("[method]")[0]
    (stored / "study.toml").write_text(
        f'{tables}[method]\nname = "windowed"\nmembers = 6\ncontrols = []\n'
    )
    return stored


def test_that_a_program_is_edited_but_not_by_new_rows_in_its_inputs(stored):
    edit(stored / "study.toml", "[model]", '[model]\ninputs = ["rain.csv"]')
    lines = (stored / "later.csv").read_text().splitlines(True)
    for count, rain in [(3, "1,5\n"), (6, "1,5\n2,0\n"), (9, "1,5\n2,7\n")]:
        (stored / "data.csv").write_text("".join(lines[: count + 1]))
        (stored / "rain.csv").write_text(rain)
        summary = smud.run(stored / "study.toml", stored / "run", address="inline").to_dict()
    assert [(a["window"], a["changed"]) for a in summary["amendments"]] == [(2, ["rain.csv"])]


def test_that_a_window_during_which_the_program_was_edited_is_made_again(stored, monkeypatch):
    smud.run(stored / "study.toml", stored / "run", address="inline")
    steps, step = [], Coordinator.step

    def editing(self, packet, timeline):
        if not steps:
            edit(stored / "decay.awk", "exp(", "1.01 * exp(")
        steps.append(packet.index)
        return step(self, packet, timeline)

    monkeypatch.setattr(Coordinator, "step", editing)
    assert [each["window"] for each in go_on(stored)["amendments"]] == [2]
    assert steps == [3, 1, 2, 3, 4]


def test_that_other_stored_runs_are_an_edit(tmp_path):
    stored = shutil.copytree(FORMATS / "3" / "ensemble", tmp_path / "study")
    table = stored / "parameters.csv"
    table.write_text("".join(table.read_text().splitlines(True)[:-2]))
    assert "parameters.csv" in go_on(stored)["amendments"][0]["changed"]


@pytest.mark.parametrize(
    "names",
    [
        ["checkpoints/000003.state"],
        ["windows/000003.json"],
        ["checkpoints/000003.state", "windows/000003.json"],
        ["windows/000003.json", "data/000003.parquet"],
    ],
)
def test_that_damage_to_the_last_window_costs_that_window(site, names, monkeypatch):
    fresh, steps, step = site.fresh(), [], Coordinator.step
    for path in (site.folder / "run" / name for name in names):
        path.write_bytes(path.read_bytes()[:40])
    assert command(site.capsys, "show", site.folder / "run")[0] == 0
    site.write_rows(12, first=7 if "data/000003.parquet" in names else 10)
    monkeypatch.setattr(Coordinator, "step", lambda *a: steps.append(a[1].index) or step(*a))
    assert site.run() == fresh
    assert "damaged" in site.said
    assert steps == [3, 4]


def test_that_a_run_with_no_checkpoint_is_rebuilt(site):
    shutil.rmtree(site.folder / "run/checkpoints")
    last = site.run()["windows"][-1]
    assert last["parameters"] == site.fresh()["windows"][-1]["parameters"]
    assert "000003.state was missing or damaged" in last["warnings"][-1]["message"]


def test_that_an_amendment_keeps_the_windows_before_an_earlier_damage(site):
    (site.folder / "run/windows/000002.json").write_text("")
    status, _, err = command(site.capsys, "show", site.folder / "run")
    assert (status, "--from" in err) == (2, True)
    summary = site.run("new", "run")
    assert (numbers(summary), summary["amendments"][0]["window"]) == (numbers(site.fresh()), 1)
