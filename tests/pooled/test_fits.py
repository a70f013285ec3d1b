import numpy as np
import pytest
from pooled.toys import RISE, changes, fit, holds, last, noisy, rise, warnings

from benchmarks import accuracy_cases as cases
from benchmarks import costly_cases

DAYS = np.arange(1.0, 25)


def grid_edges(formula, axes, data, sigma):
    """The 5% and 95% points of each parameter, under flat priors over these axes."""
    mesh = np.meshgrid(*axes, indexing="ij")
    outputs = formula(np.arange(1.0, len(data) + 1), *(each[..., None] for each in mesh))
    misfit = np.nan_to_num((((outputs - data) / sigma) ** 2).sum(axis=-1), nan=np.inf)
    weights = np.exp((misfit.min() - misfit) / 2)
    return [np.quantile(m, [0.05, 0.95], weights=weights, method="inverted_cdf") for m in mesh]


def assert_matches_grid(formula, data, sigma, **method):
    result = fit(formula, RISE, data, sigma, **method)
    axes = [np.linspace(*prior["uniform"], 400) for prior in RISE.values()]
    for name, edges in zip(RISE, grid_edges(formula, axes, data, sigma), strict=True):
        found = last(result, name)
        assert [found.low, found.high] == pytest.approx(edges, abs=0.2 * np.ptp(edges))
    return result


@pytest.mark.parametrize("seed", range(3))
def test_that_a_linear_model_gives_the_closed_form_of_the_paper(seed):
    assert max(cases.linear("pooled", seed).values()) < 1e-8


@pytest.mark.parametrize("sigma", [0.1, "estimate"])
def test_that_intervals_cover_truths_drawn_from_the_prior(sigma):
    covered = np.mean([cases.calibration("pooled", seed, sigma)["covered"] for seed in range(6)])
    assert covered >= 0.78


@pytest.mark.parametrize("method", [{}, {"members": 1000}])
def test_that_a_curved_ridge_matches_a_grid(method):
    assert_matches_grid(rise, noisy(rise(DAYS[:8], 3, 0.1), 0.1), 0.1, window=2, **method)


def test_that_members_may_fail_right_beside_the_truth():
    def fragile(t, top, pace):
        return np.where(top > 3.05, np.nan, rise(t, top, pace))

    result = assert_matches_grid(fragile, noisy(rise(DAYS, 3, 0.2), 0.3), 0.3)
    assert result.to_dict()["failed_runs"] > 0


def test_that_a_few_failures_among_many_parameters_cost_few_runs():
    matrix = np.random.default_rng(0).standard_normal((61, 10))

    def fickle(t, x):
        return np.where(x[:, :1] * 1e6 % 1 < 0.2, np.nan, x @ matrix[t.astype(int)].T)

    data = noisy(matrix[1:].sum(axis=1), 0.1)
    result = fit(fickle, {"x": {"normal": [0, 1], "size": 10}}, data, 0.1, window=20)
    assert result.estimates.tail(10).mud.to_numpy() == pytest.approx(1, abs=0.06)
    assert result.to_dict()["member_windows"] < 300


def test_that_two_equal_peaks_both_keep_their_weight():
    data = noisy(1.5**2 * np.sin(DAYS), 0.1)
    result = fit(lambda t, a: a**2 * np.sin(t), {"a": {"uniform": [-2, 2]}}, data, 0.1)
    draws = result.draws().a
    assert 0.3 < (draws > 0).mean() < 0.7
    assert np.abs([*draws, last(result, "a").mud]) == pytest.approx(1.5, abs=0.06)
    assert not warnings(result)


@pytest.mark.parametrize("pace", [17.3, 88.1, 171.9])
def test_that_one_narrow_peak_is_found_among_hundreds(pace):
    times = np.sort(np.random.default_rng(1).uniform(0, 40, 60))
    data, priors = noisy(np.sin(pace * times), 0.2), {"w": {"uniform": [0.5, 200]}}
    result = fit(lambda t, w: np.sin(w * t), priors, data, 0.2, window=20, times=times)
    assert holds(result, "w", pace, slack=2)
    assert last(result, "w").high - last(result, "w").low < 0.01


def test_that_a_plateau_keeps_its_cliffs():
    priors = {"height": {"uniform": [1, 3]}, "onset": {"uniform": [0, 24]}}
    data = noisy(2.0 * (DAYS > 7.4), 0.1)
    result = fit(lambda t, height, onset: height * (t > onset), priors, data, 0.1)
    assert 6.8 < last(result, "onset").low < 7.2 < 7.8 < last(result, "onset").high < 8.2
    assert not changes(result)
    assert not any(window["warnings"] for window in result.to_dict()["windows"])


def test_that_rates_decades_apart_are_both_found():
    def chain(t, fast, slow):
        return fast / (fast - slow) * (np.exp(-slow * t) - np.exp(-fast * t))

    priors = {"fast": {"loguniform": [1, 1e4]}, "slow": {"loguniform": [1e-3, 0.9]}}
    times = np.geomspace(1e-3, 100, 30)
    data = noisy(chain(times, 300, 0.03), 0.02)
    result = fit(chain, priors, data, 0.02, window=[0.01, 1, 100], times=times)
    assert holds(result, "fast", 300, slack=2)
    assert holds(result, "slow", 0.03, slack=2)


@pytest.mark.parametrize(("size", "most"), [(10, 450), (30, 1200)])
def test_that_many_parameters_of_a_nearly_linear_model_take_few_runs(size, most):
    rng = np.random.default_rng(size)
    matrix, truth = rng.standard_normal((201, size)) / 10, rng.standard_normal(size)

    def formula(t, x):
        return np.tanh(x @ matrix[t.astype(int)].T)

    data = noisy(formula(np.arange(1, 201), truth), 0.05)
    result = fit(formula, {"x": {"normal": [0, 1], "size": size}}, data, 0.05, window=50)
    found = result.estimates.tail(size)
    assert ((found.low < truth) & (truth < found.high)).mean() >= 0.7
    assert np.abs(found.mud - truth).max() < 0.2
    assert result.to_dict()["member_windows"] <= most


def test_that_packets_of_one_reading_end_where_one_packet_of_all_does():
    data = noisy(rise(DAYS, 3, 0.3), 0.1)
    one, whole = (last(fit(rise, RISE, data, 0.1, window=size), "pace") for size in (1, 24))
    width = whole.high - whole.low
    assert [one.low, one.high] == pytest.approx([whole.low, whole.high], abs=0.15 * width)


def test_that_very_exact_data_give_a_narrow_interval_of_some_width():
    result = fit(rise, RISE, noisy(rise(DAYS, 3, 0.3), 1e-7), 1e-7)
    assert 0 < last(result, "top").high - last(result, "top").low < 1e-6
    assert holds(result, "top", 3, slack=2)


def test_that_relative_noise_is_no_bias_and_widens_the_forecast_with_the_level():
    def growth(t, start, rate):
        return start * np.exp(rate * t)

    priors = {"start": {"loguniform": [1, 1000]}, "rate": {"uniform": [-0.1, 0.1]}}
    exact = growth(np.arange(1, 201), 30, 0.03)
    result = fit(growth, priors, noisy(exact, 0.2 * exact), {"relative": 0.2}, window=50)
    assert holds(result, "start", 30, slack=1.5)
    assert holds(result, "rate", 0.03, slack=1.5)
    band = result.to_dict()["windows"][-1]["forecast"]["y"]
    assert np.subtract(band["high"], band["low"]) / band["mean"] == pytest.approx(0.68, abs=0.06)


@pytest.mark.parametrize("sigma", [1e-3, 0.3])
def test_that_estimated_noise_is_found_at_any_scale(sigma):
    data = noisy(rise(np.arange(1, 81), 3, 0.1), sigma)
    result, given = (fit(rise, RISE, data, noise, window=20) for noise in ("estimate", sigma))
    assert result.to_dict()["windows"][-1]["sigma"]["y"] == pytest.approx(sigma, rel=0.15)
    widths = [last(each, "top").high - last(each, "top").low for each in (result, given)]
    assert widths[0] == pytest.approx(widths[1], rel=0.25)


def test_that_a_guess_leads_to_a_peak_that_the_budget_would_not_find():
    data, priors = noisy(np.sin(88.1 * DAYS / 40), 0.1), {"w": {"uniform": [0.5, 120], "guess": 88}}
    result = fit(lambda t, w: np.sin(w * t / 40), priors, data, 0.1, window=24, budget=40)
    assert holds(result, "w", 88.1, slack=2)


def test_that_more_members_mean_fewer_rounds():
    data = noisy(rise(DAYS, 3, 0.1), 0.1)
    few, many = (fit(rise, RISE, data, 0.1, **more).to_dict() for more in ({}, {"members": 200}))
    assert many["rounds"] < few["rounds"]


def test_that_the_diagnostics_of_the_paper_are_reported():
    table = fit(rise, RISE, noisy(rise(DAYS, 3, 0.2), 0.1), 0.1).diagnostics
    assert (table.components >= 1).all()
    assert table.expected_ratio.between(0.5, 1.7).all()
    assert table.kl.iloc[0] > table.kl.iloc[-1]


def test_that_real_flu_matches_its_grid_in_few_runs(real_data):
    found = cases.flu("pooled", 0, real_data)
    assert found["edge"] < 0.1
    assert found["work"] <= 400


@pytest.mark.parametrize(("name", "windows"), [("Lanczos3", 1), ("ENSO", 5), ("Misra1a", 5)])
def test_that_the_certified_values_of_nist_are_held(real_data, name, windows):
    assert costly_cases.nist("pooled", 3, real_data, name, windows)["held"]


def test_that_the_real_heater_is_fitted_with_a_warning(real_data):
    found = cases.tclab("pooled", 0, real_data, "estimate")
    assert found["error"] < 0.05
    assert found["warned"]
