"""Residuals after a linear fit, from which the noise is learned.

Near the estimate the outputs are level + u · J, for unknowns u whose prior is N(−position, I).
Fitting u takes up part of the noise, so what is left must be judged with that in mind.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular

from smud_ray.arrays import Floats
from smud_ray.inference.noise.likelihood import Likelihood

# Added to the diagonal of normal equations, as a share of it: a few hundred roundings.
JITTER = 1e-13


@dataclass(frozen=True)
class Tangent:
    """`level` (n,), `jacobian` (d, n) and `position` (d,), as above."""

    level: Floats
    jacobian: Floats
    position: Floats

    def plus(self, curves: Floats | None) -> "Tangent":
        """With an unknown for each curve (j, n) of an error in the outputs."""
        if curves is None:
            return self
        position = np.pad(self.position, (0, len(curves)))
        return Tangent(self.level, np.vstack([self.jacobian, curves]), position)


@dataclass(frozen=True)
class Leftover:
    """
    Attributes:
        z, innovation: (n,) as in `Likelihood`, after the fit.
        leverage: (n,) the share of each innovation's variance that the fit has taken up.
    """

    z: Floats
    innovation: Floats
    leverage: Floats

    @property
    def studentised(self) -> Floats:
        return np.asarray(self.innovation / np.sqrt(np.maximum(1 - self.leverage, 1e-9)))


def leftover(likelihood: Likelihood, tangent: Tangent) -> Leftover:
    if not len(tangent.jacobian):
        return Leftover(likelihood.z, likelihood.innovation, np.zeros(len(likelihood.z)))
    standard = tangent.jacobian * likelihood.slope
    unweighted = likelihood.innovations(standard)
    design = unweighted * likelihood.weight
    normal = design @ design.T
    normal[np.diag_indices_from(normal)] += 1 + JITTER * np.diagonal(normal)
    factor = cho_factor(normal, lower=True, check_finite=False)
    step = cho_solve(factor, design @ likelihood.residual - tangent.position, check_finite=False)
    leverage = (solve_triangular(factor[0], design, lower=True, check_finite=False) ** 2).sum(0)
    return Leftover(
        likelihood.z - step @ standard, likelihood.innovation - step @ unweighted, leverage
    )
