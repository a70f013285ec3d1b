"""Sums of Gaussian kernels, Σ_j w_j exp(-|x_i - y_j|² / 2), pair by pair and as logarithms."""

from collections.abc import Iterator

import numpy as np

from smud_ray.arrays import Floats, Ints

# Pairs at a time: they stay in the processor's cache.
_BLOCK = 49_152
# Beyond this |x|², expanding |x - y|² into products would lose more than 1e-12 to rounding.
_NEAR = 4_000.0
# exp is slow towards underflow. A term this small adds nothing to a sum above `_FAINTEST`.
_LOWEST, _FAINTEST = -500.0, 1e-190
# All terms that are left out, together, are e to this power times smaller than the sum.
_NEGLIGIBLE = 25.0
# Sorting into groups pays only with this many pairs, and this many points on each side.
_FEW_PAIRS, _FEW_POINTS = 2_000_000, 40
_SMALLEST_GROUP, _USUAL_GROUP, _MOST_GROUPS = 4, 100, 2_000


def all_pairs(targets: Floats, sources: Floats, log_weights: Floats) -> Floats:
    """(m,) the sums at (m, d) targets over (k, d) sources. Finite however far apart they are."""
    centre, largest = targets[len(targets) // 2], log_weights.max()
    left, right = _padded(targets - centre), _padded(sources - centre)
    right[-1] += log_weights - largest
    near = left[-1] > -_NEAR / 2
    left = np.ascontiguousarray(left[[*range(len(centre)), -1, -2]].T)
    sums = np.zeros(len(targets))
    rows = max(_BLOCK // len(sources), min(len(targets), 64))
    for first in range(0, len(sources), _BLOCK // rows):
        columns = right[:, first : first + _BLOCK // rows]
        ones = np.ones(columns.shape[1])
        for top in range(0, len(targets), rows):
            terms = left[top : top + rows] @ columns
            np.maximum(terms, _LOWEST, out=terms)
            sums[top : top + rows] += np.exp(terms, out=terms) @ ones
    sure = near & (sums > _FAINTEST)
    sums[sure] = largest + np.log(sums[sure])
    if not sure.all():
        sums[~sure] = plain_sums(targets[~sure], sources, log_weights)
    return sums


def plain_sums(targets: Floats, sources: Floats, log_weights: Floats) -> Floats:
    """The definition, which loses nothing to rounding or underflow."""
    sums, rows = np.empty(len(targets)), max(1, _BLOCK // len(sources))
    columns = np.ascontiguousarray(sources.T)
    for first in range(0, len(targets), rows):
        gaps = targets[first : first + rows, :, None] - columns
        exponents = log_weights - np.einsum("ijk,ijk->ik", gaps, gaps) / 2
        sums[first : first + rows] = _log_sum_exp(exponents)
    return sums


def _padded(points: Floats) -> Floats:
    """(d + 2, k) the coordinates, 1 and -|x|² / 2."""
    padded = np.ones((points.shape[1] + 2, len(points)))
    padded[:-2], padded[-1] = points.T, np.einsum("ij,ij->i", points, points) / -2
    return padded


def near_pairs(targets: Floats, sources: Floats, log_weights: Floats, known: Floats) -> Floats:
    """(m,) `known` plus the sums, all as logarithms, without the pairs too far apart to matter."""
    if len(targets) * len(sources) < _FEW_PAIRS or min(len(targets), len(sources)) < _FEW_POINTS:
        return np.logaddexp(known, all_pairs(targets, sources, log_weights))
    groups = list(_groups(sources, np.arange(len(sources)), _group_size(len(sources))))
    low = np.array([sources[group].min(axis=0) for group in groups])
    high = np.array([sources[group].max(axis=0) for group in groups])
    heaviest = np.array([log_weights[group].max() for group in groups])

    def add(own: Ints, chosen: Ints) -> None:
        if len(chosen):
            rows = np.concatenate([groups[i] for i in chosen])
            more = all_pairs(targets[own], sources[rows], log_weights[rows])
            sums[own] = np.logaddexp(sums[own], more)

    sums, margin = known.copy(), _NEGLIGIBLE + np.log(len(sources))
    for own in _groups(targets, np.arange(len(targets)), _group_size(len(targets))):
        gaps = np.maximum(low - targets[own].max(axis=0), targets[own].min(axis=0) - high)
        largest_term = heaviest - (np.maximum(gaps, 0) ** 2).sum(axis=1) / 2
        # The groups that may give the most come first. What they give rules out others.
        matter = largest_term > sums[own].min() - margin
        first = matter & (largest_term > largest_term.max() - 2)
        add(own, np.flatnonzero(first))
        add(own, np.flatnonzero(~first & (largest_term > sums[own].min() - margin)))
    return sums


def _group_size(count: int) -> int:
    """A few points are mostly outliers, far from one another, so their groups are small."""
    return max(_SMALLEST_GROUP, min(count // _USUAL_GROUP, _USUAL_GROUP), count // _MOST_GROUPS)


def _groups(points: Floats, rows: Ints, size: int) -> Iterator[Ints]:
    """The rows, halved along their widest side until at most `size` are together."""
    if len(rows) <= size:
        yield rows
        return
    widest = np.ptp(points[rows[:: len(rows) // 64 + 1]], axis=0).argmax()
    half = len(rows) // 2
    rows = rows[np.argpartition(points[rows, widest], half)]
    yield from _groups(points, rows[:half], size)
    yield from _groups(points, rows[half:], size)


def _log_sum_exp(exponents: Floats) -> Floats:
    """Of each row. It overwrites its argument."""
    largest = exponents.max(axis=1)
    exponents -= largest[:, None]
    np.maximum(exponents, _LOWEST, out=exponents)
    return np.asarray(largest + np.log(np.exp(exponents, out=exponents).sum(axis=1)))
