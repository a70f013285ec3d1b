"""The settings of the noise."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.inference.noise.correlation import Correlation
from smud_ray.inference.noise.factors import CommonFactors
from smud_ray.inference.noise.growth import Growth
from smud_ray.inference.noise.record import Record, group_count
from smud_ray.inference.noise.tails import StudentT

# Before counts have told their dispersion: a deviation of about a third of the mean.
_FIRST_DISPERSION = 0.1


@dataclass(frozen=True)
class Pattern:
    """The shape of one output's noise. By default it is white, even and Gaussian."""

    correlation: Correlation = field(default_factory=Correlation)
    growth: Growth = field(default_factory=Growth)
    tails: StudentT = field(default_factory=StudentT)


@dataclass(frozen=True)
class Noise:
    """
    Attributes:
        scale: (outputs,) σ where it is estimated, and else the factor on the deviation that the
            study states. NaN until an output has been read.
        dispersion: (outputs,) α of a negative binomial, and else 0.
        patterns: One for each `Record.group`.
        discrepant: It is the model's own error, so the estimate is held to least squares.
        tempering: That of the likelihood which the estimate follows.
    """

    scale: Floats
    dispersion: Floats
    patterns: tuple[Pattern, ...]
    factors: CommonFactors = field(default_factory=CommonFactors)
    discrepant: bool = False
    tempering: float = 1.0

    @classmethod
    def plain(cls, kinds: tuple[str, ...]) -> Self:
        """Independent noise, of a size that is not yet known."""
        dispersion = [_FIRST_DISPERSION * (kind == "negative_binomial") for kind in kinds]
        patterns = (Pattern(),) * group_count(len(kinds))
        return cls(np.full(len(kinds), np.nan), np.array(dispersion), patterns)

    def pattern(self, output: int) -> Pattern:
        return self.patterns[output % len(self.patterns)]

    def as_stated(self, record: Record) -> Self:
        """Independent noise, no larger than the study states."""
        unknown = np.bincount(record.readings.output, record.estimated, len(self.scale)) > 0
        return type(self)(
            np.where(unknown, self.scale, 1.0), self.dispersion, (Pattern(),) * len(self.patterns)
        )

    def uncorrelated(self, record: Record) -> Self:
        patterns = tuple(replace(each, correlation=Correlation()) for each in self.patterns)
        return replace(self.as_stated(record), patterns=patterns, factors=self.factors)

    def equals(self, other: Self) -> bool:
        arrays = ((each.scale, each.dispersion, each.factors.loadings) for each in (self, other))
        return self.patterns == other.patterns and all(map(np.array_equal, *arrays))

    def sigma(self, record: Record, level: Floats) -> Floats:
        """What each reading's family takes as `sigma`, if the model's outputs are `level`."""
        readings = record.readings
        stated = readings.noise(level)
        if "lognormal" in record.kinds:
            # There a share of the value is already the deviation of the logarithm.
            shared = record.of_kind("lognormal") & (readings.relative > 0)
            stated = np.where(shared, stated / np.maximum(np.abs(level), 1e-300), stated)
        # A relative σ with no floor is 0 where the output is.
        stated = np.where(stated == 0, readings.sigma, stated)
        factor = np.nan_to_num(self.scale, nan=0.0)[readings.output]
        for group, pattern in enumerate(self.patterns):
            if pattern.growth.share:
                grows = (record.group == group) & record.of_kind("auto")
                factor = np.where(grows, factor * pattern.growth.size(level), factor)
        # A stated σ is the instrument's own noise, so the whole is never less.
        sigma = np.where(record.estimated, factor, stated * np.maximum(factor, 1))
        return np.where(record.counted, self.dispersion[readings.output], sigma)
