"""The times that a request runs through, and the calls to the model that cover them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from smud_ray.arrays import Bools, Floats, Ints
from smud_ray.inference.engine import Paths
from smud_ray.study.packets import Packet
from smud_ray.study.timeline import Forcing, Timeline


class Call(NamedTuple):
    """One call to the model.

    Attributes:
        stretches: From `t0` on, where each stretch of constant values begins, and its piece.
        rows, steps: Which data it gives, and their indices into `times`.
        kept: How many of the route's kept times it ends at.
    """

    t0: float
    times: Floats
    stretches: list[tuple[float, int]]
    rows: slice
    steps: Ints
    kept: int
    forcing: Forcing | None = None


@dataclass(frozen=True)
class Route:
    """The times that a request runs through, and where its calls to the model are cut.

    Attributes:
        times: (T,) of data, after `t0`. Only with `include_start` may the first be 0 itself.
        step, channel: (n,) each datum's index into `times`, and its channel.
        stops: (T,) true where every member's call ends.
        piece: (T,) the piece of the parameter paths that leads up to each time.
        keep: Indices into `times` at which states are wanted. The last is the end.
        ceiling: An output larger than this is absurd. If it is infinite, even NaN passes.
        timeline: The forcing and the blank rows, of which each call gets its part.
    """

    t0: float
    times: Floats
    step: Ints
    channel: Ints
    stops: Bools
    piece: Ints
    keep: tuple[int, ...]
    ceiling: float
    timeline: Timeline = field(default_factory=Timeline)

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

    def hot_starts(self, values: Floats) -> list[Call]:
        """For members with the paths (k, pieces, p): calls that go on from one another."""
        return [self._call(leg.start, [leg]) for leg in self._legs(values)]

    def cold_starts(self, values: Floats, follows: bool) -> list[Call]:
        """Calls that all begin at `t0`: one, if the model `follows` a schedule of values.

        If not, each stretch of constant values is taken from a run that had them all along.
        """
        legs = self._legs(values)
        if follows:
            return [self._call(0, legs)]
        return [self._call(0, [leg]) for leg in legs if leg.stop > self.step[0]]

    def _legs(self, values: Floats) -> list[slice]:
        """Slices of `times` that end at each stop, and wherever a member's values change."""
        stops = self.stops.copy()
        if values.shape[1] > 1:
            moves = np.cumsum([0, *(values[:, 1:] != values[:, :-1]).any(axis=(0, 2))])
            stops[:-1] |= np.diff(moves[self.piece]) > 0
        ends = (np.flatnonzero(stops) + 1).tolist()
        return [slice(first, last) for first, last in zip([0, *ends], ends, strict=False)]

    def _call(self, first: int, legs: list[slice]) -> Call:
        """It runs through the times from the index `first` on, and gives the data of `legs`."""
        last = legs[-1].stop
        rows = slice(*self.step.searchsorted([legs[0].start, last]))
        starts = [self._before(first), *(self._before(leg.start) for leg in legs[1:])]
        stretches = [(t0, self.piece[leg.start]) for t0, leg in zip(starts, legs, strict=True)]
        steps, kept = self.step[rows] - first, self.keep.count(last - 1)
        times = self.times[first:last]
        own = self.timeline.between(starts[0], times[-1])
        if len(own.blanks):
            every = np.union1d(times, own.blanks)
            times, steps = every, every.searchsorted(times)[steps]
        return Call(starts[0], times, stretches, rows, steps, kept, own.forcing)

    def _before(self, index: int) -> float:
        return float(self.times[index - 1]) if index else self.t0
