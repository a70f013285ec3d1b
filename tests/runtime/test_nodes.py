"""Nodes that never come or are taken back, on mocks. `slow_spot.py` has Ray's real autoscaler."""

import _thread
import time
from types import SimpleNamespace
from unittest import mock

import pytest
import ray
from ray.core.generated.common_pb2 import NodeDeathInfo

from smud_ray.runtime.pool import demand, losses, out_of_memory, tasks, waiting
from smud_ray.settings.model import ModelSettings

SETTINGS = ModelSettings(python="model.py:advance", cpus=2)


@pytest.fixture
def nodes(monkeypatch):
    listed = []
    monkeypatch.setattr(ray, "nodes", lambda: listed)

    def add(cpus, death=None):
        node = {"NodeID": str(len(listed)), "Alive": not death, "DeathReason": death}
        listed.append(node | {"Resources": {"CPU": cpus}})

    add(0)
    return add


def test_that_a_wait_for_a_node_is_explained_ever_more_seldom(nodes, tmp_path, monkeypatch):
    (tmp_path / "logs").mkdir()
    (tmp_path / "logs/monitor.log").write_text(
        "INFO -- Failed to launch 1 nodes of type spot: (MaxSpotInstanceCountExceeded)\nINFO\n"
    )
    clock = SimpleNamespace(monotonic=lambda: 0)
    context = SimpleNamespace(get_temp_dir=lambda: tmp_path, get_session_name=lambda: "")
    monkeypatch.setattr(waiting, "time", clock)
    monkeypatch.setattr(ray, "get_runtime_context", lambda: context)
    monkeypatch.setattr(waiting, "_log", log := mock.Mock())
    wait, told = waiting.NodeWait(SETTINGS), []
    for second in [0, *range(100, 5000)]:
        if second in (500, 1000):
            nodes(second // 500)
        clock.monotonic = lambda second=second: second
        wait.check()
        told += [second] * (log.warning.call_count > len(told))
    assert told == [130, 190, 370, 910]
    text, *values = log.warning.call_args.args
    for words in ("cpus = 2", "MaxSpotInstanceCountExceeded", "quota", "14 min"):
        assert words in text % tuple(values)


def test_that_only_retries_that_no_preemption_explains_are_a_lack_of_memory(nodes, monkeypatch):
    task = SimpleNamespace(get_current_task_attempt_number=lambda: 7)
    monkeypatch.setattr(out_of_memory, "internal", lambda _: SimpleNamespace(core_worker=task))
    nodes(4, NodeDeathInfo.AUTOSCALER_DRAIN_PREEMPTED)
    before = losses.Losses().preempted
    nodes(4, NodeDeathInfo.AUTOSCALER_DRAIN_IDLE)
    for _ in range(5):
        with pytest.raises(out_of_memory.NodeMemoryError):
            out_of_memory.refuse_endless_retries(2, before)
        nodes(4, NodeDeathInfo.AUTOSCALER_DRAIN_PREEMPTED)
    out_of_memory.refuse_endless_retries(2, before)


def test_that_a_task_that_lost_one_node_after_another_is_sent_again(nodes, monkeypatch):
    task = mock.Mock(remote=mock.Mock(side_effect=["first", "second"]))
    monkeypatch.setattr(ray, "wait", lambda copies, **_: (copies, []))
    monkeypatch.setattr(ray, "get", mock.Mock(side_effect=[ray.exceptions.NodeDiedError(""), 7]))
    assert losses.Losses().gather(task, [()]) == [7]


def test_that_a_task_that_is_cancelled_finishes_its_imports_first():
    done = []

    def imports():
        with tasks._cancel_afterwards():
            _thread.interrupt_main()
            time.sleep(0.01)
            done.append(True)

    with pytest.raises(KeyboardInterrupt):
        imports()
    assert done


def test_that_a_member_is_alone_also_among_nodes_of_several_sizes(nodes):
    for cpus in (4, 16, 1):
        nodes(cpus)
    assert demand.whole_node(SETTINGS)["num_cpus"] == 16
