"""The one density that every solver aims at:

    π_update(λ) ∝ π_init(λ) · L(λ) / π_pred(Q(λ))

L is the likelihood of the data. π_pred is the push-forward of the prior's Gaussian part through
the linearisation at the peak, over the components whose predicted variance exceeds the noise's.
Those are directions V in the values y, and π_pred ∝ exp(−|V y|² / 2) cancels the prior along them.
On a linear model this is `linear_mud`. With `update = "bayesian"` there is no π_pred.

Butler, Jakeman and Wildey (2018), Combining push-forward measures and Bayes' rule to construct
consistent solutions to stochastic inverse problems, SIAM Journal on Scientific Computing 40.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from smud_ray.arrays import Bools, Floats
from smud_ray.inference.noise.likelihood import Marginal
from smud_ray.inference.pooled.fit.linear_gaussian import gram_of
from smud_ray.inference.pooled.model.latent import Latent


class Surface(Protocol):
    """Gives the whitened residuals of points (k, d + 1): the emulator, or the model itself."""

    @property
    def rest(self) -> float:
        """The square of the residuals that no point changes."""

    def residuals(self, points: Floats) -> Floats:
        """(k, j), and NaN where the model fails."""

    def design(
        self, latent: Latent, z: Floats, free: Bools, points: Floats, residuals: Floats
    ) -> Floats:
        """(k, d, j) how fast they fall with each coordinate of z."""

    def variances(self, points: Floats) -> Floats:
        """(k, j) of the residuals: 1, plus that of their own error."""

    def misfit(self, points: Floats) -> tuple[Floats, Floats]:
        """Two parts (k,) of −2 log L: the weighted squares, and the sum of the log variances."""


@dataclass(frozen=True)
class Target:
    """
    Attributes:
        integrated: σ is unknown, and `marginal` integrates it out of the density.
        consistent: The density has π_pred.
    """

    latent: Latent
    surface: Surface
    marginal: Marginal
    integrated: bool
    consistent: bool

    def log_likelihood(self, squares: Floats, log_variances: Floats | float = 0.0) -> Floats:
        found = -((self.marginal(squares) if self.integrated else squares) + log_variances) / 2
        return np.where(np.isnan(found), -np.inf, found)

    @cached_property
    def cancelled(self) -> Bools:
        """(d,) true for the values whose prior π_pred may cancel."""
        found = self.latent.valued & self.consistent
        found[found] = self.latent.value_priors.gaussian[: found.sum()]
        found[: len(self.latent.prior)] &= self.latent.prior.cancellable
        return np.asarray(found)

    @cached_property
    def _cancelled_root(self) -> Floats:
        """That of the correlation which the study gives those values."""
        prior, root = self.latent.prior, np.eye(len(self.cancelled))
        root[: len(prior), : len(prior)] = prior.score_root
        return root[np.ix_(self.cancelled, self.cancelled)]

    def informed(self, hessian: Floats) -> Floats:
        """V (q, d), from the Hessian (d, d) in z.

        The other unknowns are integrated out first, so what they could explain informs nothing.
        """
        own, inverse = self.cancelled, self.latent.inverse_root
        if not own.any():
            return np.zeros((0, len(own)))
        hessian = inverse @ hessian @ inverse.T
        cross = hessian[np.ix_(~own, own)]
        explained = cross.T @ np.linalg.solve(hessian[np.ix_(~own, ~own)], cross)
        root, precision = self._cancelled_root, hessian[np.ix_(own, own)] - explained
        variances, axes = np.linalg.eigh(root @ precision @ root.T - np.eye(own.sum()))
        kept = variances > max(1.0, 1e-12 * variances.max())
        found = np.zeros((kept.sum(), len(own)))
        found[:, own] = np.linalg.solve(root, axes[:, kept]).T
        return found

    def log_predicted(self, z: Floats, informed: Floats) -> Floats:
        """log π_pred (k,), less its constant."""
        if not len(informed):
            return np.zeros(len(z))
        values = self.latent.shaped(self.latent.scores(z))
        return np.asarray(-((values @ informed.T) ** 2).sum(axis=1) / 2)

    def predicted_gram(self, z: Floats, informed: Floats) -> Floats | float:
        """What π_pred takes off a `LinearGaussian` at z (k, d), if no bound bends the scores."""
        priors = self.latent.value_priors
        bounded = np.isfinite(priors.to_standard(np.array([priors.low, priors.high]))).any(axis=0)
        if not len(informed) or informed[:, self.latent.valued][:, bounded].any():
            return 0.0
        design = np.broadcast_to(self.latent.root @ informed.T, (len(z), *informed.T.shape))
        return gram_of(-self.latent.scores(z) @ informed.T, design)
