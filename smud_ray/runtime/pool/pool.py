"""The worker pool: the engine that turns a method's requests into Ray tasks."""

import copy
import hashlib
import math
import os
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, TypeVar

import numpy as np
import ray
from ray import cloudpickle
from ray.exceptions import (
    LocalRayletDiedError,
    NodeDiedError,
    OutOfMemoryError,
    RayTaskError,
    WorkerCrashedError,
)

from smud_ray.arrays import Floats, Ints
from smud_ray.forward import blocks
from smud_ray.forward.call_recorder import Running, RunRecord
from smud_ray.forward.engine import Job, LocalEngine
from smud_ray.forward.job import BatchResult
from smud_ray.forward.model import MemberError
from smud_ray.forward.route import Route
from smud_ray.inference.engine import States
from smud_ray.runtime.pool import tasks
from smud_ray.runtime.pool.batching import Pace
from smud_ray.runtime.pool.demand import demand_of, runs_anywhere, whole_node
from smud_ray.runtime.pool.losses import Losses, count_preempted
from smud_ray.runtime.pool.out_of_memory import NodeMemoryError
from smud_ray.runtime.pool.waiting import NodeWait
from smud_ray.runtime.pool.worker_channel import (
    HEARTBEAT_GROWTH,
    HEARTBEAT_SECONDS,
    Entries,
    WorkerChannel,
)
from smud_ray.runtime.ray_compat.freeing import free_spent
from smud_ray.runtime.ray_compat.private import DIRECT_VARIABLE
from smud_ray.runtime.transfer.arrow import to_table
from smud_ray.runtime.transfer.serialized_plan import SerializedPlan
from smud_ray.store.journal import FAILURE
from smud_ray.study.packets import Packet

T = TypeVar("T")

# Up to this size an argument travels with each task. Fetching one from the object store doubles
# the cost of a task.
_INLINE_BYTES = 50_000
# A window's diagnostics are few, so theirs may be as large as Ray allows.
_INLINE_OUTPUT_BYTES = 0.8 * int(os.environ.get(DIRECT_VARIABLE, 100_000))
# How often Ray itself sends a task again, or rebuilds states that were lost with their node.
_RETRIES = 2
# A node that shuts down looks like a crash of each worker on it, and uses up those retries. A
# member may bring nodes down itself, so only for preempted nodes are pardons without limit.
_PARDONS = 3
# At 5 ms each, so many tasks cost as much as a request that is too brief to share out.
_BRIEF_TASKS = 20
_PATIENCE_SECONDS = 1.0
_GRACE_SECONDS = 10.0
_CRASHED = ("it ended its worker process each time: a crash, a hang or no memory", "")
_OUT_OF_MEMORY = (
    "it ran out of memory, also with a node to itself",
    "Use nodes with more memory, or narrow the priors.",
)


@dataclass(frozen=True)
class _Batch:
    """Members for one task.

    Attributes:
        suspect: They are part of a batch that ended its worker every time.
        pardons: How often their crash was put down to a lost node.
        alone: The member ran out of memory, perhaps for its neighbours, and so gets a whole node.
    """

    job: Job
    members: Ints
    suspect: bool = False
    pardons: int = 0
    alone: bool = False


class RayEngine(LocalEngine):
    """With `shortcut`, a request that is too brief to share out may run in this process.

    By the `line`, workers can have it `hear` of their runs.
    """

    def __init__(
        self,
        serialized: SerializedPlan,
        *,
        shortcut: bool = False,
        line: WorkerChannel | None = None,
    ) -> None:
        plan = serialized.open()
        super().__init__(plan.runner, plan.settings.min_success, plan.stored)
        self.settings = plan.settings
        self.shortcut = shortcut and runs_anywhere(plan.settings)
        self.serialized = _argument(serialized)
        self.pace = Pace(plan.runner.batch_size or 1)
        self.counted = (-math.inf, 1)
        self.forwards: dict[tuple[int, int], Any] = {}
        self.line = line or WorkerChannel()
        self.sightings: dict[str, tuple[Running, float]] = {}
        self.losses = Losses(NodeWait(self.settings).check)

    def open_window(self, packet: Packet) -> None:
        super().open_window(packet)
        self.losses = Losses(NodeWait(self.settings).check)

    def keep_runs_in(self, record: RunRecord | None) -> None:
        super().keep_runs_in(record)
        window = "" if record is None else uuid.uuid4().hex
        self.line = replace(self.line, window=window, resumed=bool(record and record.known))

    def hear(self, news: str, window: str, *arguments: Any) -> Any:
        """A worker's message, in a thread of its own. It may be late, and of a closed window."""
        record = self.recorder.record if window == self.line.window else None
        match news:
            case "sight":
                worker, call, longest = arguments
                self.meter.longest = max(self.meter.longest, longest)
                next_pulse = (HEARTBEAT_GROWTH - 1) * call.seconds + 2 * HEARTBEAT_SECONDS
                self.sightings[worker] = call, time.monotonic() + next_pulse
            case "keep" if record:
                self._keep(*arguments)
            case "recall" if record:
                return record.recall(*arguments)
            case "known":
                return record.known if record else {}
        return None

    def diagnose(
        self, task: Callable[..., T], outputs: Floats, calls: Sequence[tuple[Any, ...]]
    ) -> list[T]:
        free_spent(outputs.nbytes)
        shared: Any = to_table(outputs)
        if outputs.nbytes > _INLINE_OUTPUT_BYTES:
            shared = ray.put(shared)
        found = self.losses.gather(tasks.diagnostic, [(shared, task, call) for call in calls])
        # Results left in the object store would hem in the room that `shared` is about to free,
        # and the window's update, which is a little larger, would then take as much again.
        found = copy.deepcopy(found)
        del shared
        free_spent(outputs.nbytes)
        return list(found)

    def _keep(self, entries: Entries) -> None:
        if record := self.recorder.record:
            for key, entry in entries:
                record.keep(key, entry)

    def _running(self) -> list[Running]:
        now = time.monotonic()
        sighted = [call for call, until in list(self.sightings.values()) if now < until]
        return super()._running() + sighted

    def _open(self, handles: Sequence[Any]) -> Sequence[Any]:
        fetched = iter(ray.get([handle for handle in handles if _is_stored(handle)]))
        return [next(fetched) if _is_stored(handle) else handle for handle in handles]

    def _run(self, jobs: Sequence[Job]) -> Iterator[tuple[Job, Ints, BatchResult]]:
        left = deque(job for job in jobs if len(job.members))
        # Each job would take a task of its own, so more jobs may run here for longer.
        members = sum(len(job.members) for job in left) // math.ceil(len(jobs) / _BRIEF_TASKS or 1)
        brief = all(self.pace.is_brief(job.route, members) for job in left)
        while self.shortcut and brief and left:
            outcome = self._run_here(job := left[0], job.members)
            # The fault may lie in this process, so only a worker's word counts against a member.
            self.shortcut = not outcome.failures
            if self.shortcut:
                self.pace.note(job.route, len(job.members), outcome.seconds)
                yield left.popleft(), job.members, outcome
        yield from self._share_out(left)

    def _share_out(self, jobs: Sequence[Job]) -> Iterator[tuple[Job, Ints, BatchResult]]:
        unsent: deque[_Batch] = deque()
        for job in jobs:
            for member, error in (blamed := self._blamed_before(job)).items():
                yield job, np.array([member]), self._blame(job, member, error)
            if len(members := job.members[~np.isin(job.members, list(blamed))]):
                unsent.append(_Batch(job, members))
        running: dict[Any, tuple[_Batch, list[Any]]] = {}
        again: deque[_Batch] = deque()
        routes, heard = {job: _argument(job.route) for job in jobs}, time.monotonic()
        left = sum(len(batch.members) for batch in unsent)
        try:
            while unsent or again or running:
                slots, route = self._slots(), (unsent[0].job if unsent else jobs[-1]).route
                room = self.pace.room(route, left, slots, time.monotonic() - heard)
                room = min(room, self.settings.max_concurrent or room)
                while (again or unsent) and len(running) < room:
                    if not again:
                        again.append(self._next_batch(unsent, left, slots))
                        left -= len(again[0].members)
                    batch = again.popleft()
                    receipt, *kept = self._send(routes[batch.job], batch)
                    running[receipt] = batch, kept
                # Ray starts tasks in order, and the cost of a wait grows with its list.
                oldest = list(islice(running, 4 * slots + 32))
                ready = ray.wait(oldest, timeout=_PATIENCE_SECONDS)[0]
                if not ready:
                    self.losses.idle()
                if not ready and self._cut_off([running[r][0] for r in oldest], heard):
                    for receipt in oldest:
                        ray.cancel(receipt)
                        again.append(running.pop(receipt)[0])
                for receipt in ready:
                    heard = time.monotonic()
                    batch, kept = running.pop(receipt)
                    job, members = batch.job, batch.members
                    try:
                        yield job, members, self._receive(ray.get(receipt), kept, job.route)
                    except (NodeDiedError, LocalRayletDiedError):
                        again.append(batch)
                    except (WorkerCrashedError, OutOfMemoryError, RayTaskError) as error:
                        out_of_memory = isinstance(error, OutOfMemoryError | NodeMemoryError)
                        if not out_of_memory and isinstance(error, RayTaskError):
                            raise
                        if tries := self._next_tries(batch, out_of_memory):
                            again.extend(tries)
                        else:
                            [member], cause = members, _OUT_OF_MEMORY if out_of_memory else _CRASHED
                            self.recorder.keep_failure(self._key(job, member), MemberError(*cause))
                            self._keep([(_hint(job.values[member]), b"1")])
                            yield job, members, self._blame(job, member, MemberError(*cause))
        finally:
            for receipt in running:
                ray.cancel(receipt)

    def _next_batch(self, unsent: deque[_Batch], left: int, slots: int) -> _Batch:
        """Takes it off the first job of those that have so many members `left` in all."""
        first = unsent.popleft()
        size = self.pace.batch_size(first.job.route, left, slots)
        if size < len(first.members):
            unsent.appendleft(_Batch(first.job, first.members[size:]))
        return _Batch(first.job, first.members[:size])

    def _send(self, route: Any, batch: _Batch) -> list[Any]:
        kept, values, states = len(batch.job.route.keep), batch.job.values, batch.job.states
        # A lone member always gets its retries, so that it is never blamed for a lost node.
        lone = len(batch.members) == 1
        retries = _RETRIES + self.settings.retries * lone if lone or not batch.suspect else 0
        if (kept, retries) not in self.forwards:
            self.forwards[kept, retries] = tasks.forward.options(
                num_returns=1 + kept, max_retries=retries, **demand_of(self.settings)
            )
        task = self.forwards[kept, retries]
        if batch.alone:
            task = tasks.forward.options(
                num_returns=1 + kept, max_retries=retries, **whole_node(self.settings)
            )
        own = None if states is None else _trimmed(states[batch.members])
        line = replace(self.line, alone=True) if batch.alone else self.line
        places = None if own is None else (own.block, own.row)
        work = tasks.TaskInput(values[batch.members], places, retries, line, self.losses.preempted)
        stored = () if own is None else own.blocks
        return list(task.remote(self.serialized, route, work, *stored))

    def _receive(self, receipt: tasks.TaskResult, kept: list[Any], route: Route) -> BatchResult:
        self._keep(receipt.unsent)
        if receipt.longest:
            self.pace.note(route, len(receipt.outputs) - len(receipt.failures), receipt.seconds)
        return BatchResult(
            receipt.outputs, receipt.failures, kept, receipt.seconds, receipt.longest
        )

    def _cut_off(self, batches: list[_Batch], heard: float) -> bool:
        """Whether these tasks are overdue, and a node has vanished that may have had them.

        Ray waits on a silent connection for up to seven minutes, even to a node it knows is dead.
        """
        steps = max(len(batch.members) * len(batch.job.route.times) for batch in batches)
        due = (self.pace.seconds or math.inf) * steps
        return time.monotonic() - heard > 5 * due + _GRACE_SECONDS and self.losses.news()

    def _next_tries(self, batch: _Batch, out_of_memory: bool) -> list[_Batch]:
        """For a batch that ended its worker each time. None, once one member is to blame."""
        most = _PARDONS + count_preempted() - self.losses.preempted
        if not out_of_memory and batch.pardons < min(self.losses.count(), most):
            return [replace(batch, pardons=batch.pardons + 1)]
        if len(batch.members) > 1:
            return self._halves(batch.job, batch.members)
        return [replace(batch, alone=True)] if out_of_memory and not batch.alone else []

    def _halves(self, job: Job, members: Ints) -> list[_Batch]:
        """Halving goes on until the member that ends its worker stands alone."""
        unit = self.pace.unit
        half = math.ceil(len(members) / unit) // 2 * unit or len(members) // 2
        return [_Batch(job, part, suspect=True) for part in np.split(members, [half])]

    def _blamed_before(self, job: Job) -> dict[int, MemberError]:
        """Those that the record knows to end their workers, which could not record that."""
        blamed = {}
        if (record := self.recorder.record) and record.known:
            for member in (each for each in job.members if _hint(job.values[each]) in record.known):
                try:
                    self.recorder.recall(self._key(job, member))
                except MemberError as error:
                    blamed[member] = error
        return blamed

    def _key(self, job: Job, member: int) -> str:
        """For a member's whole route."""
        if self.recorder.record is None:
            return ""
        route, values, states, own = job.route, job.values, job.states, slice(member, member + 1)
        [whole] = route.cold_starts(values[own], follows=True)
        block = None if states is None else self.fetch(states[own])
        return self.recorder.key(route, whole, values[own], block)

    def _blame(self, job: Job, member: int, error: MemberError) -> BatchResult:
        route, failure = job.route, self.runner.failure(job.route, job.values[member], error)
        return BatchResult(np.zeros((1, len(route.step))), {0: failure}, [None] * len(route.keep))

    def _slots(self) -> int:
        """How many runs the cluster holds at once, asked at most once a second."""
        if time.monotonic() - self.counted[0] > 1:
            slots = max(1, int(ray.cluster_resources().get("CPU", 0) / self.settings.cpus))
            self.counted = (time.monotonic(), min(slots, self.settings.max_concurrent or slots))
        return self.counted[1]


def _hint(path: Floats) -> str:
    """The key that says that a member with this path was blamed. It spares fetching all states."""
    return hashlib.sha256(path.tobytes()).hexdigest()[:32] + FAILURE


def _is_stored(handle: Any) -> bool:
    """States that tasks made are in the object store. Those from a checkpoint are here."""
    return isinstance(handle, ray.ObjectRef)


def _trimmed(states: States) -> States:
    """The same states, with each block that is held here cut down to their rows."""
    handles, row = list(states.blocks), states.row.copy()
    for i, handle in enumerate(handles):
        if not _is_stored(handle):
            own = states.block == i
            rows, row[own] = np.unique(row[own], return_inverse=True)
            handles[i] = blocks.take(handle, rows)
    return States(tuple(handles), states.block, row)


def _argument(value: Any) -> Any:
    """What many tasks share: itself if it is small, or else its place in the object store."""
    return value if len(cloudpickle.dumps(value)) <= _INLINE_BYTES else ray.put(value)
