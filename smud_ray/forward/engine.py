"""The engine that methods call. It keeps the accounts, and runs all work in this process."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NoReturn, TypeVar

import numpy as np

from smud_ray.arrays import Floats, Ints
from smud_ray.errors import RunError, TooManyFailures
from smud_ray.forward import blocks
from smud_ray.forward.call_recorder import CallRecorder, Running, RunRecord
from smud_ray.forward.job import BatchResult, Runner
from smud_ray.forward.numeric_state import read_numbers
from smud_ray.forward.outputs import HUGE
from smud_ray.forward.route import Route
from smud_ray.forward.schedule import FromZero
from smud_ray.forward.status import Meter, Status
from smud_ray.inference.engine import Paths, Runs, StateNumbers, States
from smud_ray.inference.requests import RunRequest
from smud_ray.store.step import Failure, Tally
from smud_ray.study.packets import Packet
from smud_ray.study.timeline import Timeline

T = TypeVar("T")

# An output is absurd when it is huge both in itself and beside every datum so far.
_HUGE_BESIDE_DATA = 1e6
# With fewer runs than this, a low share of successes may be bad luck.
_FAIR_TRIAL = 20
_BAD_LUCK = 1e-6
_FAILURES_KEPT = 50
# Calls that are quicker than this are made several at a time. Progress is counted in between.
_QUICK_SECONDS = 0.01


@dataclass(frozen=True, eq=False)
class Job:
    """A request as the model runs it.

    Attributes:
        values: (k, pieces, p).
        members: Those of the k that have not failed before.
        windows: The data that each member gives are those of so many windows.
        whole: For a model that cannot hot-start, the request as extended back to time 0.
    """

    route: Route
    values: Floats
    states: States | None
    members: Ints
    windows: float
    whole: FromZero | None = None


class _Gathered:
    """The outcomes of a job's batches so far."""

    def __init__(self, job: Job) -> None:
        count, self._kept = len(job.values), len(job.route.keep)
        self._outputs = np.zeros((count, len(job.route.step)))
        self._block, self._row = np.full(count, -1), np.zeros(count, dtype=np.intp)
        self._handles: list[list[Any]] = []
        self.failures: dict[int, Failure] = {}

    def add(self, members: Ints, outcome: BatchResult) -> None:
        self._outputs[members] = outcome.outputs
        succeeded = np.delete(members, list(outcome.failures))
        self._block[succeeded], self._row[succeeded] = len(self._handles), np.arange(len(succeeded))
        self._handles.append(outcome.states)
        self.failures |= {int(members[i]): failure for i, failure in outcome.failures.items()}

    def runs(self) -> Runs:
        kept = [
            States(tuple(handle[i] for handle in self._handles), self._block, self._row)
            for i in range(self._kept)
        ]
        self._outputs.flags.writeable = False
        return Runs(self._outputs, self._block >= 0, kept[-1], tuple(kept[:-1]))


class LocalEngine:
    """Implements `ConcurrentEngine`. The Ray pool overrides where the work is done."""

    def __init__(self, runner: Runner, min_success: float = 0.2, stored: Floats | None = None):
        self.runner = runner
        self.min_success = min_success
        self.stored = stored
        self.spent = 0.0
        self.rounds = 0
        self.timeline = Timeline()
        self.meter = Meter()
        self.recorder = CallRecorder()
        self.ceiling = HUGE
        self.tally = Tally()

    def open_window(self, packet: Packet) -> None:
        largest = np.fmax.reduce(np.abs(packet.readings.value), initial=0.0)
        self.ceiling = max(self.ceiling, _HUGE_BESIDE_DATA * float(largest))
        self.tally = Tally()
        self.meter.open_window()

    def keep_runs_in(self, record: RunRecord | None) -> None:
        """From now on, take finished runs from this record, and put new ones there."""
        self.recorder = CallRecorder(record)

    @property
    def follows(self) -> bool:
        return self.runner.restart or self.runner.follows

    def has_state(self, states: States) -> bool:
        block = self.fetch(states[states.block >= 0][:1])
        return not self.runner.restart or not self.runner.is_empty(block)

    def announce(self, activity: str, runs: float) -> None:
        self.meter.announce(activity, runs)

    def status(self) -> Status:
        """Any thread may ask."""
        return self.meter.status(self._slots(), self._running(), self.runner.names)

    def simulate(
        self,
        paths: Paths,
        states: States | None,
        packets: Sequence[Packet],
        keep: Sequence[float] = (),
    ) -> Runs:
        return self.simulate_each([RunRequest(paths, states, packets, keep)])[0]

    def simulate_each(self, requests: Sequence[RunRequest]) -> list[Runs]:
        jobs = [self._job(request) for request in requests]
        found = self._round(jobs)
        for i, (job, runs) in enumerate(zip(jobs, found, strict=True)):
            if job.whole is None:
                self.spent += len(job.members) * job.windows
                continue
            self.spent += math.fsum(job.whole.work(self.runner.follows)[job.members])
            *kept, last = job.whole.states(runs.ok)
            found[i] = Runs(runs.outputs, runs.ok, last, tuple(kept))
        return found

    def _job(self, request: RunRequest) -> Job:
        paths, states, packets, whole = request.paths, request.states, request.packets, None
        route, count = Route.of(paths, packets, request.keep, self.ceiling), len(paths.values)
        alive = np.arange(count) if states is None else np.flatnonzero(states.block >= 0)
        if not self.runner.restart:
            pasts = self.fetch(states) if states is not None and len(alive) else ()
            whole = FromZero.of(route, paths, packets, dict(zip(alive, pasts, strict=False)))
            route, paths, states = whole.route, whole.paths, None
        timeline = self.timeline.of(request.experiment).between(route.t0, route.times[-1])
        windows = sum(packet.share for packet in packets)
        return Job(replace(route, timeline=timeline), paths.values, states, alive, windows, whole)

    def _round(self, jobs: Sequence[Job]) -> list[Runs]:
        gathered, omen = {job: _Gathered(job) for job in jobs}, self._omen()
        self.meter.ask(sum(len(job.members) * job.windows for job in jobs))
        for job, members, outcome in self._run(jobs):
            gathered[job].add(members, outcome)
            self.tally.done += len(members)
            self.tally.seconds += outcome.seconds
            self.meter.finish(len(members) * job.windows, outcome.seconds, outcome.longest)
            failures = gathered[jobs[0]].failures
            if omen and len(failures) >= omen and all(i in failures for i in range(omen)):
                self.tally.failed = omen
                self.tally.failures = [failures[i] for i in range(min(omen, _FAILURES_KEPT))]
                self._stop(f"the first {omen} model runs all failed")
        self.rounds += any(len(job.members) for job in jobs)
        for failures in (each.failures for each in gathered.values()):
            self.tally.failed += len(failures)
            room = _FAILURES_KEPT - len(self.tally.failures)
            self.tally.failures += [failures[member] for member in sorted(failures)[:room]]
        if self.tally.done >= _FAIR_TRIAL:
            self.require_successes()
        return [each.runs() for each in gathered.values()]

    def require_successes(self) -> None:
        done, failed = self.tally.done, self.tally.failed
        if failed and (failed == done or done - failed < self.min_success * done):
            self._stop(f"{failed} of {done} model runs failed in this window")

    @contextmanager
    def explaining(self) -> Iterator[None]:
        """Where a method gives up after members have failed, show how they failed."""
        try:
            yield
        except RunError as error:
            if isinstance(error, TooManyFailures) or not self.tally.failures:
                raise
            # A method knows nothing of run folders. The machine's faults name this cure themselves.
            cure = " Once it is mended, run the same command to continue."
            raise self._with_failures(f"{error}{cure * ('continue' not in str(error))}") from None

    def _omen(self) -> int:
        """How many of the study's first members must all fail to show that the model is broken.

        It spares the rest of the ensemble. 0 where members are not independent draws.
        """
        if self.spent or self.stored is not None or not 0 < self.min_success < 1:
            return 0
        return max(_FAIR_TRIAL, math.ceil(math.log(_BAD_LUCK) / math.log1p(-self.min_success)))

    def _stop(self, finding: str) -> NoReturn:
        raise self._with_failures(
            f"{self.runner.model.label}: {finding}, and `min_success` under [model] asks that "
            f"{self.min_success:.0%} succeed. Mend the model or lower that share, then run the "
            "same command to continue."
        )

    def _with_failures(self, message: str) -> TooManyFailures:
        error = TooManyFailures(f"{message}\nThe first failure: {self.tally.failures[0]}")
        error.count, error.failures = self.tally.failed, tuple(self.tally.failures)
        return error

    def diagnose(
        self, task: Callable[..., T], outputs: Floats, calls: Sequence[tuple[Any, ...]]
    ) -> list[T]:
        outputs = np.ascontiguousarray(outputs)
        return [task(outputs, *call) for call in calls]

    def fetch(self, states: States) -> Any:
        """One block with the states of the members that have one."""
        alive = states[states.block >= 0]
        return blocks.gather(self._open(alive.blocks), alive.block, alive.row)

    def numbers(self, states: States) -> StateNumbers:
        return read_numbers(self.runner, self.fetch(states), len(states))

    def _slots(self) -> int:
        """How many runs are made at once."""
        return 1

    def _running(self) -> list[Running]:
        return list(filter(None, [self.recorder.running()]))

    def _open(self, handles: Sequence[Any]) -> Sequence[Any]:
        return handles

    def _run(self, jobs: Sequence[Job]) -> Iterator[tuple[Job, Ints, BatchResult]]:
        """Batches of the jobs' members with their outcomes, in any order. States are handles."""
        for job in jobs:
            members = job.members
            while len(members):
                quick = 0 < self.meter.longest < _QUICK_SECONDS
                size = self.runner.batch_size or (16 if quick else 1)
                batch, members = members[:size], members[size:]
                yield job, batch, self._run_here(job, batch)

    def _run_here(self, job: Job, members: Ints) -> BatchResult:
        block = None if job.states is None else self.fetch(job.states[members])
        return self.runner.run(job.route, job.values[members], block, self.recorder)
