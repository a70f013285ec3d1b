"""Measurements as flat arrays, and the packet of them that one window holds."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, reduce
from operator import add
from typing import Self

import numpy as np

from smud_ray.arrays import Bools, Floats, Ints

# Stands for an infinite σ. No output comes near it, and its fourth power is still finite.
NO_WEIGHT = 1e50


@dataclass(frozen=True)
class Channel:
    """One observed series: a model output, or one sensor of it, and the column it is read from."""

    output: str
    sensor: int | None
    column: str


@dataclass(frozen=True)
class Readings:
    """n measurements, sorted by time and then channel. Replicates repeat a time and a channel.

    Every array has the shape (n,).

    Attributes:
        time: Model time.
        channel: Index into the study's channels.
        output: Index into the distinct outputs of those channels, in their order.
        value: The datum. NaN only in the packet of a forecast, which has no data.
        floor: The absolute part of the noise σ. NaN where σ is to be estimated.
        relative: The part of σ that scales with the value, or 0.
        censored: -1 where the reading is only known to lie below `value`, +1 above it, else 0.
    """

    time: Floats
    channel: Ints
    output: Ints
    value: Floats
    floor: Floats
    relative: Floats
    censored: Ints = field(default_factory=lambda: np.zeros(0, np.int8))

    def __post_init__(self) -> None:
        if not len(self.censored):
            object.__setattr__(self, "censored", np.zeros(len(self.time), np.int8))

    @classmethod
    def of(
        cls,
        channels: tuple[Channel, ...],
        time: Floats,
        channel: Ints,
        value: Floats,
        floor: Floats,
        relative: Floats,
        censored: Ints | None = None,
    ) -> Self:
        names = output_names(channels)
        output = np.array([names.index(each.output) for each in channels])[channel]
        sides = np.zeros(0, np.intp) if censored is None else censored
        return cls(time, channel, output, value, floor, relative, sides)

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, rows: slice | Ints | Bools) -> Self:
        return type(self)(*(getattr(self, each.name)[rows] for each in fields(self)))

    def __add__(self, later: Self) -> Self:
        if not len(self):
            return later
        pairs = ((getattr(self, each.name), getattr(later, each.name)) for each in fields(self))
        return type(self)(*map(np.concatenate, pairs))

    def noise(self, level: Floats) -> Floats:
        """σ of each datum if its true value were `level`, (n,) or (k, n). NaN where unknown."""
        return np.maximum(self.floor, self.relative * np.abs(level))

    @property
    def unweighted(self) -> Bools:
        """(n,) true where σ is infinite: the output is to be predicted, and the value is unused."""
        return self.floor >= NO_WEIGHT

    @property
    def sigma(self) -> Floats:
        """σ with the datum standing in for the true value. Above 0, or NaN where unknown."""
        return self.noise(self.value)


@dataclass(frozen=True)
class Packet:
    """The data of one window. It is never empty.

    Attributes:
        index: The window's number, from 1.
        t0: Where the members stand before it: 0, or the last time of the packet before. Only
            with `include_start` may the first packet have readings at `t0` itself.
        end: The transmission time. Members are run to `times[-1]`, which may be earlier.
        share: How much of a window's model work this is. Below 1 only for a `part`.
        experiments: In a study with several, those that have data in this window. `readings` then
            holds theirs end to end, and the times are on each one's own clock.
    """

    index: int
    t0: float
    end: float
    readings: Readings
    share: float = 1.0
    experiments: "tuple[ExperimentPacket, ...]" = ()

    @classmethod
    def joint(cls, index: int, end: float, experiments: "Sequence[ExperimentPacket]") -> Self:
        readings = reduce(add, (each.packet.readings for each in experiments))
        t0 = min(each.packet.t0 for each in experiments)
        return cls(index, t0, end, readings, experiments=tuple(experiments))

    def __len__(self) -> int:
        return len(self.readings)

    @cached_property
    def times(self) -> Floats:
        """The distinct times of the data, increasing."""
        return np.unique(self.readings.time)

    def part(self, t0: float, t1: float) -> Self:
        """The stretch (t0, t1]. Both are among `self.t0` and `self.times`.

        Readings at `self.t0` go with the stretch that begins there.
        """
        first, last = np.searchsorted(self.readings.time, [t0, t1], side="right")
        first, length = 0 if t0 == self.t0 else first, self.times[-1] - self.t0
        share = self.share * (t1 - t0) / length if length else self.share
        return replace(self, t0=t0, end=t1, readings=self.readings[first:last], share=float(share))


@dataclass(frozen=True)
class ExperimentPacket:
    """One experiment's data in a window. The `packet` is numbered among that experiment's own.

    Attributes:
        constants: Its values of the constants that are read from the data, in the study's order.
    """

    name: str
    constants: Floats
    packet: Packet


def blank_packet(
    channels: tuple[Channel, ...], index: int, t0: float, times: Floats, noise: Floats
) -> Packet:
    """Every channel at every time, with no data. `noise` is (channels, 2): floor and relative."""
    channel = np.tile(np.arange(len(channels)), len(times))
    values = np.full(len(channel), np.nan)
    floor, relative = noise[channel].T.copy()
    readings = Readings.of(channels, times.repeat(len(channels)), channel, values, floor, relative)
    return Packet(index, t0, float(times[-1]), readings)


def output_names(channels: tuple[Channel, ...]) -> tuple[str, ...]:
    """The names that `Readings.output` indexes."""
    return tuple(dict.fromkeys(channel.output for channel in channels))
