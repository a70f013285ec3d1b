"""The remote tasks: a batch of forward runs, a trial run, and a diagnostic on shared outputs."""

import os
import signal
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import ray

from smud_ray.arrays import Floats, Ints
from smud_ray.forward import blocks
from smud_ray.forward.job import Runner
from smud_ray.forward.route import Route
from smud_ray.runtime.coordinator.coordinator import Plan
from smud_ray.runtime.pool.out_of_memory import refuse_endless_retries
from smud_ray.runtime.pool.worker_channel import Entries, WorkerChannel
from smud_ray.runtime.ray_compat.log_markers import drop_markers
from smud_ray.runtime.threads import limit_threads
from smud_ray.runtime.transfer.arrow import to_matrix
from smud_ray.runtime.transfer.serialized_plan import SerializedPlan
from smud_ray.store.step import Failure

_THREAD_VARIABLES = ("OMP", "OPENBLAS", "MKL", "NUMEXPR", "NUMBA", "BLIS")


@dataclass(frozen=True)
class TaskInput:
    """Members' paths, and where their states are among the task's blocks (None at time 0).

    `retries` is the task's own `max_retries`. `preempted` counts the nodes lost before its window.
    """

    values: Floats
    places: tuple[Ints, Ints] | None
    retries: int
    line: WorkerChannel
    preempted: int = 0


@dataclass(frozen=True)
class TaskResult:
    outputs: Floats
    failures: dict[int, Failure]
    seconds: float
    longest: float
    unsent: Entries


@contextmanager
def _mortal() -> Iterator[None]:
    """Let SIGTERM end the worker. Ray would raise `SystemExit`, as if the model had failed."""
    before = signal.signal(signal.SIGTERM, signal.SIG_DFL)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


@contextmanager
def _cancel_afterwards() -> Iterator[None]:
    """Put off Ray's cancelling interrupt, since a broken import spoils the worker's next tasks."""
    interrupts = []
    before = signal.signal(signal.SIGINT, lambda *_: interrupts.append(True))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)
    if interrupts:
        raise KeyboardInterrupt


@ray.remote
def forward(
    serialized: SerializedPlan, route: Route, work: TaskInput, *stored: Any
) -> tuple[Any, ...]:
    """A `TaskResult`, then a block of states for each kept time. Those stay in the object store."""
    refuse_endless_retries(work.retries, work.preempted)
    drop_markers()
    with _mortal(), ExitStack() as imported:
        with _cancel_afterwards():
            plan = serialized.open()
            threads = _announce_threads(plan)
            imported.enter_context(plan.runner.ready())
        states = blocks.gather(stored, *work.places) if work.places else None
        with limit_threads(threads), work.line.recording() as (by, unsent):
            done = plan.runner.run(route, work.values, states, by)
    return TaskResult(done.outputs, done.failures, done.seconds, done.longest, unsent), *done.states


@ray.remote
def trial(
    serialized: SerializedPlan, attempt: Callable[[Runner], Any], retries: int, preempted: int
) -> Any:
    refuse_endless_retries(retries, preempted)
    with _mortal():
        plan = serialized.open()
        with limit_threads(_announce_threads(plan)):
            return attempt(plan.runner)


def _announce_threads(plan: Plan) -> int:
    """Set the thread counts in the environment, for commands and for libraries yet to load."""
    threads = max(1, int(plan.settings.cpus))
    os.environ.update({f"{name}_NUM_THREADS": str(threads) for name in _THREAD_VARIABLES})
    return threads


@ray.remote(num_cpus=1, max_retries=5)
def diagnostic(outputs: pa.Table, task: Callable[..., Any], call: tuple[Any, ...]) -> Any:
    drop_markers()
    with limit_threads(1):
        return task(to_matrix(outputs), *call)
