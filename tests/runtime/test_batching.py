import time

import numpy as np
import pandas as pd
import pytest
import ray

import smud_ray as smud
from smud_ray.forward.route import Route
from smud_ray.inference.engine import Paths
from smud_ray.runtime.pool.batching import Pace
from smud_ray.study.packets import Channel, blank_packet

PACKET = blank_packet((Channel("y", None, "y"),), 1, 0.0, np.array([1.0]), np.ones((1, 2)))
ROUTE = Route.of(Paths.constant(np.zeros((1, 1))), [PACKET], (), np.inf)


def timed(seconds, count=100_000, unit=1):
    pace = Pace(unit)
    pace.note(ROUTE, count, count * seconds)
    return pace


def test_that_batches_follow_the_measured_run_time():
    quick, slow, grouped = timed(1e-4), timed(60.0), timed(1e-4, unit=300)
    assert Pace(1).batch_size(ROUTE, 10_000, 4) == slow.batch_size(ROUTE, 10_000, 4) == 1
    assert quick.batch_size(ROUTE, 100_000, 4) > quick.batch_size(ROUTE, 1000, 4) > 100
    assert grouped.batch_size(ROUTE, 100_000, 4) % 300 == 0


@pytest.mark.parametrize("pace", [Pace(1), timed(1e-4, count=2)])
def test_that_a_model_of_unknown_speed_shows_its_demand_when_no_task_comes_back(pace):
    assert pace.room(ROUTE, 5000, slots=1, waited=0) < 10
    assert pace.room(ROUTE, 5000, slots=1, waited=3600) > 1000
    assert pace.batch_size(ROUTE, 5000, slots=1) <= 2


def test_that_a_slow_model_shows_its_demand_at_once():
    assert timed(60.0, count=1).room(ROUTE, 5000, slots=1, waited=0) > 1000


def test_that_a_quick_model_soon_gets_large_batches():
    pace, left, tasks = Pace(1), 20_000, 0
    while left > 0:
        size = pace.batch_size(ROUTE, left, 8)
        pace.note(ROUTE, size, size * 1e-4)
        left, tasks = left - size, tasks + 1
    assert tasks < 100


@pytest.mark.parametrize("fails", [True, False])
def test_that_a_quick_first_run_does_not_send_the_slow_ones_to_one_worker(shared_ray, fails):
    def advance(params, state, t0, times):
        if params["a"] == 1 and fails:
            raise ValueError("out of range")
        time.sleep(0.1 * (params["a"] > 1))
        task = ray.is_initialized() and ray.get_runtime_context().get_task_id()
        return {"y": np.full(len(times), int(task[:4], 16) if task else 0)}, None

    data = {"time": "t", "sigma": 1, "columns": {"y": "y"}}
    study = smud.Study(advance, {"a": {"uniform": [0, 30]}}, data)
    tasks = smud.simulate(study, pd.DataFrame({"a": [0.5, 1, *range(2, 22)]}), [1])["y"][2:, 0]
    assert np.unique(tasks, return_counts=True)[1].max() <= 5
