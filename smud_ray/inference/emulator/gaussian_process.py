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

from smud_ray.arrays import Floats, Ints
from smud_ray.inference.emulator.kernels import Kernel

# Added to the kernel's diagonal, as a share of it and outright: both a little above rounding.
_JITTER, _ROUNDING = 1e-10, 1e-14
# A run may be missed by this many times its slack, which is a deviation.
_LEEWAY = 3.0


@dataclass(frozen=True)
class GaussianProcess:
    """The part that depends on the inputs alone. It serves any outputs (m, n) of the m runs.

    Attributes:
        inverse_root: (m, m) L⁻¹.
        misses: (m, m) times the outputs, this gives curves whose outer products sum to Λ.
        loss: How badly it predicts runs that are left out: minus twice their log density.
    """

    kernel: Kernel
    inputs: Floats
    inverse_root: Floats
    misses: Floats
    loss: float

    @classmethod
    def fit(
        cls, kernel: Kernel, inputs: Floats, gram: Floats, slack: Floats | None = None
    ) -> Self | None:
        """None if the kernel's matrix is singular, or a run is missed by far more than its slack.

        Args:
            gram: (m, m) Y Yᵀ, with the outputs in the units in which their errors are to count.
            slack: (m,) the square of the length by which each run's outputs may be missed.
        """
        matrix = kernel(inputs, inputs)
        own = np.maximum(np.diagonal(matrix), _ROUNDING)
        nugget = _JITTER * own + _ROUNDING
        loose = np.zeros(len(own))
        if slack is not None:
            loose = slack / max(float(np.median(np.diagonal(gram) / own)), 1e-100)
        matrix[np.diag_indices_from(matrix)] += nugget + loose
        root, failed = lapack.dpotrf(matrix, lower=1, clean=1)
        if failed:
            return None
        inverse_root = lapack.dtrtri(root, lower=1)[0]
        inverse = inverse_root.T @ inverse_root
        precision = np.diagonal(inverse)
        scaled = inverse / np.sqrt(precision)[:, None]
        squares = np.maximum(((scaled @ gram) * scaled).sum(axis=1), 1e-300)
        missed = loose * np.sqrt(precision * squares)
        if slack is not None and (missed > _LEEWAY * np.sqrt(slack) + 1e-50).any():
            return None
        # A run that was allowed to be missed says little of the process's own size.
        shares = np.maximum(1 - loose * precision, 1e-6)
        shares /= shares.sum()
        loss = len(own) * np.log(squares.mean()) - np.log(precision).sum()
        return cls(kernel, inputs, inverse_root, np.sqrt(shares)[:, None] * scaled, float(loss))

    def features(self, points: Floats) -> tuple[Floats, Floats]:
        """φ (k, m), and the factor (k,) on Λ."""
        features = self.kernel(points, self.inputs) @ self.inverse_root.T
        explained = np.einsum("km,km->k", features, features)
        return features, np.maximum(self.kernel.diagonal(points) - explained, 0)

    def basis(self, outputs: Floats) -> Floats:
        return self.inverse_root @ outputs

    def errors(self, outputs: Floats) -> Floats:
        return self.misses @ outputs


def most_informative(
    kernel: Kernel, features: Floats, points: Floats, count: int, *, extreme: bool = False
) -> Ints:
    """Which of the points (k, d) to run: each in turn removes the most variance over them all.

    Cohn (1996), Neural network exploration using optimal experiment design, Neural Networks 9.

    Args:
        features: (k, m) φ at the points.
        extreme: Each in turn has the most variance itself.
    """
    cov, chosen = kernel(points, points) - features @ features.T, list[int]()
    least = max(_JITTER * float(np.diagonal(cov).max()), 1e-300)
    for _ in range(min(count, len(points))):
        variance = np.maximum(np.diagonal(cov), 0) + least
        gains = variance.copy() if extreme else np.einsum("ij,ij->i", cov, cov) / variance
        gains[chosen] = -1
        chosen.append(best := int(gains.argmax()))
        # Rounding may leave a covariance above the product of the deviations, and that would grow.
        most = np.sqrt(variance)
        root = np.clip(cov[best] / most[best], -most, most)
        cov = cov - np.outer(root, root)
    return np.array(chosen, dtype=np.intp)
