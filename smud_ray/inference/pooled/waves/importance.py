"""Draws at which the model itself was run, and their importance weights.

They come from the emulator, or from an earlier window. Advancing them over a packet and weighting
them by it is iterated batch importance sampling, so it takes no replay.

Chopin (2002), A sequential particle filter method for static models, Biometrika 89.
"""

from dataclasses import replace

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.inference.contract import Sample, Verification
from smud_ray.inference.pooled.context import MOST_OUTPUTS, Context
from smud_ray.inference.pooled.fit.solution import Solution, solve, target_of
from smud_ray.inference.pooled.runs.advance import advance
from smud_ray.inference.pooled.runs.design import Design
from smud_ray.inference.pooled.state import PooledState
from smud_ray.inference.pooled.waves.loop import WaveResult
from smud_ray.inference.pooled.waves.propose import open_peaks
from smud_ray.inference.pooled.waves.sample import DRAWS, Posterior, even
from smud_ray.inference.sampling.mixture import Particles
from smud_ray.inference.summaries import effective_size
from smud_ray.study.packets import Packet

# The last window's draws serve while they are worth this share of their number.
_ENOUGH = 0.2
# With fewer independent draws, a 5% point rests on less than two.
FEW_DRAWS = 40
# So many draws leave enough if a tenth of them fit.
_REWEIGHTED = 10 * FEW_DRAWS
# With so many independent draws, an end of an interval errs by 6% of its width.
_WANTED = 120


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
    """Those draws, weighted by how the likelihood has changed. None if none are left."""
    if solution.fit.segment.first != before.fit.segment.first:
        return None
    earlier, target = context.objective(before.fit), solution.target
    with np.errstate(over="ignore", invalid="ignore"):
        now = target.log_likelihood(solution.likelihood.misfit(runs.outputs))
        then = earlier.misfit(runs.outputs[:, : len(before.fit.fitted)])
    then = target_of(solution.latent, solution.surface, earlier, context).log_likelihood(then)
    found = _weighted(runs, np.log(before.draws.weights) + now - then)
    effective = before.effective * found.effective / effective_size(before.draws.weights)
    return _of_runs(solution, runs, found, min(effective, found.effective)) if effective else None


def is_enough(posterior: Posterior) -> bool:
    return posterior.effective >= max(_ENOUGH * len(posterior.draws.values), FEW_DRAWS)


def pooled(first: Posterior, second: Posterior, rng: np.random.Generator) -> Posterior:
    """Two samples of one density, each by its worth."""
    effective = first.effective + second.effective
    parts = [each.draws.weights * each.effective / effective for each in (first, second)]
    both = Sample(np.vstack([first.draws.values, second.draws.values]), np.concatenate(parts))
    draws = Sample(even(both, DRAWS, rng), np.full(DRAWS, 1 / DRAWS))
    return replace(second, draws=draws, effective=effective)


def _weighted(runs: Design, log_weights: Floats) -> Particles:
    return Particles.weighted(runs.points, runs.role, np.where(runs.ok, log_weights, -np.inf))


def _of_runs(solution: Solution, runs: Design, found: Particles, effective: float) -> WaveResult:
    kept = found.weights > 0
    posterior = Posterior(Sample(runs.points[kept], found.weights[kept]), effective, solution.peaks)
    return WaveResult(solution, posterior, 0.0, rough=False, runs=runs[kept])


def reweighted(outcome: WaveResult, context: Context) -> WaveResult | None:
    """Many of the emulator's draws are run, and weighted by how far the emulator was off.

    None if that cannot be afforded, or leaves too few draws.
    """
    solution, target, fit = outcome.solution, outcome.solution.target, outcome.solution.fit
    count = min(context.room(fit, essential=False), _REWEIGHTED, MOST_OUTPUTS // len(fit.fitted))
    if count < 3 * FEW_DRAWS or not solution.explores or outcome.posterior.effective < FEW_DRAWS:
        return None
    # Weights tell nothing of other peaks, of which a chaotic model leaves several open. A step in
    # the output leaves one, at its edge. With a change, they are mostly hypotheses among the draws.
    if len(open_peaks(solution)) > 1 and not fit.terms.jumps:
        return None
    context.announce("sampling on the model itself", fit, count)
    points, runs = even(outcome.posterior.draws, count, context.rng), fit.design[:0]
    emulated = target.log_likelihood(*solution.surface.misfit(points))
    # A small first round shows whether more are worth running, and how many.
    end = count // 6
    for _ in range(2):
        runs += context.replay(fit, points[len(runs) : end])
        with np.errstate(over="ignore", invalid="ignore"):
            misfits = solution.likelihood.misfit(runs.outputs)
        found = _weighted(runs, target.log_likelihood(misfits) - emulated[:end])
        if found.effective * count < FEW_DRAWS * end:
            return None
        end = min(round(_WANTED * end / found.effective), count)
    effective = min(found.effective, outcome.posterior.effective)
    context.did("sample_model")
    check = Verification(fit.segment.window, len(runs), 0.0, on_model=True)
    solution = solve(replace(fit, design=fit.design + runs, verification=check), context)
    return _of_runs(solution, runs, found, effective)
