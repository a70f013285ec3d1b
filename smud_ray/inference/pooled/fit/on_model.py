"""The model itself as a surface, with Jacobians by forward differences."""

from dataclasses import dataclass, field

import numpy as np

from smud_ray.arrays import Bools, Floats
from smud_ray.inference.noise.likelihood import Likelihood
from smud_ray.inference.pooled.context import MOST_OUTPUTS, Context
from smud_ray.inference.pooled.model.dates import STEP
from smud_ray.inference.pooled.model.latent import Latent
from smud_ray.inference.pooled.runs.budget import Unaffordable
from smud_ray.inference.pooled.runs.design import Design, Role
from smud_ray.inference.pooled.state import Fit

_SHORTEST_STEP = 1e-8
# A difference that fails is tried again at these multiples of its step.
_RETRIES = (-1.0, 0.7, -0.6)


@dataclass
class OnModel:
    """Implements `Surface`.

    Attributes:
        effect: A difference's step is to move the outputs by this share of the noise.
        essential: Which part of the budget pays.
        runs: If this is a list, it gathers each round's runs.
        spent: How many there were.
    """

    fit: Fit
    likelihood: Likelihood
    context: Context
    effect: float
    essential: bool
    runs: list[Design] | None = None
    rest: float = 0.0
    spent: int = 0
    _side: int = field(default=1, init=False)
    _steps: Floats = field(init=False)

    def __post_init__(self) -> None:
        self._steps = np.full(len(self.fit.peak) - 1, STEP)

    def expect(self, design: Floats) -> None:
        """Sets the steps to suit these designs (k, d, j) in z."""
        slopes = np.sqrt((design**2).sum(axis=2).max(axis=0) / self.likelihood.count)
        self._steps = np.clip(self.effect / np.maximum(slopes, 1e-300), _SHORTEST_STEP, STEP)

    def outputs(self, points: Floats, role: Role = Role.TRAINING) -> Floats:
        """(k, n), and NaN where a run fails."""
        if self.context.room(self.fit, essential=self.essential) < len(points):
            raise Unaffordable
        rounds = 1 + len(points) * len(self.fit.fitted) // MOST_OUTPUTS * (self.runs is None)
        found = [self.context.replay(self.fit, p, role) for p in np.array_split(points, rounds)]
        self.spent += len(points)
        if self.runs is not None:
            self.runs += found
        return np.vstack([np.where(each.ok[:, None], each.outputs, np.nan) for each in found])

    def residuals(self, points: Floats, role: Role = Role.TRAINING) -> Floats:
        outputs = self.outputs(points, role)
        failed = np.isnan(outputs[:, :1])
        with np.errstate(over="ignore", invalid="ignore"):
            found = self.likelihood.residuals(np.where(failed, self.likelihood.level, outputs))
        return np.where(failed, np.nan, found)

    def design(
        self, latent: Latent, z: Floats, free: Bools, points: Floats, residuals: Floats
    ) -> Floats:
        found, wanted = np.zeros((*z.shape, residuals.shape[1])), free & ~latent.dating
        for factor in (1.0, *_RETRIES):
            search, axis = np.nonzero(wanted)
            if not len(search):
                break
            steps = factor * self._steps[axis] * self._side
            near = z[search]
            near[np.arange(len(near)), axis] += steps
            there = latent.points(near, free[search], points[search, -1])
            slopes = (residuals[search] - self.residuals(there, Role.STENCIL)) / steps[:, None]
            wanted[search, axis] = failed = ~np.isfinite(slopes).all(axis=1)
            found[search, axis] = np.where(failed[:, None], 0.0, slopes)
        self.expect(found)
        # The next differences go the other way, so that two at one point make a central one.
        self._side *= -1
        return found

    def variances(self, points: Floats) -> Floats:
        return np.ones((len(points), 1))

    def misfit(self, points: Floats) -> tuple[Floats, Floats]:
        outputs = self.outputs(points)
        failed = np.isnan(outputs[:, 0])
        outputs[failed] = self.likelihood.level
        with np.errstate(over="ignore", invalid="ignore"):
            return np.where(failed, np.inf, self.likelihood.misfit(outputs)), np.zeros(len(points))
