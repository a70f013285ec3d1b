"""The method's only normal equations.

Near the point `at`, the whitened residual is r − (z − at) · A, and the prior of z is N(0, I). So
the posterior is Gaussian with the precision H = A Aᵀ + I. With Q the least |residual|² + |z|², and
c the likelihood's constant, the evidence is

    log Z = log c − Q / 2 − log det H / 2.

On a model that is not linear, this is Laplace's approximation.

Tierney and Kadane (1986), Accurate approximations for posterior moments and marginal densities.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.inference.noise.likelihood import Likelihood
from smud_ray.inference.noise.regression import JITTER, Tangent


def gram_of(residual: Floats, design: Floats) -> Floats:
    """(..., 1 + d, 1 + d) the products among r (..., j) and the rows of A (..., d, j)."""
    rows = np.concatenate([residual[..., None, :], design], axis=-2)
    return np.asarray(rows @ rows.swapaxes(-1, -2))


@dataclass(frozen=True)
class LinearGaussian:
    """One problem, or a stack of them along the leading axes."""

    gram: Floats
    at: Floats

    @classmethod
    def of(cls, tangent: Tangent, likelihood: Likelihood) -> Self:
        """The likelihood is taken at the tangent's outputs."""
        gram = gram_of(likelihood.residual, likelihood.whiten(tangent.jacobian))
        return cls(gram, tangent.position)

    @cached_property
    def hessian(self) -> Floats:
        identity = np.eye(self.at.shape[-1])
        return np.asarray(self.gram[..., 1:, 1:] * (1 + JITTER * identity) + identity)

    @cached_property
    def descent(self) -> Floats:
        """Minus half the gradient."""
        return self.gram[..., 0, 1:] - self.at

    def solve(self, descent: Floats, damping: Floats | float = 0.0) -> Floats:
        """The step that answers this descent, held back by `damping` times its square."""
        damped = self.hessian + np.multiply.outer(damping, np.eye(self.at.shape[-1]))
        return np.asarray(np.linalg.solve(damped, descent[..., None])[..., 0])

    @cached_property
    def mean(self) -> Floats:
        return self.at + self.solve(self.descent)

    @cached_property
    def gain(self) -> Floats:
        """By how much the misfit falls from `at` to the mean."""
        return np.asarray(((self.mean - self.at) * self.descent).sum(axis=-1))

    @cached_property
    def misfit(self) -> Floats:
        """|residual|² at the mean."""
        prior = (self.at**2 - self.mean**2).sum(axis=-1)
        return np.asarray(np.maximum(self.gram[..., 0, 0] + prior - self.gain, 0))

    @cached_property
    def whitener(self) -> Floats:
        """(z − mean) · whitener is standard normal."""
        return np.linalg.cholesky(self.hessian)

    @cached_property
    def root(self) -> Floats:
        """mean + ξ · root is a draw, for standard normal ξ."""
        return np.linalg.inv(self.whitener)

    @cached_property
    def log_volume(self) -> Floats:
        return np.asarray(-np.linalg.slogdet(self.hessian)[1] / 2)

    def log_evidence(self, marginal: Callable[[Floats], Floats] = np.asarray) -> Floats:
        """Less log c. `marginal` integrates an unknown σ out of the misfit."""
        return np.asarray(self.log_volume - (marginal(self.misfit) + (self.mean**2).sum(-1)) / 2)

    def added(
        self,
        columns: Floats,
        rows: Floats,
        prior: tuple[Floats, Floats],
        marginal: Callable[[Floats], Floats] = np.asarray,
    ) -> "Added":
        """What each of h further unknowns would do on its own, for a single problem.

        Args:
            columns, rows: (h, j) their rows of A, and (1 + d, j) r and the present A.
            prior: Their means and variances, (h,).
        """
        (mean, variance), cross = prior, columns @ rows[1:].T
        refit = np.linalg.solve(self.hessian, cross.T).T
        information = np.maximum((columns**2).sum(axis=1) - (cross * refit).sum(axis=1), 0)
        pull = columns @ (rows[0] - (self.mean - self.at) @ rows[1:]) + mean / variance
        sizes, strengths = pull / (information + 1 / variance), information * variance
        means = self.mean - sizes[:, None] * refit
        priors = (means**2).sum(axis=1) + (sizes - mean) ** 2 / variance
        least = self.misfit + self.mean @ self.mean - sizes * pull + mean**2 / variance
        log_evidence = (
            self.log_volume - (np.log1p(strengths) + marginal(least - priors) + priors) / 2
        )
        return Added(log_evidence - self.log_evidence(marginal), strengths, sizes, means)


@dataclass(frozen=True)
class Added:
    """
    Attributes:
        log_factors: (h,) the evidence with each further unknown, over that with none.
        strengths: (h,) its prior variance, over the square of its standard error.
        sizes, means: (h,) its likeliest value, and (h, d) the other unknowns' beside it.
    """

    log_factors: Floats
    strengths: Floats
    sizes: Floats
    means: Floats
