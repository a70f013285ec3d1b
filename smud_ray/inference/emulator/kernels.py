"""Covariance functions. Inputs are (k, d), and each axis is divided by its `lengths` first."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from smud_ray.arrays import Floats

# Matérn ν = order + ½ is exp(−s) times a polynomial in the distance s. Highest power first.
_POLYNOMIALS = {0: (1,), 1: (1, 1), 2: (1 / 3, 1, 1), 3: (1 / 15, 2 / 5, 1, 1)}


class Kernel(Protocol):
    def __call__(self, a: Floats, b: Floats) -> Floats: ...

    def diagonal(self, a: Floats) -> Floats: ...


@dataclass(frozen=True)
class Matern:
    """A Matérn process about a plane, whose level and slopes have the same prior variance."""

    lengths: Floats
    order: int = 3

    def __call__(self, a: Floats, b: Floats) -> Floats:
        a, b = a / self.lengths, b / self.lengths
        products = a @ b.T
        return np.asarray(1 + products + _matern(_distances(a, b, products), self.order))

    def diagonal(self, a: Floats) -> Floats:
        return np.asarray(2 + ((a / self.lengths) ** 2).sum(axis=1))


@dataclass(frozen=True)
class Remainder:
    """What a linearisation at the origin leaves of a Matérn 7/2 process.

    Conditioning on the value and the gradient there gives, with g(s) = −k'(s) / s,

        k(|a − b|) − k(|a|) k(|b|) − g(|a|) g(|b|) a · b / g(0).

    For long lengths this tends to a quadratic form. A gradient from a forward difference with the
    step h errs by h / 2 times the second derivative, whose variance is k''''(0) = 1/5. That adds
    the linear term Σ aⱼ bⱼ hⱼ² / 20.
    """

    lengths: Floats
    steps: Floats

    def __call__(self, a: Floats, b: Floats) -> Floats:
        a, b = a / self.lengths, b / self.lengths
        (value_a, slope_a), (value_b, slope_b), products = _pinned(a), _pinned(b), a @ b.T
        found = _matern(_distances(a, b, products), 3)
        left = np.column_stack([value_a, slope_a[:, None] * a, -a * self._slack])
        found -= left @ np.column_stack([value_b, 5 * slope_b[:, None] * b, b]).T
        return found

    def diagonal(self, a: Floats) -> Floats:
        a = a / self.lengths
        value, slope = _pinned(a)
        return np.asarray(1 - value**2 - 5 * slope**2 * (a**2).sum(axis=1) + a**2 @ self._slack)

    @property
    def _slack(self) -> Floats:
        return (self.steps / self.lengths) ** 2 / 20


def _distances(a: Floats, b: Floats, products: Floats) -> Floats:
    squares = (a**2).sum(axis=1)[:, None] - 2 * products
    squares += (b**2).sum(axis=1)
    return np.sqrt(np.maximum(squares, 0, out=squares), out=squares)


def _matern(distances: Floats, order: int) -> Floats:
    first, *rest = _POLYNOMIALS[order]
    found = np.full_like(distances, first)
    for coefficient in rest:
        found *= distances
        found += coefficient
    found *= np.exp(-distances)
    return found


def _pinned(a: Floats) -> tuple[Floats, Floats]:
    """k and g at each input's distance from the origin."""
    s = np.sqrt((a**2).sum(axis=1))
    return _matern(s, 3), (3 + s * (3 + s)) * np.exp(-s) / 15
