"""Experiments that come at once or one after another, their forcing, and their forecasts."""

import io
import json
import sys

import numpy as np
import pandas as pd
import pytest
from decay import command
from experiments.heating import GAIN, PARAMETERS, advance, is_near, last, rate_of, rows, run, study

import smud_ray as smud
from smud_ray.session.assimilation import Assimilation
from smud_ray.study.study import spec_of


def test_that_a_later_experiment_begins_at_its_own_time_0(tmp_path):
    run(rows("ab"), out=tmp_path)
    result = run(pd.concat([rows("ab"), rows("c")]), out=tmp_path)
    windows = result.to_dict()["windows"]
    assert [(each["end"], each["experiments"]) for each in windows] == [
        (4, ["a", "b"]),
        (8, ["a", "b"]),
        (4, ["c"]),
        (8, ["c"]),
    ]
    together = last(run(rows("abc")))
    for name, estimate in last(result).items():
        width = estimate["high"] - estimate["low"]
        assert estimate["mean"] == pytest.approx(together[name]["mean"], abs=0.15 * width)
    assert result.hindsight.query("parameter == 'rate[c]'")["window"].tolist() == [3, 4]
    assert windows[2]["forecast"]["y[c]"]["time"] == [1, 2, 3, 4]


@pytest.mark.parametrize("lost", ["windows/000002.json", "checkpoints/000002.state"])
def test_that_a_stopped_run_ends_with_the_same_numbers(lost, tmp_path):
    data = rows("ab", 12)
    whole = last(run(data))
    run(data[data["time"] <= 8], out=tmp_path)
    (tmp_path / lost).write_text("damaged")
    assert last(run(data, out=tmp_path)) == whole


def test_that_ray_gives_the_same_numbers(shared_ray, tmp_path):
    def one(params, state, t0, times):
        settled = params["gain"] * params["power"] / params["rate"]
        path = settled + ((state or 0.0) - settled) * np.exp(-params["rate"] * (times - t0))
        return {"y": path}, path[-1]

    given = study(rows("ab", 5), model=one)
    assert smud.run(given).to_dict() == smud.run(given, address="inline").to_dict()


def test_that_a_followed_window_closes_on_each_clock(tmp_path):
    def arrive(data):
        data.to_csv(tmp_path / "data.csv", index=False)
        done = followed.advance(followed.pending(growing=True))
        return [(each["end"], each["experiments"]) for each in done]

    with Assimilation(spec_of(study("data.csv", folder=tmp_path)), None, 0, "inline") as followed:
        assert arrive(rows("a", 6)) == [(4, ["a"])]
        # A newer experiment shows that no more of the older one need be awaited.
        assert arrive(pd.concat([rows("a", 6), rows("b", 2)])) == [(6, ["a"])]
        assert arrive(rows("b", 5)) == [(4, ["b"])]


def test_that_each_file_of_a_folder_may_be_one(tmp_path):
    for name in "ab":
        rows(name, 4).drop(columns="unit").to_csv(tmp_path / f"{name}.csv", index=False)
    assert last(run(tmp_path, observations={"experiment": "file"})) == last(run(rows("ab", 4)))


def test_that_each_row_of_a_wide_table_may_be_one():
    data, parameters = rows("ab", 4), PARAMETERS | {"power": 0.7}
    wide = data.pivot(index="unit", columns="time", values="y").reset_index()
    assert last(run(wide, parameters, observations={"wide": True})) == last(run(data, parameters))


def driven(params, state, t0, times, forcing):
    power = np.full(len(params["rate"]), forcing["power"][-1])
    return advance(params | {"power": power}, state, t0, times)


@pytest.mark.parametrize("beside", [True, False])
def test_that_each_has_its_own_forcing(beside, tmp_path):
    data, parameters = rows("abc"), {key: PARAMETERS[key] for key in ("rate", "gain")}
    forcing = {"columns": {"power": "power"}, "between": "total"}
    forcing |= {} if beside else {"file": data.drop(columns="y")[::-1]}
    model = {"python": driven, "batched": True}
    run(data[data["time"] <= 4], parameters, model, forcing=forcing, out=tmp_path)
    assert last(run(data, parameters, model, forcing=forcing, out=tmp_path)) == last(run(data))


def test_that_an_estimator_forecasts_a_new_experiment_from_the_population():
    data, new = rows("abcde"), rows("f")
    with smud.Estimator(study(None), address="inline") as estimator:
        estimator.assimilate(data)
        with pytest.raises(smud.InputError, match=r"Experiment 'a': .* already in"):
            estimator.assimilate(data[:2])
        with pytest.raises(smud.InputError, match="set its constants"):
            estimator.forecast([8], experiment="f")
        before = estimator.forecast([8], experiment="f", set={"power": new["power"][0]}).iloc[0]
        estimator.assimilate(new[:2])
        estimator.assimilate(new[2:5].drop(columns="power"))
        table = estimator.forecast([8, 9])
        advice = estimator.advise([6, 20], "rate")
        draws = estimator.trajectories([30], 50, experiment="a", set={"gain": 2 * GAIN})
    assert table["experiment"].tolist() == [*"abcde", "f", "f"]
    after = table.iloc[5]
    assert is_near(before, new["y"][7])
    assert is_near(after, new["y"][7])
    assert after["high"] - after["low"] < (before["high"] - before["low"]) / 3
    assert advice.iloc[0][["experiment", "time"]].tolist() == ["f", 20]
    settled = 2 * GAIN * data["power"][0] / rate_of("a")
    assert draws["value"].mean() == pytest.approx(settled, rel=0.1)


PROGRAM = """
import json, math, sys
given = json.load(open("input.json"))
params, t0 = given["params"], given["t0"]
y, settled = float(open("y.hot").read()) if t0 else 0.0, params["gain"] * params["power"] / 0.3
path = [settled + (y - settled) * math.exp(-0.3 * (t - t0)) for t in given["times"]]
lines = [f"{t},{value}\\n" for t, value in zip(given["times"], path)]
open("output.csv", "w").writelines(["time,y\\n", *lines])
open("y.hot", "w").write(repr(path[-1]))
"""


def test_that_a_program_hot_starts_in_each(tmp_path):
    (tmp_path / "heat.py").write_text(PROGRAM)
    times = np.arange(1.0, 5)
    tables = [
        pd.DataFrame(
            {"unit": name, "power": power, "time": times, "y": power * 4 * -np.expm1(-0.3 * times)}
        )
        for name, power in (("a", 0.5), ("b", 1.0))
    ]
    model = {"command": [sys.executable, "-SE", "heat.py"], "restart_files": ["y.hot"]}
    parameters = {"gain": {"normal": [1, 0.3]}, "power": {"column": "power"}}
    given = {"window": 3, "sigma": 0.01}
    result = run(pd.concat(tables), parameters, model, observations=given, folder=tmp_path)
    assert last(result)["gain"]["mean"] == pytest.approx(GAIN, abs=1e-3)


def test_the_example_through_the_commands(tmp_path, capsys):
    out = tmp_path / "run"
    status, printed, _ = command(capsys, "demo", "dosing", "--out", out, "--address", "inline")
    assert status == 0
    assert "CL moved in the experiment 'S05'" in printed
    page = (out / "report.html").read_text()
    assert page.index("ka has the centre") < page.index("S05: conc") < page.index("S01: conc")
    found = json.loads(command(capsys, "check", out / "example", "--json")[1])["observations"]
    assert (len(found["experiments"]), found["count"], found["windows"]) == (16, 197, 4)
    asked = "--until", 30, "--step", 6, "--address", "inline", "--experiment", "S16"
    table = pd.read_csv(io.StringIO(command(capsys, "forecast", out, *asked)[1]))
    assert table[["experiment", "time"]].to_numpy().tolist() == [["S16", t] for t in (18, 24, 30)]
    result = smud.open_run(out)
    assert len(result.plot_hindsight("CL[S05]").axes) == 1
