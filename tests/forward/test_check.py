"""What the trial finds out, in `smud check` and at the start of a run."""

import json
import re

import numpy as np
import pandas as pd
import pytest

import smud_ray
from smud_ray.cli import execute
from smud_ray.errors import RunError
from smud_ray.inference.engine import Traits
from smud_ray.report.terminal import show_check
from smud_ray.session.checking import check
from smud_ray.study.study import spec_of

FEW = {"name": "windowed", "members": 12}
HOT = """
    y = float(open(restart + "/hot").read()) if restart else 0.0
    write((t, y + a * (t - t0)) for t in times)
    open("hot", "w").write({} % (y + a * (times[-1] - t0)))
"""


def kinds(found):
    return [warning["kind"] for warning in found["warnings"]]


def sound(params, state, t0, times):
    y = (state or 0.0) + params["a"] * (times - t0)
    return {"y": y}, y[-1]


def jittering(size):
    def advance(params, state, t0, times):
        outputs, state = sound(params, state, t0, times)
        return {"y": outputs["y"] + size * np.random.default_rng().normal(size=len(times))}, state

    return advance


START = np.array([10.0])


def mutating(params, state, t0, times):
    y = START if state is None else state
    y *= 0.9
    return {"y": y + 0 * times}, y


def with_its_state_in_a_global():
    held = [0.0]

    def advance(params, state, t0, times):
        outputs, held[0] = sound(params, held[0] if t0 else 0.0, t0, times)
        return outputs, None

    return advance


def losing(amount):
    return lambda params, state, t0, times: sound(params, state and state - amount, t0, times)


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (sound, []),
        (jittering(1e-7), []),
        (losing(0.01), []),
        (jittering(0.3), ["not_repeatable"]),
        (mutating, ["not_repeatable"]),
        (losing(0.4), ["restart_mismatch"]),
        (with_its_state_in_a_global(), ["restart_mismatch"]),
    ],
)
@pytest.mark.parametrize("observations", [{}, {"window": None}, {"sigma": "estimate"}])
def test_that_runs_must_repeat_and_split(line, model, expected, observations, tmp_path, capsys):
    study = line(model, columns={"y": "Level [m]"}, **observations)
    (tmp_path / "data.csv").write_text("time,Level [m]\n1,0.6\n2,0.8\n3,1.7\n4,1.9\n5,2.7\n6,2.8\n")
    found = check(spec_of(study))
    assert kinds(found) == expected
    assert all("column 'Level [m]'" in warning["message"] for warning in found["warnings"])
    show_check(found)
    assert ("is sound" in capsys.readouterr().out) == (not expected)


def test_that_a_mismatch_is_judged_by_the_noise(line):
    assert kinds(check(spec_of(line(losing(0.01), sigma=0.005)))) == ["restart_mismatch"]


@pytest.mark.parametrize(
    ("body", "words"),
    [
        (HOT.format("'%r'"), None),
        (HOT.format("'%.3f'"), None),
        ("write((t, a * (t - t0)) for t in times)", "stopped and continued.*`restart = false`"),
        ("write((t, a * t) for t in range(1, int(times[-1]) + 1))", "ignores its restart.*= false"),
    ],
)
def test_that_a_program_that_ignores_its_restart_is_seen(program, line, scratch, body, words):
    warnings = check(spec_of(line(program(body))))["warnings"]
    assert len(warnings) == bool(words)
    assert not words or re.search(words, warnings[0]["message"])
    assert not list(scratch.iterdir())


def test_that_with_no_restart_outputs_must_not_depend_on_the_end(line):
    def coarse(params, state, t0, times):
        return {"y": times + times[-1]}, None

    assert kinds(check(spec_of(line({"python": sound, "restart": False})))) == []
    assert kinds(check(spec_of(line({"python": coarse, "restart": False})))) == ["restart_mismatch"]


def test_that_a_run_warns_before_its_ensemble_and_again_when_continued(line, tmp_path, caplog):
    warned_at_call = []

    def advance(params, state, t0, times):
        warned_at_call.append("stopped and continued" in caplog.text)
        return losing(1)(params, state, t0, times)

    smud_ray.run(line(advance, FEW, end=3), tmp_path / "run", address="inline")
    assert warned_at_call.count(False) < 8 < len(warned_at_call)
    caplog.clear(), warned_at_call.clear()
    summary = smud_ray.run(line(advance, FEW), tmp_path / "run", address="inline").to_dict()
    assert all(warned_at_call)
    assert "restart_mismatch" in kinds(summary)


@pytest.mark.parametrize(
    ("used", "ignores"), [("given['schedule'][0]['params']['a']", 0), ("a", 1)]
)
def test_that_the_trial_sees_whether_a_program_reads_its_schedule(
    program, line, tmp_path, used, ignores
):
    model = program(f"write((t, {used} * t) for t in times)", restart=False)
    few = FEW | {"members": 2, "controls": []}
    smud_ray.run(line(model, few), tmp_path / "run", address="inline")
    assert (
        json.loads((tmp_path / "run/run.json").read_text())["trial"]["ignores_schedule"] == ignores
    )


def test_that_a_change_that_cannot_be_followed_is_flagged_dated_and_warned_of(tmp_path):
    def advance(params, state, t0, times):
        return {"y": params["a"][:, None] * (1 - np.exp(-2 * times))}, None

    t = np.arange(1.0, 31)
    y = 1 - np.exp(-2 * t) + (t > 13) * (1 - np.exp(-2 * (t - 13)))
    np.savetxt(tmp_path / "d.csv", np.c_[t, y + np.random.default_rng(0).normal(0, 0.1, 30)])
    study = smud_ray.Study(
        {"python": advance, "batched": True, "restart": False},
        {"a": {"uniform": [0, 3]}},
        {"file": "d.csv", "time": 1, "columns": {"y": 2}, "window": 5, "sigma": 0.1},
        folder=tmp_path,
    )
    summary = smud_ray.run(study, address="inline").to_dict()
    [change] = summary["changes"]
    assert change["time"] == pytest.approx(13, abs=1)
    warned = ["change_not_followed" in kinds(window) for window in summary["windows"]]
    assert warned == [False, False, True, True, True, True]


@pytest.mark.parametrize("restart", [True, False])
def test_that_the_cost_brackets_what_is_spent(line, restart):
    study = line({"python": sound, "restart": restart}, FEW | {"members": 40})
    cost = check(spec_of(study))["cost"]
    spent = smud_ray.run(study, address="inline").to_dict()["member_windows"]
    assert cost["member_windows"][0] <= spent <= cost["member_windows"][1] <= 5 * spent
    assert 0 < cost["seconds_per_run"] < 1


@pytest.mark.parametrize("restart", [True, False])
@pytest.mark.parametrize("power", [1, 3])
def test_that_pooled_is_foretold_its_runs_by_how_curved_the_model_is(restart, power):
    def advance(params, state, t0, times):
        return {"y": np.outer(params["a"] ** power, times) + params["b"][:, None]}, None

    t = np.arange(1.0, 19)
    data = pd.DataFrame({"t": t, "y": np.random.default_rng(0).normal(t, 0.3)})
    study = smud_ray.Study(
        {"python": advance, "batched": True, "restart": restart},
        {"a": {"uniform": [0, 2]}, "b": {"normal": [0, 1]}},
        {"file": data, "time": "t", "window": 3, "sigma": 0.3},
    )
    low, high = check(spec_of(study))["cost"]["member_windows"]
    spent = smud_ray.run(study, address="inline").to_dict()["member_windows"]
    # A plane keeps a stencil and half a wave of the first 20 runs. A curved model keeps them all.
    assert low == (12 + 8 * (6 if restart else 21) if power == 1 else 20 * (6 if restart else 21))
    assert low <= spent <= min(high, 3 * low)


def test_that_no_more_runs_are_foretold_than_the_budget_allows(line):
    study = line({"python": sound, "restart": False}, {"budget": 30})
    assert check(spec_of(study))["cost"]["member_windows"][1] == 30


def test_that_the_cost_is_shown_for_the_runs_that_fit_at_once(line, capsys):
    found = check(spec_of(line(sound))) | {
        "cost": {"seconds_per_run": 600, "member_windows": [120, 300]}
    }
    show_check(found, 4)
    shown = capsys.readouterr().out
    assert re.search(r"(?s)10 min.*120 to 300.*5\.0 hours to 12 hours.*4 at a time", shown)


CRASHING = """\
import ctypes
def advance(params, state, t0, times):
    if {}:
        ctypes.string_at(0)
    return {{"y": params["a"] * times}}, None
"""


def test_that_a_crash_in_the_trial_is_survived_and_told(line, tmp_path, capsys):
    (tmp_path / "model.py").write_text(CRASHING.format("abs(params['a'] - 0.5) < 0.02"))
    [warning] = check(spec_of(line({"python": "model.py:advance"})))["warnings"]
    assert re.search(r"(?s)crashed Python \(signal 11.*model.py\", line 4", warning["message"])
    (tmp_path / "model.py").write_text(CRASHING.format("True"))
    with pytest.raises(RunError, match="crashed Python"):
        smud_ray.run(line({"python": "model.py:advance"}))


def test_that_warnings_name_the_users_columns():
    traits = Traits(columns=("Flow", "W1", "W2"), outputs=(0, 1, 1))
    assert (traits.label(0), traits.label(1)) == ("column 'Flow'", "columns 'W1', 'W2'")


def test_that_a_missing_modflow_is_told_how_to_be_had(monkeypatch, tmp_path, capsys):
    monkeypatch.setattr("shutil.which", lambda *_, **__: None)
    assert execute(["demo", "aquifer", "--out", str(tmp_path / "run")]) == 2
    assert "conda install -c conda-forge modflow6" in capsys.readouterr().err
