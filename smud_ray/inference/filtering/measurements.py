"""The readings as the filter takes them: with Gaussian noise, on the scale of their link."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from smud_ray.arrays import Bools, Floats
from smud_ray.inference.noise.model import Noise
from smud_ray.inference.noise.record import Record
from smud_ray.study.packets import Packet, Readings

# A log-normal output of 0 or less is taken as this share of the least reading.
_FAR_BELOW = 1e-3
# An expected count below this is given this variance, so that a 0 never fixes the state.
_LEAST_COUNT = 0.5


@dataclass(frozen=True)
class Sizes:
    """
    Attributes:
        logs: (q,) the logarithms of the factors on each source of process noise. Then, for each
            output, that of its σ if it is estimated, or of the root of its dispersion.
        errors: (q,) their standard errors.
        readings: How many the record had when they were learned.
    """

    logs: Floats
    errors: Floats
    readings: int = 0

    @property
    def expected(self) -> Floats:
        """The logarithms that give each variance its posterior mean, which allows for errors."""
        return self.logs + self.errors**2

    def noise(self, kinds: tuple[str, ...], record: Record) -> Noise:
        """That of the readings themselves."""
        plain, own = Noise.plain(kinds), np.exp(self.expected[len(self.logs) - len(kinds) :])
        estimated = np.bincount(record.readings.output, record.estimated, len(kinds)) > 0
        dispersion = own**2 * (plain.dispersion > 0)
        return replace(plain, scale=np.where(estimated, own, 1.0), dispersion=dispersion)


@dataclass(frozen=True)
class Measurements:
    """n readings.

    Attributes:
        kinds: The study's `noise` for each output.
        value: (n,) on the scale of the link, less any offset of its sensor. NaN if it is not used.
        variance: (n,) that by which every member weighs the reading.
        least: The least output that has a logarithm.
    """

    kinds: tuple[str, ...]
    readings: Readings
    value: Floats
    variance: Floats
    least: float = 1.0

    @classmethod
    def new(cls, kinds: tuple[str, ...], readings: Readings) -> Self:
        """With variances that are yet to be found."""
        positive = readings.value[readings.value > 0]
        found = cls(kinds, readings, readings.value, np.ones(len(readings)))
        found = replace(found, least=_FAR_BELOW * float(positive.min(initial=1.0)))
        return found.taking(readings.value)

    def taking(self, values: Floats) -> Self:
        """With these in the place of the readings' values. A censored one corrects no state."""
        return replace(self, value=np.where(self.readings.censored, np.nan, self.link(values)))

    def __getitem__(self, rows: slice) -> Self:
        own = self.readings[rows], self.value[rows], self.variance[rows]
        return type(self)(self.kinds, *own, self.least)

    def __add__(self, later: Self) -> Self:
        value, variance = (
            np.append(self.value, later.value),
            np.append(self.variance, later.variance),
        )
        return type(self)(self.kinds, self.readings + later.readings, value, variance, self.least)

    def of(self, packet: Packet) -> Self:
        first = int(np.searchsorted(self.readings.time, packet.readings.time[0]))
        return self[first : first + len(packet)]

    @property
    def used(self) -> Bools:
        return np.isfinite(self.value)

    @property
    def logarithmic(self) -> Bools:
        return np.asarray((np.array(self.kinds) == "lognormal")[self.readings.output])

    def link(self, outputs: Floats) -> Floats:
        if "lognormal" not in self.kinds:
            return outputs
        return np.where(self.logarithmic, np.log(np.maximum(outputs, self.least)), outputs)

    def inverse_link(self, linked: Floats) -> Floats:
        return np.where(self.logarithmic, np.exp(linked.clip(max=700)), linked)

    def noise(self, row: int, means: Floats, logs: Floats) -> Floats:
        """(k,) the variance of one reading's own noise, for the sizes (k, outputs)."""
        readings, output = self.readings, self.readings.output[row]
        kind, size = self.kinds[output], np.exp(logs[:, output])
        if kind in ("poisson", "negative_binomial"):
            mean = np.maximum(means, _LEAST_COUNT)
            return np.asarray(mean + (size * mean) ** 2 * (kind == "negative_binomial"))
        if np.isnan(floor := readings.floor[row]):
            return np.asarray(size**2)
        level = np.exp(means.clip(max=700)) if kind == "lognormal" else np.abs(means)
        sigma = np.maximum(floor, readings.relative[row] * level)
        sigma = sigma / level if kind == "lognormal" and readings.relative[row] else sigma
        return np.asarray(np.where(sigma > 0, sigma, readings.sigma[row]) ** 2)
