"""The engine that methods call. It keeps the accounts, and runs all work in this process."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn, TypeVar

import numpy as np

from smud_ray.arrays import Floats, Ints
from smud_ray.errors import RunError, TooManyFailures
from smud_ray.forward import blocks
from smud_ray.forward.attendant import Attendant, Record, Running
from smud_ray.forward.job import Outcome, Runner
from smud_ray.forward.model import Failure
from smud_ray.forward.numeric_state import read_numbers
from smud_ray.forward.outputs import HUGE
from smud_ray.forward.route import Route
from smud_ray.forward.schedule import FromZero
from smud_ray.forward.status import Meter, Status
from smud_ray.inference.contract import Paths, Runs, StateNumbers, States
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


@dataclass
class Tally:
    """The model runs of one window."""

    done: int = 0
    failed: int = 0
    seconds: float = 0.0
    failures: list[Failure] = field(default_factory=list)


class LocalEngine:
    """Implements `inference.contract.Engine`. The Ray pool overrides where the work is done."""

    def __init__(self, runner: Runner, min_success: float = 0.2, stored: Floats | None = None):
        self.runner = runner
        self.min_success = min_success
        self.stored = stored
        self.spent = 0.0
        self.rounds = 0
        self.timeline = Timeline()
        self.meter = Meter()
        self.attendant = Attendant()
        self.ceiling = HUGE
        self.tally = Tally()

    def open_window(self, packet: Packet) -> None:
        largest = np.fmax.reduce(np.abs(packet.readings.value), initial=0.0)
        self.ceiling = max(self.ceiling, _HUGE_BESIDE_DATA * float(largest))
        self.tally = Tally()
        self.meter.open_window()

    def keep_runs_in(self, record: Record | None) -> None:
        """From now on, take finished runs from this record, and put new ones there."""
        self.attendant = Attendant(record)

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
        route, count = Route.of(paths, packets, keep, self.ceiling), len(paths.values)
        alive = np.arange(count) if states is None else np.flatnonzero(states.block >= 0)
        windows = sum(packet.share for packet in packets)
        if self.runner.restart:
            runs = self._round(route, paths.values, states, alive, windows)
            self.spent += len(alive) * windows
            return runs
        pasts = self.fetch(states) if states is not None and len(alive) else ()
        whole = FromZero.of(route, paths, packets, dict(zip(alive, pasts, strict=False)))
        runs = self._round(whole.route, whole.paths.values, None, alive, windows)
        self.spent += math.fsum(whole.work(self.runner.follows)[alive])
        *kept, last = whole.states(runs.ok)
        return Runs(runs.outputs, runs.ok, last, tuple(kept))

    def _round(
        self, route: Route, values: Floats, states: States | None, alive: Ints, windows: float
    ) -> Runs:
        """Run the members `alive`. The data that they give are those of so many `windows`."""
        count = len(values)
        route = replace(route, timeline=self.timeline.between(route.t0, route.times[-1]))
        outputs = np.zeros((count, len(route.step)))
        block, row = np.full(count, -1), np.zeros(count, dtype=np.intp)
        handles: list[list[Any]] = []
        failures: dict[int, Failure] = {}
        omen = self._omen()
        self.meter.ask(len(alive) * windows)
        for members, outcome in self._run(route, values, states, alive):
            outputs[members] = outcome.outputs
            succeeded = np.delete(members, list(outcome.failures))
            block[succeeded], row[succeeded] = len(handles), np.arange(len(succeeded))
            handles.append(outcome.states)
            failures |= {int(members[i]): failure for i, failure in outcome.failures.items()}
            self.tally.done += len(members)
            self.tally.seconds += outcome.seconds
            self.meter.finish(len(members) * windows, outcome.seconds, outcome.longest)
            if omen and len(failures) >= omen and all(i in failures for i in range(omen)):
                self.tally.failed = omen
                self.tally.failures = [failures[i] for i in range(min(omen, _FAILURES_KEPT))]
                self._stop(f"the first {omen} model runs all failed")
        self.rounds += bool(len(alive))
        self.tally.failed += len(failures)
        room = _FAILURES_KEPT - len(self.tally.failures)
        self.tally.failures += [failures[member] for member in sorted(failures)[:room]]
        if self.tally.done >= _FAIR_TRIAL:
            self.require_successes()
        kept = [
            States(tuple(handle[i] for handle in handles), block, row)
            for i in range(len(route.keep))
        ]
        outputs.flags.writeable = False
        return Runs(outputs, block >= 0, kept[-1], tuple(kept[:-1]))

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
        return list(filter(None, [self.attendant.running()]))

    def _open(self, handles: Sequence[Any]) -> Sequence[Any]:
        return handles

    def _run(
        self, route: Route, values: Floats, states: States | None, members: Ints
    ) -> Iterator[tuple[Ints, Outcome]]:
        """Batches of `members` with their outcomes, in any order. States come as handles."""
        while len(members):
            size = self.runner.batch_size or (16 if 0 < self.meter.longest < _QUICK_SECONDS else 1)
            batch, members = members[:size], members[size:]
            block = None if states is None else self.fetch(states[batch])
            yield batch, self.runner.run(route, values[batch], block, self.attendant)
