"""Starts for the search of the peak, and the search for other peaks."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.errors import RunError, TooManyFailures
from smud_ray.inference.engine import Runs, Traits
from smud_ray.inference.experiments.context import Ask, ExperimentContext
from smud_ray.inference.experiments.hierarchy import MEAN_SPREAD, apply
from smud_ray.inference.experiments.peak import at_peak, started
from smud_ray.inference.experiments.solution import ExperimentSolution, record_of, with_first_scale
from smud_ray.inference.experiments.state import ExperimentFit
from smud_ray.inference.noise.likelihood import Likelihood
from smud_ray.inference.noise.model import Noise
from smud_ray.inference.pooled.runs.budget import wave_runs
from smud_ray.inference.summaries import even_normal
from smud_ray.study.priors import Prior

# A new experiment runs so many draws, or more of a batched model. Searches begin at the best few.
_DRAWS, _BATCHED_DRAWS, _FAR_STARTS = 40, 200, 2
# Two peaks differ if some unknown is so many deviations apart. The lower one matters unless its
# evidence is this many times less.
_DISTINCT, _NEGLIGIBLE = 5.0, 20.0


def draw_count(traits: Traits) -> int:
    return _BATCHED_DRAWS if traits.batched else _DRAWS


def guessed(scores: Floats, prior: Prior) -> Floats:
    """Draws (k, p), with any `guess` in place of the first."""
    scores = scores.copy()
    if (given := ~np.isnan(prior.guess)).any():
        guess = np.where(given, prior.guess, prior.from_scores(np.zeros(len(prior))))
        scores[0] = prior.to_scores(guess).clip(-4, 4)
    return scores


def best_first(
    fit: ExperimentFit,
    points: Mapping[int, Floats],
    runs: Mapping[int, Runs],
    context: ExperimentContext,
) -> dict[int, Floats]:
    """Each experiment's points that ran, by how well that draw fits all of these experiments.

    They then start alike, and so do not settle on peaks that mirror one another.
    """
    own = replace(fit, experiments=tuple(fit.experiments[i] for i in points))
    record = record_of(own, context.traits.noise)
    noise = with_first_scale(Noise.plain(context.traits.noise), record)
    likelihood = Likelihood(record, noise, record.readings.value + record.counted / 2)
    squares = likelihood.residuals(np.hstack([runs[i].outputs for i in points])) ** 2
    # The logarithm keeps one experiment from outweighing the others.
    costs = np.log1p([squares[:, rows].sum(axis=1) for rows in own.rows])
    costs = np.where([runs[i].ok for i in points], costs, costs.max() + 1)
    order = np.argsort(costs.sum(axis=0), kind="stable")
    return {i: points[i][order[runs[i].ok[order]]] for i in points}


def restarted(
    solution: ExperimentSolution, chosen: Sequence[int], context: ExperimentContext
) -> tuple[ExperimentSolution, bool]:
    """The highest peak, and whether another that matters was found.

    The `chosen` experiments start anew from the populations' centres, and from draws that fit
    well but lie apart from the peak and from one another.
    """
    context.did("search")
    fit, posterior, size = solution.fit, solution.posterior, len(context.prior)
    hierarchy, starts = solution.hierarchy, []
    centres = posterior.mean.copy()
    centres[:, hierarchy.population] = apply(hierarchy.loading, posterior.common)[
        :, hierarchy.population
    ]
    count = _BATCHED_DRAWS if context.traits.batched else wave_runs(size)
    if len(hierarchy.population):
        starts.append({i: centres[None, i, : hierarchy.sizes[i]] for i in chosen})
    scores = even_normal(count, size, context.rng)
    scores, free = guessed(scores, context.prior), np.arange(size)
    if len(chosen) < len(fit.experiments):
        free = np.setdiff1d(free, context.variation.shared)
    points = {i: np.tile(centres[i, : hierarchy.sizes[i]], (len(scores), 1)) for i in chosen}
    for own in points.values():
        own[:, free] = scores[:, free]
    asks = [Ask(fit.experiments[i], fit.shifts_of(i), points[i]) for i in chosen]
    runs = dict(zip(chosen, context.run(asks, "seeking other peaks"), strict=True))
    ranked = best_first(fit, points, runs, context)
    apart = {i: _apart(ranked[i], centres[i, : hierarchy.sizes[i]], len(free)) for i in chosen}
    starts += [{i: apart[i][first:] for i in chosen} for first in range(_FAR_STARTS)]
    peaks = [solution]
    for each in starts:
        spreads = np.full(len(fit.spreads), MEAN_SPREAD)
        try:
            peaks.append(at_peak(started(replace(fit, spreads=spreads), each, context), context))
        except TooManyFailures:
            raise
        except RunError:  # The model fails at this start, which costs only the start.
            continue
    best = max(peaks, key=lambda each: each.log_evidence)
    deviations = np.sqrt(np.einsum("eii->ei", best.posterior.covariance))
    others = [
        each
        for each in peaks
        if (np.abs(each.posterior.mean - best.posterior.mean) > _DISTINCT * deviations).any()
    ]
    ambiguous = any(best.log_evidence - each.log_evidence < np.log(_NEGLIGIBLE) for each in others)
    same = not any(each is solution for each in others) and best.log_evidence < (
        solution.log_evidence + np.log(_NEGLIGIBLE)
    )
    return solution if same else best, ambiguous


def _apart(points: Floats, peak: Floats, size: int) -> Floats:
    """In their order, those that lie a deviation in each of so many unknowns from all before."""
    kept = [peak]
    for point in points:
        if (((point - np.array(kept)) ** 2).sum(axis=1) > size).all():
            kept.append(point)
    return np.array(kept[1:])
