"""A batch of members run through a stretch of time: the work of one forward task."""

import time
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from smud_ray.arrays import Bools, Floats, Ints
from smud_ray.errors import InputError
from smud_ray.forward import blocks
from smud_ray.forward.function import FunctionModel
from smud_ray.forward.model import Failure, MemberError, Model
from smud_ray.forward.outputs import Observer, check_batched_state, check_pair, insanity, sane
from smud_ray.forward.states import dumps, loads
from smud_ray.inference.contract import Paths
from smud_ray.study.packets import Packet


@dataclass(frozen=True)
class Route:
    """The times that a request runs through, and where its calls to the model are cut.

    Attributes:
        times: (T,) after `t0`.
        step, channel: (n,) each datum's index into `times`, and its channel.
        stops: (T,) true where every member's call ends.
        piece: (T,) the piece of the parameter paths that leads up to each time.
        keep: Indices into `times` at which states are wanted. The last is the end.
        ceiling: An output larger than this is absurd. If it is infinite, even NaN passes.
    """

    t0: float
    times: Floats
    step: Ints
    channel: Ints
    stops: Bools
    piece: Ints
    keep: tuple[int, ...]
    ceiling: float

    @classmethod
    def of(
        cls, paths: Paths, packets: Sequence[Packet], keep: Sequence[float], ceiling: float
    ) -> Self:
        times = np.concatenate([packet.times for packet in packets])
        kept = tuple(np.searchsorted(times, [*keep, times[-1]]).tolist())
        stops = np.zeros(len(times), dtype=bool)
        stops[np.cumsum([len(packet.times) for packet in packets]) - 1] = True
        stops[list(kept)] = True
        return cls(
            t0=packets[0].t0,
            times=times,
            step=np.searchsorted(times, np.concatenate([p.readings.time for p in packets])),
            channel=np.concatenate([packet.readings.channel for packet in packets]),
            stops=stops,
            piece=np.searchsorted(paths.knots, times),
            keep=kept,
            ceiling=ceiling,
        )

    def legs(self, values: Floats) -> list[slice]:
        """The calls, as slices of `times`, for members whose paths are (k, pieces, p)."""
        stops = self.stops.copy()
        if values.shape[1] > 1:
            moves = np.cumsum([0, *(values[:, 1:] != values[:, :-1]).any(axis=(0, 2))])
            stops[:-1] |= np.diff(moves[self.piece]) > 0
        ends = (np.flatnonzero(stops) + 1).tolist()
        return [slice(first, last) for first, last in zip([0, *ends], ends, strict=False)]


@dataclass
class Outcome:
    """A batch's outputs (k, n), its failures by member, and its states.

    `states` has a block for each kept time, with a row for each member that succeeded.
    """

    outputs: Floats
    failures: dict[int, Failure] = field(default_factory=dict)
    states: list[Any] = field(default_factory=list)
    seconds: float = 0.0


@dataclass(frozen=True)
class Runner:
    """A model with all that is needed to call it. `batch_size` is None for an unbatched one."""

    model: Model
    names: tuple[str, ...]
    sizes: tuple[tuple[str, int | None], ...]
    observer: Observer
    batch_size: int | None = None
    retries: int = 0
    constants: dict[str, float] = field(default_factory=dict)

    def run(self, route: Route, values: Floats, states: Any) -> Outcome:
        """Run members with the paths `values` from the block `states` (None at time 0)."""
        began = time.perf_counter()
        outcome = Outcome(np.zeros((len(values), len(route.step))))
        everyone, size = np.arange(len(values)), self.batch_size or 1
        kept = []
        with self.ready():
            for first in range(0, len(values), size):
                members = everyone[first : first + size]
                kept += self._isolate(route, values, states, members, outcome)
        outcome.outputs[list(outcome.failures)] = 0.0
        outcome.states = [blocks.join([part[i] for part in kept]) for i in range(len(route.keep))]
        outcome.seconds = time.perf_counter() - began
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

    def failure(self, route: Route, path: Floats, error: MemberError) -> Failure:
        """The record of a member with the path (pieces, p) whose run ended in `error`."""
        piece = route.piece[np.searchsorted(route.times, error.t0, side="right")]
        values = dict(zip(self.names, path[piece].tolist(), strict=True))
        return Failure(values, max(error.t0, route.t0), error.reason, error.detail)

    def _isolate(
        self, route: Route, values: Floats, states: Any, members: Ints, outcome: Outcome
    ) -> list[list[Any]]:
        """Run members together. If that fails, halve them until the guilty stand alone.

        Returns the kept states of those that succeeded, in their order and in parts.
        """
        for retries in range(self.retries, -1, -1):
            try:
                outputs, kept, errors = self._walk(
                    route, values[members], blocks.take(states, members)
                )
            except MemberError as error:
                if len(members) > 1:
                    return [
                        part
                        for half in np.array_split(members, 2)
                        for part in self._isolate(route, values, states, half, outcome)
                    ]
                outputs, kept, errors = np.zeros((1, len(route.step))), [], {0: error}
            if not errors or not retries:
                break
        outcome.outputs[members] = outputs
        for i, cause in errors.items():
            outcome.failures[int(members[i])] = self.failure(route, values[members[i]], cause)
        if not errors:
            return [kept]
        rest = np.delete(np.arange(len(members)), list(errors))
        return [[blocks.take(block, rest) for block in kept]] if len(rest) else []

    def _walk(
        self, route: Route, values: Floats, block: Any
    ) -> tuple[Floats, list[Any], dict[int, MemberError]]:
        """Call the model leg by leg: the outputs (k, n), the kept states, and the unsound members.

        Raises:
            MemberError: A call failed as a whole.
        """
        count = len(values)
        outputs = np.zeros((count, len(route.step)))
        state = block if self.batch_size or block is None else loads(block[0], self.model.label)
        t0, kept, errors = route.t0, [], dict[int, MemberError]()
        for leg in route.legs(values):
            times = route.times[leg]
            rows = slice(*np.searchsorted(route.step, [leg.start, leg.stop]))
            steps = route.step[rows] - leg.start
            params = self.params(values[:, route.piece[leg.start]])
            try:
                named, state = check_pair(self.model(params, state, t0, times.copy()))
                shape = (count, len(times)) if self.batch_size else (len(times),)
                outputs[:, rows] = self.observer(named, shape)[..., steps, route.channel[rows]]
                for i in np.flatnonzero(~sane(outputs[:, rows], route.ceiling)).tolist():
                    if i not in errors:
                        errors[i] = insanity(outputs[i, rows], times[steps], route.ceiling, named)
                        errors[i].t0 = t0
                if len(errors) == count:
                    break
                if repeats := route.keep.count(leg.stop - 1):
                    kept += [self.freeze(state, count)] * repeats
            except MemberError as error:
                error.t0 = t0
                raise
            t0 = float(times[-1])
        return outputs, kept, errors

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
