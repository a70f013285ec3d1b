"""Weighted members, summed up as means and intervals."""

import numpy as np
from scipy.special import ndtri

from smud_ray.arrays import Floats, Ints
from smud_ray.inference.contract import INTERVAL, Band
from smud_ray.study.priors import Prior

# Below this effective size, the members' own spread says little.
FEW_MEMBERS = 5
# More draws than this move a 90% interval by less than 2% of its width.
_FORECAST_DRAWS = 2_000
# Draws at a time: they stay in the processor's cache.
_CHUNK = 64_000


def effective_size(weights: Floats) -> float:
    """Kish's effective sample size.

    >>> effective_size(np.array([0.5, 0.5, 0.0]))
    2.0
    """
    return float(weights.sum() ** 2 / (weights**2).sum())


def log_sum(logs: Floats) -> float:
    """log Σ exp, many times quicker than SciPy's on small arrays."""
    return float(np.logaddexp.reduce(logs, axis=None))


def resample(weights: Floats, count: int, rng: np.random.Generator) -> Ints:
    """Indices of `count` members, increasing, by systematic resampling."""
    cumulative = np.cumsum(weights)
    marks = (rng.random() + np.arange(count)) / count * cumulative[-1]
    return np.asarray(np.searchsorted(cumulative[: np.argmax(cumulative)], marks, side="right"))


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


def latin_shares(count: int, size: int, rng: np.random.Generator) -> Floats:
    """Uniform draws (count, size). Each column has one in each of `count` equal parts of (0, 1)."""
    parts = rng.permuted(np.broadcast_to(np.arange(count)[:, None], (count, size)), axis=0)
    return np.asarray((parts + rng.uniform(1e-9, 1 - 1e-9, (count, size))) / count)


def winsorised_mean(draws: Floats) -> Floats:
    """Of each column of (k, n), once the outermost 1% on each side are moved in to the others.

    An output that grows exponentially in an uncertain parameter may have no mean, and then the
    largest draw alone would set it.
    """
    ordered, outer = np.sort(draws.T, axis=1), len(draws) // 100
    return np.asarray(ordered.clip(ordered[:, [outer]], ordered[:, [-1 - outer]]).mean(axis=1))


def band(values: Floats, weights: Floats) -> Band:
    """The mean and the central 90% of each column of (k, p), under weights that sum to 1."""
    held = weights > 0
    low, high = np.quantile(
        values[held], INTERVAL, axis=0, weights=weights[held], method="inverted_cdf"
    )
    return Band(weights[held] @ values[held], low, high)


def resolved_band(values: Floats, weights: Floats, prior: Prior) -> Band:
    """`band`, but no narrower than the members can resolve.

    A member stands for all values up to halfway to its neighbours. That matters where the weight
    is on a few members, or on one line of a grid.
    """
    plain, heaviest = band(values, weights), values[np.argmax(weights)]
    offsets = values - heaviest
    above = np.where(offsets > 0, offsets, np.inf).min(axis=0)
    below = np.where(offsets < 0, -offsets, np.inf).min(axis=0)
    gaps = np.nan_to_num([below, above], posinf=0.0)
    if effective_size(weights) < FEW_MEMBERS:
        scores = prior.to_scores(values)
        scores = (scores - scores[np.argmax(weights)]) / np.maximum(scores.std(axis=0), 1e-300)
        nearest = offsets[np.argsort(np.linalg.norm(scores, axis=1))[: 2 * len(prior) + 1]]
        gaps = np.maximum(gaps, np.abs(nearest).max(axis=0))
    low, high = plain.mean - gaps[0] / 2, plain.mean + gaps[1] / 2
    low, high = np.maximum(low, prior.low), np.minimum(high, prior.high)
    return Band(plain.mean, np.minimum(plain.low, low), np.maximum(plain.high, high))


def predictive_band(
    outputs: Floats, weights: Floats, floor: Floats, relative: Floats, rng: np.random.Generator
) -> Band:
    """What readings would show: outputs (k, n) plus noise, σ = max(floor, relative · |output|)."""
    members = resample(weights, _FORECAST_DRAWS, rng)
    errors = _even_normal(rng)
    edges = np.empty((2, outputs.shape[1]))
    low, high = (round(share * _FORECAST_DRAWS) for share in INTERVAL)
    drawn, copies = np.unique(members, return_inverse=True)
    width = _CHUNK // _FORECAST_DRAWS
    for first in range(0, outputs.shape[1], width):
        part = slice(first, first + width)
        exact = np.ascontiguousarray(outputs[drawn, part].T)
        sigma = floor[part, None]
        if relative[part].any():
            sigma = np.maximum(sigma, relative[part, None] * np.abs(exact)).take(copies, axis=1)
        draws = exact.take(copies, axis=1)
        draws += errors * sigma
        edges[1, part] = _split(draws, high)
        edges[0, part] = _split(draws[:, :high], low)
    return Band(weights @ outputs, edges[0], edges[1])


def _split(rows: Floats, count: int) -> Floats:
    """Move each row's `count` least values to its front. Returns the points between the parts."""
    rows.partition(count, axis=1)
    return np.asarray((rows[:, :count].max(axis=1) + rows[:, count]) / 2)


def _even_normal(rng: np.random.Generator) -> Floats:
    """Evenly spaced quantiles of N(0, 1) in random order, so that noise adds no sampling error."""
    return rng.permutation(ndtri((np.arange(_FORECAST_DRAWS) + 0.5) / _FORECAST_DRAWS))
