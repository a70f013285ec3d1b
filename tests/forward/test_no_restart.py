"""Models with `restart = false`."""

import numpy as np
import pytest

import smud_ray
from smud_ray.errors import InputError
from smud_ray.forward.engine import LocalEngine
from smud_ray.forward.setup import Setup
from smud_ray.inference.engine import Paths
from smud_ray.study.packets import Channel, blank_packet
from smud_ray.study.study import spec_of

CHANNELS = (Channel("y", None, "y"),)
PACKETS = [
    blank_packet(CHANNELS, i + 1, 2.0 * i, np.array([1.0, 2.0]) + 2 * i, np.ones((1, 2)))
    for i in range(3)
]


def hot(params, state, t0, times):
    y = (state or 0.0) + params["a"] * (times - t0)
    return {"y": y}, y[-1]


def scheduled(params, state, t0, times, schedule):
    assert (state, t0, times[0]) == (None, 0, 1)
    ends = [*(each["t0"] for each in schedule[1:]), np.inf]
    parts = [
        np.multiply.outer(each["params"]["a"], np.clip(times, each["t0"], end) - each["t0"])
        for each, end in zip(schedule, ends, strict=True)
    ]
    return {"y": sum(parts)}, None


def engine_of(line, model):
    return LocalEngine(Setup(spec_of(line(model))).runner(CHANNELS))


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_that_runs_from_time_0_equal_hot_starts_for_any_history(line, batched, seed):
    def history(engine):
        rng, knots = np.random.default_rng(seed), np.arange(1.0, 6)

        def paths(count):
            return Paths(np.cumsum(rng.random((count, 6, 1)) < 0.4, axis=1) + 1.0, knots)

        first = engine.simulate(paths(4), None, PACKETS[:2], keep=[1.0, 2.0])
        other = engine.simulate(paths(2), None, PACKETS[:1])
        mixed = first.kept[1][np.array([3, 0, 0])] + other.states
        second = engine.simulate(paths(5), mixed, PACKETS[1:], keep=[5.0])
        third = engine.simulate(paths(5), second.kept[0], [PACKETS[2].part(5.0, 6.0)])
        return np.concatenate([runs.outputs.ravel() for runs in (first, second, third)])

    cold = engine_of(line, {"python": scheduled, "restart": False, "batched": batched})
    np.testing.assert_array_equal(history(cold), history(engine_of(line, hot)))


def test_that_a_request_is_one_launch_a_member_and_costs_its_whole_length(program, line, tmp_path):
    (tmp_path / "deck.tpl").write_text(
        "{% for each in schedule %}{{ each.t0 }}:{{ each.params.a }} {% endfor %}{{ t0 }} {{ a }}"
    )
    body = f"""
        assert restart is None and given["schedule"][-1]["params"] == given["params"]
        print(open("deck").read(), times[-1], file=open({str(tmp_path / "log")!r}, "a"))
        write((t, t) for t in times)
    """
    engine = engine_of(line, program(body, restart=False, templates={"deck": "deck.tpl"}))
    runs = engine.simulate(Paths.constant(np.array([[0.1]])), None, PACKETS[:2], keep=[2.0])
    shifted = Paths(np.array([[[0.1], [0.2]]]), np.array([5.0]))
    assert engine.simulate(shifted, runs.states, PACKETS[2:]).outputs.tolist() == [[5, 6]]
    launches = (tmp_path / "log").read_text().splitlines()
    assert launches == ["0.0:0.1 0.0 0.1 4.0", "0.0:0.1 5.0:0.2 0.0 0.2 6.0"]
    assert engine.spent == 2 + 3


def test_that_with_no_schedule_each_stretch_comes_from_a_run_of_its_own(line):
    engine = engine_of(line, {"python": hot, "restart": False})
    shifted = Paths(np.array([[[1.0], [10.0]]]), np.array([3.0]))
    runs = engine.simulate(shifted, None, PACKETS[:2])
    assert runs.outputs.tolist() == [[1, 2, 3, 40]]
    assert engine.spent == 1.5 + 2
    assert engine.simulate(shifted, runs.states, PACKETS[2:]).outputs.tolist() == [[50, 60]]
    assert engine.spent == 1.5 + 2 + 3


def test_that_a_failed_member_stays_failed(line):
    def advance(params, state, t0, times):
        return {"y": times / (params["a"] or np.nan)}, None

    engine = engine_of(line, {"python": advance, "restart": False})
    runs = engine.simulate(Paths.constant(np.array([[0.0], [1.0]])), None, PACKETS[:1])
    runs = engine.simulate(Paths.constant(np.ones((2, 1))), runs.states, PACKETS[1:2])
    assert (runs.ok.tolist(), runs.outputs[1].tolist()) == ([False, True], [3, 4])


def test_that_a_run_continues_and_forecasts_but_not_with_another_kind_of_state(line, tmp_path):
    method, out = {"name": "windowed", "members": 60}, tmp_path / "run"
    model = {"python": scheduled, "restart": False}
    smud_ray.run(line(model, method, end=3), out, address="inline")
    with smud_ray.Estimator(line(model, method), out=out, address="inline") as estimator:
        assert estimator.forecast([10])["mean"].item() == pytest.approx(5, abs=0.7)
    continued = smud_ray.run(line(model, method), out, address="inline").estimates
    assert continued.equals(smud_ray.run(line(model, method), address="inline").estimates)
    smud_ray.run(line(hot, method, end=3), tmp_path / "hot", address="inline")
    with pytest.raises(InputError, match=r"\[model\] restart"):
        smud_ray.run(line({"python": hot, "restart": False}, method), tmp_path / "hot")
