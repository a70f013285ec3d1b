"""The whole method on noise that is not independent and Gaussian."""

import numpy as np
import pytest
from pooled.toys import LEVEL, changes, fit, last, level, noisy, warnings

from benchmarks import noise_cases as cases

COUNTS = {"level": {"loguniform": [0.1, 100]}}


def learned(result):
    return result.to_dict()["windows"][-1]["noise"]["y"]


def width(result):
    return last(result, "level").high - last(result, "level").low


@pytest.mark.parametrize("noise", [*cases.NOISES, *cases.KINDS])
def test_that_no_kind_of_noise_passes_for_a_change(noise):
    found = cases.twin("pooled", 0, "linear", noise, given=False)
    assert not found["alarm"]
    assert 0.8 < found["inside"] < 0.99
    assert noise not in cases.KINDS[:3] or found["lowest"] >= 0


@pytest.mark.parametrize("sigma", [1.0, "estimate"])
def test_that_correlated_noise_gives_the_interval_of_generalised_least_squares(sigma):
    data = cases.autoregressive(np.random.default_rng(0), 0.8, 600)
    result = fit(level, LEVEL, data, sigma, window=200)
    assert learned(result)["correlation"] == pytest.approx(0.8, abs=0.07)
    assert "correlated in time" in learned(result)["description"]
    # The mean of n readings has the variance (1 + ρ) / (1 − ρ) / n.
    assert width(result) == pytest.approx(3.29 * np.sqrt(9 / 600), rel=0.25)


def test_that_a_forecast_starts_from_the_last_residual():
    data = cases.autoregressive(np.random.default_rng(0), 0.95, 200)
    windows = fit(level, LEVEL, data, "estimate", window=20).to_dict()["windows"][3:]
    firsts = [each["forecast"]["y"]["mean"][0] for each in windows]
    assert np.std(firsts - data[60::20]) < 0.5 * np.std(data[60::20])


def test_that_white_noise_loses_next_to_nothing():
    data = noisy(np.zeros(200), 1)
    auto, plain = (
        fit(level, LEVEL, data, "estimate", window=50, noise=each)
        for each in ("auto", "independent")
    )
    assert width(auto) < 1.05 * width(plain)


def test_that_the_dispersion_of_counts_is_learned():
    data = np.random.default_rng(0).negative_binomial(4, 4 / 14, 400)
    result = fit(level, COUNTS, data, "estimate", window=100, noise="negative_binomial")
    assert learned(result)["dispersion"] == pytest.approx(1 / 4, rel=0.3)


@pytest.mark.parametrize(
    ("correlation", "sigma", "bias"),
    # The last is the limit that the manual states: σ comes out too small, and the level too high.
    [(0, 1.0, 0), (0, "estimate", 0), (0.8, 1.0, 0), (0.8, "estimate", 0.1)],
)
def test_that_censored_readings_bias_the_level_no_more_than_stated(correlation, sigma, bias):
    values = cases.autoregressive(np.random.default_rng(0), correlation, 400)
    data = [f"{each:.3f}" if each > 0.3 else "<0.3" for each in values]
    result = fit(level, LEVEL, data, sigma, window=100)
    assert last(result, "level").mud == pytest.approx(values.mean() + bias, abs=0.08)
    assert not warnings(result)


@pytest.mark.parametrize("correlation", [0, 0.8])
def test_that_a_long_censored_start_passes_for_neither_correlation_nor_a_change(correlation):
    days = np.arange(1, 121)
    errors = cases.autoregressive(np.random.default_rng(0), correlation, len(days))
    data = [f"{each:.4f}" if each > 3 else "<3" for each in 0.05 * days + 0.2 * errors]
    priors = {"slope": {"uniform": [0, 0.2]}}
    result = fit(lambda t, slope: slope * t, priors, data, "estimate", window=10)
    assert not any(each["noise"]["y"]["correlation"] for each in result.to_dict()["windows"][:5])
    assert not changes(result)
    assert last(result, "slope").mud == pytest.approx(0.05, abs=0.002)
    assert last(result, "slope").high - last(result, "slope").low < 0.005


def test_that_a_change_gains_nothing_from_a_correlation_in_only_the_shared_noise():
    assert not cases.twin("pooled", 9023, "curved", "shared", given=False)["alarm"]


def test_that_a_late_shift_sets_off_no_search_of_the_whole_prior():
    found = cases.twin("pooled", 9005, "curved", "shared", given=True, shift=3)
    assert found["once and dated"]
    assert found["work"] < 10_000


def test_that_a_shift_is_found_under_correlated_noise():
    data = cases.autoregressive(np.random.default_rng(0), 0.8, 200) + 4 * (np.arange(200) >= 120)
    assert [each["time"] for each in changes(fit(level, LEVEL, data, 1.0, window=10))] == [120]


def test_that_changes_which_come_too_often_are_put_down_to_the_model():
    data = noisy(np.repeat([1.0, -1.0] * 4, 16), 0.1)
    assert "fault in the model" in warnings(fit(level, LEVEL, data, 0.1))["frequent_changes"]


def test_that_forecasts_which_keep_missing_are_told():
    result = fit(level, LEVEL, noisy(np.zeros(96), 1), 0.2, noise="independent", false_alarm_rate=0)
    assert "fell inside their 90% forecast" in warnings(result)["forecast_misses"]


def test_that_the_real_sine_test_of_a_heater_raises_no_alarm(real_data):
    found = cases.heater_sine("pooled", 0, real_data)
    assert not found["changes"]
    assert 0.78 <= found["inside"] <= 0.97


def test_that_real_daily_cases_are_seen_to_grow_in_october(real_data):
    found = cases.daily_cases("pooled", 0, real_data)
    assert found["changes"] <= 3
    assert found["least rate in October"] > 0
    assert 0.78 <= found["inside"] <= 0.97
