"""The emulator, its peaks and the noise about the highest. Each depends on the others, so they are
found in turn until none moves. It takes no runs.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.errors import RunError
from smud_ray.inference.noise.learning import Learned, plain_noise
from smud_ray.inference.noise.likelihood import Likelihood
from smud_ray.inference.noise.regression import Tangent
from smud_ray.inference.pooled.constants import SAMPLING
from smud_ray.inference.pooled.context import Context
from smud_ray.inference.pooled.fit.hypotheses import Hypotheses
from smud_ray.inference.pooled.fit.linear_gaussian import LinearGaussian
from smud_ray.inference.pooled.fit.noise import learn_noise
from smud_ray.inference.pooled.fit.peaks import Peaks, affordable_starts, starts_of
from smud_ray.inference.pooled.fit.search import allowed_error
from smud_ray.inference.pooled.model.latent import Latent
from smud_ray.inference.pooled.model.target import Target
from smud_ray.inference.pooled.runs.design import Role
from smud_ray.inference.pooled.state import Fit
from smud_ray.inference.pooled.waves.emulator import Emulated, Emulator

# The peak and the noise are found in turn at most so often. They usually settle in one pass.
_PASSES = 3
# A tangent is at its peak once a step promises less than this: a twentieth of a deviation.
_CENTRED = 0.0025
# The noise is learned beside so many directions of the emulator's error.
_MOST_CURVES = 8


class NoRuns(RunError):
    def __init__(self) -> None:
        super().__init__(
            "The model fails at and around the best parameters so far, so no estimate can be "
            "made. Mend the model, or narrow the priors to values at which it runs."
        )


@dataclass(frozen=True)
class Solution:
    """`likelihood` is the one that the estimate follows. The first of the `peaks` is the fit's."""

    fit: Fit
    emulator: Emulator
    likelihood: Likelihood
    surface: Emulated
    target: Target
    hypotheses: Hypotheses
    peaks: Peaks
    learned: Learned
    explores: bool

    @property
    def latent(self) -> Latent:
        return self.target.latent

    @cached_property
    def allowed(self) -> float:
        misfit = float(self.likelihood.residual @ self.likelihood.residual)
        return allowed_error(int(self.latent.free(self.fit.peak).sum()), misfit, self.likelihood)

    @property
    def unsure(self) -> bool:
        """Whether the emulator's highest peak is in doubt, or a step from it promises more."""
        best = self.peaks[self.peaks.heights(self.hypotheses).argmax(keepdims=True)]
        return bool(
            self.error(best.points)[0] > 1 or self.peaks[:1].gaussians.gain[0] > 4 * self.allowed
        )

    def error(self, points: Floats) -> Floats:
        """(k,) that which the emulator expects of itself, as a multiple of the allowed one."""
        if len(self.surface.voters) < 2:
            return np.full(len(points), np.inf)
        return self.surface.predict(points)[1] / self.allowed


def tangent_at(point: Floats, emulator: Emulator, latent: Latent) -> Tangent:
    """The emulator's linearisation in z."""
    free = latent.free(point[None])
    z = latent.z(point[None]) * free
    jacobian = latent.slopes(z, free)[0] @ emulator.jacobian(point)
    return Tangent(emulator.outputs(point[None])[0], jacobian, z[0])


def target_of(
    latent: Latent, surface: Emulated, likelihood: Likelihood, context: Context
) -> Target:
    # The sandwich covariance rests on all the residuals, however few readings count in effect.
    integrated = likelihood.unknown_scale and likelihood.tempering == 1
    consistent = context.settings.update == "data_consistent"
    return Target(latent, surface, likelihood.marginal, integrated, consistent)


def solve(fit: Fit, context: Context) -> Solution:
    if not fit.design.ok.any():
        raise NoRuns
    fit = replace(fit, noise=plain_noise(fit.segment.record, fit.fitted, fit.noise))
    fit = replace(fit, fitted=context.likelihood(fit).nearer_level())
    likelihood, latent = context.objective(fit), context.latent(fit)
    explores = context.explores(fit)
    emulator = Emulator.train(fit, likelihood, context)
    starts = np.vstack([fit.peak, _best_runs(emulator, latent, likelihood)])
    far, learned, settled = SAMPLING.starts * (explores and not latent.jumps), None, False
    for number in range(_PASSES + 1):
        surface = emulator.under(likelihood)
        target = target_of(latent, surface, likelihood, context)
        hypotheses, peaks = _located(fit, target, surface, starts, far * (not number), context)
        starts, peak = peaks.points, peaks.points[0]
        fit = replace(fit, terms=fit.terms.dated(float(peak[-1])), peak=peak)
        if settled or number == _PASSES:
            break
        tangent = _recentred(tangent_at(peak, emulator, latent), likelihood)
        before = replace(fit, fitted=tangent.level)
        fit, learned = learn_noise(before, tangent, _error_curves(peak, emulator, surface), context)
        latent = context.latent(fit)
        tangent = tangent_at(peak, emulator, latent)
        likelihood = context.objective(fit)
        moved = LinearGaussian.of(tangent, likelihood.at(tangent.level)).gain
        settled = (
            bool(moved <= max(len(latent) / 10, 1.0))
            and fit.noise.discrepant == before.noise.discrepant
        )
    assert learned
    spread = _spread(fit, latent, hypotheses, peaks)
    fit = replace(fit, fitted=emulator.outputs(peak[None])[0], spread=spread)
    return Solution(
        fit, emulator, likelihood, surface, target, hypotheses, peaks, learned, explores
    )


def _recentred(tangent: Tangent, likelihood: Likelihood) -> Tangent:
    """At its own peak under the likelihood itself, whose first-order form may overshoot."""
    for _ in range(2 * _PASSES):
        likelihood = likelihood.at(tangent.level)
        if (linear := LinearGaussian.of(tangent, likelihood)).gain < _CENTRED:
            break
        steps = np.outer(0.5 ** np.arange(6), linear.mean - tangent.position)
        levels, positions = tangent.level + steps @ tangent.jacobian, tangent.position + steps
        with np.errstate(over="ignore", invalid="ignore"):
            misfits = likelihood.misfit(levels) + (positions**2).sum(axis=1)
        best = np.nan_to_num(misfits, nan=np.inf).argmin()
        tangent = Tangent(levels[best], tangent.jacobian, positions[best])
    return tangent


def _error_curves(point: Floats, emulator: Emulator, surface: Emulated) -> Floats:
    """(j, n) the main directions of the emulator's error there, as far as they matter."""
    error = surface.predict(point[None])[1][0]
    count = min(int((error * surface.shares > 0.1).sum()), _MOST_CURVES)
    return np.asarray(np.sqrt(error) * surface.mix[:count] @ emulator.remainder)


def _spread(fit: Fit, latent: Latent, hypotheses: Hypotheses, peaks: Peaks) -> Floats:
    """(d + 1,) by Laplace's approximation. A date that seems sure still has a scale."""
    slopes = latent.slopes(peaks.z[:1], np.ones((1, len(latent)), dtype=bool))[0]
    deviations = np.linalg.norm(peaks[:1].gaussians.root[0] @ slopes, axis=0)
    dates = np.sqrt(hypotheses.weights @ (hypotheses.dates - fit.peak[-1]) ** 2)
    spacing = np.median(np.diff(fit.segment.times)) if latent.jumps else 1.0
    return np.append(deviations.clip(1e-12, 1), max(dates, spacing))


def _best_runs(emulator: Emulator, latent: Latent, likelihood: Likelihood) -> Floats:
    runs = emulator.runs.of(Role.STENCIL)[:1] + emulator.runs.of(Role.TRAINING)
    with np.errstate(over="ignore", invalid="ignore"):
        misfits = likelihood.misfit(runs.outputs) - 2 * latent.log_probability(
            latent.free(runs.points)
        )
    order = np.argsort(misfits, kind="stable")[
        : affordable_starts(SAMPLING.best_runs, len(latent)) + 1
    ]
    return np.asarray(runs.points[order[np.isfinite(misfits[order])]])


def _located(
    fit: Fit, target: Target, surface: Emulated, starts: Floats, far: int, context: Context
) -> tuple[Hypotheses, Peaks]:
    """From the points `starts`, from the best hypotheses, and from `far` draws of the prior."""
    latent, free = target.latent, target.latent.free(starts)
    hypotheses = Hypotheses.about(
        fit.peak, free, latent, surface, target.marginal, fit.segment.times
    )
    count = affordable_starts(SAMPLING.best_runs, len(latent)) + 1 if latent.jumps else 0
    best = np.argsort(-hypotheses.log_weights, kind="stable")[:count]
    labels = np.concatenate([hypotheses.index(free, starts[:, -1]), best, np.zeros(far, np.intp)])
    drawn = context.rng.standard_normal((far, len(latent)))
    z = np.vstack([latent.z(starts) * free, starts_of(hypotheses, best), drawn])
    peaks = Peaks.climbed(target, hypotheses, labels, z)
    # Where the emulator is unsure, it may show a peak that the model lacks. So each is ranked with
    # its expected error added to its misfit, and the starts, which were run, take part as they are.
    if (surface.predict(peaks.points)[1] > 1).any():
        peaks += Peaks.climbed(
            target, hypotheses, labels[: len(starts)], z[: len(starts)], iterations=0
        )
    errors = surface.predict(peaks.points)[1]
    return hypotheses, peaks.distinct(
        peaks.heights(hypotheses) - np.maximum(errors - len(latent), 0) / 2
    )
