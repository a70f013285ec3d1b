"""A batch of members run through a stretch of time: the work of one forward task."""

import time
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from smud_ray.arrays import Floats, Ints
from smud_ray.errors import InputError
from smud_ray.forward import blocks
from smud_ray.forward.call_recorder import CallRecorder
from smud_ray.forward.model import MemberError, Model, Schedule
from smud_ray.forward.models.function import FunctionModel
from smud_ray.forward.outputs import Observer, check_batched_state, check_pair, insanity, sane
from smud_ray.forward.replica import forcing_of, seed_of
from smud_ray.forward.route import Call, Route
from smud_ray.forward.states import dumps, loads
from smud_ray.settings.process_noise import ProcessNoise
from smud_ray.store.step import Failure


@dataclass
class BatchResult:
    """A batch's outputs (k, n), its failures by member, and its states.

    `states` has a block for each kept time, with a row for each member that succeeded.
    `longest` is the seconds of its longest call to the model, or 0 if all were on record.
    """

    outputs: Floats
    failures: dict[int, Failure] = field(default_factory=dict)
    states: list[Any] = field(default_factory=list)
    seconds: float = 0.0
    longest: float = 0.0


@dataclass(frozen=True)
class Runner:
    """A model with all that is needed to call it.

    Attributes:
        batch_size: None for an unbatched model.
        restart: Whether it can go on from a state. If not, its routes begin at time 0.
        follows: Whether, with no restart, it keeps to a schedule of values.
    """

    model: Model
    names: tuple[str, ...]
    sizes: tuple[tuple[str, int | None], ...]
    observer: Observer
    batch_size: int | None = None
    retries: int = 0
    constants: dict[str, float] = field(default_factory=dict)
    restart: bool = True
    follows: bool = True
    process: ProcessNoise = field(default_factory=ProcessNoise)

    def run(self, route: Route, values: Floats, states: Any, recorder: CallRecorder) -> BatchResult:
        """Run members with the paths `values` from the block `states` (None at time 0)."""
        began, recorder.longest = time.perf_counter(), 0.0
        outcome = BatchResult(np.zeros((len(values), len(route.step))))
        kept = []
        with self.ready():
            for members in self._batches(values):
                kept += self._isolate(route, values, states, members, outcome, recorder)
        outcome.outputs[list(outcome.failures)] = 0.0
        outcome.states = [blocks.join([part[i] for part in kept]) for i in range(len(route.keep))]
        outcome.seconds, outcome.longest = time.perf_counter() - began, recorder.longest
        return outcome

    def ready(self) -> AbstractContextManager[None]:
        return self.model.ready() if isinstance(self.model, FunctionModel) else nullcontext()

    def params(self, values: Floats) -> dict[str, Any]:
        """Values (k, p) as the model takes them."""
        params, first = {}, 0
        for name, size in self.sizes:
            part = (
                values[:, first].copy() if size is None else values[:, first : first + size].copy()
            )
            params[name] = part if self.batch_size else part[0] if size else float(part[0])
            first += size or 1
        for name, value in self.constants.items():
            params[name] = np.full(len(values), value) if self.batch_size else value
        return params

    def schedule(self, stretches: list[tuple[float, Floats]]) -> Schedule:
        """From where each stretch begins, and its values (k, p)."""
        return [{"t0": t0, "params": self.params(values)} for t0, values in stretches]

    def failure(self, route: Route, path: Floats, error: MemberError) -> Failure:
        """The record of a member with the path (pieces, p) whose run ended in `error`."""
        piece = route.piece.take(np.searchsorted(route.times, error.t0, side="right"), mode="clip")
        values = dict(zip(self.names, path[piece].tolist(), strict=False))
        return Failure(values, max(error.t0, route.t0), error.reason, error.detail)

    def _batches(self, values: Floats) -> list[Ints]:
        """Members share a call only if they have the same forcing, and draw no random numbers."""
        size, replicas = (
            1 if self.process.stochastic else self.batch_size or 1,
            values[:, 0, len(self.names) :],
        )
        cuts = np.flatnonzero((replicas[1:] != replicas[:-1]).any(axis=1)) + 1
        groups = np.split(np.arange(len(values)), cuts)
        return [
            group[first : first + size] for group in groups for first in range(0, len(group), size)
        ]

    def _isolate(
        self,
        route: Route,
        values: Floats,
        states: Any,
        members: Ints,
        outcome: BatchResult,
        recorder: CallRecorder,
    ) -> list[list[Any]]:
        """Run members together. If that fails, halve them until the guilty stand alone.

        Returns the kept states of those that succeeded, in their order and in parts.
        """
        paths = values[members]
        for retries in range(self.retries, -1, -1):
            block = blocks.take(states, members)
            try:
                outputs, kept, errors = self._walk(route, paths, block, recorder, not retries)
            except MemberError as error:
                if len(members) > 1:
                    return [
                        part
                        for half in np.array_split(members, 2)
                        for part in self._isolate(route, values, states, half, outcome, recorder)
                    ]
                outputs, kept, errors = np.zeros((1, len(route.step))), [], {0: error}
            if not errors or not retries:
                break
        outcome.outputs[members] = outputs
        for i, cause in errors.items():
            outcome.failures[int(members[i])] = self.failure(route, paths[i], cause)
        if not errors:
            return [kept]
        rest = np.delete(np.arange(len(members)), list(errors))
        return [[blocks.take(block, rest) for block in kept]] if len(rest) else []

    def _walk(
        self, route: Route, values: Floats, block: Any, recorder: CallRecorder, last_try: bool
    ) -> tuple[Floats, list[Any], dict[int, MemberError]]:
        """Make the calls in turn: the outputs (k, n), the kept states, and the unsound members.

        Raises:
            MemberError: A call failed as a whole.
        """
        count = len(values)
        outputs = np.zeros((count, len(route.step)))
        state, kept, errors = self._thaw(block), [], dict[int, MemberError]()
        calls = (
            route.hot_starts(values) if self.restart else route.cold_starts(values, self.follows)
        )
        for call in calls:
            key = recorder.key(route, call, values, block)
            try:
                if known := recorder.recall(key):
                    outputs[:, call.rows], block = known
                    state = self._thaw(block)
                else:
                    outputs[:, call.rows], state, unsound = self._call(
                        route, call, values, state, recorder
                    )
                    errors = unsound | errors
                    if len(errors) == count == 1:
                        raise errors[0]
                    if call.kept or key:
                        block = self.freeze(state, count)
                    recorder.keep(key, outputs[:, call.rows], block)
            except MemberError as error:
                error.t0 = call.stretches[-1][0]
                if last_try:
                    recorder.keep_failure(key, error)
                raise
            if len(errors) == count:
                break
            kept += [block] * call.kept
        return outputs, kept, errors

    def _call(
        self, route: Route, call: Call, values: Floats, state: Any, recorder: CallRecorder
    ) -> tuple[Floats, Any, dict[int, MemberError]]:
        """The outputs for the call's data, the state after it, and the unsound members."""
        since, piece = call.stretches[-1]
        if not self.restart:
            state = self.schedule([(t0, values[:, each]) for t0, each in call.stretches])
        params, times = self.params(values[:, piece]), call.times
        recorder.begin(values[:, piece, : len(self.names)], call.t0)
        replica = values[0, piece, len(self.names) :]
        forcing = forcing_of(replica, call.forcing, self.process)
        seed = {"seed": seed_of(replica, call.t0)} if self.process.stochastic else {}
        try:
            named, state = check_pair(
                self.model(params, state, call.t0, times.copy(), forcing, **seed)
            )
        finally:
            recorder.end()
        shape = (len(values), len(times))
        observed = self.observer(named, shape if self.batch_size else shape[1:])
        outputs = observed.reshape(*shape, -1)[:, call.steps, route.channel[call.rows]]
        errors = {}
        for i in np.flatnonzero(~sane(outputs, route.ceiling)).tolist():
            columns = [self.observer.columns[channel] for channel in route.channel[call.rows]]
            errors[i] = insanity(outputs[i], times[call.steps], columns, route.ceiling, named)
            errors[i].t0 = since
        return outputs, state if self.restart else None, errors

    def is_empty(self, block: Any) -> bool:
        """Whether the first state of a block is None. No pickle is loaded."""
        return block is None or (not self.batch_size and block[0] == dumps(None))

    def _thaw(self, block: Any) -> Any:
        return block if self.batch_size or block is None else loads(block[0], self.model.label)

    def freeze(self, state: Any, count: int) -> Any:
        """What the model returned as its state, as a block."""
        if self.batch_size:
            return check_batched_state(state, count)
        try:
            return np.array([dumps(state)], dtype=object)
        except Exception as error:  # each type refuses in a way of its own
            raise InputError(
                f"{self.model.label}: its state cannot be pickled ({error}), so it cannot move "
                "between workers. Return numbers, arrays, or plain containers of them."
            ) from None
