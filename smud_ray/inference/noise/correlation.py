"""Correlation in time: white noise plus a Matérn process, at any spacing, in linear time.

Residuals Δ apart have the correlation share · k(Δ / timescale), with k(x) = exp(−x) for the
Ornstein-Uhlenbeck process, and k(x) = (1 + x) exp(−x) for the smooth one (Matérn 3/2).

Both are Markov. Subtracting a₁ and a₂ times the two residuals before cancels all that the
process remembers, and leaves differences u = A z whose covariance is banded. With its Cholesky
factor L, the innovations are L⁻¹ A z. They are those of the Kalman filter, and LAPACK finds them.

Ansley (1979), An algorithm for the exact likelihood of a mixed autoregressive-moving average
process, Biometrika 66.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
from scipy.linalg import lapack

from smud_ray.arrays import Floats

# Timescales run from this share of the spacing, where the lag-1 correlation is 0.24, to half the
# record, beyond which a process cannot be told from a constant. Neighbours differ by this factor.
_SHORTEST, _RATIO, _MOST_TIMESCALES = 0.7, 2.5, 9
# About evenly spaced in the log odds of process to white noise. A smooth process differs from a
# rough one only where it stands well above the white noise.
_SHARES = {False: (0.1, 0.25, 0.5, 0.8, 0.95, 0.999), True: (0.5, 0.9, 0.99, 0.999, 0.9999)}
# exp(−x) is 0 beyond this, and the first reading of a series has nothing nearer before it.
_FAR = 700.0
# A smooth process is extrapolated from the two readings before, and rounding grows as the square of
# a gap over the one before it. So a gap is at least this share of the timescale or the longest gap.
_LEAST_GAP = 1e-5


@dataclass(frozen=True)
class Correlation:
    """`share` of the variance belongs to the process. With none, the noise is white."""

    share: float = 0.0
    timescale: float = 1.0
    smooth: bool = False

    def at(self, lag: float) -> float:
        x = lag / self.timescale
        return float(self.share * (1 + self.smooth * x) * np.exp(-x))

    @classmethod
    def candidates(cls, spacing: float, span: float) -> list[Self]:
        """White noise, then a grid of processes for readings so far apart over so long a time."""
        shortest, longest = _SHORTEST * spacing, max(span / 2, spacing)
        count = min(_MOST_TIMESCALES, 1 + round(np.log(longest / shortest) / np.log(_RATIO)))
        return [cls()] + [
            cls(share, timescale, smooth)
            for smooth, shares in _SHARES.items()
            for timescale in np.geomspace(shortest, longest, count).tolist()
            for share in shares
        ]


class Filter:
    """Whitens n residuals under each of g correlations at once.

    Args:
        gaps: (n,) the time since the reading before, above 0. Infinite where a series begins.

    Attributes:
        deviation: (g, n) of each residual, given those before it.
    """

    def __init__(self, correlations: Sequence[Correlation], gaps: Floats) -> None:
        share, timescale, smooth = (
            np.array([[getattr(each, name)] for each in correlations], dtype=float)
            for name in ("share", "timescale", "smooth")
        )
        longest = gaps[np.isfinite(gaps)].max(initial=0.0)
        gaps = np.maximum(gaps, smooth * _LEAST_GAP * np.minimum(timescale, longest))
        before = np.roll(gaps, 1, axis=1)
        before[:, :1] = np.inf
        ratio = smooth * np.where(np.isfinite(gaps), gaps, 0.0) / before
        x1 = np.minimum(gaps / timescale, _FAR)
        e1 = np.exp(-x1) * (x1 < _FAR)
        x2, e2 = np.roll(x1, 1, axis=1), np.roll(e1, 1, axis=1) * np.isfinite(before)
        k1, k2 = (1 + smooth * x1) * e1, (1 + smooth * x2) * e2
        k12 = (1 + smooth * (x1 + x2)) * e1 * e2
        a1, a2 = (1 + ratio) * e1, -ratio * e1 * e2
        # The covariance of u with itself, and with the one and two before it.
        own = 1 + a1**2 + a2**2 - 2 * share * (a1 * k1 + a2 * k12 - a1 * a2 * k2)
        one = share * (k1 - a1 - a2 * k2) + (1 - share) * (a2 * np.roll(a1, 1, axis=1) - a1)
        two = -(1 - share) * a2
        self._differences = _band(np.ones_like(a1), -a1, -a2)
        self._factor = lapack.dpbtrf(_band(own, one, two), lower=1, overwrite_ab=1)[0]
        self.deviation: Floats = self._factor[0].reshape(a1.shape)

    def whiten(self, residuals: Floats) -> Floats:
        """Innovations (k, g, n) of residuals (k, n)."""
        repeated = np.tile(residuals, len(self.deviation))
        innovations = _solve(self._factor, _multiply(self._differences, repeated))
        return innovations.reshape(len(residuals), *self.deviation.shape)

    def colour(self, innovations: Floats) -> Floats:
        """The residuals (k, n) that have these innovations, for a filter of one correlation."""
        return _solve(self._differences, _multiply(self._factor, innovations))

    def loadings(self, weights: Floats) -> Floats:
        """Weighted sums (k, n) of the residuals, as sums of their innovations."""
        solved = _solve(self._differences, weights.copy(), "T")
        found = solved * self._factor[0]
        found[:, :-1] += solved[:, 1:] * self._factor[1, :-1]
        found[:, :-2] += solved[:, 2:] * self._factor[2, :-2]
        return np.asarray(found)


def _band(own: Floats, one: Floats, two: Floats) -> Floats:
    """LAPACK's storage of the lower triangle whose rows hold `two`, `one` and `own`."""
    band = np.zeros((3, own.size), order="F")
    band[0], band[1, :-1], band[2, :-2] = own.ravel(), one.ravel()[1:], two.ravel()[2:]
    return band


def _multiply(band: Floats, rows: Floats) -> Floats:
    product = rows * band[0]
    product[:, 1:] += rows[:, :-1] * band[1, :-1]
    product[:, 2:] += rows[:, :-2] * band[2, :-2]
    return np.asarray(product)


def _solve(band: Floats, rows: Floats, transposed: Literal["N", "T"] = "N") -> Floats:
    if not len(rows):
        return rows
    return np.asarray(lapack.dtbtrs(band, rows.T, uplo="L", trans=transposed, overwrite_b=1)[0].T)
