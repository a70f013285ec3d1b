"""Linearisation by ensemble, and correlated priors, on models whose posterior is known."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import smud_ray
from benchmarks import darcy, fields
from smud_ray import Estimator, InputError, Study
from smud_ray.inference.pooled.ensemble.secants import Secants

CELLS, SIGMA = 500, 0.05
POINTS = np.random.default_rng(0).random((CELLS, 2))
PRIOR = np.exp(-cdist(POINTS, POINTS) / 0.3)
FIELD = {"k": {"normal": [0, 1], "correlation": {"points": POINTS, "length": 0.3}}}
# Each of eight sensors takes a mean over its surroundings.
SENSORS = np.exp(-((cdist(POINTS[:8], POINTS) / 0.1) ** 2))
SENSORS /= SENSORS.sum(axis=1, keepdims=True)
COLUMNS = [f"s{i}" for i in range(len(SENSORS))]
BAYESIAN = {"update": "bayesian"}


def level(params, state, t0, times):
    return {"y": np.repeat((params["k"][:, :CELLS] @ SENSORS.T)[:, None], len(times), 1)}, None


def store(params, state, t0, times):
    """Relaxes towards a curved function of the field."""
    aim = np.exp(params["k"] @ SENSORS.T / 2) + np.reshape(params.get("base", 0.0), (-1, 1))
    gap = (0 if state is None else state) - aim
    outputs = aim[:, None] + gap[:, None] * np.exp(-(times[:, None] - t0) / 2)
    return {"y": outputs}, outputs[:, -1]


def drawn(seed):
    return np.linalg.cholesky(PRIOR) @ np.random.default_rng(seed).standard_normal(CELLS)


def record(model, *fields, each=4):
    """`each` readings of every sensor under each of the fields in turn."""
    parts, state = [], None
    for i, field in enumerate(fields):
        outputs, state = model(
            {"k": field[None]}, state, i * each, i * each + np.arange(1.0, each + 1)
        )
        parts.append(outputs["y"][0])
    noise = np.random.default_rng(1).normal(0, SIGMA, (each * len(fields), len(COLUMNS)))
    frame = pd.DataFrame(np.vstack(parts) + noise, columns=COLUMNS)
    return frame.assign(time=np.arange(1.0, len(frame) + 1))


def study(model, frame, parameters=FIELD, sigma=SIGMA, **tables):
    observations = {"file": frame, "columns": {"y": COLUMNS}, "sigma": sigma, "window": 4}
    return Study({"python": model, "batched": True}, parameters, observations, **tables)


def run(*given, out=None, **tables):
    return smud_ray.run(study(*given, **tables), out=out, address="inline")


def exact(frame, prior=PRIOR):
    total = SENSORS @ prior @ SENSORS.T + SIGMA**2 / len(frame) * np.eye(len(SENSORS))
    gain = np.linalg.solve(total, SENSORS @ prior).T
    deviations = np.sqrt(np.diagonal(prior - gain @ SENSORS @ prior))
    return gain @ frame[COLUMNS].mean().to_numpy(), deviations


def draws(result):
    return result.members().filter(like="k[").to_numpy()


def kinds(result):
    return [each["kind"] for each in result.to_dict()["warnings"]]


@pytest.fixture(scope="module")
def seasons(tmp_path_factory):
    out, frame = tmp_path_factory.mktemp("run"), record(level, *[drawn(0)] * 3)
    return frame, out, run(level, frame, method=BAYESIAN, out=out)


def test_that_a_linear_field_has_its_exact_posterior(seasons):
    frame, _, result = seasons
    (mean, deviations), members = exact(frame), draws(result)
    assert np.sqrt(np.mean(((members.mean(axis=0) - mean) / deviations) ** 2)) < 0.2
    assert np.mean(members.std(axis=0) / deviations) == pytest.approx(1, abs=0.05)
    informed = (members @ SENSORS.T).std(axis=0) / (SIGMA / np.sqrt(len(frame)))
    assert informed.mean() == pytest.approx(1, abs=0.1)
    summary = result.to_dict()
    assert not summary["changes"]
    assert not summary["warnings"]
    # Later windows of a linear model replay only the centre and the pilots.
    assert summary["member_windows"] < 3 * 450


def test_that_a_packet_which_tells_little_narrows_the_tails_too():
    def model(params, state, t0, times):
        return {"y": np.repeat(params["k"][:, :40].mean(axis=1)[:, None], len(times), 1)}, None

    data = {"file": pd.DataFrame({"time": np.arange(1.0, 9), "y": 0.0}), "sigma": 0.2, "window": 4}
    lines = {"k": {"normal": [0, 1], "size": 210}}
    both = Study({"python": model, "batched": True}, lines, data, BAYESIAN)
    members = draws(smud_ray.run(both, address="inline"))
    assert members[:, :40].mean(axis=1).std() == pytest.approx((40 + 8 / 0.04) ** -0.5, rel=0.15)


def test_that_a_second_season_agrees_with_one_run_over_both(seasons, tmp_path):
    frame, _, both = seasons
    run(level, frame[:4], method=BAYESIAN, out=tmp_path)
    later = frame[4:].assign(time=frame["time"][4:] - 4)
    second = draws(run(level, later, prior={"from": tmp_path}))
    once = draws(both)
    seen, wanted = second @ SENSORS.T, once @ SENSORS.T
    assert np.abs(seen.mean(axis=0) - wanted.mean(axis=0)).max() < 0.05 * wanted.std(axis=0).min()
    assert np.mean(seen.std(axis=0) / wanted.std(axis=0)) == pytest.approx(1, abs=0.1)
    assert np.mean(second.std(axis=0) / once.std(axis=0)) == pytest.approx(1, abs=0.02)
    other = {"k": FIELD["k"] | {"normal": [0, 2]}}
    with pytest.raises(InputError, match=r"too few draws.*the same \[parameters\]"):
        run(level, later, other, prior={"from": tmp_path})


def test_that_the_report_maps_a_field_and_does_not_list_it(seasons, tmp_path, capsys):
    from smud_ray.report.terminal import show_summary

    result = seasons[2]
    page = result.write_report(tmp_path / "report.html").read_text()
    assert page.count("<image ") == 6  # Each map has its colour bar.
    assert "lowest of 500" in page
    assert page.count('<th scope="row"><div class="name">') == 3
    show_summary(result.to_dict())
    assert len(capsys.readouterr().out.splitlines()) < 25
    mean, _, removed = (axes.images[0] for axes in result.plot_field("k").axes if axes.images)
    for image, wanted in (
        (mean, draws(result).mean(axis=0)),
        (removed, 100 - 100 * draws(result).var(axis=0)),
    ):
        column, row = np.rint(199 * (POINTS[0] - POINTS.min(axis=0)) / np.ptp(POINTS, axis=0))
        assert image.get_array()[int(row), int(column)] == pytest.approx(wanted[0], rel=0.01)


def test_that_what_no_reading_sees_keeps_its_prior():
    truth = np.random.default_rng(0).standard_normal(CELLS)
    result = run(level, record(level, truth), {"k": {"normal": [0, 1], "size": 3000}})
    assert draws(result)[:, CELLS:].std(axis=0).mean() == pytest.approx(1, abs=0.03)
    assert result.to_dict()["member_windows"] < 1000


def test_that_a_change_is_dated_and_names_the_field():
    before, after = drawn(0), drawn(0) + drawn(1) + 1
    frame = record(store, *[before] * 5, *[after] * 3, each=2)
    result = run(store, frame, FIELD | {"base": {"normal": [0, 0.3]}})
    [change] = result.to_dict()["changes"]
    assert (change["window"], change["time"], change["parameters"]) == (3, 10, ["k"])
    last = result.estimates.query("window == 4")[:CELLS]
    assert 0.8 < np.mean((last["low"] < after) & (after < last["high"])) < 0.99
    assert "not_converged" not in kinds(result)


def test_that_a_known_change_is_fitted_and_raises_no_alarm():
    frame = record(level, drawn(0), drawn(1))
    result = run(level, frame, changes=[{"time": 4, "parameters": ["k"]}])
    [change] = result.to_dict()["changes"]
    assert (change["known"], change["parameters"]) == (True, ["k"])
    assert np.abs(SENSORS @ (draws(result).mean(axis=0) - drawn(1))).max() < 2 * SIGMA


def test_that_the_noise_is_learned_and_forecasts_follow_the_members():
    frame = record(store, *[drawn(2)] * 3)
    with Estimator(study(store, frame, sigma="estimate"), address="inline") as estimator:
        window = estimator.assimilate(frame[:8])
        ahead = estimator.forecast(frame["time"][8:])
        held = estimator.forecast([40.0], set={"k": 0.0})
    assert window["sigma"]["y"] == pytest.approx(SIGMA, rel=0.25)
    coming = frame[8:][COLUMNS].to_numpy().ravel()
    assert np.mean((ahead["low"] < coming) & (coming < ahead["high"])) > 0.75
    assert held["mean"].to_numpy() == pytest.approx(1, abs=0.02)


def test_that_a_resumed_run_is_the_same(seasons, tmp_path):
    frame, _, whole = seasons
    run(level, frame[:8], method=BAYESIAN, out=tmp_path)
    assert run(level, frame, method=BAYESIAN, out=tmp_path).to_dict() == whole.to_dict()


def test_that_members_which_fail_are_left_out():
    def model(params, state, t0, times):
        outputs = level(params, state, t0, times)[0]["y"]
        return {"y": np.where(params["k"][:, -1, None, None] > 1.2, np.nan, outputs)}, None

    result = run(model, record(level, drawn(0) - drawn(0)[-1]))
    assert result.to_dict()["failed_runs"]
    assert len(draws(result)) > 70
    assert not kinds(result)
    assert draws(result)[:, -1].max() < 1.3


def test_that_runs_which_fail_at_random_do_not_use_up_the_members():
    def model(params, state, t0, times):
        lost = (np.abs(params["k"][:, :1, None]) * 1e4 * times[-1]) % 1 > 0.9
        return {"y": np.where(lost, np.nan, level(params, state, t0, times)[0]["y"])}, None

    result = run(model, record(level, *[drawn(0)] * 3))
    assert len(draws(result)) > 100 * 0.9**3  # So many would have outlived three windows.
    assert not kinds(result)


def test_that_a_budget_binds():
    frame = record(store, drawn(0), drawn(0))
    summary = run(store, frame, method={"budget": 450}).to_dict()
    assert summary["member_windows"] <= 450
    assert "budget" in [each["kind"] for each in summary["warnings"]]
    with pytest.raises(InputError, match="budget of model runs is too small"):
        run(store, frame, method={"budget": 60})


@pytest.mark.parametrize("seed", [2, 19])
def test_that_exact_heads_far_from_the_prior_are_fitted_with_two_stencils(seed):
    """At the prior's centre, their misfit passes for a noise of over 200 times the stated one."""
    model, truth, data = darcy.problem(30, 10.0, 0.004, seed)
    found, summary = fields.ours(model, data, 0.004, seed)
    error, cover = fields.score(truth, *found)
    assert error < 1.15 * fields.score(truth, *fields.gauss_newton(model, data, 0.004))[0]
    assert 0.82 < cover < 0.96
    assert summary["member_windows"] < 1100
    assert not summary["warnings"]


def test_that_secants_undo_a_jacobian_that_is_off_for_all_members():
    rng = np.random.default_rng(0)
    response, whitener = np.eye(5) + 0.1 * rng.normal(size=(2, 5, 5))
    moves, steps = rng.normal(size=(2, 2000, 5))
    none = Secants.none(whitener)
    assert none.moves(steps) == pytest.approx(steps)
    assert none.plus(moves, moves @ response).moves(steps) @ response == pytest.approx(
        steps, abs=0.02
    )


def test_that_secants_do_not_chase_what_no_move_achieves():
    moves, steps = np.random.default_rng(0).normal(size=(2, 100, 3))
    secants = Secants.none(np.eye(3)).plus(moves, moves * [1.5, 1, 0])
    assert secants.moves(steps) == pytest.approx(steps)


def test_that_a_model_too_rough_for_one_jacobian_is_warned_of():
    def model(params, state, t0, times):
        return {"y": np.sin(9 * level(params, state, t0, times)[0]["y"])}, None

    assert "not_converged" in kinds(run(model, record(model, drawn(0))))


def test_that_more_data_than_the_directions_can_take_up_are_warned_of():
    def model(params, state, t0, times):
        return {"y": params["k"][:, :320].reshape(-1, 40, 8)[:, times.astype(int) - 1]}, None

    frame = record(model, np.random.default_rng(0).standard_normal(900), each=40)
    observations = {"file": frame, "columns": {"y": COLUMNS}, "sigma": SIGMA}
    many = Study(
        {"python": model, "batched": True}, {"k": {"normal": [0, 1], "size": 900}}, observations
    )
    [warning] = smud_ray.run(many, address="inline").to_dict()["warnings"]
    assert "The data tell more than 400 directions" in warning["message"]


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"method": {"name": "windowed"}}, "windowed cannot correlate priors"),
        ({"changes": [{"time": 2, "column": "s0"}]}, "ensemble, which cannot allow for that"),
    ],
)
def test_what_is_refused(tables, message):
    with pytest.raises(InputError, match=message):
        run(level, record(level, drawn(0)), **tables)
