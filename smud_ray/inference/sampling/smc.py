"""Tempered sequential Monte Carlo, from N(0, I) to N(0, I) · exp(h).

The exponent β of exp(β · h) rises from 0 to 1. Each rise is the largest that keeps half the
effective sample size. The particles are then resampled, and moved. If N(0, I) stands for a good
approximation of the target, one rise is enough, and this is importance sampling.

Del Moral, Doucet and Jasra (2006), Sequential Monte Carlo samplers, JRSS B 68.
Chopin and Papaspiliopoulos (2020), An Introduction to Sequential Monte Carlo, chapter 17.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from smud_ray.arrays import Floats, Ints
from smud_ray.inference.sampling.moves import LogDensity, Particles
from smud_ray.inference.summaries import effective_size, resample

Move = Callable[[Particles, LogDensity, float, np.random.Generator], Particles]
Resampler = Callable[[Floats, int, np.random.Generator], Ints]

_KEPT_SHARE = 0.5


@dataclass(frozen=True)
class Tempered:
    """Points (k, d) with weights (k,) that sum to 1. `exponent` is below 1 if it stopped short."""

    points: Floats
    weights: Floats
    exponent: float

    @property
    def distinct(self) -> float:
        """The effective sample size, counting copies of a point as one."""
        copies = np.unique(self.points[:, 0], return_inverse=True)[1]
        return effective_size(np.bincount(copies, self.weights))


def temper(
    log_ratio: LogDensity,
    points: Floats,
    move: Move,
    rng: np.random.Generator,
    stages: int = 40,
    resampler: Resampler = resample,
) -> Tempered | None:
    """None if the target is 0 at every point.

    Args:
        log_ratio: h, for points (k, d). It may be -inf.
        points: (k, d) draws of N(0, I).
    """
    particles, exponent, count = Particles(points, log_ratio(points)), 0.0, len(points)
    if not np.isfinite(particles.log_ratios).any():
        return None
    for _ in range(stages):
        ratios = particles.log_ratios - particles.log_ratios.max()
        rise = _next_rise(ratios, 1 - exponent)
        exponent = 1.0 if rise == 1 - exponent else exponent + rise
        weights = np.exp(rise * ratios)
        if exponent == 1 and effective_size(weights) >= _KEPT_SHARE * count:
            return Tempered(particles.points, weights / weights.sum(), 1.0)
        chosen = resampler(weights, count, rng)
        survivors = Particles(particles.points[chosen], particles.log_ratios[chosen])
        particles = move(survivors, log_ratio, exponent, rng)
        if exponent == 1:
            break
    return Tempered(particles.points, np.full(count, 1 / count), exponent)


def even_normal(count: int, size: int, rng: np.random.Generator) -> Floats:
    """Draws (count, size) of N(0, I) in mirrored pairs, with exactly its mean and covariance.

    >>> draws = even_normal(10, 2, np.random.default_rng(0))
    >>> np.allclose(draws.T @ draws / 10, np.eye(2))
    True
    """
    half = rng.standard_normal((count // 2, size))
    if len(half) > size:
        half = np.linalg.solve(np.linalg.cholesky(half.T @ half / len(half)), half.T).T
    return np.vstack([half, -half])


def _next_rise(ratios: Floats, most: float) -> float:
    """By bisection of its logarithm, since it may be tiny."""
    ratios = ratios[np.isfinite(ratios)]
    wanted = _KEPT_SHARE * len(ratios)
    if effective_size(np.exp(most * ratios)) >= wanted:
        return most
    low, high = min(most, 0.1 / -ratios.min()), most
    while high > 1.05 * low:
        middle = float(np.sqrt(low * high))
        enough = effective_size(np.exp(middle * ratios)) >= wanted
        low, high = (middle, high) if enough else (low, middle)
    return low
