"""The distribution of one reading y, given the model's output f.

Each family has a link g, on whose scale the deviation is `spread`. Its methods take `sigma` for
each reading: the deviation of y, that of log y, or the negative binomial's dispersion.
"""

from typing import Protocol

import numpy as np
from scipy import special

from smud_ray.arrays import Floats, Ints

_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)
# An expected count below this is taken as this, so that a model's exact 0 has a likelihood.
_LEAST_COUNT = 1e-6
_TINY = 1e-300
# Quantiles of counts are found by bisection. This many halvings resolve any count below 10¹².
_HALVINGS = 40


def inverse_mills(edge: Floats) -> Floats:
    """φ / Φ: how far below 0 a standard normal is on average, given that it is below `edge`."""
    return np.asarray(np.sqrt(2 / np.pi) / special.erfcx(-edge / np.sqrt(2)))


class Family(Protocol):
    def link(self, f: Floats) -> Floats:
        """g(f)."""

    def inverse_link(self, linked: Floats) -> Floats: ...

    def spread(self, f: Floats, sigma: Floats) -> Floats:
        """The deviation of a reading, on the scale of the link."""

    def slope(self, f: Floats) -> Floats:
        """g'(f)."""

    def residual(self, y: Floats, f: Floats) -> Floats:
        """On the scale of the link, with mean 0."""

    def log_density(self, y: Floats, f: Floats, sigma: Floats) -> Floats: ...

    def log_beyond(self, limit: Floats, side: Ints, f: Floats, sigma: Floats) -> Floats:
        """log P(y < limit) where `side` is -1, and log P(y > limit) where it is +1."""


class Gaussian:
    """y ~ N(f, σ²)."""

    def link(self, f: Floats) -> Floats:
        return f

    def inverse_link(self, linked: Floats) -> Floats:
        return linked

    def spread(self, f: Floats, sigma: Floats) -> Floats:
        return sigma

    def slope(self, f: Floats) -> Floats:
        return np.ones_like(f)

    def residual(self, y: Floats, f: Floats) -> Floats:
        return self.link(y) - self.link(f)

    def log_density(self, y: Floats, f: Floats, sigma: Floats) -> Floats:
        z = self.residual(y, f) / sigma
        return np.asarray(np.log(self.slope(y) / sigma) - 0.5 * z**2 - _LOG_ROOT_TWO_PI)

    def log_beyond(self, limit: Floats, side: Ints, f: Floats, sigma: Floats) -> Floats:
        return np.asarray(special.log_ndtr(-side * self.residual(limit, f) / sigma))


class LogNormal(Gaussian):
    """log y ~ N(log f, σ²), so f is the median.

    An output of 0 or less has no logarithm, and is taken as `least`.
    """

    def __init__(self, least: float) -> None:
        self.least = least

    def link(self, f: Floats) -> Floats:
        return np.asarray(np.log(np.maximum(f, self.least)))

    def inverse_link(self, linked: Floats) -> Floats:
        return np.asarray(np.exp(np.minimum(linked, -np.log(_TINY))))

    def slope(self, f: Floats) -> Floats:
        return np.asarray(1 / np.maximum(f, self.least))


class Poisson(LogNormal):
    """P(y) = f^y exp(−f) / y!, with the variance f."""

    def __init__(self) -> None:
        super().__init__(_LEAST_COUNT)

    def spread(self, f: Floats, sigma: Floats) -> Floats:
        return np.asarray(np.sqrt(self.slope(f) + sigma))

    def residual(self, y: Floats, f: Floats) -> Floats:
        return y * self.slope(f) - 1

    def log_density(self, y: Floats, f: Floats, sigma: Floats) -> Floats:
        mean = np.maximum(f, self.least)
        return np.asarray(y * np.log(mean) - mean - special.gammaln(y + 1))

    def log_beyond(self, limit: Floats, side: Ints, f: Floats, sigma: Floats) -> Floats:
        count = np.where(side < 0, np.maximum(np.ceil(limit) - 1, 0), np.floor(limit))
        below, above = self._tails(count, np.maximum(f, self.least), sigma)
        return np.asarray(np.log(np.maximum(np.where(side < 0, below, above), _TINY)))

    def quantile(self, wanted: Floats, f: Floats, sigma: Floats) -> Floats:
        """The least count with a probability of `wanted` at or below it."""
        mean = np.maximum(f, self.least)
        # By Cantelli's inequality the quantile lies within this many deviations of the mean.
        reach = np.sqrt(np.maximum(wanted, 0.5) / (1 - wanted))
        high = np.ceil(mean * (1 + reach * self.spread(f, sigma)))
        low = np.full_like(high, -1.0)
        for _ in range(_HALVINGS):
            if (high - low <= 1).all():
                break
            middle = np.ceil((low + high) / 2)
            enough = self._tails(middle, mean, sigma)[0] >= wanted
            low, high = np.where(enough, low, middle), np.where(enough, middle, high)
        return np.asarray(high)

    def _tails(self, count: Floats, mean: Floats, sigma: Floats) -> tuple[Floats, Floats]:
        """P(y ≤ count) and P(y > count)."""
        return special.gammaincc(count + 1, mean), special.gammainc(count + 1, mean)


class NegativeBinomial(Poisson):
    """A Poisson count whose mean is gamma-distributed about f. Its variance is f + α f².

    `sigma` holds the dispersion α, which is above 0.
    """

    def log_density(self, y: Floats, f: Floats, sigma: Floats) -> Floats:
        odds, size = sigma * np.maximum(f, self.least), 1 / sigma
        ways = -special.betaln(y + 1, size) - np.log(y + size)
        return np.asarray(ways + y * np.log(odds) - (y + size) * np.log1p(odds))

    def _tails(self, count: Floats, mean: Floats, sigma: Floats) -> tuple[Floats, Floats]:
        odds = sigma * mean
        return (
            special.betainc(1 / sigma, count + 1, 1 / (1 + odds)),
            special.betainc(count + 1, 1 / sigma, odds / (1 + odds)),
        )
