"""The windows that are replayed, and what stands in for those before them."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from smud_ray.arrays import Bools, Floats, Ints
from smud_ray.inference.contract import States
from smud_ray.inference.noise.record import Record, join
from smud_ray.inference.pooled.unknowns import Summary
from smud_ray.study.packets import Packet, Readings


@dataclass(frozen=True)
class Origin:
    """Where replays begin, once that is no longer time 0.

    A model's state cannot be interpolated. So every run starts from one state, and the effect of
    the state's uncertainty is added to first order: `(offset + x · loading) · response`. The
    responses are measured by q probes, which have slightly other states and the same parameters.

    Attributes:
        start: The one state, then those of the q probes.
        probes: The same after the last packet.
        offset, loading, response: (q,), (j, q) for the first j unknowns, and (q, n).
        readings, fitted: Some of the earlier data, from which the noise is still learned.
        since: (p,) the first window for which each parameter's first value holds.
    """

    start: States
    probes: States
    offset: Floats
    loading: Floats
    response: Floats
    summary: Summary
    readings: Readings
    fitted: Floats
    since: Ints

    def coefficients(self, points: Floats) -> Floats:
        return self.offset + points[:, : len(self.loading)] @ self.loading


@dataclass(frozen=True)
class Segment:
    """
    Attributes:
        kinds: The study's `noise` for each output.
        wild: (n,) how many deviations off each outlier is, and 0 for the readings that are used.
    """

    kinds: tuple[str, ...]
    packets: tuple[Packet, ...] = ()
    wild: Floats = field(default_factory=lambda: np.zeros(0))
    origin: Origin | None = None

    def plus(self, packet: Packet) -> Self:
        wild = np.append(self.wild, np.zeros(len(packet)))
        return replace(self, packets=(*self.packets, packet), wild=wild)

    @property
    def summary(self) -> Summary:
        return self.origin.summary if self.origin else Summary()

    @cached_property
    def rows(self) -> list[slice]:
        """Each packet's readings."""
        ends = np.cumsum([len(packet) for packet in self.packets]).tolist()
        return [slice(first, last) for first, last in zip([0, *ends], ends, strict=False)]

    @cached_property
    def times(self) -> Floats:
        return np.concatenate([packet.times for packet in self.packets])

    @cached_property
    def record(self) -> Record:
        return Record(
            join([packet.readings for packet in self.packets]), self.kinds, self.wild == 0
        )

    @cached_property
    def long_record(self) -> Record:
        """With the origin's readings in front."""
        if not self.origin:
            return self.record
        earlier = len(self.origin.readings)
        used: Bools = np.append(np.ones(earlier, dtype=bool), self.record.used)
        return Record(join([self.origin.readings, self.record.readings]), self.kinds, used, earlier)
