"""The nodes that a cluster has lost since a window began, and the tasks that went with them."""

import time
from collections.abc import Callable, Sequence
from typing import Any

import ray
from ray.exceptions import LocalRayletDiedError, NodeDiedError

# Reasons for a node's death, by their numbers in Ray's protocol, where numbers never change. Only
# after AUTOSCALER_DRAIN_IDLE can no task be left on it.
_PREEMPTED, _IDLE = 3, 4
_PATIENCE_SECONDS = 1.0
_GRACE_SECONDS = 10.0


class Losses:
    """`idle` is called while `gather` waits. `preempted` is `count_preempted` at the beginning."""

    def __init__(self, idle: Callable[[], None] = lambda: None) -> None:
        self.idle, self.preempted = idle, count_preempted()
        self.earlier = set(_dead_nodes())
        self.known = set(self.earlier)

    def count(self) -> int:
        return len(_dead_nodes().keys() - self.earlier)

    def news(self) -> bool:
        """Whether a node that may have had work has gone since this was last asked."""
        gone = {node for node, reason in _dead_nodes().items() if reason != _IDLE} - self.known
        self.known |= gone
        return bool(gone)

    def gather(self, task: Any, calls: Sequence[tuple[Any, ...]]) -> list[Any]:
        """The result of each call of a remote task, which is sent again if a node vanishes.

        Ray waits on a silent connection for up to seven minutes, even to a node it knows is dead.
        It does not tell where a task runs, so the first copy goes on, and the first answer counts.
        """
        running = {task.remote(*call): index for index, call in enumerate(calls)}
        found, began = {}, time.monotonic()
        try:
            while missing := [index for index in range(len(calls)) if index not in found]:
                ready = ray.wait(list(running), num_returns=len(missing), timeout=_PATIENCE_SECONDS)
                for copy in ready[0]:
                    index = running.pop(copy)
                    try:
                        found[index] = ray.get(copy)
                    except (NodeDiedError, LocalRayletDiedError):  # Ray's retries are used up.
                        running[task.remote(*calls[index])] = index
                if not ready[0]:
                    self.idle()
                if not ready[0] and time.monotonic() - began > _GRACE_SECONDS and self.news():
                    running |= {task.remote(*calls[index]): index for index in missing}
        finally:
            for copy in running:
                ray.cancel(copy)
        return [found[index] for index in range(len(calls))]


def count_preempted() -> int:
    """The nodes that the cloud has taken back, after a notice, since the cluster began."""
    return sum(reason == _PREEMPTED for reason in _dead_nodes().values())


def _dead_nodes() -> dict[str, int | None]:
    return {node["NodeID"]: node.get("DeathReason") for node in ray.nodes() if not node["Alive"]}
