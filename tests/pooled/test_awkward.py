"""Models that break an emulator's assumptions. None is batched, so no run is taken as cheap."""

import numpy as np
import pandas as pd
import pytest
from pooled.toys import changes, holds, last, noisy, rise, warnings
from scipy.optimize import least_squares

import smud_ray as smud
from benchmarks.yardstick.problems import Problem

DAYS = np.arange(1.0, 31)


def uniform(**spans):
    return {name: {"uniform": span} for name, span in spans.items()}


def run(advance, priors, data, sigma, window=5, times=DAYS, seed=0, noise="auto", **method):
    table = pd.DataFrame({"time": times, "y": data})
    observations = {"file": table, "window": window, "sigma": sigma, "noise": noise}
    study = smud.Study({"python": advance}, priors, observations, method)
    return smud.run(study, seed=seed, address="inline")


def fit(formula, *arguments, **more):
    return run(lambda params, _, t0, t: ({"y": formula(t, **params)}, None), *arguments, **more)


def interval(result, name):
    return [last(result, name).low, last(result, name).high]


def test_that_two_parameters_which_trade_off_keep_their_whole_ridge():
    priors, data = uniform(a=[0.5, 5], b=[0.5, 5]), noisy(3.6 * np.sin(DAYS), 0.02)
    result = fit(lambda t, a, b: a * b * np.sin(t), priors, data, 0.02)
    assert interval(result, "a") == pytest.approx([0.79, 4.54], abs=0.35)
    assert not warnings(result)


def test_that_awkward_families_give_the_exact_posterior():
    names = ["printed growth", "breakthrough", "pumping test", "two compartments", "snowmelt"]
    found = pd.DataFrame([Problem(name, 0).score() for name in names])
    assert not (found["wrong"] | found["doubted"]).any()
    assert found["mass"].min() > 0.82
    assert 0.86 < found["mass"].mean() < 0.93


@pytest.mark.parametrize("seed", range(3))
def test_that_a_threshold_which_is_reached_late_is_no_change(seed):
    priors, data = uniform(a=[0, 2], b=[0, 100]), noisy(np.minimum(DAYS, 18), 0.3, seed)
    result = fit(lambda t, a, b: np.minimum(a * t, b), priors, data, 0.3, seed=seed)
    assert not changes(result)
    assert interval(result, "b") == pytest.approx([18, 18], abs=0.35)


def test_that_the_time_of_a_step_fills_the_gap_between_two_readings():
    priors, data = uniform(a=[0, 3], b=[0, 30]), noisy(1 + 2 * (DAYS > 17.4), 0.1)
    result = fit(lambda t, a, b: 1 + a * (t > b), priors, data, 0.1)
    assert interval(result, "b") == pytest.approx([17.05, 17.95], abs=0.15)


def test_that_a_chaotic_model_gives_the_truth_or_says_that_it_has_not_converged():
    def lorenz(params, state, t0, times):
        (x, y, z), path = state or (1.0, 1.0, 20.0), []
        for _ in range(40 * len(times)):
            rates = params["s"] * (y - x), x * (params["r"] - z) - y, x * y - params["b"] * z
            x, y, z = (old + 0.01 * rate for old, rate in zip((x, y, z), rates, strict=True))
            path.append(x)
        return {"y": path[39::40]}, (x, y, z)

    truth = {"s": 10, "r": 28, "b": 8 / 3}
    data = noisy(lorenz(truth, None, 0, DAYS)[0]["y"], 0.5)
    result = run(lorenz, uniform(s=[5, 15], r=[20, 35], b=[1, 4]), data, 0.5, window=15)
    right = all(holds(result, name, value, slack=2) for name, value in truth.items())
    assert right or "not_converged" in warnings(result)


def test_that_the_mud_point_beside_a_cliff_is_the_peak_of_the_target():
    def fragile(t, top, pace):
        return rise(t, top, pace) if top < 3.02 else np.nan * t

    data = noisy(rise(DAYS, 3, 0.2), 0.2)
    priors = {"top": {"normal": [2.4, 0.3]}, "pace": {"normal": [0.3, 0.05]}}
    result = fit(fragile, priors, data, 0.2, noise="independent")
    bounds = [0, 0], [3.02, 1]
    peak = least_squares(lambda x: rise(DAYS, *x) - data, [3, 0.2], bounds=bounds).x
    for name, value in zip(priors, peak, strict=True):
        assert last(result, name).mud == pytest.approx(
            value, abs=0.15 * np.ptp(interval(result, name))
        )
    assert last(result, "top").high < 3.03


def test_that_parameters_which_do_nothing_leave_draws_that_fit():
    times, priors = DAYS[:8], uniform(top=[1, 5], pace=[0.02, 1])
    data, idle = noisy(rise(times, 3, 0.1), 0.05), {"x": {"uniform": [0, 1], "size": 15}}
    few, many = (
        fit(lambda t, top, pace, x=0: rise(t, top, pace), each, data, 0.05, window=8, times=times)
        for each in (priors, priors | idle)
    )
    draws = many.draws()[["top", "pace"]].to_numpy()
    misfits = (((rise(times, draws[:, :1], draws[:, 1:]) - data) / 0.05) ** 2).sum(axis=1)
    assert np.mean(misfits > misfits.min() + 14) < 0.02
    width = np.ptp(interval(few, "top"))
    assert interval(many, "top") == pytest.approx(interval(few, "top"), abs=0.15 * width)


@pytest.mark.parametrize("window", [100, 20])
def test_that_the_learned_noise_does_not_take_a_sharp_peak(window):
    def bell(t, height, centre, width):
        return height * np.exp(-(((t - centre) / width) ** 2) / 2)

    times = np.linspace(1, 100, 35)
    data = noisy(bell(times, 0.86, 50, 5) + 0.2 / (1 + ((times - 51) / 3) ** 2), 3e-4)
    spans = uniform(height=[0, 3], centre=[30, 70], width=[1, 20])
    priors = {name: prior | {"drifts": False} for name, prior in spans.items()}
    result = fit(bell, priors, data, "estimate", window=window, times=times)
    peak = least_squares(lambda x: bell(times, *x) - data, [1, 50, 5]).x
    assert result.estimates.tail(3).mud.to_numpy() == pytest.approx(peak, rel=0.02)


def test_that_a_window_with_a_check_reports_a_point_that_was_run():
    seen = []

    def advance(params, state, t0, times):
        seen.append([params["top"], params["pace"]])
        return {"y": rise(times, **params)}, None

    data = noisy(rise(DAYS, 3, 0.1), 0.1)
    result = run(advance, uniform(top=[1, 5], pace=[0.02, 1]), data, 0.1, window=30)
    check = result.to_dict()["windows"][0]["verification"]
    assert result.estimates.mud.tolist() in seen
    assert (check["window"], check["on_model"]) == (1, False)
    assert check["runs"] > 1
    assert check["error"] <= 1


def test_that_a_window_with_nothing_new_waits_once():
    priors, data = uniform(top=[1, 5], pace=[0.02, 1]), noisy(rise(DAYS, 3, 0.1), 0.1)
    summary = fit(rise, priors, data, 0.1, members=100).to_dict()
    assert summary["rounds"] == 7
    assert summary["windows"][-1]["verification"]["window"] == 1
