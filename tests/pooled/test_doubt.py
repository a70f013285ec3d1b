"""What the method does while a change, an outlier or its emulator is in doubt."""

import numpy as np
import pytest
from pooled.toys import LEVEL, changes, fit, holds, last, level, noisy

TIMES = np.arange(1.0, 31)


def kinds(window):
    return {each["kind"] for each in window["warnings"]}


def test_that_a_shift_onto_a_narrow_peak_is_found():
    def swing(t, pace):
        return np.cos(pace * t)

    data = noisy(swing(TIMES, np.where(TIMES > 20, 1.45, 0.83)), 0.05)
    result = fit(swing, {"pace": {"uniform": [0.2, 2]}}, data, 0.05, window=5)
    assert [each["time"] for each in changes(result)] == [20]
    assert holds(result, "pace", 1.45, slack=1.5)


def test_that_a_shift_which_few_readings_show_is_warned_of_and_then_flagged():
    result = fit(level, LEVEL, noisy(0.2 * (TIMES > 17), 0.1), 0.1, window=5)
    first, second = result.to_dict()["windows"][3:5]
    assert ("possible_change" in kinds(first), first["drift"]) == (True, False)
    assert ("possible_change" in kinds(second), second["drift"]) == (False, True)


def test_that_a_change_which_may_be_a_ramp_says_so():
    result = fit(level, LEVEL, noisy(0.25 * (TIMES > 14), 0.1, 3), 0.1, window=5)
    [flagged] = [each for each in result.to_dict()["windows"] if each["drift"]]
    assert "uncertain_kind" in kinds(flagged)
    sharp = fit(level, LEVEL, noisy(2.0 * (TIMES > 12), 0.1, 3), 0.1, window=5)
    assert not any(kinds(each) for each in sharp.to_dict()["windows"])


def test_that_parameters_which_cannot_be_told_apart_are_both_named():
    priors = {"a": {"normal": [0, 1]}, "b": {"normal": [0, 1]}}
    result = fit(lambda t, a, b: a + b + 0 * t, priors, noisy(1.0 * (TIMES > 15), 0.1), 0.1)
    assert [each["parameters"] for each in changes(result)] == [["a", "b"]]


def test_that_an_early_outlier_is_taken_back_once_the_noise_is_known():
    data = np.append(
        [0.001, -0.001, 0.002, 0.0, -0.002, 0.001, 0.1, 0.0, 0.001], noisy(0 * TIMES, 0.1)
    )
    options = {"noise": "independent", "false_alarm_rate": 0}
    small, large = (fit(level, LEVEL, data, "estimate", window=n, **options) for n in (1, 39))
    assert "outlier" in kinds(small.to_dict()["windows"][6])
    assert last(small, "level").mud == pytest.approx(last(large, "level").mud, abs=1e-4)


def test_that_draws_of_the_model_itself_are_carried_over_a_packet_with_no_replay():
    def rough(t, a):
        return a + 0.1 * np.sin(3000 * a * np.minimum(t, 1))

    data, prior = noisy(0.4 + 0 * TIMES[:12], 0.1), {"a": {"uniform": [0, 1], "drifts": False}}
    windows = fit(rough, prior, data, 0.1, window=[10, 11, 12]).to_dict()["windows"]
    assert "sample_model" in windows[0]["controls"]
    assert [each["controls"] for each in windows[1:]] == [[], []]
    grid = np.linspace(0, 1, 200_001)
    weights = np.exp(-(((rough(TIMES[:12], grid[:, None]) - data) / 0.1) ** 2).sum(axis=1) / 2)
    exact = np.quantile(grid, [0.05, 0.95], weights=weights, method="inverted_cdf")
    found = windows[-1]["parameters"]["a"]
    assert [found["low"], found["high"]] == pytest.approx(exact, abs=0.15 * np.ptp(exact))
