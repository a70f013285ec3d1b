"""Correlations among the scores of some parameters: a Gaussian copula.

Each is kept as a root R, so that z · R has that correlation for standard normal z. A large field
has the sparse inverse root of Vecchia (1988), in which each point is conditioned on its nearest
neighbours among the points before it. Its time and memory are linear in the number of points.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from smud_ray.arrays import Floats, Ints

# Of the distance, in units of the length.
KERNELS: dict[str, Callable[[Floats], Floats]] = {
    "exponential": lambda r: np.exp(-r),
    "matern32": lambda r: (1 + np.sqrt(3) * r) * np.exp(-np.sqrt(3) * r),
    "gaussian": lambda r: np.exp(-(r**2) / 2),
}
# This share of each variance is independent, so that points may coincide and kernels be smooth.
NUGGET = 1e-6
# So many points are conditioned on all before them, and the others on so many neighbours.
_EXACT, _NEIGHBOURS = 1000, 30
# The conditional laws of so many points are solved at once, which takes about 20 MB.
_CHUNK = 500


@dataclass(frozen=True)
class DenseRoot:
    matrix: Floats

    @classmethod
    def of(cls, covariance: Floats) -> Self:
        """Raises `LinAlgError` unless it is positive semi-definite, to within the nugget."""
        steadied = covariance * (1 - NUGGET)
        np.fill_diagonal(steadied, covariance.diagonal())
        return cls(np.linalg.cholesky(steadied).T)

    def times(self, z: Floats) -> Floats:
        """z · R, for z (k, m)."""
        return z @ self.matrix

    def transposed_times(self, scores: Floats) -> Floats:
        return scores @ self.matrix.T


@dataclass(frozen=True)
class FieldRoot:
    """`points` (m, dimensions) are in units of the length. The root is worked out when needed."""

    points: Floats
    kernel: str

    def times(self, z: Floats) -> Floats:
        order, first, weights, deviations = self._factors
        own = np.hstack([first.times(z[:, :_EXACT]), z[:, _EXACT:] * deviations])
        return _solve(weights, own, lower=True)[:, np.argsort(order)]

    def transposed_times(self, scores: Floats) -> Floats:
        order, first, weights, deviations = self._factors
        own = _solve(weights.T, scores[:, order], lower=False)
        return np.hstack([first.transposed_times(own[:, :_EXACT]), own[:, _EXACT:] * deviations])

    def _among(self, points: Floats) -> Floats:
        """(..., j, j) the correlations of points (..., j, dimensions)."""
        squares = sum((x[..., None] - x[..., None, :]) ** 2 for x in np.moveaxis(points, -1, 0))
        return KERNELS[self.kernel](np.sqrt(squares))

    @cached_property
    def _factors(self) -> tuple[Ints, DenseRoot, Any, Floats]:
        """The order, the first points' root, I less the weights, and the deviations left."""
        from scipy.sparse import csr_array, identity

        order = _spread_out(self.points)
        points, size = self.points[order], len(order)
        neighbours = _earlier_neighbours(points)
        weights, deviations = np.empty(neighbours.shape), np.empty(len(neighbours))
        for start in range(0, len(neighbours), _CHUNK):
            rows = slice(start, start + _CHUNK)
            sets = np.concatenate([points[neighbours[rows]], points[_EXACT:][rows, None]], axis=1)
            among = self._among(sets) * (1 - NUGGET) + NUGGET * np.eye(_NEIGHBOURS + 1)
            weights[rows] = np.linalg.solve(among[:, :-1, :-1], among[:, :-1, -1:])[..., 0]
            deviations[rows] = np.sqrt(1 - (weights[rows] * among[:, -1, :-1]).sum(axis=1))
        places = np.arange(_EXACT, size).repeat(_NEIGHBOURS), neighbours.ravel()
        sparse = identity(size, format="csr") - csr_array((weights.ravel(), places), (size, size))
        return order, DenseRoot.of(self._among(points[:_EXACT])), sparse, deviations


def _solve(triangle: Any, rows: Floats, *, lower: bool) -> Floats:
    from scipy.sparse.linalg import spsolve_triangular

    return np.asarray(spsolve_triangular(triangle, rows.T, lower=lower, unit_diagonal=True).T)


def _spread_out(points: Floats) -> Ints:
    """An order in which each point is the farthest from those before it (Guinness, 2018)."""
    order, gaps = np.zeros(len(points), np.intp), np.full(len(points), np.inf)
    axes = points.T.copy()
    for i in range(1, len(points)):
        np.minimum(gaps, sum((x - x[order[i - 1]]) ** 2 for x in axes), out=gaps)
        gaps[order[i - 1]] = -1
        order[i] = gaps.argmax()
    return order


def _earlier_neighbours(points: Floats) -> Ints:
    """For each point beyond the exact ones, the nearest among the points before it."""
    from scipy.spatial import KDTree
    from scipy.spatial.distance import cdist

    found = [np.zeros((0, _NEIGHBOURS), np.intp)]
    for start in range(_EXACT, len(points), _CHUNK):
        chunk = points[start : start + _CHUNK]
        gaps, places = KDTree(points[:start]).query(chunk, _NEIGHBOURS)
        within = np.where(np.tri(len(chunk), k=-1), cdist(chunk, chunk), np.inf)
        places = np.hstack([places, start + np.indices(within.shape)[1]])
        nearest = np.argsort(np.hstack([gaps, within]), axis=1, kind="stable")[:, :_NEIGHBOURS]
        found.append(np.take_along_axis(places, nearest, axis=1))
    return np.vstack(found)


@dataclass(frozen=True)
class Correlated:
    """The scores of these `parameters`, by position, are `mean` + z · `root`.

    Attributes:
        name: What a change of them is called.
        learned: They come from earlier data, so π_pred does not cancel them.
    """

    name: str
    parameters: Ints
    root: DenseRoot | FieldRoot
    mean: Floats | float = 0.0
    learned: bool = False
