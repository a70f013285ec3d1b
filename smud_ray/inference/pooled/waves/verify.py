"""What becomes of a check that has failed: the model itself is sampled, if that can be afforded."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.inference.contract import Verification
from smud_ray.inference.pooled.constants import SAMPLING, WAVES
from smud_ray.inference.pooled.context import MOST_OUTPUTS, Context
from smud_ray.inference.pooled.fit.mud_point import Height
from smud_ray.inference.pooled.fit.on_model import OnModel
from smud_ray.inference.pooled.fit.peaks import Peaks
from smud_ray.inference.pooled.runs.budget import Unaffordable
from smud_ray.inference.pooled.state import PooledState
from smud_ray.inference.pooled.waves.failures import fails_nearby
from smud_ray.inference.pooled.waves.importance import pooled, reweighted
from smud_ray.inference.pooled.waves.loop import WaveResult, mud_point
from smud_ray.inference.pooled.waves.sample import DRAWS, draw, even, sample

# Beyond so many unknowns, Metropolis moves mix too slowly to be worth their runs.
_MOST_UNKNOWNS = 20
# A search takes about so many Jacobians, each with six trial steps.
_ITERATIONS = 10
# A difference moves the outputs by this share of the noise. Longer ones bend a ridge's Gaussian.
_EFFECT = 0.003
# So many of the emulator's peaks are sought again on the model, in so many steps.
_KNOWN_PEAKS, _KNOWN_ITERATIONS = 8, 5


def verified(
    outcome: WaveResult, before: PooledState | None, earlier: WaveResult | None, context: Context
) -> tuple[WaveResult, Floats]:
    """The final draws, and the MUD point. `earlier` has the last window's draws of the model."""
    last, fit = before and before.fit.verification, outcome.solution.fit
    # Once the model has been sampled, the emulator must pass in full to take over again.
    failed = outcome.error > (1 if last and last.on_model else WAVES.tolerable)
    if not outcome.runs and (failed or fails_nearby(fit, context.wave(fit))):
        with suppress(Unaffordable):
            if found := _on_model(outcome, earlier, context):
                return found, found.solution.fit.peak
    if outcome.rough:
        outcome = replace(
            outcome, posterior=sample(outcome.solution, context, rough=False), rough=False
        )
    if outcome.error > WAVES.tolerable:
        outcome = reweighted(outcome, context) or outcome
    solution, last = outcome.solution, outcome.solution.fit.verification
    runs = outcome.runs or fit.design[:0]
    if last and last.window == fit.segment.window:
        runs += solution.emulator.runs
    return outcome, mud_point(solution, outcome.posterior, runs, context)


def _on_model(
    outcome: WaveResult, earlier: WaveResult | None, context: Context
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
    # The earlier draws hold unless a change has been found since, or has become another kind.
    same = earlier and earlier.solution.fit.terms.kinds == fit.terms.kinds
    posterior = draw(
        target, hypotheses, peaks, [starts], DRAWS // 2, 1 if same else SAMPLING.blocks, rng
    )
    if earlier and same:
        posterior = pooled(earlier.posterior, posterior, rng)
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
