"""A run of an earlier format goes on in the current one."""

import itertools
import json
import shutil
import sys
import types
from dataclasses import dataclass, replace

import numpy as np
import pytest
from decay import command, edit, rows, write_study
from stored_runs import FORMATS, contents, go_on, holds, run_until_rename, summary_in

import smud_ray as smud
from smud_ray.forward.engine import LocalEngine
from smud_ray.inference.contract import Band, Change, Predicted, Sample, Update
from smud_ray.inference.engine import Paths
from smud_ray.inference.methods import METHODS
from smud_ray.runtime.coordinator.handover import Handover
from smud_ray.store.reader import FORMAT

INLINE = ("--address", "inline")
OLD_COST = 605  # of the stored run "pooled"


def old_run(name, folder, version=1):
    return shutil.copytree(FORMATS / str(version) / name, folder / name)


def version_of(stored):
    return json.loads((stored / "run" / "run.json").read_text())["format_version"]


def update_with(*changes, size=3, **others):
    band, members = Band(*np.zeros((3, 2))), Sample(np.ones((1, 2)), np.ones(1))
    predicted = Predicted(members, np.zeros((1, size)), np.zeros((1, 0)))
    forecast = Band(*np.zeros((3, size)))
    return Update(
        band.mean, band, members, predicted, forecast, 0, None, None, 1, changes=changes, **others
    )


@dataclass(frozen=True)
class Seen:
    windows: tuple[int, ...] = ()


@dataclass(frozen=True)
class Counting:
    """Runs ten members a window, of which one fails, and reports the windows that it has used."""

    prior: object
    settings: object
    state_type = Seen

    def step(self, state, packet, engine, rng):
        state = state or Seen()
        if engine.spent + 10 > (self.settings.budget or np.inf):
            return state, update_with(skipped="the budget is spent")
        engine.simulate(Paths.constant(np.array([[10, 0.1]] * 9 + [[1e30, 0]])), None, [packet])
        state = Seen((*state.windows, packet.index))
        return state, update_with(controls=tuple(map(str, state.windows)))


@pytest.fixture
def counted(tmp_path, monkeypatch):
    monkeypatch.setitem(
        METHODS, "pooled", METHODS["pooled"]._replace(build=lambda *a, **_: Counting(*a[:2]))
    )
    return old_run("pooled", tmp_path)


@pytest.mark.parametrize(
    ("version", "name"),
    [(1, name) for name in ("windowed", "pooled", "ensemble")]
    + [(2, name) for name in ("windowed", "forcing", "totals", "half-rebuilt", "open-window")],
)
def test_that_new_windows_are_those_of_an_unbroken_run(version, name, tmp_path):
    stored = old_run(name, tmp_path, version)
    new = go_on(stored)["windows"][-1]["parameters"]
    whole = smud.run(stored / "study.toml", seed=1, address="inline").to_dict()["windows"][-1]
    # These folders hold finished runs from another processor, whose last digits change the draws.
    share = 0.1 if name in ("half-rebuilt", "open-window") else 0
    for parameter, estimate in whole["parameters"].items():
        slack = share * (estimate["high"] - estimate["low"])
        assert new[parameter] == pytest.approx(estimate, rel=1e-6, abs=slack)
    assert version_of(stored) == FORMAT
    assert not list(stored.glob("run/checkpoints/*.pickle"))


def test_that_the_rebuilding_uses_the_stored_forcing(tmp_path):
    whole, cut = (old_run("forcing", tmp_path / name, 2) for name in ("whole", "cut"))
    header, *lines = (cut / "weather.csv").read_text().splitlines(True)
    (cut / "weather.csv").write_text("".join([header, *lines[6:]]))
    assert go_on(cut) == go_on(whole)


@pytest.mark.parametrize("version", [1, 2])
def test_that_a_windowed_state_costs_no_runs_and_keeps_no_name_of_ours(
    version, tmp_path, monkeypatch
):
    stored = old_run("command-windowed", tmp_path, version)
    starts, simulate = [], LocalEngine.simulate
    monkeypatch.setattr(
        LocalEngine, "simulate", lambda *a: starts.append(a[3][0].t0) or simulate(*a)
    )
    go_on(stored)
    assert starts[version - 1] == 6  # Format 2 has a trial, of which one run is repeated.
    assert b"smud_ray" not in (stored / "run/checkpoints/000004.state").read_bytes()


def test_that_the_rebuilding_is_announced_and_counted(counted, caplog):
    summary = go_on(counted)
    assert f"{OLD_COST} member-windows" in caplog.text
    assert (summary["member_windows"], summary["rounds"]) == (OLD_COST + 40, 4)
    assert summary["failed_runs"] == 4
    [notice] = summary["windows"][2]["warnings"]
    assert notice["kind"] == "rebuilt"
    assert "took 20 member-windows" in notice["message"]
    assert summary["warnings"] == []


@pytest.mark.parametrize(("budget", "used"), [(OLD_COST + 1, "1234"), (30, "123"), (15, "12")])
def test_that_no_budget_keeps_old_data_out(counted, budget, used):
    edit(counted / "study.toml", "members = 100", f"members = 100\nbudget = {budget}")
    summary = go_on(counted)
    assert summary["member_windows"] == OLD_COST + 10 * len(used)
    if len(used) > 2:
        assert summary["windows"][len(used) - 1]["controls"] == list(used)


@pytest.mark.parametrize("version", [1, 2])
def test_that_a_death_at_any_write_of_the_migration_loses_nothing(
    version, counted, tmp_path, monkeypatch
):
    counted = old_run("pooled", tmp_path / "whole", version)
    whole, old = go_on(counted), summary_in(counted)["windows"]
    steps, step = [], Counting.step
    monkeypatch.setattr(Counting, "step", lambda *a: steps.append(a[2].index) or step(*a))
    for count in itertools.count():
        run = old_run("pooled", tmp_path / str(count), version) / "run"
        steps.clear()
        if run_until_rename(count, counted / "study.toml", run):
            break
        assert holds(smud.open_run(run).to_dict()["windows"][:2], old)
        assert smud.run(counted / "study.toml", run, address="inline").to_dict() == whole
        assert len(steps) <= 5  # At most one window is done twice.
    assert count > 10


def test_that_a_run_with_no_new_rows_stays_in_its_format(counted):
    smud.run(counted / "study.toml", counted / "run", address="inline")
    assert version_of(counted) == 1
    assert not list(counted.glob("run/checkpoints/*.state"))


def test_that_an_estimator_forecasts_without_writing(tmp_path):
    stored = old_run("pooled", tmp_path)
    before = contents(stored / "run", "**/[!.]*")
    with smud.Estimator(stored / "study.toml", out=stored / "run", address="inline") as estimator:
        assert estimator.forecast([7])["mean"][0] == pytest.approx(5.2, abs=0.3)
    assert contents(stored / "run", "**/[!.]*") == before


def shift(window, time):
    return Change(window, time, time - 0.5, time + 0.5, ("rate",))


# Eight old windows end at 3, 6, ..., 24. Each case has the changes that they recorded, those that
# the rebuilding finds, those of window 9, and what window 9 then reports.
@pytest.mark.parametrize(
    ("recorded", "found", "revised", "reported"),
    [
        pytest.param([(3, 6)], [(4, 7)], [], [], id="it stands until it is revised"),
        pytest.param([(3, 6)], [(4, 7)], [(4, 6.5)], [(3, 6.5)], id="flagged later"),
        pytest.param([(4, 6)], [(2, 5)], [(2, 5.5)], [(4, 5.5)], id="flagged earlier"),
        pytest.param([(8, 22)], [], [(9, 23)], [(8, 23)], id="flagged in a new window"),
        pytest.param([(3, 6)], [], [(9, 24)], [(9, 24)], id="another change"),
        pytest.param([(3, 6)], [(3, 6), (7, 19)], [], [(7, 19)], id="not seen before"),
        pytest.param([(5, 9)], [(4, 9), (5, 14)], [], [(4, 14)], id="its number is taken"),
        pytest.param([(3, 6), (4, 10)], [(4, 6), (5, 10)], [(5, 11)], [(4, 11)], id="two"),
    ],
)
def test_that_a_recorded_change_is_neither_lost_nor_doubled(recorded, found, revised, reported):
    recorded, found, revised, reported = (
        tuple(itertools.starmap(shift, each)) for each in (recorded, found, revised, reported)
    )
    handover = Handover(tuple(range(3, 25, 3)), (False,) * 8, recorded, 0, 0)
    flagged = any(change.window == 9 for change in revised)
    handover = handover.rebuilt(update_with(*found), 0)
    handover, update = handover.reported(update_with(*revised, drift=flagged), 9, 0)
    assert update.changes == reported
    assert update.drift == any(change.window == 9 for change in reported)
    # The numbers hold, however far a date then moves.
    later = handover.reported(update_with(*(replace(c, time=1) for c in revised)), 10, 0)[1]
    assert [c.window for c in later.changes] == [c.window for c in reported[: len(revised)]]


WITH_A_CLASS = """
import numpy as np

class Tank:
    def __init__(self, level):
        self.level = level

def one(level, rate, tank, t0, times):
    path = (level if tank is None else tank.level) * np.exp(-rate * (times - t0))
    return path, Tank(path[-1])

def advance(params, state, t0, times):
    if np.ndim(params["rate"]) == 0:
        path, tank = one(params["level"], params["rate"], state, t0, times)
        return {"y": path}, tank
    tanks = [None] * len(params["rate"]) if state is None else state
    runs = [one(*each, t0, times) for each in zip(params["level"], params["rate"], tanks)]
    return {"y": np.array([run[0] for run in runs])}, np.array([run[1] for run in runs])
"""

FROM_A_LIBRARY = """
import tanks

def advance(params, state, t0, times):
    return tanks.advance(params, state, t0, times)
"""


@pytest.mark.parametrize("batched", ["false", "true"])
def test_that_a_model_state_whose_class_is_gone_is_explained(
    batched, tmp_path, capsys, monkeypatch
):
    """The class is a library's, so its loss is no edit of the model."""
    library = types.ModuleType("tanks")
    monkeypatch.setitem(sys.modules, "tanks", library)
    exec(WITH_A_CLASS, vars(library))
    study, run = write_study(tmp_path, count=6, model=FROM_A_LIBRARY), tmp_path / "run"
    edit(study, "[model]", f"[model]\nbatched = {batched}")
    smud.run(study, run, address="inline")
    exec(WITH_A_CLASS.replace("Tank", "Basin"), vars(library))
    tank, before = vars(library).pop("Tank"), contents(run, "*/*")
    study.with_name("data.csv").write_text(rows(12))
    for words in (("run", study, "--out", run), ("forecast", run, "--until", 9)):
        status, _, err = command(capsys, *words, *INLINE)
        assert status == 2
        assert all(part in err for part in ("model.py", "unpickled", "Tank", "Restore"))
    assert contents(run, "*/*") == before
    library.Tank = tank
    assert len(smud.run(study, run, address="inline").diagnostics) == 4


@pytest.mark.parametrize("version", [1, 2])
def test_that_an_edit_since_an_older_format_is_seen(version, tmp_path):
    stored = old_run("own-class", tmp_path, version)
    edit(stored / "model.py", "Tank", "Basin")
    assert [each["changed"] for each in go_on(stored)["amendments"]] == [["model.py"]]
