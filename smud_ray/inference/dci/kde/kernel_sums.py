"""Sums of Gaussian kernels, Σ_j w_j exp(-|x_i - y_j|² / 2), by the quickest way that is exact."""

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.inference.dci.kde.kernel_pairs import all_pairs, near_pairs
from smud_ray.inference.dci.kde.kernel_tiles import MOST_DIMENSIONS, Box

# Bounds on the relative error of every sum. With very many points, redoing the faintest sums pair
# by pair would take longer than all the rest, so the bound is looser there.
_TOLERANCE, _TOLERANCE_OF_MANY = 9e-10, 1e-5
_MANY = 50_000
# With fewer points, loading the compiled loop takes longer than it saves in a whole study.
_WORTH_LOADING = 3_000
# In three dimensions, tiles overtake that loop here. In one and two they always do.
_TILES_OVERTAKE = 25_000


def log_sums(targets: Floats, sources: Floats, weights: Floats) -> Floats:
    """(m,) the logarithms of the sums at (m, d) targets, over (k, d) sources.

    The (k,) weights are at most 1. A fast way gives the sums that it can vouch for, and those that
    are too faint for it are done pair by pair.

    >>> np.exp(log_sums(np.array([[0.0], [1.0]]), np.zeros((1, 1)), np.ones(1))).round(4)
    array([1.    , 0.6065])
    """
    count, dimensions = sources.shape
    held = weights > 0
    if (
        targets is sources
        and held.sum() >= _WORTH_LOADING
        and dimensions >= MOST_DIMENSIONS + (count > _TILES_OVERTAKE)
    ):
        sums = _compiled(sources, weights)
    else:
        sums = _tiled(targets, sources if held.all() else sources[held], weights[held])
    if (left := np.isneginf(sums)).any():
        given = targets[left], sources[held], np.log(weights[held])
        # In many dimensions, few pairs are far enough apart to skip.
        crowded = dimensions > MOST_DIMENSIONS
        sums[left] = all_pairs(*given) if crowded else near_pairs(*given, sums[left])
    return sums


def _compiled(points: Floats, weights: Floats) -> Floats:
    """Logarithms of the sums at the sources themselves; -inf where they are too faint."""
    from smud_ray.inference.dci.kde.kernel_compiled import FAINTEST, own_sums

    found = own_sums(points, weights)
    return np.log(found, out=np.full(len(found), -np.inf), where=found > FAINTEST)


def _tiled(targets: Floats, sources: Floats, weights: Floats) -> Floats:
    """Logarithms of the sums in the crowded region; -inf outside it, and where too faint."""
    sums = np.full(len(targets), -np.inf)
    box = Box.cheapest(sources, len(targets) * len(sources))
    if box is None:
        return sums
    boxed, rows = box.contains(sources), np.flatnonzero(box.contains(targets))
    inner = sources[boxed]
    given = (inner if targets is sources else targets[rows], inner, weights[boxed])
    found = box.sums(*given)
    tolerance = _TOLERANCE if len(targets) <= _MANY else _TOLERANCE_OF_MANY
    sure = box.errors(*given) < tolerance * found
    rows = rows[sure]
    sums[rows] = np.log(found[sure])
    if len(rows) and not boxed.all():
        sums[rows] = near_pairs(targets[rows], sources[~boxed], np.log(weights[~boxed]), sums[rows])
    return sums
