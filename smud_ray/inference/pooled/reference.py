"""Where the sampler starts: Laplace's Gaussians, made into a map from N(0, I).

A latent point has d coordinates for the unknowns, one that picks the case, and one that picks
between a narrow and a wide Gaussian. The sampler then sees only the ratio of the target to this
reference. For a linear model with normal priors that ratio is constant, and the draws are exact.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import chdtri, erfcx, ndtr

from smud_ray.arrays import Floats, Ints
from smud_ray.inference.noise.likelihood import Likelihood
from smud_ray.inference.pooled.laplace import Laplace, Mixture
from smud_ray.inference.pooled.target import Cases, Target, by_case, informed_directions
from smud_ray.inference.pooled.unknowns import PathPrior
from smud_ray.inference.summaries import resample

# Cases where the jumps or the date are uncertain, and where only the noise is. Each stands for an
# equal share of the reference, so a probability is resolved to that.
_CASES, _NOISE_CASES, _DRAWS_A_CASE = 64, 16, 10
# Cases are picked by this power of their weight, since the model's curvature will reweigh them.
_FLATTENING = 0.5
# Unless the target is Gaussian, this share of the reference is so many times as wide
# (Hesterberg, 1995).
_WIDE_SHARE, _WIDER = 0.3, 2.0
# A bound cuts much of a Gaussian off once it is less than half a deviation from the mean.
_CUT = -0.5
# Gauss-Newton on the emulator: its steps, the dampings that each tries (the last stays put), its
# differences in deviations, and how far beyond a bound, in prior deviations, costs a misfit of 1.
_STEPS, _DAMPINGS, _DIFFERENCE, _BEYOND = 3, np.array([0, 1, 15, np.inf]), 0.01, 0.03
_PROBES = 400

# The whitened residuals (k, j) of points (k, d), each in its case (k,).
Residuals = Callable[[Floats, Ints], Floats]


@dataclass(frozen=True)
class Reference:
    """In case c the unknowns are `mean[c] + ξ · root[c]`. A jump that is not free has a row of 0.

    Attributes:
        log_scale: (c,) turns the target into a density over ξ, with the case's probability.
        wide: The share of the wider Gaussian.
    """

    cases: Cases
    mean: Floats
    root: Floats
    log_scale: Floats
    wide: float = 0.0

    @classmethod
    def of(
        cls,
        mixture: Mixture,
        likelihoods: list[Likelihood],
        spare: float,
        rng: np.random.Generator,
        *,
        consistent: bool,
        draws: int,
    ) -> Self:
        """
        Args:
            likelihoods: Equally likely ones.
            spare: The degrees of freedom of σ, where it is unknown.
        """
        prior, linear = mixture.laplace.prior, mixture.laplace.linear
        unknown = likelihoods[0].unknown_scale
        count = _NOISE_CASES if unknown or len(likelihoods) > 1 else 1
        uncertain = mixture.weights.max() < 0.999
        count = min(_CASES, draws // _DRAWS_A_CASE) if uncertain else count
        picked = (
            resample(mixture.weights**_FLATTENING, count, rng)
            if uncertain
            else np.full(count, mixture.best)
        )
        log_mass = (1 - _FLATTENING) * np.log(mixture.weights[picked]) - mixture.log_feasible[
            picked
        ]
        noise = rng.permutation(count) % len(likelihoods)
        marks = (rng.permutation(count) + 0.5) / count
        variance = spare / chdtri(spare, marks) if unknown else np.ones(count)
        free, size = mixture.free[picked], len(linear.centre)
        mean, root = np.empty((count, size)), np.zeros((count, size, size))
        informed, rank = np.zeros((count, size * (consistent and prior.gaussian.any()), size)), 0
        for i, likelihood in enumerate(likelihoods):
            own = np.flatnonzero(noise == i)
            same = likelihood is mixture.laplace.likelihood
            laplace = mixture.laplace if same else Laplace(prior, linear, likelihood)
            found = laplace.solve(mixture.dates[picked[own]], free[own], variance[own])
            for c, centre, hessian, misfit in zip(
                own, found.mean, found.hessian, found.misfit, strict=True
            ):
                directions, y = prior.directions(free[c]), (prior.sums @ centre)[free[c]]
                hessian = directions @ hessian @ directions.T
                if informed.shape[1]:
                    axes = informed_directions(hessian, prior.gaussian[free[c]])
                    informed[c][: len(axes), free[c]], rank = axes, max(rank, len(axes))
                    hessian = hessian - axes.T @ axes
                    move = np.linalg.solve(hessian, pull := axes.T @ (axes @ y))
                    centre, misfit = centre + move @ directions, misfit - pull @ (y + move)
                mean[c] = centre
                root[c, free[c]] = np.linalg.inv(np.linalg.cholesky(hessian)) @ directions
                # The Gaussian's own peak: the stand-in's constant, and the least misfit.
                log_mass[c] -= prior.stand_in(np.zeros(size)) @ free[c] - misfit / 2
        cases = Cases(
            free, linear.dates[mixture.dates[picked]], noise, variance, informed[:, :rank]
        )
        return cls(cases, mean, root, log_mass, _WIDE_SHARE * likelihoods[0].skewed)

    def points(self, latent: Floats) -> tuple[Floats, Ints, Floats]:
        """The unknowns (k, d), their cases (k,), and the log of the reference's density there."""
        count = len(self.mean)
        case = np.minimum((ndtr(latent[:, -2]) * count).astype(np.intp), count - 1)
        offsets = latent[:, :-2] * np.where(ndtr(latent[:, -1:]) < self.wide, _WIDER, 1.0)
        free = self.cases.free[case]
        squares = (offsets**2 * free).sum(axis=1)
        density = -squares / 2
        if self.wide:
            wider = (
                np.log(self.wide) - squares / (2 * _WIDER**2) - free.sum(axis=1) * np.log(_WIDER)
            )
            density = np.logaddexp(np.log1p(-self.wide) + density, wider)
        return self.mean[case] + by_case(offsets, self.root, case), case, density

    def log_ratio(self, target: Target, latent: Floats) -> Floats:
        points, case, density = self.points(latent)
        return np.asarray(target(points, case) + self.log_scale[case] - density)

    def following(self, target: Target, residuals: Residuals) -> Self:
        """With each case's Gaussian taken at its own peak on the emulator.

        One linearisation serves the other jumps and dates poorly. So all cases take Gauss-Newton
        steps at once, in their own ξ, with the bounds as a penalty.
        """
        prior, (count, size) = target.prior, self.mean.shape
        precision, pull = prior.normal_equations(self.cases.free)
        informed, (low, high) = self.cases.informed @ prior.sums, prior.bounds
        precision = precision - informed.transpose(0, 2, 1) @ informed
        mean, root, log_scale = self.mean, self.root, self.log_scale
        idle = np.eye(size) * ~self.cases.free[:, None]

        def at(points: Floats) -> Floats:
            """(c, k, j) for points (c, k, d)."""
            found = residuals(points.reshape(-1, size), np.arange(count).repeat(points.shape[1]))
            y = points @ prior.sums.T
            beyond = (y - np.clip(y, low, high)) * self.cases.free[:, None] / _BEYOND
            return np.concatenate([found.reshape(*points.shape[:2], -1), beyond], axis=2)

        for step in range(_STEPS + 1):
            around = at(mean[:, None] + np.pad(_DIFFERENCE * root, ((0, 0), (1, 0), (0, 0))))
            design = (around[:, :1] - around[:, 1:]) / _DIFFERENCE
            data = design if step < _STEPS else design[:, :, :-size]
            hessian = data @ data.transpose(0, 2, 1) + root @ precision @ root.transpose(0, 2, 1)
            values, axes = np.linalg.eigh(hessian + idle)
            # A direction that looks flat from here is widened only so far.
            values = np.maximum(values, _DIFFERENCE)
            if step == _STEPS:
                root = (axes / np.sqrt(values)[:, None]) @ axes.transpose(0, 2, 1) @ root
                log_scale = log_scale - np.log(values).sum(axis=1) / 2
                break
            gradient = pull - np.einsum("cij,cj->ci", precision, mean)
            descent = np.einsum("cij,cj->ci", design, around[:, 0]) + np.einsum(
                "cij,cj->ci", root, gradient
            )
            moves = (
                (descent[:, None] @ axes)
                / (values[:, None] + _DAMPINGS[:, None])
                @ axes.transpose(0, 2, 1)
            )
            trials = mean[:, None] + moves @ root
            misfits = (at(trials) ** 2).sum(axis=2) + (
                (trials @ precision - 2 * pull) * trials
            ).sum(axis=2)
            mean = trials[np.arange(count), np.nan_to_num(misfits, nan=np.inf).argmin(axis=1)]
        return replace(
            self, mean=mean, root=root * self.cases.free[:, :, None], log_scale=log_scale
        )

    def bent(self, target: Target, residuals: Residuals, rng: np.random.Generator) -> Self:
        """Widened to hold a ridge that curves away from each case's linearisation.

        Where the residuals miss that by e, the ridge lies off by A e in ξ. Draws show how far.
        """
        (count, size), (low, high) = self.mean.shape, target.prior.bounds
        each = max(_PROBES // count, 2 * size)
        offsets = rng.standard_normal((count, each, size))
        small = np.broadcast_to(_DIFFERENCE * np.eye(1 + size, size, -1), (count, 1 + size, size))
        points = self.mean[:, None] + np.concatenate([small, offsets], axis=1) @ self.root
        found = residuals(points.reshape(-1, size), np.arange(count).repeat(points.shape[1]))
        found = found.reshape(count, 1 + size + each, -1)
        design = (found[:, :1] - found[:, 1 : 1 + size]) / _DIFFERENCE
        misses = found[:, 1 + size :] - found[:, :1] + offsets @ design
        y = points[:, 1 + size :] @ target.prior.sums.T
        inside = ((y >= low) & (y <= high)).all(axis=2, keepdims=True)
        pulls = np.where(inside, misses @ design.transpose(0, 2, 1), 0.0)
        second = pulls.transpose(0, 2, 1) @ pulls / np.maximum(inside.sum(axis=1, keepdims=True), 1)
        return self._stretched(np.eye(size) + second)

    def within(self, prior: PathPrior) -> Self:
        """Moved and narrowed where much of a Gaussian lies beyond a bound.

        One bound after another, it takes the mean of its part inside, and twice that variance.
        """
        mean, root, log_scale = self.mean.copy(), self.root.copy(), self.log_scale.copy()
        low, high = prior.bounds
        for i in np.tile(np.flatnonzero(np.isfinite(low) | np.isfinite(high)), 2):
            along = root @ prior.sums[i]
            centre, deviation = (
                mean @ prior.sums[i],
                np.maximum(np.linalg.norm(along, axis=1), 1e-300),
            )
            inwards = np.where(centre - low[i] < high[i] - centre, 1.0, -1.0)
            edge = np.maximum(low[i] - centre, centre - high[i]) / deviation
            cut = self.cases.free[:, i] & (edge > _CUT)
            if cut.any():
                edge, along = np.minimum(edge[cut], 1e6), along[cut] / deviation[cut, None]
                hazard = np.sqrt(2 / np.pi) / erfcx(edge / np.sqrt(2))
                variance = np.where(
                    edge > 30, 1 / np.maximum(edge, 30) ** 2, 1 - hazard * (hazard - edge)
                )
                shrink, move = (
                    np.sqrt(np.minimum(2 * variance, 1)),
                    np.einsum("ci,cij->cj", along, root[cut]),
                )
                # The other bound may be near too.
                reach = np.minimum(hazard, edge + (high[i] - low[i]) / 2 / deviation[cut])
                mean[cut] += (inwards[cut] * reach)[:, None] * move
                root[cut] -= (1 - shrink)[:, None, None] * along[:, :, None] * move[:, None]
                log_scale[cut] += np.log(shrink)
        # What is left of a Gaussian beyond a bound has the longer tail of an exponential.
        wide = _WIDE_SHARE if (log_scale != self.log_scale).any() else self.wide
        return replace(self, mean=mean, root=root, log_scale=log_scale, wide=wide)

    def over_prior(self, laplace: Laplace) -> Self:
        """With the prior's stand-in for every Gaussian."""
        prior, free = laplace.prior, self.cases.free
        precision, pull = prior.normal_equations(free)
        precision = (
            precision * free[:, None] * free[:, :, None] + np.eye(free.shape[1]) * ~free[:, None]
        )
        root = np.linalg.inv(np.linalg.cholesky(precision)) * free[:, :, None]
        padding = np.eye(free.shape[1]) * ~free[:, None]
        volume = np.linalg.slogdet(root + padding)[1] - np.linalg.slogdet(self.root + padding)[1]
        mean = np.linalg.solve(precision, (pull * free)[..., None])[..., 0]
        return replace(
            self, mean=mean, root=root, log_scale=self.log_scale + volume, wide=_WIDE_SHARE
        )

    def _stretched(self, cov: Floats) -> Self:
        """With this covariance (c, d, d) for ξ, but nowhere wider than the prior."""
        variances, axes = np.linalg.eigh(cov)
        lengths = np.linalg.norm(axes.transpose(0, 2, 1) @ self.root, axis=2)
        factors = np.sqrt(
            np.clip(variances, 1, np.maximum(1 / np.maximum(lengths, 1e-150), 1) ** 2)
        )
        root = (
            (axes * factors[:, None])
            @ axes.transpose(0, 2, 1)
            @ self.root
            * self.cases.free[:, :, None]
        )
        return replace(
            self,
            root=root,
            log_scale=self.log_scale + np.log(factors).sum(axis=1),
            wide=_WIDE_SHARE,
        )
