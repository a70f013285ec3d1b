from io import StringIO

import numpy as np
import pandas as pd
import pytest
from decay import command, edit, write_study
from stored_runs import FORMATS, contents

import smud_ray as smud


def forecast(capsys, run, *values, until=12):
    options = [word for value in values for word in ("--set", value)]
    status, out, err = command(
        capsys, "forecast", run, "--until", until, "--address", "inline", *options
    )
    return (pd.read_csv(StringIO(out)) if status == 0 else status), err


@pytest.mark.parametrize("method", ['name = "pooled"', 'name = "windowed"'])
def test_that_a_value_holds_from_now_on_and_the_past_stays(tank, method, capsys):
    run = tank(method)
    before, inflow = contents(run), smud.open_run(run).estimates["mean"].iloc[-3]
    table, err = forecast(capsys, run, "inflow=-1")
    upper = table.query("column == 'upper'")
    assert upper["mean"].to_numpy() == pytest.approx(8 * inflow - np.arange(1, 5), abs=0.05)
    assert (
        np.ptp(upper["high"] - upper["low"]) < 0.01
    )  # It no longer grows with the inflow's doubt.
    assert (err, contents(run)) == ("", before)


def test_that_a_vector_is_set_whole_or_in_part(run, capsys):
    table = forecast(capsys, run, "wave=2,0")[0]
    upper, lower = table["mean"].to_numpy().reshape(-1, 2).T
    assert lower - upper / 4 == pytest.approx(3 + 2 * np.sin(np.arange(9, 13)), abs=1e-6)
    pd.testing.assert_frame_equal(forecast(capsys, run, "wave[0]=2", "wave[1]=0")[0], table)
    pd.testing.assert_frame_equal(forecast(capsys, run, "wave=0", "wave[0]=2")[0], table)


def test_that_python_gives_the_same_and_keeps_its_estimate(run, capsys):
    with smud.Estimator(run.parent / "study.toml", out=run, address="inline") as estimator:
        plain = estimator.forecast(range(9, 13))
        found = estimator.forecast(range(9, 13), set={"inflow": 0, "wave": [2, 0]})
        pd.testing.assert_frame_equal(estimator.forecast(range(9, 13)), plain)
    pd.testing.assert_frame_equal(found, forecast(capsys, run, "inflow=0", "wave=2,0")[0])


def test_that_a_value_outside_the_prior_is_run_with_a_warning(run, capsys):
    table, err = forecast(capsys, run, "inflow=20")
    assert "inflow = 20 lies outside its prior, -9 to 9" in err
    assert np.diff(table["mean"][::2]) == pytest.approx(20)


def test_that_a_value_which_the_model_refuses_is_an_error(run, capsys):
    status, err = forecast(capsys, run, "inflow=60")
    assert status == 1
    assert "values that were set" in err
    assert "the tank overflows" in err


@pytest.mark.parametrize(
    ("values", "said"),
    [
        (["inflw=1"], "Did you mean 'inflow'"),
        (["wave[2]=1"], "no parameter 'wave[2]'"),
        (["offset=1"], "make it a series under [forcing]"),
        (["inflow"], "write NAME=VALUE"),
        (["inflow=much"], "one finite number"),
        (["inflow=nan"], "one finite number"),
        (["wave=1,2,3"], "or 2 of them"),
        (["inflow=1", "inflow=2"], "twice"),
    ],
)
def test_that_a_bad_value_is_bad_input(run, capsys, values, said):
    status, err = forecast(capsys, run, *values)
    assert status == 2
    assert said in err


def test_that_a_what_if_needs_data(run):
    estimator = smud.Estimator(run.parent / "study.toml", address="inline")
    with estimator, pytest.raises(smud.InputError, match="no data yet"):
        estimator.forecast([1], set={"inflow": 1})


def test_that_runs_which_check_the_emulator_keep_the_past_too(tmp_path, capsys):
    smud.run(write_study(tmp_path, method="pooled", count=3), tmp_path / "run", address="inline")
    now = forecast(capsys, tmp_path / "run", "rate=0", until=40)[0]
    assert np.ptp(now["mean"]) < 1e-6
    assert now["mean"][0] == pytest.approx(10 * np.exp(-0.3), abs=0.6)


def test_that_a_model_with_no_schedule_is_warned_of(tmp_path, capsys):
    study = write_study(tmp_path, count=3)
    edit(study, "[model]", "[model]\nrestart = false")
    smud.run(study, tmp_path / "run", address="inline")
    assert "set values from time 0" in forecast(capsys, tmp_path / "run", "rate=0")[1]


def test_that_stored_runs_are_not_extrapolated(capsys):
    run = FORMATS / "2" / "ensemble" / "run"
    slow, err = forecast(capsys, run, "rate=0.05", until=9)
    assert "set values from time 0" in err
    assert (slow["mean"] > forecast(capsys, run, "rate=0.2", until=9)[0]["high"]).all()
    status, err = forecast(capsys, run, "rate=5", until=9)
    assert status == 2
    assert "outside the stored runs" in err
