"""Faults and demands on one machine. `slow_ray_up.py` loses whole nodes and the head."""

import json
import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import decay
import numpy as np
import pandas as pd
import pytest
import ray
from cluster.hosts import Network, wait_until
from cluster.studies import held, numbers, set_gate, write_study
from ray.core.generated.common_pb2 import NodeDeathInfo

import smud_ray as smud
from smud_ray.forward.setup import Setup
from smud_ray.inference.engine import Paths
from smud_ray.runtime.coordinator.coordinator import Plan
from smud_ray.runtime.pool import losses, pool, tasks
from smud_ray.runtime.transfer.serialized_plan import SerializedPlan
from smud_ray.session.assimilation import Assimilation
from smud_ray.study.packets import Channel, blank_packet
from smud_ray.study.study import spec_of


def test_that_a_run_outlives_a_worker_and_the_coordinator(shared_ray, tmp_path, caplog):
    study = write_study(tmp_path / "study", tmp_path)
    set_gate(tmp_path, 3)
    with (
        Assimilation(spec_of(study), tmp_path / "run", None, None) as run,
        ThreadPoolExecutor(1) as thread,
    ):
        running = thread.submit(list, run.advance(run.pending()))
        try:
            os.kill(wait_until(lambda: held(tmp_path), "the second window")[0], signal.SIGKILL)
            set_gate(tmp_path, 6)
            wait_until(lambda: held(tmp_path), "the third window")
            coordinator = ray.get(run.host.actor.__ray_call__.remote(lambda _: os.getpid()))
            os.kill(coordinator, signal.SIGKILL)
            set_gate(tmp_path, 9)
            os.kill(wait_until(lambda: held(tmp_path), "the last window")[0], signal.SIGTERM)
        finally:
            set_gate(tmp_path, None)
        running.result(180)
    assert caplog.text.count("Redoing the window") == 1
    assert smud.open_run(tmp_path / "run").to_dict() == numbers(study)


def test_that_a_full_disk_loses_no_window(tmp_path):
    with Network(tmp_path) as network:
        host = network.host("laptop", 2)
        expected = numbers(write_study(host.home / "decay", host.home))
        smud.run(host.home / "decay", host.home / "whole", address="inline")
        size = int(host.run("du -sk whole").stdout.split()[0])
        host.run(f"mkdir disk && mount -t tmpfs -o size={size * 2 // 3}k tmpfs disk")
        command = "smud run decay --out disk/run --address inline --json"
        stopped = host.run(command, status=1).stderr
        assert "No space left on device" in stopped
        assert "Traceback" not in stopped
        kept = json.loads(host.run("smud show disk/run --json").stdout)["windows"]
        assert 0 < len(kept) == stopped.count(", accepted") < 4
        host.run("mount -o remount,size=10m disk")
        assert json.loads(host.run(command).stdout) == expected


def test_that_a_cluster_that_is_not_there_is_told_at_once(tmp_path):
    with Network(tmp_path) as network:
        host = network.host("laptop", 2)
        write_study(host.home / "decay", host.home)
        command = f"smud run decay --out run --address {host.address}:6379"
        assert "Cannot reach Ray" in host.run(command, status=1, seconds=120).stderr


def study_of(model, **demand):
    rows = pd.DataFrame({"t": [1.0], "y": [1.0]})
    observations = {"file": rows, "time": "t", "sigma": 1, "columns": {"y": "y"}}
    return smud.Study({"python": model, **demand}, {"x": {"uniform": [0, 1]}}, observations)


def outputs_of(model, members, **demand):
    values = pd.DataFrame({"x": [0.5] * members})
    return smud.simulate(study_of(model, **demand), values, [1, 2])["y"]


def test_that_runs_that_a_vanished_node_may_have_had_are_sent_again(
    shared_ray, tmp_path, monkeypatch
):
    def silent_once(params, state, t0, times):
        if params["x"] == 1 and not (tmp_path / "silent").exists():
            (tmp_path / "silent").touch()
            for _ in range(3000):
                time.sleep(0.1 * (not (tmp_path / "over").exists()))
            raise TimeoutError
        return {"y": params["x"] * times}, None

    monkeypatch.setattr(pool, "_GRACE_SECONDS", 0)
    monkeypatch.setattr(losses, "_dead_nodes", lambda: dict.fromkeys(tmp_path.iterdir(), 2))
    channels = (Channel("y", None, "y"),)
    plan = Plan.of(Setup(spec_of(study_of(silent_once, max_concurrent=1))), channels, 0)
    packet = blank_packet(channels, 1, 0.0, np.array([2.0]), np.ones((1, 2)))
    paths = Paths.constant(np.array([[0.5], [1.0]]))
    runs = pool.RayEngine(SerializedPlan.of(plan)).simulate(paths, None, [packet])
    (tmp_path / "over").touch()  # The silent task then frees its CPU for later tests.
    assert runs.outputs.tolist() == [[1.0], [2.0]]


def test_that_a_diagnostic_that_a_vanished_node_may_have_had_is_sent_again(
    shared_ray, tmp_path, monkeypatch
):
    def silent_once(outputs, factor):
        if factor == 2 and not (tmp_path / "silent").exists():
            (tmp_path / "silent").touch()
            for _ in range(600):
                time.sleep(0.1 * (not (tmp_path / "over").exists()))
            raise TimeoutError
        return factor * outputs.sum()

    monkeypatch.setattr(losses, "_GRACE_SECONDS", 0)
    monkeypatch.setattr(losses, "_dead_nodes", lambda: dict.fromkeys(tmp_path.iterdir(), 2))
    monkeypatch.setattr(tasks, "diagnostic", tasks.diagnostic.options(num_cpus=0.5))
    plan = Plan.of(Setup(spec_of(study_of(lambda *_: None))), (Channel("y", None, "y"),), 0)
    engine = pool.RayEngine(SerializedPlan.of(plan))
    assert engine.diagnose(silent_once, np.ones((2, 2)), [(1,), (2,), (3,)]) == [4, 8, 12]
    (tmp_path / "over").touch()  # The silent task then frees its CPU for later tests.


def test_that_a_node_stopped_as_idle_is_known_by_rays_own_number():
    assert losses._IDLE == NodeDeathInfo.AUTOSCALER_DRAIN_IDLE


def test_that_libraries_get_as_many_threads_as_the_run_has_cpus(shared_ray):
    def threads(params, state, t0, times):
        import threadpoolctl

        most = max(each["num_threads"] for each in threadpoolctl.threadpool_info())
        return {"y": [most, int(os.environ.get("OMP_NUM_THREADS", 0))]}, None

    for cpus in (min(2, int(ray.cluster_resources()["CPU"])), 1):
        assert (outputs_of(threads, 2, cpus=cpus) == cpus).all()


@pytest.mark.parametrize("cap", ["max_concurrent", "memory_gb"])
def test_that_no_more_runs_go_at_once_than_the_study_allows(shared_ray, cap):
    epoch = time.time()

    def span(params, state, t0, times):
        began = time.time()
        time.sleep(0.2)
        return {"y": [began - epoch, time.time() - epoch]}, None

    amount = 1 if cap == "max_concurrent" else 0.6 * ray.cluster_resources()["memory"] / 2**30
    spans = outputs_of(span, 6, **{cap: amount})
    spans = spans[spans[:, 0].argsort()]
    assert (spans[1:, 0] >= spans[:-1, 1]).all()


@pytest.mark.parametrize("key", ["cpus", "gpus", "memory_gb"])
def test_that_a_run_too_large_for_the_laptop_is_bad_input(shared_ray, tmp_path, capsys, key):
    study = decay.write_study(tmp_path)
    decay.edit(study, "[parameters]", f"{key} = 99999\n[parameters]")
    status, _, message = decay.command(capsys, "run", study, "--out", tmp_path / "run")
    assert status == 2
    assert f"{key} = 99999" in message
