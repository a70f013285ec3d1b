"""Covariance functions. Inputs are (k, d), and each axis is divided by its `lengths` first."""

from dataclasses import dataclass

import numpy as np

from smud_ray.arrays import Floats

# Matérn ν = order + ½ is exp(−s) times a polynomial in the distance s. Highest power first.
_POLYNOMIALS = {0: (1,), 1: (1, 1), 2: (1 / 3, 1, 1), 3: (1 / 15, 2 / 5, 1, 1)}
# So is its slope over −s, save for a further 1 / s at the order 0.
_DECLINES = {0: (1,), 1: (1,), 3: (1 / 15, 1 / 5, 1 / 5)}


@dataclass(frozen=True)
class Matern:
    """A Matérn process about a plane, whose level and slopes have the same prior variance."""

    lengths: Floats
    order: int = 3

    def __call__(self, a: Floats, b: Floats) -> Floats:
        a, b = a / self.lengths, b / self.lengths
        return np.asarray(1 + a @ b.T + matern(np.sqrt(squared_distances(a, b)), self.order))

    def diagonal(self, a: Floats) -> Floats:
        return np.asarray(2 + ((a / self.lengths) ** 2).sum(axis=1))


def squared_distances(a: Floats, b: Floats) -> Floats:
    squares = (-2 * a) @ b.T
    squares += np.einsum("kr,kr->k", a, a)[:, None]
    squares += np.einsum("mr,mr->m", b, b)
    return np.asarray(np.maximum(squares, 0, out=squares))


def matern(distances: Floats, order: int) -> Floats:
    return _decaying(distances, _POLYNOMIALS[order])


def matern_decline(distances: Floats, order: int) -> Floats:
    """−k'(s) / s."""
    found = _decaying(distances, _DECLINES[order])
    # The roughest kernel has a cusp at 0, where its slope is taken as 0.
    return found if order else found / np.where(distances > 1e-6, distances, np.inf)


def _decaying(distances: Floats, polynomial: tuple[float, ...]) -> Floats:
    found = np.full_like(distances, polynomial[0])
    for coefficient in polynomial[1:]:
        found *= distances
        found += coefficient
    # Beyond this distance the kernel is far below rounding, and smaller numbers are slow.
    found *= np.exp(-np.minimum(distances, 200.0))
    return found
