import os
import time

import numpy as np
import pandas as pd
import psutil
import pytest
import ray
from decay import write_study
from needs import need_linux

import smud_ray as smud
from smud_ray.forward.setup import Setup
from smud_ray.runtime.coordinator.coordinator import Plan
from smud_ray.runtime.pool.pool import RayEngine
from smud_ray.runtime.transfer.serialized_plan import SerializedPlan
from smud_ray.session.assimilation import Assimilation
from smud_ray.store.step import Step, Tally
from smud_ray.study.packets import Channel
from smud_ray.study.study import spec_of

CHANNELS = (Channel("y", None, "y"),)
DATA = pd.DataFrame({"t": [1.0, 2.0, 3.0, 4.0], "y": [2.1, 3.9, 6.0, 8.1]})


def line_study(model, members, **settings):
    return smud.Study(
        {"python": model, **settings},
        {"slope": {"uniform": [0, 4]}},
        {"file": DATA, "time": "t", "window": 2, "sigma": 0.5, "columns": {"y": "y"}},
        {"name": "windowed", "members": members},
    )


@pytest.mark.parametrize("method", ["windowed", "pooled"])
def test_that_ray_gives_the_numbers_of_inline(shared_ray, tmp_path, method):
    study = write_study(tmp_path, method=method)
    inline = smud.run(study, seed=4, address="inline").to_dict()
    assert smud.run(study, seed=4).to_dict() == inline
    assert smud.run(study, seed=5).to_dict() != inline


def test_that_a_batched_model_gives_the_numbers_of_inline(shared_ray):
    def advance(params, state, t0, times):
        start = np.zeros(len(params["slope"])) if state is None else state["level"]
        path = start[:, None] + np.outer(params["slope"], times - t0)
        return {"y": path}, {"level": path[:, -1]}

    study = line_study(advance, 2500, batched=True)
    assert smud.run(study).to_dict() == smud.run(study, address="inline").to_dict()


def test_that_a_diagnostic_reads_the_shared_outputs_without_a_copy(shared_ray, tmp_path):
    need_linux()

    def where_it_lies(outputs):
        first = outputs.ctypes.data
        for region in psutil.Process().memory_maps(grouped=False):
            low, high = (int(edge, 16) for edge in region.addr.split("-"))
            if low <= first and first + outputs.nbytes <= high:
                return os.getpid(), region.perms, region.path, float(outputs.sum())
        raise AssertionError("the matrix lies in no mapping")

    setup = Setup(spec_of(write_study(tmp_path)))
    engine = RayEngine(SerializedPlan.of(Plan.of(setup, CHANNELS, 0)))
    outputs = np.arange(1e6).reshape(2000, 500)
    for process, access, file, total in engine.diagnose(where_it_lies, outputs, [(), ()]):
        assert process != os.getpid()
        assert access.endswith("s")
        assert "plasma" in file
        assert total == outputs.sum()


def test_that_the_coordinator_answers_while_a_window_runs(shared_ray):
    def advance(params, state, t0, times):
        time.sleep(0.05)
        return {"y": params["slope"] * times}, None

    seen = []
    with Assimilation(spec_of(line_study(advance, 40)), None, 0, None) as run:
        list(run.advance(run.pending()[:1], seen.append))
    assert any(s.done and s.left and s.activity == "advancing the members" for s in seen)


def test_that_a_member_that_kills_its_worker_fails_alone(shared_ray):
    def advance(params, state, t0, times):
        if params["slope"] == 3:
            os._exit(1)
        return {"y": params["slope"] * times}, None

    outputs = smud.simulate(line_study(advance, 10), pd.DataFrame({"slope": [1, 2, 3, 4]}), [1])
    np.testing.assert_array_equal(outputs["y"][:, 0], [1, 2, np.nan, 4])


def test_that_an_estimator_leaves_no_actor(shared_ray, tmp_path):
    with smud.Estimator(write_study(tmp_path)) as estimator:
        estimator.assimilate(DATA)
        actor = estimator._run.host.actor
    deadline = time.monotonic() + 20
    with pytest.raises(ray.exceptions.ActorDiedError):  # noqa: PT012
        while time.monotonic() < deadline:
            ray.get(actor.status.remote())


@pytest.mark.parametrize(
    ("settings", "model_seconds", "told"),
    [({}, 95, True), ({}, 380, False), ({}, 20, False), ({"batch_size": 1000}, 95, False)],
)
def test_that_a_slow_batched_model_on_one_cpu_is_told_of_batch_size(
    caplog, settings, model_seconds, told
):
    study = line_study(lambda params, state, t0, times: None, 100, batched=True, **settings)
    with Assimilation(spec_of(study), None, 0, None) as assimilation:
        for _ in range(2):
            assimilation._advise(Step(None, Tally(seconds=model_seconds), 0, 100, b""))
    assert caplog.text.count("`batch_size`") == told


@pytest.mark.parametrize("mishap", [None, RuntimeError, SystemError])
def test_that_brief_requests_run_in_the_coordinator_unless_that_does_harm(
    shared_ray, tmp_path, mishap
):
    def advance(params, state, t0, times):
        if "CoordinatorActor" in "".join(psutil.Process().cmdline()):
            (tmp_path / "in the coordinator").touch()
            if mishap is SystemError:
                os._exit(1)
            if mishap:
                raise mishap
        return {"y": params["slope"][:, None] * times}, params["slope"]

    study = line_study(advance, 200, batched=True)
    assert smud.run(study).to_dict() == smud.run(study, address="inline").to_dict()
    assert (tmp_path / "in the coordinator").exists()
