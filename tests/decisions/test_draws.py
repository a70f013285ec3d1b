from io import StringIO

import numpy as np
import pandas as pd
import pytest
from decay import command
from scipy import stats

import smud_ray as smud
from smud_ray.inference.pooled.output import forecast as pooled_forecast


def forecast(capsys, run, *options):
    status, out, err = command(
        capsys, "forecast", run, "--until", 12, "--address", "inline", *options
    )
    return pd.read_csv(StringIO(out)) if status == 0 else (status, err)


def estimator(model, parameters, y, rate=0, **observations):
    """It has taken `y` in two packets. The list gathers the start of each member's run."""
    starts = []

    def advance(params, state, t0, times, *forcing):
        starts.extend([t0] * len(next(iter(params.values()))))
        return model(params, state, t0, times, *forcing)

    tables = {key: observations.pop(key) for key in ("changes", "forcing") if key in observations}
    study = smud.Study(
        {"python": advance, "batched": True},
        parameters,
        {"time": "t", **observations},
        {"update": "bayesian", "false_alarm_rate": rate},
        **tables,
    )
    found, data = smud.Estimator(study, address="inline"), pd.DataFrame({"y": y})
    data["t"] = data.index + 1
    for packet in (data[: len(y) // 2], data[len(y) // 2 :]):
        found.assimilate(packet)
    starts.clear()
    return found, starts


def line(params, state, t0, times):
    return {"y": params["a"][:, None] + params["b"][:, None] * times / 100}, None


def table(draws, column):
    return draws.pivot(index="draw", columns="time", values=column).to_numpy()


LINE = {"a": {"normal": [0, 1]}, "b": {"normal": [0, 1]}}


@pytest.mark.parametrize("method", ['name = "pooled"', 'name = "windowed"'])
def test_that_the_band_and_the_probabilities_sum_the_draws_up(tank, method, capsys):
    run = tank(method)
    band, draws = forecast(capsys, run, "--above", 12), forecast(capsys, run, "--draws", 3000)
    assert list(draws)[:6] == ["draw", "time", "output", "column", "value", "reading"]
    readings = draws["reading"].to_numpy().reshape(3000, -1)
    found = np.quantile(readings, [0.05, 0.5, 0.95], axis=0).T
    assert found == pytest.approx(band[["low", "median", "high"]].to_numpy(), abs=0.08)
    assert readings.mean(axis=0) == pytest.approx(band["mean"].to_numpy(), abs=0.02)
    ever = np.maximum.accumulate(readings.reshape(3000, 4, 2), axis=1).reshape(3000, -1) > 12
    assert ever.mean(axis=0) == pytest.approx(band["ever"].to_numpy(), abs=0.03)
    below = forecast(capsys, run, "--below", 12)
    assert (below["probability"] + band["probability"]).to_numpy() == pytest.approx(1)
    assert below["ever"].iloc[-2] > 0.9 > 0.1 > below["probability"].iloc[-2]
    upper = draws.query("column == 'upper'")
    assert upper["value"].to_numpy() == pytest.approx((upper["inflow"] * upper["time"]).to_numpy())


def test_that_draws_have_the_exact_joint_law_under_correlated_noise():
    times, rng = np.arange(1.0, 207), np.random.default_rng(0)
    lags, design = np.abs(times[:, None] - times), np.column_stack([times**0, times / 100])
    y = design @ [0.5, -1] + np.linalg.cholesky(0.3**2 * 0.8**lags) @ rng.normal(size=206)
    fit, starts = estimator(line, LINE, y[:200])
    with fit:
        readings = table(fit.trajectories(times[200:], 6000), "reading")
        noise = fit.result.to_dict()["windows"][-1]["noise"]["y"]
    assert set(starts) == {200}
    assert len(starts) <= 100
    decay = np.exp(-lags / noise["timescale"])
    share = noise["correlation"] / decay[0, 1]
    cov = design @ design.T + noise["sigma"] ** 2 * (share * decay + (1 - share) * np.eye(206))
    gain = np.linalg.solve(cov[:200, :200], cov[:200, 200:])
    root = np.linalg.cholesky(cov[200:, 200:] - cov[200:, :200] @ gain)
    white = np.linalg.solve(root, (readings - y[:200] @ gain).T)
    assert white.mean(axis=1) == pytest.approx(0, abs=0.05)
    assert np.cov(white) == pytest.approx(np.eye(6), abs=0.06)


def test_that_counts_are_drawn_whole_and_by_their_law():
    def level(params, state, t0, times):
        return {"y": params["a"][:, None] + 0 * times}, None

    y = np.random.default_rng(1).poisson(4, 300)
    fit, _ = estimator(level, {"a": {"uniform": [1, 9]}}, y, noise="poisson")
    with fit:
        readings = table(fit.trajectories([301, 302], 4000), "reading")
    assert (readings == readings.round()).all()
    shares = (readings[:, :1] <= np.arange(9)).mean(axis=0)
    assert shares == pytest.approx(stats.poisson(y.mean()).cdf(np.arange(9)), abs=0.03)
    assert abs(np.corrcoef(readings.T)[0, 1]) < 0.06


def growth(params, state, t0, times):
    start = np.ones(len(params["rate"])) if state is None else state
    y = start[:, None] * np.exp(params["rate"][:, None] * (times - t0))
    return {"y": y}, y[:, -1]


@pytest.mark.parametrize("noise", ["auto", "lognormal"])
def test_that_a_gradual_rate_has_a_path_and_a_mean_well_inside_the_band(noise):
    rng, days = np.random.default_rng(2), np.arange(1, 15)
    y = np.exp(np.cumsum(0.15 * np.sin(days / 2)) + rng.normal(0, 0.02, 14))
    fit, starts = estimator(
        growth, {"rate": {"normal": [0, 0.2], "drifts": "gradual"}}, y, noise=noise
    )
    with fit:
        band = fit.forecast(days[:7] + 14)
        assert min(starts) == 14
        assert starts.count(14) <= 100
        draws = fit.trajectories(days[:7] + 14, 500)
    assert ((band["mean"] - band["low"]) / (band["high"] - band["low"])).between(0.2, 0.6).all()
    rate, value = table(draws, "rate"), table(draws, "value")
    assert np.diff(np.log(value)) == pytest.approx(rate[:, 1:], abs=1e-3)
    assert rate[:, -1].std() > 1.3 * rate[:, 0].std()


def test_that_a_coming_known_change_is_in_the_draws_and_simulate_warns_of_a_past_one(caplog):
    y = np.random.default_rng(3).normal(np.repeat([1.0, -1.0], 10), 0.1)
    changes = [{"time": time, "parameters": ["a"]} for time in (10, 22)]
    fit, _ = estimator(line, LINE, y, sigma=0.1, changes=changes)
    with fit:
        value, result = table(fit.trajectories([21, 22, 23], 1000), "value"), fit.result
    assert value.mean(axis=0) == pytest.approx([-1, -1, 0], abs=0.2)
    assert value.std(axis=0) == pytest.approx([0.05, 0.05, 1], abs=0.1)
    study = smud.Study({"python": line, "batched": True}, LINE, {"time": "t"})
    smud.simulate(study, result.draws(5, window=1), [1], address="inline")
    assert "ignores the changes" not in caplog.text
    smud.simulate(study, result.draws(5)[["a", "b"]], [1], address="inline")
    assert "ignores the changes" in caplog.text


@pytest.mark.parametrize(
    ("drifts", "rates", "noise"),
    [
        (True, [0.1] * 21 + [-0.05] * 9, "auto"),
        (True, [0.1] * 21 + [-0.05] * 9, "lognormal"),
        ("trend", np.linspace(0.1, -0.05, 30), "lognormal"),
    ],
    ids=["shift", "shift on the logarithm", "trend"],
)
def test_that_the_kept_runs_forecast_a_moving_rate_as_replays_do(drifts, rates, noise, monkeypatch):
    y = np.exp(np.cumsum(rates) + np.random.default_rng(4).normal(0, 0.01, 30))
    prior = {"rate": {"normal": [0, 0.2], "drifts": drifts}}
    fit, starts = estimator(growth, prior, y, 1e-3, noise=noise)
    with fit:
        cheap, first = fit.forecast([31, 35, 40]), min(starts)
        monkeypatch.setattr(pooled_forecast, "_ERROR_SHARE", -1)
        exact = fit.forecast([31, 35, 40])
    assert (first, min(starts)) == (30, 0)
    assert drifts == "trend" or fit.result.to_dict()["changes"]
    for column in ("mean", "low", "high"):
        assert (abs(cheap[column] - exact[column]) < 0.1 * (exact["high"] - exact["low"])).all()


def test_that_a_model_which_was_itself_sampled_is_forecast_with_no_replay():
    def curve(a, times):
        return a + 0.1 * np.sin(3000 * a * times)

    def rough(params, state, t0, times):
        return {"y": curve(params["a"][:, None], times)}, None

    prior, y = {"a": {"uniform": [0, 1]}}, [0.3, 0.35, 0.4, 0.3]
    fit, starts = estimator(rough, prior, y, sigma=0.05, noise="independent")
    with fit:
        draws = fit.trajectories([5, 6, 7], 300)
    assert fit.result.to_dict()["windows"][-1]["verification"]["on_model"]
    assert (set(starts), len(starts)) == ({4}, 96)
    assert draws["value"].tolist() == pytest.approx(curve(draws["a"], draws["time"]).tolist())


def test_that_an_ensemble_of_forcing_gives_the_mixture():
    def runoff(params, state, t0, times, forcing):
        return {
            "y": params["a"][:, None] * np.interp(times, forcing["time"], forcing["rain"])
        }, None

    def rain(amount):
        return pd.DataFrame({"t": np.arange(0, 13), "rain": [1.0] * 11 + [amount] * 2})

    forcing = {"file": rain(1), "time": "t", "columns": {"rain": "rain"}}
    fit, _ = estimator(runoff, {"a": {"normal": [0, 3]}}, [2.0] * 10, sigma=0.1, forcing=forcing)
    with fit:
        weather = [rain(1), rain(1), rain(1), rain(5)]
        band, draws = fit.forecast([12], weather, above=6), fit.trajectories([12], 10, weather)
        with pytest.raises(smud.InputError, match="one draw for each"):
            fit.trajectories([12], 3, weather)
    found = band.loc[0, ["probability", "mean", "median"]].tolist()
    assert found == pytest.approx([0.25, 4, 2], abs=0.07)
    assert draws["forcing"].tolist() == [0, 0, 0, 1, 1, 1, 2, 2, 3, 3]
    assert draws["value"].round().tolist() == [2] * 8 + [10] * 2
    assert draws["reading"].is_unique


@pytest.mark.parametrize(
    ("options", "said"),
    [
        (["--draws", 5, "--above", 1], "without --draws"),
        (["--above", 1, "--below", 0], "one level"),
        (["--above", "nan"], "finite number"),
        (["--draws", 10**8], "fewer draws"),
    ],
)
def test_that_a_bad_question_is_bad_input(run, capsys, options, said):
    status, err = forecast(capsys, run, *options)
    assert status == 2
    assert said in err


def test_that_the_report_draws_only_the_study_s_own_latest_forecast(tank, capsys):
    def drawn():
        page = smud.open_run(run).write_report(run.parent / "page.html").read_text()
        return "forecast median" in page

    run = tank("")
    forecast(capsys, run, "--set", "inflow=0")
    assert not drawn()
    forecast(capsys, run)
    assert drawn()
    stored = run / "forecast.json"
    for other in (stored.read_text().replace('"window": 2', '"window": 1'), "[", '{"table": 3}'):
        stored.write_text(other)
        assert not drawn()
