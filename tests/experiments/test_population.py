"""What is estimated from several experiments."""

import shutil
import tomllib

import numpy as np
import pandas as pd
import pytest
from experiments.heating import CENTRE, GAIN, SIGMA, is_near, last, rate_of, rows, run

import smud_ray as smud


def test_that_a_linear_mixed_model_has_its_exact_posterior():
    def line(params, state, t0, times):
        return {"y": params["level"][:, None] + params["slope"][:, None] * times}, None

    rng, counts = np.random.default_rng(0), [6, 4, 1, 5, 2]
    unit, time = np.arange(5).repeat(counts), rng.uniform(0.1, 3, sum(counts)).round(2)
    y = rng.normal(1, 0.6, 5)[unit] + 0.5 * time + rng.normal(0, 0.3, len(time))
    parameters = {"level": {"normal": [0, 2], "varies": "population"}, "slope": {"normal": [0, 1]}}
    data = pd.DataFrame({"unit": unit, "time": time, "y": y})
    model, given = {"python": line, "batched": True}, {"sigma": 0.3, "window": 1.5}
    found = last(run(data, parameters, model, observations=given))

    # The unknowns are the slope, the centre, and each level's offset. The spread is on a grid.
    design = np.column_stack([time, np.ones(len(y)), np.eye(5)[unit]])
    spreads, weights, draws = np.linspace(0.005, 5, 500), [], []
    for spread in spreads:
        prior = np.diag([1, 4, *[spread**2] * 5])
        total = design @ prior @ design.T + 0.3**2 * np.eye(len(y))
        gain = prior @ design.T @ np.linalg.inv(total)
        misfit = y @ np.linalg.solve(total, y) + np.linalg.slogdet(total)[1]
        weights.append(np.exp(-misfit / 2 - spread))
        x = rng.multivariate_normal(gain @ y, prior - gain @ design @ prior, 200)
        draws.append(np.column_stack([x[:, :2], np.full(200, spread), x[:, 1] + x[:, 4]]))
    exact = np.quantile(
        np.vstack(draws),
        [0.05, 0.95],
        axis=0,
        weights=np.repeat(weights, 200),
        method="inverted_cdf",
    )
    for name, ends in zip(
        ["slope", "level.centre", "level.spread", "level[2]"], exact.T, strict=True
    ):
        ours = [found[name]["low"], found[name]["high"]]
        assert ours == pytest.approx(ends, abs=0.1 * np.ptp(ends)), name


def test_that_an_experiment_with_one_reading_borrows_from_the_others():
    data = pd.concat([rows("abcde"), rows("f", count=1)])
    own = {"rate": {"lognormal": [-1.0, 0.7], "varies": True}, "gain": {"uniform": [0.5, 2.0]}}
    result, apart = run(data), last(run(data, own | {"power": {"column": "power"}}))
    pooled = last(result)
    truth = {"gain": GAIN, "rate.centre": CENTRE} | {f"rate[{n}]": rate_of(n) for n in "abcdef"}
    assert all(is_near(pooled[name], value) for name, value in truth.items())
    assert list(apart) == ["gain", *(f"rate[{name}]" for name in "abcdef")]
    widths = [np.log(each["rate[f]"]["high"] / each["rate[f]"]["low"]) for each in (pooled, apart)]
    assert widths[0] < 0.9 * widths[1]
    assert result.to_dict()["windows"][-1]["sigma"]["y"] == pytest.approx(SIGMA, rel=0.3)
    assert result.to_dict()["warnings"] == result.to_dict()["changes"] == []


@pytest.mark.parametrize(
    ("factors", "experiment"), [({"c": 1.5}, "c"), (dict.fromkeys("abcd", 1.25), None)]
)
def test_that_a_shift_is_put_down_to_one_experiment_or_to_all(factors, experiment):
    result = run(rows("abcd", 12, factors))
    [change] = result.to_dict()["changes"]
    assert change["experiment"] == experiment
    assert "rate" in change["parameters"]
    assert change["low"] <= 6 <= change["high"]
    history = result.hindsight.set_index(["parameter", "window"]).loc["rate[c]"]
    assert is_near(history.loc[1], rate_of("c"))
    assert is_near(history.loc[3], factors["c"] * rate_of("c"))


def test_that_a_wild_reading_is_an_outlier_and_no_change():
    data = rows("abcd", 12)
    data.loc[(data["unit"] == "b") & (data["time"] == 8), "y"] += 1
    summary = run(data).to_dict()
    [warning] = summary["warnings"]
    assert warning["kind"] == "outlier"
    assert "at time 8 in 'b'" in warning["message"]
    assert summary["changes"] == []


def test_that_correlated_noise_is_learned_and_raises_no_alarm():
    data, rng = rows("abcdef", 16), np.random.default_rng(0)
    lags = np.abs(np.subtract.outer(*[np.arange(16)] * 2))
    data["y"] += rng.multivariate_normal(np.zeros(16), 0.1**2 * 0.8**lags, 6).ravel()
    summary = run(data, observations={"window": 8}).to_dict()
    assert summary["windows"][-1]["noise"]["y"]["correlation"] > 0.4
    assert summary["changes"] == []


def test_that_counts_keep_their_own_noise():
    def cases(params, state, t0, times):
        return {"y": params["first"][:, None] * np.exp(params["growth"][:, None] * times)}, None

    rng, time = np.random.default_rng(0), np.tile(np.arange(1.0, 9), 3)
    counts = rng.poisson(np.repeat([1, 4, 20], 8) * np.exp(0.3 * time))
    data = pd.DataFrame({"unit": np.repeat(list("abc"), 8), "time": time, "y": counts})
    parameters = {
        "first": {"loguniform": [0.1, 100], "varies": True},
        "growth": {"normal": [0, 0.5]},
    }
    model = {"python": cases, "batched": True}
    found = last(run(data, parameters, model, observations={"noise": "poisson"}))
    assert is_near(found["growth"], 0.3)
    assert is_near(found["first[a]"], 1)
    # The information of Poisson counts on the growth is the sum of their squared times.
    centred = time - np.average(time, weights=counts)
    deviation = (counts @ centred**2) ** -0.5
    assert found["growth"]["high"] - found["growth"]["low"] == pytest.approx(
        3.29 * deviation, rel=0.2
    )


def test_that_the_runs_grow_as_the_experiments_do_and_the_rounds_do_not():
    few, many = (run(rows([f"u{i}" for i in range(n)], 4)).to_dict() for n in (3, 30))
    assert many["member_windows"] < 15 * few["member_windows"]
    assert many["rounds"] < 2 * few["rounds"]


def test_that_theophylline_has_the_population_of_exact_sampling(real_data, examples, tmp_path):
    folder = shutil.copytree(examples / "dosing", tmp_path / "dosing")
    tables = tomllib.loads((folder / "study.toml").read_text())
    tables["observations"]["file"] = real_data / "theoph" / "Theoph.csv"
    result = smud.run(smud.Study(**tables, folder=folder), address="inline")
    # From the Gibbs sampler of benchmarks/experiments.py.
    exact = {
        "ka.centre": (1.091, 2.116),
        "CL.centre": (0.0344, 0.0468),
        "V.centre": (0.421, 0.500),
        "ka.spread": (0.462, 0.987),
        "CL.spread": (0.186, 0.441),
        "V.spread": (0.093, 0.237),
    }
    for name, ends in exact.items():
        ours = [last(result)[name][key] for key in ("low", "high")]
        assert ours == pytest.approx(ends, abs=np.ptp(ends) / 4), name
