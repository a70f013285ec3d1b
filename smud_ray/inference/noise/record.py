"""Readings, arranged as the noise models need them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple

import numpy as np

from smud_ray.arrays import Bools, Floats, Ints
from smud_ray.inference.noise.families import Family, Gaussian, LogNormal, NegativeBinomial, Poisson
from smud_ray.study.packets import Readings

COUNTS = ("poisson", "negative_binomial")
# Up to this many outputs, each has a pattern of noise of its own. More of them share one, which
# keeps the work linear in the readings.
_MOST_GROUPS = 8
# A log-normal output that is 0 or less is taken as this share of the least reading.
_FAR_BELOW = 1e-3


class Series(NamedTuple):
    """Rows, one series after another, and the time since each one's predecessor (or infinity)."""

    rows: Ints
    gaps: Floats


def join(parts: Sequence[Readings]) -> Readings:
    if len(parts) == 1:
        return parts[0]
    names = [each.name for each in fields(Readings)]
    return Readings(*(np.concatenate([getattr(part, name) for part in parts]) for name in names))


def group_count(outputs: int) -> int:
    return outputs if outputs <= _MOST_GROUPS else 1


@dataclass(frozen=True, eq=False)
class Record:
    """n readings in the order of time.

    Attributes:
        kinds: The study's `noise` for each output.
        used: (n,) false for an outlier.
        earlier: So many first readings come from before a break, across which nothing correlates.
    """

    readings: Readings
    kinds: tuple[str, ...]
    used: Bools
    earlier: int = 0

    def __len__(self) -> int:
        return len(self.used)

    def of_kind(self, *kinds: str) -> Bools:
        return np.array([kind in kinds for kind in self.kinds])[self.readings.output]

    def is_often_censored(self, chosen: Bools) -> bool:
        """Whether more of these readings are than lie in one tail beyond a 90% interval."""
        return bool((chosen & (self.readings.censored != 0)).sum() > 0.05 * chosen.sum())

    @cached_property
    def group(self) -> Ints:
        """(n,) the pattern of noise that each reading follows."""
        return self.readings.output % group_count(len(self.kinds))

    @cached_property
    def counted(self) -> Bools:
        return self.of_kind(*COUNTS)

    @cached_property
    def estimated(self) -> Bools:
        """(n,) true where σ is unknown."""
        return np.asarray(np.isnan(self.readings.floor) & ~self.counted)

    @cached_property
    def measured(self) -> Bools:
        """(n,) true for a reading that is used, and not censored."""
        return np.asarray(self.used & (self.readings.censored == 0))

    @cached_property
    def patterned(self) -> Bools:
        """(n,) true for the readings whose noise may be correlated."""
        return self.used & ~self.of_kind("independent")

    @cached_property
    def instant(self) -> Ints:
        """(n,) the distinct times, numbered from 0."""
        return np.cumsum(np.diff(self.readings.time, prepend=self.readings.time[0]) > 0)

    @cached_property
    def replicate(self) -> Ints:
        """(n,) 0, or which repeat of its time and channel a reading is."""
        rows = np.arange(len(self))
        first = np.diff(self.instant, prepend=-1) | np.diff(self.readings.channel, prepend=-1)
        return np.asarray(rows - np.maximum.accumulate(np.where(first, rows, 0)))

    @cached_property
    def sensor(self) -> Ints:
        """(n,) the channel, with each replicate counted as a further one."""
        channel = self.readings.channel
        return np.asarray(channel + (channel.max() + 1) * self.replicate)

    @cached_property
    def series(self) -> tuple[Series, ...]:
        """The readings of each group that may be correlated."""
        groups = range(group_count(len(self.kinds)))
        return tuple(self.arranged(self.patterned & (self.group == group)) for group in groups)

    def arranged(self, chosen: Bools) -> Series:
        rows = np.flatnonzero(chosen)
        label = 2 * self.sensor[rows] + (rows < self.earlier)
        order = np.argsort(label, kind="stable")
        gaps = np.diff(self.readings.time[rows[order]], prepend=0.0)
        return Series(rows[order], np.where(np.diff(label[order], prepend=-1) == 0, gaps, np.inf))

    @cached_property
    def families(self) -> tuple[tuple[Family, slice | Ints], ...]:
        """Each family that occurs, with its rows."""
        return tuple(self._families())

    def _families(self) -> Iterator[tuple[Family, slice | Ints]]:
        logged = self.of_kind("lognormal")
        least = np.fmin.reduce(self.readings.value[logged & (self.readings.value > 0)], initial=1.0)
        families: list[tuple[Family, Bools]] = [
            (Gaussian(), ~logged & ~self.counted),
            (LogNormal(_FAR_BELOW * least), logged),
            (Poisson(), self.of_kind("poisson")),
            (NegativeBinomial(), self.of_kind("negative_binomial")),
        ]
        for family, rows in families:
            if rows.any():
                yield family, slice(None) if rows.all() else np.flatnonzero(rows)
