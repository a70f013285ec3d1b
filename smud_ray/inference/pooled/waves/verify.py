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
from smud_ray.inference.pooled.fit.solution import Solution, solve, target_of
from smud_ray.inference.pooled.runs.advance import advance
from smud_ray.inference.pooled.runs.budget import Unaffordable
from smud_ray.inference.pooled.runs.design import Design
from smud_ray.inference.pooled.state import PooledState
from smud_ray.inference.pooled.waves.failures import fails_nearby
from smud_ray.inference.pooled.waves.loop import WaveResult, mud_point
from smud_ray.inference.pooled.waves.sample import DRAWS, Posterior, draw, even, sample
from smud_ray.inference.sampling.mixture import Particles
from smud_ray.inference.summaries import effective_size
from smud_ray.study.packets import Packet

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
    last, fit = before and before.fit.verification, outcome.solution.fit
    # Once the model has been sampled, the emulator must pass in full to take over again.
    failed = outcome.error > (1 if last and last.on_model else WAVES.tolerable)
    if not outcome.runs and (failed or fails_nearby(fit, context.wave(fit))):
        with suppress(Unaffordable):
            if found := _on_model(outcome, context):
                return found, found.solution.fit.peak
    if outcome.rough:
        outcome = replace(
            outcome, posterior=sample(outcome.solution, context, rough=False), rough=False
        )
    if outcome.error > WAVES.tolerable:
        outcome = _reweighted(outcome, context) or outcome
    solution, last = outcome.solution, outcome.solution.fit.verification
    runs = solution.emulator.runs[: None if last and last.window == fit.segment.window else 0]
    return outcome, mud_point(
        solution, outcome.posterior, runs + (outcome.runs or runs[:0]), context
    )


def advanced_sample(state: PooledState, packet: Packet, context: Context) -> Design | None:
    """The runs at the last window's draws, over the packet too, if those were the model's own."""
    runs, cost = state.sampled, 1 if context.traits.restart else packet.index
    if not runs or context.budget.room(cost, essential=False) < 2 * len(runs):
        return None
    found = advance(replace(state.fit, design=runs), packet, context)
    return found.design if found and found.design.points.shape == runs.points.shape else None


def carried(
    solution: Solution, before: PooledState, runs: Design, context: Context
) -> WaveResult | None:
    """Those draws, weighted by how the likelihood has changed. None if that leaves too few."""
    if solution.fit.segment.first != before.fit.segment.first:
        return None
    earlier, target = context.objective(before.fit), solution.target
    with np.errstate(over="ignore", invalid="ignore"):
        now = target.log_likelihood(solution.likelihood.misfit(runs.outputs))
        then = earlier.misfit(runs.outputs[:, : len(before.fit.fitted)])
    then = target_of(solution.latent, solution.surface, earlier, context).log_likelihood(then)
    found = _weighted(runs, np.log(before.draws.weights) + now - then)
    effective = before.effective * found.effective / effective_size(before.draws.weights)
    if effective < max(_ENOUGH * len(runs), FEW_DRAWS):
        return None
    return _of_runs(solution, runs, found, min(effective, found.effective))


def _weighted(runs: Design, log_weights: Floats) -> Particles:
    return Particles.weighted(runs.points, runs.role, np.where(runs.ok, log_weights, -np.inf))


def _of_runs(solution: Solution, runs: Design, found: Particles, effective: float) -> WaveResult:
    kept = found.weights > 0
    posterior = Posterior(Sample(runs.points[kept], found.weights[kept]), effective, solution.peaks)
    return WaveResult(solution, posterior, 0.0, rough=False, runs=runs[kept])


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
            misfits = solution.likelihood.misfit(runs.outputs)
        found = _weighted(runs, target.log_likelihood(misfits) - emulated[:end])
        if found.effective * count < FEW_DRAWS * end:
            return None
    effective = min(found.effective, outcome.posterior.effective)
    context.did("sample_model")
    check = Verification(fit.segment.window, count, 0.0, on_model=True)
    solution = solve(replace(fit, design=fit.design + runs, verification=check), context)
    return _of_runs(solution, runs, found, effective)


def _on_model(outcome: WaveResult, context: Context) -> WaveResult | None:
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
    posterior = draw(target, hypotheses, peaks, [starts], DRAWS // 2, SAMPLING.blocks, rng)
    peaks += posterior.ends[posterior.ends.log_evidence.argmax(keepdims=True)]
    peaks = peaks[np.isfinite(peaks.log_evidence)]
    if not (posterior.effective and len(peaks)):
        return None
    peaks = replace(peaks, points=peaks.points * np.append(~latent.dating, True))
    height, draws = Height(target, peaks), even(posterior.draws, 100, rng)
    [point] = height.points(height.highest(latent.z(draws)))
    kept = len(posterior.draws.values) * len(fit.fitted) <= MOST_OUTPUTS
    runs = context.replay(fit, np.vstack([posterior.draws.values[: None if kept else 0], point]))
    context.did("sample_model")
    fit = replace(
        fit,
        terms=fit.terms.dated(float(point[-1])),
        design=fit.design + runs[-1:],
        peak=point,
        fitted=runs.outputs[-1] if runs.ok[-1] else fit.fitted,
        verification=Verification(fit.segment.window, surface.spent, 0.0, on_model=True),
    )
    return WaveResult(replace(solution, fit=fit), posterior, 0.0, rough=False, runs=runs[:-1])
