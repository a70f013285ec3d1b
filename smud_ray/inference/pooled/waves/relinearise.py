"""Runs that a wave cannot replace: a search on the model, and anchors for the date of a change."""

from dataclasses import replace

from smud_ray.arrays import Floats
from smud_ray.inference.pooled.constants import WAVES
from smud_ray.inference.pooled.context import Context
from smud_ray.inference.pooled.fit.search import anchored, search
from smud_ray.inference.pooled.fit.solution import Solution, solve
from smud_ray.inference.pooled.model.dates import anchor_dates, is_cut_off


def searched(solution: Solution, waves: int, context: Context) -> Solution:
    """After a search on the model, if the emulator is unsure at its peak and waves will not do."""
    fit = solution.fit
    if (solution.explores and waves < WAVES.patience) or not solution.unsure:
        return solution
    fit = search(fit, fit.peak[None], solution.likelihood, context)
    if fit.terms.jumps:
        fit = anchored(fit, _wanted_anchors(solution), context) or fit
    return solve(fit, context)


def dated(solution: Solution, context: Context) -> Solution:
    """With other anchors, for as long as the likely dates lie beyond those that were run."""
    for _ in range(WAVES.patience * bool(solution.fit.terms.jumps)):
        tabled, wanted = solution.emulator.effect.dates, _wanted_anchors(solution)
        weights = solution.hypotheses.weights.reshape(-1, len(tabled)).sum(axis=0)
        if not is_cut_off(tabled, weights, wanted, solution.fit.segment.times):
            break
        if not (fit := anchored(solution.fit, wanted, context)):
            break
        solution = solve(fit, context)
    return solution


def _wanted_anchors(solution: Solution) -> Floats:
    hypotheses, fit = solution.hypotheses, solution.fit
    latent = replace(solution.latent, terms=fit.terms)
    return anchor_dates(latent, fit.segment.times, hypotheses.dates, hypotheses.log_weights)
