import numpy as np
import pytest
from pooled.toys import LEVEL, RISE, changes, fit, holds, last, level, noisy, rise, study, warnings

import smud_ray as smud
from benchmarks import accuracy_cases as cases
from smud_ray.runtime.coordinator.coordinator import Coordinator

DAYS = np.arange(1.0, 81)
WAVE = {"base": {"uniform": [-3, 3]}, "swing": {"uniform": [0, 3]}}


def wave(t, base, swing):
    return base + swing * np.sin(t)


def shifted(day=43):
    return noisy(wave(DAYS, 1.0, np.where(day < DAYS, 2.0, 1.0)), 0.1)


def test_that_a_shift_is_flagged_dated_and_named():
    result = fit(wave, WAVE, shifted(), 0.1)
    [change] = changes(result)
    assert (change["window"], change["parameters"]) == (6, ["swing"])
    assert 41 <= change["low"] <= 43 <= change["high"] <= 46
    assert holds(result, "swing", 2, slack=2)
    assert last(result, "swing").high - last(result, "swing").low < 0.12


def test_that_a_shift_in_one_of_many_parameters_is_found_with_few_members():
    matrix = np.random.default_rng(3).standard_normal((121, 10))

    def formula(t, x):
        return x @ matrix[t.astype(int)].T

    times, before = np.arange(1, 121), np.linspace(-1, 1, 10)
    after = before + (np.arange(10) == 4)
    data = noisy(np.where(times > 70, formula(times, after), formula(times, before)), 0.1)
    result = fit(formula, {"x": {"normal": [0, 1], "size": 10}}, data, 0.1, window=20)
    [change] = changes(result)
    assert change["parameters"] == ["x[4]"]
    assert change["time"] == pytest.approx(70, abs=2)
    assert result.estimates.tail(10).mud.to_numpy() == pytest.approx(after, abs=0.06)
    assert result.to_dict()["member_windows"] < 2000


def test_that_a_parameter_that_does_not_drift_is_never_blamed():
    priors = WAVE | {"base": {"uniform": [-3, 3], "drifts": False}}
    data = shifted() + 0.15 * (DAYS > 43)
    result = fit(wave, priors, data, 0.1)
    assert {name for change in changes(result) for name in change["parameters"]} == {"swing"}


def test_that_nothing_is_flagged_where_nothing_may_drift():
    priors = {name: prior | {"drifts": False} for name, prior in WAVE.items()}
    result = fit(wave, priors, shifted(), 0.1)
    assert not changes(result)
    assert "large_residuals" in warnings(result)


def test_that_false_alarms_follow_the_rate_that_was_set():
    def alarms(rate):
        method = {"false_alarm_rate": rate, "members": 8}
        return len(changes(fit(level, LEVEL, noisy(np.ones(320), 1), 1, **method)))

    assert alarms(0) == alarms(1e-3) == 0
    assert 2 <= alarms(0.2) <= 13  # of 40 windows


@pytest.mark.parametrize("row", [2, 44, 47, 48])
def test_that_one_wild_reading_is_an_outlier_wherever_it_falls(row):
    data = noisy(wave(DAYS, 1, 1), 0.1)
    clean, data[row] = fit(wave, WAVE, data, 0.1), data[row] + 1
    result = fit(wave, WAVE, data, 0.1)
    assert not changes(result)
    told = result.to_dict()["windows"][row // 8]["warnings"]
    [warning] = [each for each in told if each["kind"] == "outlier"]
    assert f"at time {row + 1}" in warning["message"]
    assert last(result, "base").mud == pytest.approx(last(clean, "base").mud, abs=0.005)


def test_that_a_wild_reading_that_lasts_is_a_shift():
    result = fit(level, LEVEL, noisy(1.0 * (DAYS[:30] > 20), 0.1), 0.1, window=1)
    [change] = changes(result)
    assert (change["window"], change["time"]) == (22, 20)


def test_that_a_gradual_parameter_is_followed_with_no_alarm():
    truth, priors = np.sin(DAYS / 15), {"level": {"normal": [0, 2], "drifts": "gradual"}}
    result = fit(level, priors, noisy(truth, 0.1), 0.1)
    found = result.estimates
    assert not changes(result)
    assert np.abs(found["mean"] - truth[7::8]).max() < 0.25
    assert ((found.low < truth[7::8]) & (truth[7::8] < found.high)).mean() >= 0.7


def test_that_the_step_of_a_gradual_parameter_is_learned():
    def width(truth):
        priors = {"level": {"normal": [0, 2], "drifts": "gradual"}}
        band = fit(level, priors, noisy(truth, 0.1), 0.1).to_dict()["windows"][-1]["forecast"]["y"]
        return band["high"][-1] - band["low"][-1]

    # After 8 steps of 0.15, a reading with a noise of 0.1 has a deviation of 0.44.
    assert width(np.cumsum(noisy(0 * DAYS, 0.15, seed=2))) == pytest.approx(3.29 * 0.44, rel=0.35)
    assert width(0 * DAYS) < 0.5


def test_that_a_gradual_parameter_may_also_shift():
    truth, priors = (
        0.01 * DAYS + 3 * (DAYS > 43),
        {"level": {"normal": [0, 2], "drifts": "gradual"}},
    )
    result = fit(level, priors, noisy(truth, 0.1), 0.1)
    assert [change["time"] for change in changes(result)] == [43]
    assert holds(result, "level", truth[-1], slack=2)


def test_that_a_jump_with_no_effect_to_first_order_is_found():
    days = DAYS[:24]
    data = noisy(rise(days, 4.5, np.where(days > 14, 0.08, 0.43)), 0.15)
    result = fit(rise, RISE, data, 0.15, window=6)
    [change] = changes(result)
    assert "pace" in change["parameters"]
    assert holds(result, "pace", 0.08, slack=2)


def test_that_changes_which_hide_one_another_are_all_found():
    truth = np.repeat([0, 3, -1, 2, -2, 1], 15) / 2
    result = fit(level, LEVEL, noisy(truth, 0.4), "estimate", window=45)
    found = sorted(change["time"] for change in changes(result))
    assert found == pytest.approx([15, 30, 45, 60, 75], abs=2)


def test_that_kl_peaks_in_the_window_of_a_shift():
    assert fit(wave, WAVE, shifted(), 0.1).diagnostics.kl.to_numpy().argmax() + 1 == 6


def test_that_both_shifts_of_seirs_are_found():
    found = cases.seirs({"budget": 40_000}, 0, days=182)
    assert found["alarms"] == found["dated"] == 2
    assert found["named 2"]
    assert found["work"] <= 40_000


def test_that_real_hospital_beds_are_forecast_well(real_data):
    assert cases.italy("pooled", 0, real_data, end="2020-05-01")["error"] < 0.12


def test_that_the_state_and_the_work_of_a_long_stream_stop_growing(monkeypatch):
    steps, step = [], Coordinator.step
    monkeypatch.setattr(Coordinator, "step", lambda *a: steps.append(step(*a)) or steps[-1])
    truth = np.repeat([1.0, -1.0] * 8, 40)
    result = fit(level, LEVEL, noisy(truth, 0.2), 0.2, window=4, members=100)
    assert [change["time"] for change in changes(result)] == list(range(40, 640, 40))
    sizes, work = [len(s.checkpoint) for s in steps], np.diff([0, *(s.spent for s in steps)])
    assert max(sizes[110:]) < 1.1 * max(sizes[30:80])
    assert work[110:].sum() < 1.3 * work[30:80].sum()


@pytest.mark.parametrize(("drifts", "sigma"), [(True, "estimate"), ("gradual", 0.1)])
def test_that_a_run_killed_after_any_window_resumes_to_the_same_numbers(
    drifts, sigma, tmp_path, monkeypatch
):
    priors, data = WAVE | {"base": {"uniform": [-3, 3], "drifts": drifts}}, shifted(20)[:40]
    data[9] += 2
    whole = study(wave, priors, data, sigma, members=100)
    expected, step = smud.run(whole, seed=3, address="inline").to_dict(), Coordinator.step
    assert expected["changes"]
    for window in range(2, 6):

        def dying(coordinator, packet, *more, window=window):
            done = step(coordinator, packet, *more)
            if packet.index == window:
                raise KeyboardInterrupt
            return done

        with monkeypatch.context() as patch:
            patch.setattr(Coordinator, "step", dying)
            with pytest.raises(KeyboardInterrupt):
                smud.run(whole, tmp_path / "run", seed=3, address="inline")
    assert smud.run(whole, tmp_path / "run", seed=3, address="inline").to_dict() == expected
