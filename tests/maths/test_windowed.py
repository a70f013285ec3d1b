"""Algorithm 3 through the public interface. Each control is tried with and without."""

import numpy as np
import pandas as pd
import pytest

import smud_ray as smud
from smud_ray.inference.summaries import resolved_band
from smud_ray.inference.windowed.members import InitialDensity, Members
from smud_ray.study.priors import Parameter, Prior

HEIGHT = {"height": {"uniform": [0, 10]}}
JUMP = np.repeat([2.0, 7.0], 8)


def level(params, state, t0, times):
    return {"y": params["height"][:, None] + 0 * times}, None


def run(values, model=level, parameters=HEIGHT, sigma=0.4, window=4, seed=0, **method):
    table = pd.DataFrame({"t": np.arange(1.0, len(values) + 1), "y": values, "sigma": sigma})
    study = smud.Study(
        {"python": model, "batched": True},
        parameters,
        {"file": table, "time": "t", "window": window, "sigma": "sigma"},
        {"name": "windowed"} | method,
    )
    return smud.run(study, seed=seed, address="inline")


def windows(*given, **settings):
    return run(*given, **settings).to_dict()["windows"]


def plane(tilt):
    """The data see `height` well, and `slope` in proportion to `tilt`."""

    def advance(params, state, t0, times):
        slope = tilt * params["slope"][:, None]
        return {"y": params["height"][:, None] + slope * (times - times.mean())}, None

    return {"model": advance, "parameters": HEIGHT | {"slope": {"uniform": [-1, 1]}}}


def test_that_control_1_drops_a_component_that_the_members_cannot_predict():
    (without,) = windows([4.0] * 4, **plane(0.01), controls=[])
    (found,) = windows([4.0] * 4, **plane(0.01), controls=["reduce_components"])
    assert (without["status"], without["components"]) == ("skipped", 2)
    assert "eps_pred" in without["reason"]
    assert (found["status"], found["components"]) == ("accepted", 1)
    assert found["controls"] == ["reduce_components"]
    assert found["parameters"]["height"]["mud"] == pytest.approx(4, abs=0.1)


def test_that_control_2_saves_windows_that_have_too_few_members():
    def tried(controls):
        few = {"sigma": 0.1, "members": 10, "add_members": 400, "controls": controls}
        return [run([4.0] * 4, **few, seed=seed).to_dict() for seed in range(6)]

    def accepted(runs):
        return [each for each in runs if each["windows"][0]["status"] == "accepted"]

    assert len(accepted(tried([]))) <= 1
    saved = accepted(tried(["add_samples"]))
    assert len(saved) >= 5
    for each in saved:
        assert each["member_windows"] % 400 == 10  # No member was run twice.
        assert each["windows"][0]["parameters"]["height"]["mud"] == pytest.approx(4, abs=0.05)


@pytest.mark.parametrize(("control", "runs"), [("reweight", 4000), ("redraw", 5000)])
def test_that_controls_3_and_4_follow_a_shift(control, runs):
    without = windows(JUMP, controls=[], eps_samples=0)
    assert [window["status"] for window in without[2:]] == ["skipped"] * 2
    assert without[-1]["parameters"] == without[1]["parameters"]

    found = run(JUMP, controls=[control], eps_samples=0).to_dict()
    assert [window["drift"] for window in found["windows"]] == [False, False, True, False]
    assert found["windows"][2]["controls"] == [control]
    assert found["windows"][2]["parameters"]["height"]["mud"] == pytest.approx(7, abs=0.1)
    assert found["member_windows"] == runs
    (change,) = found["changes"]
    assert (change["window"], change["parameters"]) == (3, ["height"])
    assert change["low"] <= 8 <= change["high"]


def test_that_control_4_acts_where_no_member_is_left_to_reweight():
    third = windows(JUMP, eps_samples=1)[2]
    assert (third["status"], third["controls"]) == ("accepted", ["reweight", "redraw"])


def test_that_no_shift_is_flagged_above_eps_kl_or_in_a_constant():
    constant = {"height": HEIGHT["height"] | {"drifts": False}}
    for found in (windows(JUMP, eps_kl=np.inf), windows(JUMP, parameters=constant)):
        assert [(each["drift"], each["status"]) for each in found[2:]] == [(False, "skipped")] * 2


def test_that_a_shift_keeps_what_is_known_of_a_constant():
    given = plane(1.0)
    given["parameters"]["slope"]["drifts"] = False
    values = JUMP + 0.5 * np.tile([-1.5, -0.5, 0.5, 1.5], 4)
    result = run(values, **given, controls=["redraw"], members=2000, eps_pred=0.5, eps_samples=1)
    assert result.to_dict()["windows"][2]["drift"]
    members = result.members(3)
    assert members["height"].std() > 2.5
    assert members["slope"].mean() == pytest.approx(0.5, abs=0.1)


def test_that_q_is_the_largest_that_passes_or_the_nearest_to_1():
    largest, nearest = (
        windows([4.0] * 4, **plane(0.15), eps_pred=0.5, choose=choose)[0]
        for choose in ("largest", "nearest")
    )
    assert (largest["components"], nearest["components"]) == (2, 1)
    assert abs(nearest["expected_ratio"] - 1) < abs(largest["expected_ratio"] - 1)


@pytest.mark.parametrize(
    ("eps_samples", "redrawn"), [(0, False), (0.1, False), (0.9, True), (1, True)]
)
def test_that_diagnostic_2_decides_whether_members_are_redrawn(eps_samples, redrawn):
    result = run([4.0] * 8, eps_samples=eps_samples, controls=[])
    assert 0.1 < result.to_dict()["windows"][0]["effective_fraction"] < 0.9
    assert result.members(2)["height"].isin(result.members(1)["height"]).any() != redrawn


def test_that_a_redrawn_member_inherits_the_state_of_a_parent_near_it():
    gaps = []

    def advance(params, state, t0, times):
        if state is not None:
            gaps.extend(np.abs(params["height"] - state))
        return level(params, state, t0, times)[0], params["height"].copy()

    run([4.0] * 8, advance, eps_samples=1, controls=[])
    assert 0 < np.median(gaps) < 0.1


def test_that_one_window_is_algorithm_2_with_gaps_and_a_sigma_for_each_datum():
    values, sigma = np.array([3.0, np.nan, 5.0, 4.0]), np.array([0.2, 1.0, 0.9, 0.5])
    result = run(values, sigma=sigma, controls=[])
    members, (window,) = result.members(), result.to_dict()["windows"]
    samples, used = members[["height"]].to_numpy(), ~np.isnan(values)
    exact = smud.mud(samples, samples.repeat(3, axis=1), values[used], sigma[used])
    np.testing.assert_allclose(members["weight"], exact.weights, rtol=1e-9, atol=1e-300)
    assert window["parameters"]["height"]["mud"] == exact.point[0]
    assert window["kl"] == pytest.approx(exact.kl)


def deaf(params, state, t0, times):
    return {"y": np.ones((len(params["height"]), len(times)))}, None


@pytest.mark.parametrize(
    ("value", "model", "words"), [(1.0, deaf, "the same for all"), (1e4, level, "weights are zero")]
)
def test_that_a_hopeless_window_is_skipped_with_its_reason_at_a_bounded_cost(value, model, words):
    result = run([value] * 12, model, members=100)
    assert all(words in window["reason"] for window in result.to_dict()["windows"])
    assert result.to_dict()["member_windows"] == 3 * 300
    assert np.isfinite(result.estimates[["mud", "mean", "low", "high"]]).all(axis=None)


def test_that_a_long_stream_keeps_its_size_and_a_mud_point_with_weight():
    values = np.random.default_rng(0).normal(4, 0.4, 320)
    result = run(values, members=60, eps_samples=0, controls=["add_samples"])
    for window in result.to_dict()["windows"][::4]:
        members, point = result.members(window["index"]), window["parameters"]["height"]["mud"]
        assert len(members) <= 180
        assert members["weight"][members["height"] == point].item() > 1e-4


def test_that_parameters_from_1e_minus_13_to_1e9_work_together_inside_their_bounds():
    parameters = {
        "tiny": {"loguniform": [1e-13, 1e-12]},
        "huge": {"normal": [0, 1e9], "bounds": [0, 2e9]},
    }
    seen = []

    def advance(params, state, t0, times):
        seen.append(np.column_stack([params["tiny"], params["huge"]]))
        return {"y": seen[-1] * [1e13, 5e-9] @ [np.ones(len(times)), (-1) ** times]}, None

    values = 9.6 + 0.4 * (-1.0) ** np.arange(1, 17)  # Both lie beside a bound.
    last = windows(values, advance, parameters, eps_samples=1, eps_pred=0.5)[-1]["parameters"]
    drawn = np.vstack(seen)
    assert ((drawn > [1e-13, 0]) & (drawn < [1e-12, 2e9])).all()
    assert last["tiny"]["low"] < 9.6e-13 < last["tiny"]["high"] < 1.1 * last["tiny"]["low"]
    assert last["huge"]["low"] < 8e7 < last["huge"]["high"] < 2e8


def box(size):
    return Prior.of({"x": Parameter(uniform=(0, 1), size=size)})


def test_that_draws_stay_in_a_corner_of_many_dimensions():
    rng, prior = np.random.default_rng(0), box(40)
    parents = Members(rng.random((200, 40)) ** 8, np.zeros(200), np.zeros(200), None)
    drawn = InitialDensity(prior, np.zeros(40, dtype=bool), parents).draw(300, rng)
    assert ((drawn.values > 0) & (drawn.values < 1)).all()


def test_that_an_interval_on_one_member_reaches_towards_its_neighbours():
    values = np.random.default_rng(0).random((100, 2))
    found = resolved_band(values, np.eye(100)[0], box(2))
    assert ((found.low < values[0] - 0.01) & (values[0] + 0.01 < found.high)).all()
    assert (found.high - found.low < 0.3).all()


def test_that_an_interval_on_one_line_of_a_grid_is_a_cell_wide():
    values = np.dstack(np.meshgrid(*[np.linspace(0, 1, 11)] * 2)).reshape(-1, 2)
    found = resolved_band(values, (values[:, 0] == 0.5) / 11, box(2))
    assert (found.low[0], found.high[0]) == pytest.approx((0.45, 0.55))
