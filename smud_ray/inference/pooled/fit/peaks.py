"""Local peaks of the target, each with its Gaussian and its evidence."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from smud_ray.arrays import Bools, Floats, Ints
from smud_ray.inference.pooled.fit.hypotheses import Hypotheses
from smud_ray.inference.pooled.fit.levenberg_marquardt import LevenbergMarquardt
from smud_ray.inference.pooled.fit.linear_gaussian import LinearGaussian, gram_of
from smud_ray.inference.pooled.model.latent import Latent
from smud_ray.inference.pooled.model.target import Surface, Target

# A search ends once it is within about a fifth of a deviation of its peak, or after so many steps.
_TOLERANCE, _ITERATIONS = 0.05, 15
# A start is within this many deviations of its prior's middle.
REACH = 2.5
# The Gaussians of all starts together take at most about so many operations.
_MOST_WORK = 3e7


@dataclass(frozen=True)
class Searches:
    """Implements `Problem`, for k searches that each have a hypothesis of their own."""

    latent: Latent
    surface: Surface
    free: Bools
    dates: Floats

    def points(self, z: Floats, searches: Ints | slice = slice(None)) -> Floats:
        return self.latent.points(z, self.free[searches], self.dates[searches])

    def residuals(self, z: Floats, searches: Ints) -> Floats:
        return self.surface.residuals(self.points(z, searches))

    def design(self, z: Floats, searches: Ints, residuals: Floats) -> Floats:
        points = self.points(z, searches)
        return self.surface.design(self.latent, z, self.free[searches], points, residuals)


@dataclass(frozen=True)
class Peaks:
    """k of them.

    Attributes:
        labels: (k,) their hypotheses.
        z, points, gram: Where they are, and the `LinearGaussian` there.
        log_evidence: (k,) without the hypothesis' prior, and less the likelihood's constant.
    """

    labels: Ints
    z: Floats
    points: Floats
    gram: Floats
    log_evidence: Floats

    @classmethod
    def climbed(
        cls,
        target: Target,
        hypotheses: Hypotheses,
        labels: Ints,
        starts: Floats,
        rng: np.random.Generator | None = None,
        iterations: int = _ITERATIONS,
    ) -> Self:
        """From the starts (k, d), of which NaN stands for a draw of the prior.

        With `rng`, each search has a draw of the prior for its centre, and the data get a draw of
        the noise. On a linear model it then ends on a draw of the posterior, and on any other near
        one (Oliver, He and Reynolds, 1996). So the searches spread along a ridge.
        """
        surface, free = target.surface, hypotheses.free[labels]
        searches = Searches(target.latent, surface, free, hypotheses.dates[labels])
        centre = rng.standard_normal(starts.shape) if rng else np.zeros(starts.shape)
        solver = LevenbergMarquardt(searches, np.where(np.isnan(starts), centre, starts), centre)
        if rng:
            solver.shift = rng.standard_normal(solver.shift.shape)
        solver.run(iterations, _TOLERANCE)
        points, ended = searches.points(solver.z), np.isfinite(solver.gain)
        deviations = np.sqrt(surface.variances(points))
        residuals = np.where(ended[:, None], solver.residuals, 0) / deviations
        gram = gram_of(residuals, solver.design / deviations[:, None])
        gram[:, 0, 0] += surface.rest
        found = LinearGaussian(gram, solver.z).log_evidence(target.marginal)
        # A search that has not come to its end may promise more than the surface holds.
        found -= np.log(deviations).sum(axis=1) + solver.gain / 2
        return cls(labels, solver.z, points, gram, np.where(ended, found, -np.inf))

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, chosen: slice | Ints | Bools) -> Self:
        return type(self)(*(each[chosen] for each in self._parts))

    def __add__(self, other: Self) -> Self:
        return type(self)(
            *(np.append(a, b, 0) for a, b in zip(self._parts, other._parts, strict=True))
        )

    @cached_property
    def gaussians(self) -> LinearGaussian:
        return LinearGaussian(self.gram, self.z)

    def heights(self, hypotheses: Hypotheses) -> Floats:
        return np.asarray(self.log_evidence + hypotheses.log_priors[self.labels])

    def distinct(self, heights: Floats) -> Self:
        """The highest first. One that lies within the scatter of a higher one is left out."""
        order = np.argsort(-heights, kind="stable")
        offsets = self.z[None] - self.z[:, None]
        same = ((offsets @ self.gaussians.hessian) * offsets).sum(axis=2) < self.z.shape[1] + 2
        same &= self.labels[:, None] == self.labels
        kept = [int(order[0])]
        for i in order[np.isfinite(self.log_evidence[order])]:
            kept += [i] * (not same[kept, i].any())
        return self[np.array(kept)]

    @property
    def _parts(self) -> tuple[Any, ...]:
        return self.labels, self.z, self.points, self.gram, self.log_evidence


def affordable_starts(wanted: int, size: int) -> int:
    return min(wanted, int(_MOST_WORK / size**3))


def starts_of(hypotheses: Hypotheses, labels: Ints) -> Floats:
    """Their means, save that a jump's is kept from the flat tails of its prior."""
    means = hypotheses.means[labels]
    return means if len(hypotheses) == 1 else np.asarray(means.clip(-REACH, REACH))
