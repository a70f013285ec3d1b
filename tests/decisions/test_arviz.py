import sys

import arviz
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from stored_runs import FORMATS

import smud_ray as smud


def test_that_arviz_gets_the_draws_with_vectors_and_units(run):
    result = smud.open_run(run)
    found, draws = result.to_arviz(500, seed=2), result.draws(500, seed=2)
    assert set(found.posterior.data_vars) == {"inflow", "wave"}
    assert found.posterior["wave"].shape == (1, 500, 2)
    assert found.posterior["wave"].values[0, :, 1].tolist() == draws["wave[1]"].tolist()
    assert found.posterior["inflow"].attrs["units"] == "m/d"
    means = arviz.summary(found, kind="stats", round_to=6)["mean"]
    assert means.to_dict() == pytest.approx(draws.mean().to_dict(), abs=1e-4)


@pytest.mark.parametrize(("window", "rows"), [(None, 8), (1, 4)])
def test_that_arviz_gets_the_data_up_to_the_window(run, window, rows):
    found = smud.open_run(run).to_arviz(window=window).observed_data["y"].to_dataframe()
    table = found.pivot(index="y_time", columns="y_column", values="y")
    data = pd.read_csv(run.parent / "data.csv", index_col="t")[:rows]
    assert table.index.tolist() == data.index.tolist()
    assert table[list(data)].to_numpy() == pytest.approx(data.to_numpy())


@pytest.mark.parametrize("kind", ["1/pooled", "2/ensemble", "2/windowed"])
def test_that_other_kinds_of_run_are_exported(kind):
    result = smud.open_run(FORMATS / kind / "run")
    found = result.to_arviz()
    assert set(found.posterior.data_vars) == set(result.estimates["parameter"])
    assert len(found.observed_data.data_vars) == 1


def test_that_without_arviz_the_error_names_the_extra(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(smud.InputError, match=r"\[arviz\]"):
        smud.open_run(run).to_arviz()


def test_that_loo_and_the_replicates_match_the_closed_form(run, design):
    found = smud.open_run(run).to_arviz(2000)
    y = found.observed_data["y"].to_numpy() - np.tile([0, 3], 8)
    cov = design @ np.diag([0.25, 1, 1]) @ design.T + 0.25 * np.eye(16)
    precision = np.linalg.inv(cov)
    misses, variances = precision @ (y - design[:, 0]) / np.diag(precision), 1 / np.diag(precision)
    exact = stats.norm.logpdf(misses, 0, np.sqrt(variances))
    assert arviz.loo(found, pointwise=True).elpd_i.to_numpy() == pytest.approx(exact, abs=0.1)
    values = np.column_stack([found.posterior["inflow"][0], found.posterior["wave"][0]])
    noise = found.posterior_predictive["y"].to_numpy()[0] - np.tile([0, 3], 8) - values @ design.T
    assert np.cov(noise.T) == pytest.approx(0.25 * np.eye(16), abs=0.03)


def test_that_a_run_with_no_emulator_says_which_groups_it_lacks(caplog):
    found = smud.open_run(FORMATS / "2/windowed/run").to_arviz()
    assert not hasattr(found, "log_likelihood")
    assert "no `log_likelihood`" in caplog.text
