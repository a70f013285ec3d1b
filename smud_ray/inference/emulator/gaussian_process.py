"""A Gaussian process with one kernel for all outputs.

With K = L Lᵀ the kernel among the runs, Y their outputs and φ(x) = L⁻¹ k(x), the outputs at x have

    the mean φ(x) · L⁻¹ Y    and the covariance (k(x, x) − |φ(x)|²) · Λ.

Λ is not assumed. It is the mean outer product of the errors with which each run is predicted from
the others, each over its predictive deviation. Those errors have a closed form, and also choose
the kernel.

Rasmussen and Williams (2006), Gaussian Processes for Machine Learning, section 5.4.2.
Conti and O'Hagan (2010), Bayesian emulation of complex multi-output and dynamic computer models.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import lapack

from smud_ray.arrays import Floats
from smud_ray.inference.emulator.kernels import Matern

# Added to the kernel's diagonal, as a share of it and outright: both a little above rounding.
_JITTER, _ROUNDING = 1e-10, 1e-14


@dataclass(frozen=True)
class GaussianProcess:
    """The part that depends on the inputs alone. It serves any outputs (m, n) of the m runs.

    Attributes:
        inverse_root: (m, m) L⁻¹.
        misses: (m, m) times the outputs, this gives curves whose outer products sum to Λ.
        loss: How badly it predicts runs that are left out: minus twice their log density.
    """

    kernel: Matern
    inputs: Floats
    inverse_root: Floats
    misses: Floats
    loss: float

    @classmethod
    def fit(cls, kernel: Matern, inputs: Floats, gram: Floats) -> Self | None:
        """None if the kernel's matrix is singular.

        Args:
            gram: (m, m) Y Yᵀ, with the outputs in the units in which their errors are to count.
        """
        matrix = kernel(inputs, inputs)
        matrix[np.diag_indices_from(matrix)] += _JITTER * np.diagonal(matrix) + _ROUNDING
        root, failed = lapack.dpotrf(matrix, lower=1, clean=1)
        if failed:
            return None
        inverse_root = lapack.dtrtri(root, lower=1)[0]
        inverse = inverse_root.T @ inverse_root
        precision = np.diagonal(inverse)
        scaled = inverse / np.sqrt(precision)[:, None]
        squares = np.maximum(((scaled @ gram) * scaled).sum(axis=1), 1e-300)
        loss = len(inputs) * np.log(squares.mean()) - np.log(precision).sum()
        return cls(kernel, inputs, inverse_root, scaled / np.sqrt(len(inputs)), float(loss))

    def features(self, points: Floats) -> tuple[Floats, Floats]:
        """φ (k, m), and the factor (k,) on Λ."""
        features = self.kernel(points, self.inputs) @ self.inverse_root.T
        explained = np.einsum("km,km->k", features, features)
        return features, np.maximum(self.kernel.diagonal(points) - explained, 0)

    def basis(self, outputs: Floats) -> Floats:
        return self.inverse_root @ outputs

    def errors(self, outputs: Floats) -> Floats:
        return self.misses @ outputs
