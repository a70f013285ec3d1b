"""What becomes of a check that has failed: the model itself is sampled, if that can be afforded."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.inference.contract import Sample, Verification
from smud_ray.inference.pooled.constants import SAMPLING, WAVES
from smud_ray.inference.pooled.context import MOST_OUTPUTS, Context
from smud_ray.inference.pooled.fit.mud_point import Height
from smud_ray.inference.pooled.fit.on_model import OnModel
from smud_ray.inference.pooled.fit.peaks import Peaks
from smud_ray.inference.pooled.fit.solution import solve
from smud_ray.inference.pooled.runs.budget import Unaffordable
from smud_ray.inference.pooled.state import PooledState
from smud_ray.inference.pooled.waves.failures import fails_nearby
from smud_ray.inference.pooled.waves.loop import WaveResult, mud_point
from smud_ray.inference.pooled.waves.sample import DRAWS, Posterior, draw, even, sample
from smud_ray.inference.sampling.mixture import Particles
from smud_ray.inference.summaries import effective_size

# Beyond so many unknowns, Metropolis moves mix too slowly to be worth their runs.
_MOST_UNKNOWNS = 20
# A search takes about so many Jacobians, each with six trial steps.
_ITERATIONS = 10
# A difference moves the outputs by this share of the noise. Longer ones bend a ridge's Gaussian.
_EFFECT = 0.003
# So many of the emulator's peaks are sought again on the model, in so many steps.
_KNOWN_PEAKS, _KNOWN_ITERATIONS = 8, 5
# No fresh draws are made while the last window's are worth this share of their number.
_ENOUGH = 0.2
# With fewer independent draws, a 5% point rests on less than two.
FEW_DRAWS = 40
# So many draws leave enough if a tenth of them fit.
_REWEIGHTED = 10 * FEW_DRAWS


def verified(
    outcome: WaveResult, before: PooledState | None, context: Context
) -> tuple[WaveResult, Floats]:
    """The final draws, and the MUD point."""
    last = before and before.fit.verification
    # Once the model has been sampled, the emulator must pass in full to take over again.
    failed = outcome.error > (1 if last and last.on_model else WAVES.tolerable)
    if failed or fails_nearby(outcome.solution.fit, context.wave(outcome.solution.fit)):
        with suppress(Unaffordable):
            if found := _on_model(outcome, before, context):
                return found, found.solution.fit.peak
    if outcome.rough:
        outcome = replace(
            outcome, posterior=sample(outcome.solution, context, rough=False), rough=False
        )
    if outcome.error > WAVES.tolerable:
        outcome = _reweighted(outcome, context) or outcome
    solution, posterior = outcome.solution, outcome.posterior
    last = solution.fit.verification
    run = bool(last and last.window == solution.fit.segment.window)
    return outcome, mud_point(solution, posterior, context, run=run)


def _reweighted(outcome: WaveResult, context: Context) -> WaveResult | None:
    """Many of the emulator's draws are run, and weighted by how far the emulator was off.

    None if that cannot be afforded, or leaves too few draws.
    """
    solution, target, fit = outcome.solution, outcome.solution.target, outcome.solution.fit
    count = min(context.room(fit, essential=False), _REWEIGHTED, MOST_OUTPUTS // len(fit.fitted))
    if count < 3 * FEW_DRAWS or not solution.explores or outcome.posterior.effective < FEW_DRAWS:
        return None
    context.announce("sampling on the model itself", fit, count)
    points, runs = even(outcome.posterior.draws, count, context.rng), fit.design[:0]
    emulated = target.log_likelihood(*solution.surface.misfit(points))
    # A small first round shows whether the rest is worth running.
    for end in (count // 6, count):
        runs += context.replay(fit, points[len(runs) : end])
        with np.errstate(over="ignore", invalid="ignore"):
            misfits = np.where(runs.ok, solution.likelihood.misfit(runs.outputs), np.inf)
        found = Particles.weighted(
            runs.points, runs.role, target.log_likelihood(misfits) - emulated[:end]
        )
        if found.effective * count < FEW_DRAWS * end:
            return None
    effective = min(found.effective, outcome.posterior.effective)
    context.did("sample_model")
    check = Verification(fit.segment.window, count, 0.0, on_model=True)
    solution = solve(replace(fit, design=fit.design + runs, verification=check), context)
    draws = Sample(runs.points[found.weights > 0], found.weights[found.weights > 0])
    return WaveResult(
        solution, replace(outcome.posterior, draws=draws, effective=effective), 0.0, rough=False
    )


def _on_model(
    outcome: WaveResult, before: PooledState | None, context: Context
) -> WaveResult | None:
    """None if that cannot be afforded, or finds nothing."""
    solution, rng, latent = outcome.solution, context.rng, outcome.solution.latent
    fit, hypotheses, known = solution.fit, solution.hypotheses, solution.peaks[:_KNOWN_PEAKS]
    size, hypotheses = len(latent), replace(hypotheses, free=hypotheses.free | latent.dating)
    starts = min(SAMPLING.model_starts, 4 * MOST_OUTPUTS // (size * len(fit.fitted)))
    cost = starts * (size + 6) * _ITERATIONS + DRAWS * (2 + 2 * SAMPLING.blocks)
    if (
        size > _MOST_UNKNOWNS
        or starts < SAMPLING.starts
        or context.room(fit, essential=False) < cost
    ):
        return None
    context.announce("sampling on the model itself", fit, cost)
    surface = OnModel(fit, solution.likelihood, context, _EFFECT, essential=True)
    slopes = latent.slopes(known.z, hypotheses.free[known.labels])
    surface.expect(slopes @ solution.surface.jacobian(known.points))
    target = replace(solution.target, surface=surface)
    peaks = Peaks.climbed(
        target, hypotheses, known.labels, known.z * ~latent.dating, iterations=_KNOWN_ITERATIONS
    )
    peaks = peaks.distinct(peaks.heights(hypotheses))
    posterior = _carried(outcome, before, surface)
    if posterior.effective < _ENOUGH * DRAWS:
        blocks = 1 if posterior.effective else SAMPLING.blocks
        posterior = _pooled(
            posterior, draw(target, hypotheses, peaks, [starts], DRAWS // 2, blocks, rng), rng
        )
    peaks += posterior.ends[posterior.ends.log_evidence.argmax(keepdims=True)]
    peaks = peaks[np.isfinite(peaks.log_evidence)]
    if not (posterior.effective and len(peaks)):
        return None
    peaks = replace(peaks, points=peaks.points * np.append(~latent.dating, True))
    height, draws = Height(target, peaks), even(posterior.draws, 100, rng)
    [point] = height.points(height.highest(latent.z(draws)))
    runs = context.replay(fit, point[None])
    context.did("sample_model")
    fit = replace(
        fit,
        terms=fit.terms.dated(float(point[-1])),
        design=fit.design + runs,
        peak=point,
        fitted=runs.outputs[-1] if runs.ok[-1] else fit.fitted,
        verification=Verification(fit.segment.window, surface.spent, 0.0, on_model=True),
    )
    return WaveResult(replace(solution, fit=fit), posterior, 0.0, rough=False)


def _carried(outcome: WaveResult, before: PooledState | None, surface: OnModel) -> Posterior:
    """The last window's draws, weighted by the new packet, if they are the model's own."""
    fit, last = outcome.solution.fit, before and before.fit.verification
    if not (before and last and last.on_model and len(before.point) == len(fit.peak)) or (
        before.fit.segment.first != fit.segment.first
        or before.fit.noise.patterns != fit.noise.patterns
    ):
        return replace(outcome.posterior, effective=0.0)
    points, squares = before.draws.values, surface.residuals(before.draws.values) ** 2
    whole, earlier = squares.sum(axis=1), squares[:, : fit.segment.edges[-2]].sum(axis=1)
    target = outcome.solution.target
    with np.errstate(invalid="ignore"):
        logs = np.nan_to_num(
            target.log_likelihood(whole) - target.log_likelihood(earlier), nan=-np.inf
        )
    found = Particles.weighted(
        points, np.zeros(len(points), np.intp), np.log(before.draws.weights) + logs
    )
    effective = before.effective * found.effective / effective_size(before.draws.weights)
    draws = Sample(points[found.weights > 0], found.weights[found.weights > 0])
    return replace(outcome.posterior, draws=draws, effective=effective)


def _pooled(first: Posterior, second: Posterior, rng: np.random.Generator) -> Posterior:
    """Two samples of one density, each by its worth."""
    effective = first.effective + second.effective
    if not first.effective:
        return second
    parts = [each.draws.weights * each.effective / effective for each in (first, second)]
    both = Sample(np.vstack([first.draws.values, second.draws.values]), np.concatenate(parts))
    return replace(
        second, draws=Sample(even(both, DRAWS, rng), np.full(DRAWS, 1 / DRAWS)), effective=effective
    )
