"""Readings whose σ is infinite are predicted, and have no say in the estimate."""

import json

import numpy as np
import pandas as pd
import pytest
from decay import command

import smud_ray
from smud_ray.errors import InputError
from smud_ray.pest.importing import import_study

TIMES = np.arange(1.0, 13)


def advance(params, state, t0, times):
    """The data do not see `hidden`, on which `far` depends in a curve."""
    far = np.full(len(times), np.exp(params["hidden"]))
    return {"y": params["slope"] * times, "far": far}, None


def study(unweighted, far=np.nan, method=None, **observations):
    y = 2 * TIMES + 0.5 * np.random.default_rng(0).standard_normal(len(TIMES))
    frame = pd.DataFrame({"time": TIMES, "y": y, "far": far, "s": 0.5, "none": np.inf})
    frame.loc[unweighted, ["y", "s"]] = -9999, np.inf
    return smud_ray.Study(
        advance,
        {"slope": {"normal": [0, 10]}, "hidden": {"normal": [0, 1]}},
        {"file": frame, "sigma": {"y": "s", "far": "none"}, **observations},
        method,
    ), frame[frame["s"] < 1]


@pytest.mark.parametrize(("unweighted", "window"), [([9, 10, 11], None), ([0, 1, 2, 9, 10, 11], 3)])
def test_that_a_prediction_has_the_interval_of_the_weighted_data_alone(unweighted, window):
    given, used = study(unweighted, window=window)
    summary = smud_ray.run(given, address="inline").to_dict()
    size = (used["time"] ** 2).sum()
    mean, half = 12 * used["time"] @ used["y"] / size, 12 * 1.645 * 0.5 / np.sqrt(size)
    last = summary["predictions"][-1]
    assert (len(summary["predictions"]), last["name"], last["time"]) == (len(unweighted), "y", 12)
    assert [last["low"], last["high"]] == pytest.approx([mean - half, mean + half], abs=half / 6)
    assert {each["kind"] for each in summary["warnings"]} == {"uninformed"}
    assert summary["changes"] == []
    assert summary["windows"][-1]["noise"]["y"]["sigma"] == pytest.approx(0.5)


def test_that_a_prediction_that_the_emulator_misses_is_made_from_runs():
    [found] = smud_ray.run(study([], [np.nan] * 11 + [0])[0], address="inline").to_dict()[
        "predictions"
    ]
    # The 5% point of 100 draws of N(0, 1) has a deviation of 0.21.
    assert np.log([found["low"], found["high"]]) == pytest.approx([-1.645, 1.645], abs=0.5)


def test_that_an_ensemble_predicts_too_and_makes_no_forecast_of_such_readings():
    def summed(params, state, t0, times):
        return {"y": params["k"].mean() * times}, None

    y = np.where(TIMES < 9, 0.05 * TIMES, -9999)
    frame = pd.DataFrame({"time": TIMES, "y": y, "s": np.where(TIMES < 9, 0.1, np.inf)})
    observations = {"file": frame, "sigma": "s", "window": 8}
    given = smud_ray.Study(summed, {"k": {"normal": [0, 1], "size": 210}}, observations)
    summary = smud_ray.run(given, address="inline").to_dict()
    last = summary["predictions"][-1]
    assert 0.4 < last["low"] < 0.6 < last["high"] < 0.8
    assert summary["windows"][-1]["forecast"]["y"]["high"] == [None] * 4
    assert summary["warnings"] == []


def test_that_a_method_that_cannot_predict_says_so():
    with pytest.raises(InputError, match="windowed cannot predict"):
        smud_ray.run(study([11], method={"name": "windowed"})[0], address="inline")


def test_that_an_imported_study_shows_its_predictions_by_name(case, capsys, tmp_path):
    import_study(case / "classic.pst", out := tmp_path / "study")
    status, said, error = command(capsys, "run", out, "--out", out / "run", "--address", "inline")
    summary = json.loads(command(capsys, "show", out / "run", "--json")[1])
    assert (status, summary["warnings"], "Warning" in error) == (0, [], False)
    for day, found in zip((7, 8), summary["predictions"], strict=True):
        assert found["low"] < 10 * np.exp(-0.2 * day) + 3 < found["high"] < found["low"] + 0.3
    command(capsys, "report", out / "run")
    page = (out / "run" / "report.html").read_text()
    assert "y_20200108" in said
    assert '<th scope="row">y_20200108</th>' in page
    assert "6 readings of 6 series" in page
