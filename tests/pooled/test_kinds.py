"""Ramps, sensors, known changes and trends."""

import numpy as np
import pandas as pd
import pytest
from pooled.toys import LEVEL, changes, curve, fit, holds, last, level, noisy, warnings

import smud_ray as smud
from smud_ray.report.terminal import show_summary

TIMES = np.arange(1.0, 41)
GAINS = np.array([1.0, 0.5, -1.0, 2.0])


def four_wells(data, window=8, **more):
    def advance(params, state, t0, times):
        return {"y": params["level"][:, None, None] * GAINS + 0 * times[:, None]}, None

    table = pd.DataFrame(data, columns=list("ABCD")).assign(time=np.arange(1, len(data) + 1))
    observations = {"file": table, "columns": {"y": list("ABCD")}, "sigma": 0.1, "window": window}
    study = smud.Study({"python": advance, "batched": True}, LEVEL, observations, **more)
    return smud.run(study, address="inline")


def one_well(data, priors=LEVEL, window=8, **more):
    table = pd.DataFrame({"time": np.arange(1, len(data) + 1), "y": data})
    observations = {"file": table, "sigma": 0.1, "window": window}
    return smud.Study({"python": curve(level), "batched": True}, priors, observations, **more)


def test_that_a_ramp_is_called_a_ramp_and_its_parameter_is_covered(capsys):
    truth = 1 + 0.04 * np.maximum(TIMES - 15, 0)
    result = fit(level, LEVEL, noisy(truth, 0.1), 0.1)
    [change] = changes(result)
    assert (change["kind"], change["parameters"], change["known"]) == ("ramp", ["level"], False)
    assert abs(change["time"] - 15) <= 4
    assert holds(result, "level", truth[-1], slack=1.5)
    show_summary(result.to_dict())
    assert "With one sensor, a change in the system cannot be told" in capsys.readouterr().out


def test_that_a_ramp_and_an_offset_outlast_a_move_of_the_origin(monkeypatch):
    monkeypatch.setattr("smud_ray.inference.pooled.fixed_lag._MOST_WINDOWS", 6)
    times = np.arange(1.0, 81)
    truth = 0.03 * np.maximum(times - 5, 0)
    data = noisy(np.outer(truth, GAINS) + np.outer(times > 20, [0, 1, 0, 0]), 0.1)
    result = four_wells(data)
    assert any("move_origin" in each for each in result.diagnostics["controls"])
    assert [each["kind"] for each in changes(result)] == ["ramp", "sensor"]
    assert holds(result, "level", truth[-1], slack=2)


@pytest.mark.parametrize("fault", ["jumps", "sticks"])
def test_that_a_faulty_sensor_is_named_and_the_estimate_goes_on(fault):
    data = noisy(np.outer(1 + 0 * TIMES, GAINS), 0.1)
    data[20:, 3] = data[20:, 3] + 0.7 if fault == "jumps" else 2.3
    result = four_wells(data)
    [change] = changes(result)
    assert (change["kind"], change["column"], change["parameters"]) == ("sensor", "D", [])
    assert abs(change["time"] - 20) <= 1
    assert holds(result, "level", 1, slack=1.5)
    assert set(warnings(result)) == ({"stuck_sensor"} if fault == "sticks" else set())


def test_that_a_shift_seen_by_all_sensors_is_blamed_on_none():
    [change] = changes(four_wells(noisy(np.outer(1 + 0.3 * (TIMES > 20), GAINS), 0.1)))
    assert (change["kind"], change["column"]) == ("shift", None)


def test_that_noise_that_grows_is_no_change():
    records = (1 + noisy(0 * TIMES, 0.1, seed) * np.where(TIMES > 16, 4, 1) for seed in range(5))
    results = [fit(level, LEVEL, data[:24], 0.1) for data in records]
    # One of these records ends on two readings that are 5 σ high, after six quiet ones.
    assert sum(bool(changes(each)) for each in results) <= 1
    assert sum("unexplained_misfit" in warnings(each) for each in results) >= 3


def test_that_known_changes_are_fitted_exactly_and_raise_no_alarm():
    data = noisy(np.outer(1 + 0.5 * (TIMES > 12), GAINS) + np.outer(TIMES > 28, [5, 0, 0, 0]), 0.1)
    known = [{"time": 12.5, "parameters": ["level"]}, {"time": 28, "column": "A"}]
    result = four_wells(data, changes=known)
    found = [(c["time"], c["kind"], c["known"]) for c in changes(result)]
    assert found == [(12.5, "shift", True), (28, "sensor", True)]
    assert not result.diagnostics["drift"].any()
    used = GAINS * ~np.outer(TIMES[12:] > 28, [1, 0, 0, 0]).astype(bool)
    error = 0.1 / np.linalg.norm(used)
    exact = (used * data[12:]).sum() / (used**2).sum()
    assert last(result, "level")["mean"] == pytest.approx(exact, abs=0.3 * error)
    assert np.ptp(last(result, "level")[["low", "high"]]) == pytest.approx(3.29 * error, rel=0.15)


def test_that_a_change_may_be_declared_ahead_of_the_data_but_not_behind_them(tmp_path):
    data, known = noisy(1 + 1.0 * (TIMES > 20), 0.1), [{"time": 20, "parameters": "level"}]
    smud.run(one_well(data[:16]), tmp_path, address="inline")
    result = smud.run(one_well(data, changes=known), tmp_path, address="inline")
    assert [each["known"] for each in changes(result)] == [True]
    with pytest.raises(smud.InputError, match=r"other \[\[changes\]\] at time 20.*--from"):
        smud.run(one_well(data), tmp_path, address="inline")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"time": 3}, "give either parameters"),
        ({"time": 3, "parameters": ["levle"]}, "no parameter 'levle'"),
        ({"time": 3, "column": "z"}, "no such column is observed"),
        ({"time": -1, "column": "y"}, "not after `start`"),
        ({"time": "2024-03-01", "column": "y"}, "counts time in numbers"),
    ],
)
def test_that_a_faulty_known_change_is_refused(change, words):
    with pytest.raises(smud.InputError, match=words):
        smud.run(one_well(TIMES, changes=[change]), address="inline")


def test_that_a_trend_keeps_its_direction_across_a_move_of_the_origin():
    data, priors = noisy(0.05 * TIMES, 0.1), {"level": LEVEL["level"] | {"drifts": "trend"}}
    with smud.Estimator(one_well(data, priors), address="inline") as estimator:
        for rows in np.split(np.arange(40), 10):
            estimator.assimilate(pd.DataFrame({"time": TIMES[rows], "y": data[rows]}))
        [ahead] = estimator.forecast([52]).itertuples()
    assert any("move_origin" in each for each in estimator.result.diagnostics["controls"])
    assert not changes(estimator.result)
    assert holds(estimator.result, "level", 2, slack=1.5)
    assert ahead.mean == pytest.approx(2.6, abs=0.25)


def test_that_a_shift_of_the_detectable_size_is_flagged_and_a_third_of_it_is_not():
    calm = noisy(1 + 0 * TIMES, 0.1)
    found = fit(level, LEVEL, calm, 0.1).to_dict()["windows"][-1]["detectable"]
    step = found["shifts"]["level"] * (found["time"] < TIMES)
    assert changes(fit(level, LEVEL, calm + 1.2 * step, 0.1))
    assert not changes(fit(level, LEVEL, calm + step / 3, 0.1))
