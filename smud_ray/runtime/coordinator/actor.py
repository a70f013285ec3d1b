"""The coordinator as a Ray actor, which is started again from its checkpoint if it is lost."""

import logging
import os
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import ray
from ray.exceptions import OutOfMemoryError, RayError, RayTaskError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from smud_ray.errors import InputError, RunError
from smud_ray.forward.status import Status, Watcher
from smud_ray.runtime.connect import connect
from smud_ray.runtime.coordinator.coordinator import Coordinator, Plan
from smud_ray.runtime.pool.demand import require_room
from smud_ray.runtime.pool.pool import RayEngine
from smud_ray.runtime.pool.worker_channel import WorkerChannel
from smud_ray.runtime.transfer.serialized_plan import SerializedPlan
from smud_ray.store.files import is_remote
from smud_ray.store.step import Step

_log = logging.getLogger("smud_ray")

_RESTARTS = 5  # in one window
_POLL_SECONDS = 0.25
# The actor of this process's last run, by its Ray session. Starting one takes a second or two.
_spares: dict[tuple[str, str], Any] = {}


# It takes no CPU, so that it fits on a head that runs no models. While a window runs, other
# threads answer `status` and hear the workers.
@ray.remote(num_cpus=0, max_concurrency=4)  # type: ignore[call-overload]
class CoordinatorActor:
    coordinator: Coordinator | None = None

    def call(
        self,
        name: str,
        arguments: tuple[Any, ...],
        opening: tuple[SerializedPlan, bytes | None, bool, dict[str, str], Path | None] | None,
    ) -> Any:
        """Call a method of the `Coordinator`. A run's first call brings its plan and checkpoint."""
        if opening:
            # The first task's error is raised. Ray would print the others' as tracebacks.
            os.environ["RAY_IGNORE_UNHANDLED_ERRORS"] = "1"
            serialized, checkpoint, shortcut, environment, notes = opening
            os.environ.update(environment)
            line = WorkerChannel(ray.get_runtime_context().get_actor_name(), notes=notes)
            engine = RayEngine(serialized, shortcut=shortcut, line=line)
            self.coordinator = Coordinator(serialized.open(), engine, checkpoint)
        return getattr(self.coordinator, name)(*arguments)

    def status(self) -> Status:
        return self.coordinator.engine.status() if self.coordinator else Status()

    def tell(self, news: str, window: str, *arguments: Any) -> Any:
        """Pass a message from a worker's `WorkerChannel` to the engine."""
        engine = self.coordinator and self.coordinator.engine
        return engine.hear(news, window, *arguments) if isinstance(engine, RayEngine) else None

    def forget(self) -> None:
        self.coordinator = None


class ActorHost:
    def __init__(self, plan: Plan, checkpoint: bytes | None, address: str | None) -> None:
        self.serialized = SerializedPlan.of(plan)
        self.checkpoint = checkpoint
        self.actor: Any = None
        # The coordinator is on this machine, and reaches a run folder in S3 as this process does.
        remote = plan.folder and is_remote(plan.folder)
        self.environment = {k: v for k, v in os.environ.items() if remote and k.startswith("AWS_")}
        self.shortcut = True  # Until a coordinator is lost: the model may have crashed it.
        self.notes: TemporaryDirectory[str] | None = None  # See `out_of_memory.py`.
        connect(address)
        require_room(plan.settings)

    def begin(self, call: str, *arguments: Any) -> Callable[[Watcher | None], Any]:
        return partial(self._finish, self._send(call, arguments), call, arguments)

    def close(self) -> None:
        """Ending the actor also ends the tasks that it sent."""
        if self.actor is not None and ray.is_initialized():
            ray.kill(self.actor)
        self.actor = None

    def retire(self) -> None:
        if self.actor is not None:
            with suppress(RayError):
                ray.get(self.actor.forget.remote())
                _spares.clear()
                _spares[_session()], self.actor = self.actor, None

    def _send(self, call: str, arguments: tuple[Any, ...]) -> Any:
        opening = None
        if self.actor is None:
            self.actor = _spares.pop(_session(), None) or _start()
            notes = Path(self.notes.name) if self.notes else None
            opening = (
                self.serialized.posted(),
                self.checkpoint,
                self.shortcut,
                self.environment,
                notes,
            )
        return self.actor.call.remote(call, arguments, opening)

    def _finish(
        self, pending: Any, call: str, arguments: tuple[Any, ...], watcher: Watcher | None
    ) -> Any:
        restarts, noted = 0, self._noted()
        while restarts <= _RESTARTS:
            try:
                result = self._wait(pending or self._send(call, arguments), watcher)
            except RayError as error:
                lost = _cause(error)
                if isinstance(lost, InputError | RunError):
                    raise lost from None
                if not isinstance(lost, RayError):
                    raise
                _log.warning("Ray lost work (%s). Redoing the window.", type(lost).__name__)
                if isinstance(lost, OutOfMemoryError):
                    self.notes = self.notes or TemporaryDirectory(prefix="smud-notes-")
                # A loss that left a new note helps to find the member at fault, and is not counted.
                before, noted = noted, self._noted()
                restarts += not (isinstance(lost, OutOfMemoryError) and noted - before)
                self.shortcut, pending = False, None
                self.close()
            except BaseException:  # Else an interrupted step would go on in the actor.
                self.close()
                raise
            else:
                if isinstance(result, Step):
                    self.checkpoint = result.checkpoint
                return result
        raise RunError(
            f"Ray lost this window's work {_RESTARTS + 1} times. Check the cluster's health and "
            f"memory, then run the same command to continue. The last cause:\n{lost}"
        )

    def _noted(self) -> set[Path]:
        return set(Path(self.notes.name).iterdir()) if self.notes else set()

    def _wait(self, pending: Any, watcher: Watcher | None) -> Any:
        while watcher and not ray.wait([pending], timeout=_POLL_SECONDS)[0]:
            watcher(ray.get(self.actor.status.remote()))
        return ray.get(pending)


def _session() -> tuple[str, str]:
    context = ray.get_runtime_context()
    return context.get_node_id(), context.get_job_id()


def _start() -> Any:
    # Under a soft affinity, Ray puts an actor that asks for nothing on a random node.
    here = NodeAffinitySchedulingStrategy(ray.get_runtime_context().get_node_id(), soft=False)
    options = {"name": f"smud-{uuid.uuid4().hex}", "scheduling_strategy": here}
    return CoordinatorActor.options(**options).remote()  # type: ignore[attr-defined]


def _cause(error: BaseException) -> BaseException:
    while isinstance(error, RayTaskError):
        error = error.cause
    return error
