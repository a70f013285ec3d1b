"""The one density that every solver aims at:

    π_update(λ) ∝ π_init(λ) · L(λ) / π_pred(Q(λ))

L is the likelihood of the data. π_pred is the push-forward of the prior's Gaussian part through
the linearisation at the peak, over the components whose predicted variance exceeds the noise's.
Those are directions V in the parameters, and π_pred ∝ exp(−|Vᵀλ|² / 2) cancels the prior along
them. On a linear model this is `linear_mud`. With `update = "bayesian"` there is no π_pred.

The emulator's own error is part of L. In the eigenbasis of its Λ, with the variance factor v(λ),

    −2 log L = Σⱼ rⱼ² / (1 + v Λⱼ) + log(1 + v Λⱼ).

So too few runs give wider intervals, not wrong ones.

Butler, Jakeman and Wildey (2018), Combining push-forward measures and Bayes' rule to construct
consistent solutions to stochastic inverse problems, SIAM Journal on Scientific Computing 40.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from smud_ray.arrays import Bools, Floats, Ints
from smud_ray.inference.emulator.local import Emulator
from smud_ray.inference.noise.likelihood import Likelihood
from smud_ray.inference.pooled.unknowns import PathPrior

# −2 log L of points (k, d), given their dates and factors on the noise's variance, both (k,).
Misfit = Callable[[Floats, Floats, Floats], Floats]

# A direction of the outputs that varies by less than this, in deviations of the noise, is dropped.
_NEGLIGIBLE = 0.003
# Up to so many readings, a skewed or a heavy-tailed likelihood is evaluated exactly. With more, the
# posterior is narrow enough for its first-order form.
_MOST_EXACT, _MOST_EXACT_TAILS = 300, 60


@dataclass(frozen=True)
class Cases:
    """c settings of all that is discrete: which jumps there are, the date, and the noise.

    Attributes:
        free, dates: (c, d) and (c,).
        noise, variance: (c,) an index into the target's `misfits`, and a factor on that noise.
        informed: (c, q, d) V, in the coordinates y. Unused rows are 0.
    """

    free: Bools
    dates: Floats
    noise: Ints
    variance: Floats
    informed: Floats


@dataclass(frozen=True)
class Target:
    prior: PathPrior
    cases: Cases
    misfits: tuple[Misfit, ...]

    def __call__(self, points: Floats, case: Ints) -> Floats:
        """log π_update of points (k, d), each in its case, up to a constant for each case."""
        cases, y = self.cases, points @ self.prior.sums.T
        found = np.where(cases.free[case], self.prior.log_densities(y), 0.0).sum(axis=1)
        inside = np.isfinite(found)
        found[inside] += self.log_ratio(points[inside], case[inside])
        return np.asarray(found)

    def log_ratio(self, points: Floats, case: Ints) -> Floats:
        """log (L / π_pred), which is defined outside the prior's bounds too."""
        cases, misfit = self.cases, self.prior.summarised(points)
        for i, each in enumerate(self.misfits):
            if (own := cases.noise[case] == i).any():
                misfit[own] += each(points[own], cases.dates[case[own]], cases.variance[case[own]])
        misfit -= (
            by_case(points @ self.prior.sums.T, cases.informed.transpose(0, 2, 1), case) ** 2
        ).sum(axis=1)
        return np.where(np.isnan(misfit), -np.inf, -misfit / 2)


def by_case(rows: Floats, matrices: Floats, case: Ints) -> Floats:
    """Each row (k, a) times the matrix (c, a, b) of its case."""
    if len(matrices) > 1 and matrices[0].size <= 400:
        return np.asarray((rows[:, None] @ matrices[case])[:, 0])
    found = np.empty((len(rows), matrices.shape[2]))
    for each in np.unique(case):
        found[case == each] = rows[case == each] @ matrices[each]
    return found


def informed_directions(hessian: Floats, gaussian: Bools) -> Floats:
    """V (q, f), from the Hessian (f, f) of the misfit in the free y, prior included.

    The other parameters are integrated out first, so what they could explain as well informs
    nothing.
    """
    rest = ~gaussian
    own = hessian[np.ix_(gaussian, gaussian)] - np.eye(int(gaussian.sum()))
    cross = hessian[np.ix_(rest, gaussian)]
    variances, axes = np.linalg.eigh(
        own - cross.T @ np.linalg.solve(hessian[np.ix_(rest, rest)], cross)
    )
    informed = variances > max(1.0, 1e-12 * variances.max(initial=0.0))
    found = np.zeros((int(informed.sum()), len(gaussian)))
    found[:, gaussian] = axes[:, informed].T
    return found


@dataclass(frozen=True)
class EmulatedMisfit:
    """A `Misfit` whose cost does not grow with the readings, which are reduced to j directions.

    Attributes:
        effects: (features, j) of the emulator's features on the whitened outputs.
        residual, rest: (j,) where the features are 0, and its square in all other directions.
        axes, errors: (j, e) and (e,), the eigenvectors and eigenvalues of Λ.
        exact: The likelihood, where its first-order form is not enough.
    """

    emulator: Emulator
    effects: Floats
    residual: Floats
    rest: float
    axes: Floats
    errors: Floats
    exact: Likelihood | None

    @classmethod
    def of(cls, emulator: Emulator, likelihood: Likelihood, points: Floats, dates: Floats) -> Self:
        """`points` and `dates` show how far the features range."""
        linear = emulator.linear
        effects = likelihood.whiten(np.vstack([linear.basis, emulator.basis]))
        errors = likelihood.whiten(emulator.errors)
        residual = (
            likelihood.residual + likelihood.whiten((likelihood.level - linear.outputs)[None])[0]
        )
        features, variance = emulator.features(points, dates)
        ranges = np.abs(features).max(axis=0)[:, None] + np.abs(features).mean(axis=0)[:, None]
        varying = np.vstack([effects * ranges, errors * np.sqrt(variance.max())])
        basis, triangle = np.linalg.qr(varying[varying.any(axis=1)].T)
        turn, sizes, _ = np.linalg.svd(triangle, full_matrices=False)
        # Directions of a linear model are all kept, so that it is solved exactly.
        basis = (
            basis @ turn[:, (sizes > _NEGLIGIBLE) | (np.arange(len(sizes)) < len(linear.centre))]
        )
        _, sizes, axes = np.linalg.svd(errors @ basis, full_matrices=False)
        kept, inside = sizes**2 * variance.max() > _NEGLIGIBLE**2, residual @ basis
        rest = float(((residual - basis @ inside) ** 2).sum())
        most = _MOST_EXACT if likelihood.skewed else _MOST_EXACT_TAILS * bool(likelihood.tails)
        exact = likelihood if len(residual) <= most else None
        light = emulator if exact else emulator.over(np.zeros(0, np.intp))
        return cls(light, effects @ basis, inside, rest, axes[kept].T, sizes[kept] ** 2, exact)

    def __call__(self, points: Floats, dates: Floats, variance: Floats) -> Floats:
        features, doubt = self.emulator.features(points, dates)
        residuals = self.residual - features @ self.effects
        total = np.einsum("kj,kj->k", residuals, residuals) + self.rest
        errors = np.outer(doubt / variance, self.errors)
        if self.exact:
            # Where the emulator's error swamps the noise, the noise's own shape no longer matters.
            exact = self.exact.misfit(self.emulator.outputs(features))
            total += (exact - total) / (1 + errors.sum(axis=1))
        if not len(self.errors):
            return np.asarray(total / variance)
        excused = ((residuals @ self.axes) ** 2 * (errors / (1 + errors))).sum(axis=1)
        return np.asarray((total - excused) / variance + np.log1p(errors).sum(axis=1))

    def residuals(self, points: Floats, dates: Floats, variance: Floats) -> Floats:
        """(k, j + 1) whose squares sum to the first-order misfit, less `rest`."""
        features, doubt = self.emulator.features(points, dates)
        found, errors = (
            self.residual - features @ self.effects,
            np.outer(doubt / variance, self.errors),
        )
        found -= (found @ self.axes * (1 - 1 / np.sqrt(1 + errors))) @ self.axes.T
        return np.column_stack(
            [found / np.sqrt(variance)[:, None], np.sqrt(np.log1p(errors).sum(axis=1))]
        )
