"""The windows that are replayed, and what is kept of those before them."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np

from smud_ray.arrays import Bools, Floats, Ints
from smud_ray.inference.contract import Change
from smud_ray.inference.engine import States
from smud_ray.inference.noise.record import Record, join
from smud_ray.study.packets import Packet, Readings

# A replay calls the model once for each window. Beyond so many, it takes several in one call.
_MOST_CALLS = 48


@dataclass(frozen=True)
class Origin:
    """Where replays begin, once that is no longer time 0.

    Attributes:
        start: The state from which they do, then those of the probes of `CarriedState`.
        probes: The same after the last window.
        readings, fitted: Some of the earlier data, from which the noise is still learned.
        since: (p,) the first window for which each parameter's initial value holds.
        changes: Earlier ones that were flagged in the same window as a later one.
    """

    start: States
    probes: States
    readings: Readings
    fitted: Floats
    since: Ints
    changes: tuple[Change, ...]


@dataclass(frozen=True)
class Segment:
    """w windows with n readings, from the time `t0` on. `first` is the number of the first.

    Attributes:
        kinds: The study's `noise` for each output.
        edges: (w + 1,) the first reading of each window, and then n.
        wild: (n,) how many deviations off each outlier is, and 0 for the readings that are used.
        stuck: (n,) true for the repeats of a sensor that has stuck. `faults` report those sensors.
    """

    kinds: tuple[str, ...]
    first: int
    t0: float
    readings: Readings
    edges: Ints
    wild: Floats
    stuck: Bools
    faults: tuple[Change, ...] = ()
    origin: Origin | None = None

    @classmethod
    def of(cls, kinds: tuple[str, ...], packet: Packet) -> Self:
        edges, wild = np.array([0, len(packet)]), np.zeros(len(packet))
        return cls(kinds, packet.index, packet.t0, packet.readings, edges, wild, wild != 0)

    def __len__(self) -> int:
        return len(self.edges) - 1

    def __getitem__(self, windows: slice) -> Self:
        first, last, _ = windows.indices(len(self))
        rows = slice(self.edges[first], self.edges[last])
        return replace(
            self,
            first=self.first + first,
            t0=float(self.ends[first]),
            readings=self.readings[rows],
            edges=self.edges[first : last + 1] - rows.start,
            wild=self.wild[rows],
            stuck=self.stuck[rows],
        )

    def plus(self, packet: Packet) -> Self:
        return replace(
            self,
            readings=self.readings + packet.readings,
            edges=np.append(self.edges, self.edges[-1] + len(packet)),
            wild=np.pad(self.wild, (0, len(packet))),
            stuck=np.pad(self.stuck, (0, len(packet))),
        )

    @property
    def window(self) -> int:
        """The number of the last."""
        return self.first + len(self) - 1

    @cached_property
    def ends(self) -> Floats:
        """(w + 1,) `t0`, and then each window's last time."""
        return np.append(self.t0, self.readings.time[self.edges[1:] - 1])

    @cached_property
    def rows(self) -> list[slice]:
        """Each window's readings."""
        return [slice(first, last) for first, last in pairwise(self.edges.tolist())]

    @cached_property
    def times(self) -> Floats:
        return np.unique(self.readings.time)

    @cached_property
    def packets(self) -> list[Packet]:
        cuts = np.linspace(0, len(self), min(len(self), _MOST_CALLS) + 1).round().astype(int)
        return [
            Packet(
                self.first + b - 1,
                float(self.ends[a]),
                float(self.ends[b]),
                self.readings[self.edges[a] : self.edges[b]],
                share=b - a,
            )
            for a, b in pairwise(cuts.tolist())
        ]

    @cached_property
    def record(self) -> Record:
        used = (self.wild == 0) & ~self.stuck & ~self.readings.unweighted
        return Record(self.readings, self.kinds, used)

    @cached_property
    def long_record(self) -> Record:
        """With the origin's readings in front."""
        if not self.origin:
            return self.record
        earlier = len(self.origin.readings)
        used: Bools = np.append(np.ones(earlier, dtype=bool), self.record.used)
        return Record(join([self.origin.readings, self.readings]), self.kinds, used, earlier)
