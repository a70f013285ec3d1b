import numpy as np
import pandas as pd
import pytest

import smud_ray
from benchmarks import adcirc, stored


@pytest.mark.parametrize(("name", "runs", "truths"), [("capped", 20, 6), ("modes", 40, 2)])
def test_that_intervals_from_a_few_runs_cover_and_are_narrow(name, runs, truths):
    rows = stored.trials(stored.CASES[name], runs, truths, seed=0)
    assert rows["covered"].mean() > 0.6
    assert rows["width"].min() > 0
    assert rows["width"].median() < 0.3


@pytest.fixture
def decay(tmp_path):
    """A study of stored runs at given values, whose data have one true value or one a time."""

    def study(values, truth, sigma=0.01, count=60, method=None):
        case = stored.CASES["decay"]
        stored.store(tmp_path, case, np.array(values)[:, None])
        noise = np.random.default_rng(0).normal(0, case.sigma, 60)
        data = pd.DataFrame({"time": stored.TIMES, "y": case.curve([truth]) + noise})
        data[:count].to_csv(tmp_path / "data.csv", index=False)
        return smud_ray.Study(
            {"ensemble": "runs.csv", "outputs": "{run}.csv"},
            {"x0": {"uniform": [0, 1]}},
            {"file": "data.csv", "time": "time", "window": 1 / 3, "sigma": sigma},
            method,
            folder=tmp_path,
        )

    return study


def last(study):
    summary = smud_ray.run(study, address="inline").to_dict()
    return summary, summary["windows"][-1]["parameters"]["x0"]


@pytest.mark.parametrize(("reach", "warned"), [(1.0, False), (0.55, True)])
def test_that_an_estimate_beyond_the_runs_is_warned_of(decay, reach, warned):
    summary, _ = last(decay(np.linspace(0, reach, 12), 0.8))
    assert ("far_from_runs" in [warning["kind"] for warning in summary["warnings"]]) == warned


def test_that_noise_is_estimated_between_stored_runs(decay):
    summary, found = last(decay(np.linspace(0, 1, 12), 0.4, "estimate"))
    assert found["mud"] == pytest.approx(0.4, abs=0.01)
    assert not summary["changes"]


def test_that_a_shift_is_found_between_stored_runs(decay):
    summary, found = last(decay(np.linspace(0, 1, 12), np.where(stored.TIMES > 0.5, 0.5, 0.3)))
    assert [change["window"] for change in summary["changes"]] == [2]
    assert found["mud"] == pytest.approx(0.5, abs=0.02)


def test_that_a_continued_run_gives_the_same_numbers(decay, tmp_path):
    values, out = np.linspace(0, 1, 12), tmp_path / "run"
    smud_ray.run(decay(values, 0.4, count=40), out, address="inline")
    continued = smud_ray.run(decay(values, 0.4), out, address="inline").estimates
    assert continued.equals(smud_ray.run(decay(values, 0.4), address="inline").estimates)


@pytest.mark.parametrize("method", adcirc.METHODS)
def test_that_real_adcirc_runs_give_the_cap_within_three_percent(real_data, method):
    folder = real_data / "adcirc"
    summary = adcirc.estimate(
        folder, folder / "parameters.csv", "observations.csv", 15 * 3600, method, 0
    )
    [window] = summary["windows"]
    assert window["parameters"]["wind_drag_cap"]["mud"] == pytest.approx(adcirc.TRUE_CAP, rel=0.03)


def test_that_left_out_adcirc_runs_are_found_again(real_data):
    rows = adcirc.left_out(real_data / "adcirc", 3, 5 * 3600, "pooled", 0)
    assert rows.filter(like="covers").to_numpy().mean() >= 0.5
    assert 0 < rows.filter(like="width").min(axis=1).median() < 0.15


def test_that_a_run_that_blew_up_does_not_spoil_the_others(decay, tmp_path):
    study = decay(np.linspace(0, 1, 12), 0.4)
    pd.DataFrame({"time": stored.TIMES, "y": 1e6 * stored.TIMES}).to_csv(tmp_path / "10.csv")
    _, found = last(study)
    assert 0.38 < found["low"] < found["high"] < 0.42


def test_that_a_budget_does_not_limit_interpolated_members(decay):
    values = np.linspace(0, 1, 12)
    assert last(decay(values, 0.4, method={"budget": 20}))[1] == last(decay(values, 0.4))[1]
