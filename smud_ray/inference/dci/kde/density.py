"""The weighted Gaussian kernel density estimate, wKDE, as scipy's `gaussian_kde` defines it."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.errors import InputError
from smud_ray.inference.dci.kde.kernel_sums import log_sums

# A spread this far below the size of the values themselves is rounding error.
_ROUNDING = 1e-14
# A correlation matrix whose pivot is this small has lost nearly all its digits.
_DEPENDENT = 1e-7


class SingularError(InputError):
    """The weighted points do not spread in every direction, so they have no density."""


@dataclass(frozen=True)
class KernelDensity:
    """Kernels with the points' full weighted covariance, narrowed by Scott's rule.

    Attributes:
        points: (k, d).
        weights: (k,) that sum to 1.
        root: (d, d) the lower Cholesky factor of a kernel's covariance.

    >>> density = KernelDensity.fit(np.array([[-1.0], [1.0]]), np.array([0.5, 0.5]))
    >>> np.exp(density.log_density()).round(4)
    array([0.2053, 0.2053])
    """

    points: Floats
    weights: Floats
    root: Floats

    @classmethod
    def fit(cls, points: Floats, weights: Floats) -> Self:
        """Raises SingularError if the points with weight lie in a plane."""
        mean = weights @ points
        mean += weights @ (points - mean)
        centred = (points - mean) * np.sqrt(weights)[:, None]
        # Each column on its own scale, so that squares neither overflow nor vanish.
        scale = np.array([np.abs(column).max() for column in centred.T])
        squares = float(weights @ weights)
        if squares >= 1 - _ROUNDING:
            raise SingularError("one member holds all the weight")
        if (scale <= _ROUNDING * np.abs(mean) * np.sqrt(weights.max())).any():
            raise SingularError("a component is the same for all members with weight")
        centred /= scale
        covariance = centred.T @ centred / (1 - squares)
        try:
            root = np.linalg.cholesky(covariance)
        except np.linalg.LinAlgError:
            root = np.zeros_like(covariance)
        if (np.diag(root) <= _DEPENDENT * np.sqrt(np.diag(covariance))).any():
            raise SingularError("the components depend on one another over the members with weight")
        return cls(points, weights, scale[:, None] * root * squares ** (1 / (len(mean) + 4)))

    def log_density(self, at: Floats | None = None) -> Floats:
        """(m,) at the rows of `at`, or (k,) at the points themselves, which is faster."""
        sources = self._whiten(self.points)
        sums = log_sums(sources if at is None else self._whiten(at), sources, self.weights)
        volume = np.log(np.sqrt(2 * np.pi) * np.diag(self.root)).sum()
        return np.asarray(sums - volume)

    def _whiten(self, values: Floats) -> Floats:
        """Coordinates in which each kernel is N(0, I)."""
        scale = np.diag(self.root)
        centred = (values - self.weights @ self.points) / scale
        return np.asarray(centred @ np.linalg.inv(self.root / scale[:, None]).T)
