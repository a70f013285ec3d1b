"""Runs about one point of an experiment, and the polynomial through their outputs."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.inference.engine import States

# Cross terms take a run for each pair of axes, so only the widest axes have them.
_CROSSED_AXES = 6


def offsets(size: int, *, quadratic: bool) -> Floats:
    """(k, size) where the runs are, in steps along the axes. The first is the centre."""
    steps = np.eye(size)
    if not quadratic:
        return np.vstack([np.zeros(size), steps])
    crossed = [(steps[i] + steps[j]) / 2 for i, j in _pairs(size)]
    return np.vstack([np.zeros(size), steps, -steps, *crossed])


def _pairs(size: int) -> list[tuple[int, int]]:
    return list(combinations(range(min(size, _CROSSED_AXES)), 2))


@dataclass(frozen=True)
class Polynomial:
    """level + w · slope + ½ w · curvature · w, for w in steps along the d axes.

    Attributes:
        level, slope, curvature: (n,), (d, n) and (d, d, n).
    """

    level: Floats
    slope: Floats
    curvature: Floats

    def bend(self, steps: Floats) -> Floats:
        """(k, n) the quadratic part at (k, d)."""
        products = (steps[:, :, None] * steps[:, None]).reshape(len(steps), -1)
        return np.asarray(products @ self.curvature.reshape(products.shape[1], -1) / 2)

    def __call__(self, steps: Floats) -> Floats:
        return np.asarray(self.level + steps @ self.slope + self.bend(steps))


@dataclass(frozen=True)
class Stencil:
    """
    Attributes:
        centre: (d,) the experiment's unknowns.
        axes: (d, d) a step in each row.
        outputs: (k, n) at the `offsets`, for all of the experiment's readings.
        states: After the last of those.
    """

    centre: Floats
    axes: Floats
    outputs: Floats
    states: States

    @property
    def quadratic(self) -> bool:
        return len(self.outputs) > len(self.centre) + 1

    @property
    def points(self) -> Floats:
        return self.centre + offsets(len(self.centre), quadratic=self.quadratic) @ self.axes

    @cached_property
    def inverse(self) -> Floats:
        """Turns a move of the unknowns into steps along the axes."""
        return np.linalg.inv(self.axes)

    def steps(self, points: Floats) -> Floats:
        return np.asarray((points - self.centre) @ self.inverse)

    def differences(self, values: Floats) -> Floats:
        """(d, n) the slope along each axis of values (k, n) of the runs."""
        size = len(self.centre)
        ahead, behind = values[1 : size + 1], values[size + 1 : 2 * size + 1]
        return np.asarray((ahead - behind) / 2 if self.quadratic else ahead - values[0])

    def polynomial(self, values: Floats) -> Polynomial:
        """Through values (k, n) of the runs, such as their outputs."""
        size, level, slope = len(self.centre), values[0], self.differences(values)
        curvature = np.zeros((size, *slope.shape))
        if self.quadratic:
            own = 2 * (values[1 : size + 1] - level - slope)
            curvature[np.arange(size), np.arange(size)] = own
            for (i, j), value in zip(_pairs(size), values[2 * size + 1 :], strict=True):
                uncrossed = level + (slope[i] + slope[j]) / 2 + (own[i] + own[j]) / 8
                curvature[i, j] = curvature[j, i] = 4 * (value - uncrossed)
        return Polynomial(level, slope, curvature)
