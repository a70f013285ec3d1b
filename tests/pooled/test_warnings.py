import re

import numpy as np
import pytest
from pooled.toys import LEVEL, RISE, changes, fit, holds, level, noisy, rise, warnings

import smud_ray as smud

DAYS = np.arange(1.0, 49)
DATA = noisy(rise(DAYS, 3, 0.1), 0.1)


def test_that_a_sound_study_has_no_warning():
    assert not warnings(fit(rise, RISE, DATA, 0.1))


def test_that_data_beyond_the_model_are_called_unreachable():
    result = fit(rise, RISE, DATA + 10, 0.1)
    assert "keep above" in warnings(result)["unreachable"]
    assert not changes(result)


def test_that_an_estimate_at_a_bound_is_named():
    priors = RISE | {"top": {"uniform": [1.0, 2.9]}}
    assert "of top sits" in warnings(fit(rise, priors, DATA, 0.1))["prior_edge"]


def test_that_an_estimate_far_in_the_tail_of_a_normal_prior_is_named():
    assert "prior_edge" in warnings(fit(level, LEVEL, noisy(np.full(16, 9), 0.1), 0.1))


@pytest.mark.parametrize("prior", [{"uniform": [0, 1]}, {"lognormal": [0, 1]}])
def test_that_a_parameter_with_no_effect_is_named(prior):
    result = fit(lambda t, idle, **rest: rise(t, **rest), RISE | {"idle": prior}, DATA, 0.1)
    assert "about idle so far" in warnings(result)["uninformed"]


def test_that_too_small_a_sigma_is_a_warning_and_no_drift():
    result = fit(rise, RISE, DATA, 0.033)
    times = re.search(r"are (\S+) times", warnings(result)["large_residuals"])[1]
    assert float(times) == pytest.approx(np.std(DATA - rise(DAYS, 3, 0.1)) / 0.033, rel=0.2)
    assert not changes(result)


def test_that_correlated_residuals_are_told():
    errors = np.convolve(noisy(np.zeros(207), 1), np.ones(8) / 8, "valid")
    result = fit(level, LEVEL, errors, "estimate", window=50, noise="independent")
    assert "too narrow" in warnings(result)["correlated_residuals"]
    assert not warnings(fit(level, LEVEL, errors, "estimate", window=50))


def test_that_readings_with_no_noise_draw_no_warning():
    assert not warnings(fit(level, LEVEL, np.ones(48), "estimate"))


def test_that_a_search_which_was_cut_short_does_not_blame_the_data():
    found = warnings(
        fit(rise, RISE, noisy(rise(DAYS, 4.5, 0.07), 1e-3), 1e-3, window=48, budget=12)
    )
    assert "may be far off" in found["not_converged"]
    assert not {"unreachable", "large_residuals"} & found.keys()


def test_that_a_budget_is_kept_and_still_gives_an_honest_interval():
    result = fit(rise, RISE, DATA, 0.1, budget=55)
    assert result.to_dict()["member_windows"] <= 55
    assert "Given up: " in warnings(result)["budget"]
    assert holds(result, "top", 3, slack=2)
    assert (result.diagnostics.status == "accepted").all()


def test_that_a_budget_is_kept_through_a_shift():
    data = noisy(rise(DAYS, np.where(DAYS > 28, 4, 3), 0.1), 0.1)
    result = fit(rise, RISE, data, 0.1, window_budget=500)
    assert np.diff([0, *result.diagnostics.member_windows]).max() <= 500
    assert changes(result)[0]["window"] == 4


def test_that_a_budget_that_does_not_bind_changes_nothing():
    free, capped = (fit(rise, RISE, DATA, 0.1, **method) for method in ({}, {"budget": 1e7}))
    assert free.to_dict() == capped.to_dict()


def test_that_a_small_budget_is_no_warning_where_the_model_is_linear():
    assert not warnings(fit(level, LEVEL, noisy(np.ones(48), 0.1), 0.1, budget=60))


def test_that_windows_are_skipped_once_the_budget_is_spent():
    result = fit(level, LEVEL, noisy(np.ones(48), 0.1), 0.1, budget=7)
    assert list(result.diagnostics.status) == ["accepted"] * 3 + ["skipped"] * 3
    assert "all data after time 24" in warnings(result)["budget"]


def test_that_a_budget_too_small_for_one_window_is_bad_input():
    with pytest.raises(smud.InputError, match="too small for one window"):
        fit(rise, RISE, DATA, 0.1, budget=2)
