"""What one model run asks of a node, and whether any node can give it."""

import logging
import math
from collections.abc import Callable
from typing import Any

import ray
from ray.exceptions import OutOfMemoryError, RayError, WorkerCrashedError

from smud_ray.errors import InputError, RunError
from smud_ray.forward.job import Runner
from smud_ray.forward.model import CrashError, MemberError
from smud_ray.runtime.connect import connect
from smud_ray.runtime.pool import tasks
from smud_ray.runtime.pool.losses import Losses
from smud_ray.runtime.pool.out_of_memory import NodeMemoryError
from smud_ray.runtime.pool.resources import asked_by, fitting_nodes, live_nodes
from smud_ray.runtime.pool.waiting import NodeWait
from smud_ray.runtime.ray_compat.internals import internal
from smud_ray.runtime.transfer.serialized_plan import SerializedPlan
from smud_ray.settings.model import ModelSettings

_log = logging.getLogger("smud_ray")

_LEAST_SHARE = 0.0001  # Ray refuses less.
_TRIAL_RETRIES = 2


def demand_of(settings: ModelSettings) -> dict[str, Any]:
    """The options of a task that runs the model. Ray shares a GPU, but not several."""
    return {
        "num_cpus": max(settings.cpus, _LEAST_SHARE),
        "num_gpus": math.ceil(settings.gpus) if settings.gpus > 1 else settings.gpus or None,
        "memory": settings.memory_gb and math.ceil(settings.memory_gb * 2**30),
    }


def require_room(settings: ModelSettings) -> None:
    """Ray lets a task that fits nowhere wait for ever, since a larger node may yet join."""
    if fitting_nodes(settings):
        return
    asked, nodes = asked_by(settings), live_nodes()
    if _began_here():
        key = next(key for key, amount in asked.items() if nodes[0][key] < amount)
        raise InputError(
            f"[model] has {key} = {asked[key]:g}, but Ray has only {nodes[0][key]:.3g} on this "
            "machine. Ask for less, or run on a cluster, or use the address inline."
        )
    if any(node["cpus"] for node in nodes):  # An elastic cluster may rightly have no workers yet.
        wanted = ", ".join(f"{key} = {amount:g}" for key, amount in asked.items())
        _log.warning("No node can hold a model run (%s). Waiting for one to join.", wanted)


def try_on_a_worker(
    settings: ModelSettings,
    address: str | None,
    runner: Runner,
    trial: Callable[[Runner], Any],
) -> Any:
    """Implements `forward.trial.trial.Venue`."""
    serialized = SerializedPlan.for_trial(runner, settings)
    connect(address)
    require_room(settings)
    try:
        task = tasks.trial.options(max_retries=_TRIAL_RETRIES, **demand_of(settings))
        losses = Losses(NodeWait(settings).check)
        return losses.gather(
            task, [(serialized.posted(), trial, _TRIAL_RETRIES, losses.preempted)]
        )[0]
    except RayError as error:
        cause = getattr(error, "cause", error)
        if isinstance(cause, InputError | RunError | MemberError):
            raise cause from None
        if isinstance(cause, WorkerCrashedError | OutOfMemoryError | NodeMemoryError):
            raise CrashError("it ended its worker process: a crash, a hang or no memory") from None
        raise RunError(
            f"{runner.model.label}: its trial run on the cluster was lost. Check the cluster's "
            f"health, then run the same command again. The cause:\n{error}"
        ) from None


def whole_node(settings: ModelSettings) -> dict[str, Any]:
    """The options of a task that is to share no node's memory: all CPUs of the largest node."""
    most = max((node["cpus"] for node in fitting_nodes(settings)), default=settings.cpus)
    return demand_of(settings) | {"num_cpus": most}


def _began_here() -> bool:
    """Whether this process started its Ray, which then is one machine with no autoscaler."""
    return bool(getattr(internal("ray._private.worker._global_node"), "head", False))


def runs_anywhere(settings: ModelSettings) -> bool:
    """Whether the model may run in this process: it asks for nothing, and this node runs models."""
    if not settings.batched or settings.timeout or settings.gpus or settings.memory_gb:
        return False
    here = ray.get_runtime_context().get_node_id()
    [node] = (node for node in ray.nodes() if node["NodeID"] == here)
    return bool(settings.cpus <= min(1, node["Resources"].get("CPU", 0)))
