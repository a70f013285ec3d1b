"""Universal kriging: a plane, plus a Matérn process that all outputs share.

It depends on the runs' inputs alone, and is linear in their outputs. A linear model is met exactly.
The errors with which each run is predicted from the others have a closed form.

Rasmussen and Williams (2006), Gaussian Processes for Machine Learning, sections 2.7 and 5.4.2.
Dubrule (1983), Cross validation of kriging in a unique neighborhood, Mathematical Geology 15.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import lapack

from smud_ray.arrays import Floats
from smud_ray.inference.emulator.kernels import matern, matern_decline, squared_distances

# The nugget is at least this times the number of runs: about ten roundings of each.
_ROUNDING = 2e-15
# One over the prior deviation of the plane's slopes, which is all but flat.
_FLAT = 1e-7


@dataclass(frozen=True)
class Kriging:
    """For m runs. A point has d coordinates along which the plane rises, and then a date.

    Attributes:
        metric: (d + 1, r) turns a point's offset from `centre` into the kernel's inputs.
        order: The Matérn's ν, less a half.
        roughness: The nugget of every run, as a share of the process's variance.
        weights: (m + 1 + d, m) times the runs' outputs, these are the coefficients of `features`.
        precision: (m,) one over the variance with which each run is predicted from the others.
        explaining, unexplained: The features' products with these give the variance.
    """

    centre: Floats
    metric: Floats
    order: int
    roughness: float
    inputs: Floats
    weights: Floats
    precision: Floats
    explaining: Floats
    unexplained: Floats

    @classmethod
    def fit(
        cls,
        points: Floats,
        centre: Floats,
        metric: Floats,
        order: int,
        roughness: float,
        loose: Floats,
    ) -> Self | None:
        """None if the kernel's matrix is singular. `loose` (m,) is each run's further nugget."""
        inputs, count = (points - centre) @ metric, len(points)
        matrix = matern(np.sqrt(squared_distances(inputs, inputs)), order)
        matrix[np.diag_indices(count)] = 1 + _ROUNDING * count + roughness + loose
        root, failed = lapack.dpotrf(matrix, lower=1, clean=1)
        if failed:
            return None
        whitener = lapack.dtrtri(root, lower=1)[0]
        plane = whitener @ _plane(points, centre)
        axes, triangle = np.linalg.qr(np.vstack([plane, _FLAT * np.eye(plane.shape[1])]))
        inverse, along = lapack.dtrtri(triangle)[0], axes[:count].T @ whitener
        across = whitener - axes[:count] @ along
        weights = np.vstack([across.T @ across, inverse @ along])
        precision = np.maximum(np.diagonal(weights), 1e-300)
        unexplained = np.vstack([-along.T, inverse])
        return cls(
            centre, metric, order, roughness, inputs, weights, precision, whitener.T, unexplained
        )

    def misses(self, outputs: Floats) -> Floats:
        """(m, j) by which each run's outputs (m, j) are predicted from the others."""
        return np.asarray(self.weights[: len(outputs)] @ outputs / self.precision[:, None])

    def distances(self, points: Floats) -> Floats:
        """(k, m) squared, from the runs."""
        return squared_distances((points - self.centre) @ self.metric, self.inputs)

    def features(self, points: Floats, distances: Floats | None = None) -> Floats:
        """(k, m + 1 + d)."""
        distances = self.distances(points) if distances is None else distances
        return np.hstack([matern(np.sqrt(distances), self.order), _plane(points, self.centre)])

    def variance(self, features: Floats) -> Floats:
        """(k,) as a share of the process's."""
        known = features[:, : len(self.inputs)] @ self.explaining
        plane = features @ self.unexplained
        left = 1 - np.einsum("km,km->k", known, known) + np.einsum("kq,kq->k", plane, plane)
        return np.asarray(np.maximum(left, _ROUNDING * len(self.inputs)))

    def jacobian(self, points: Floats, coefficients: Floats) -> Floats:
        """(k, d, j) of the prediction that has these coefficients (m + 1 + d, j)."""
        count, inputs = len(self.inputs), (points - self.centre) @ self.metric
        decline = matern_decline(np.sqrt(self.distances(points)), self.order)
        pulls = (self.inputs.T - inputs[:, :, None]) * decline[:, None]
        curved = pulls.reshape(-1, count) @ coefficients[:count]
        curved = self.metric[:-1] @ curved.reshape(*inputs.shape, coefficients.shape[1])
        return np.asarray(curved + coefficients[count + 1 :])


def _plane(points: Floats, centre: Floats) -> Floats:
    return np.column_stack([np.ones(len(points)), (points - centre)[:, :-1]])
