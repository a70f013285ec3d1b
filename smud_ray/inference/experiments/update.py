"""The end of a window: its draws, and what it reports."""

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.inference.contract import (
    INTERVAL,
    Band,
    Notice,
    Predicted,
    Reported,
    Sample,
    Update,
    Verification,
)
from smud_ray.inference.experiments.context import ExperimentContext
from smud_ray.inference.experiments.estimates import quantities
from smud_ray.inference.experiments.peak import curvature_of
from smud_ray.inference.experiments.sampling import sample
from smud_ray.inference.experiments.solution import ExperimentSolution
from smud_ray.inference.experiments.state import Draws
from smud_ray.inference.experiments.warnings import FEW, notices
from smud_ray.inference.noise.description import describe, deviations
from smud_ray.study.experiment_names import own_name

# The largest error that is reported. It stands for an experiment whose check could not be run.
_LARGEST_ERROR = 1e6
# So many spreads from its centre, a value is outside the central 99% of its population.
_FAR = 2.576
_OTHER_PEAK = Notice(
    "other_peak",
    "Quite other values fit the data about as well, and the intervals leave them out. Narrow the "
    "priors to the values that you mean.",
)


def concluded(
    solution: ExperimentSolution,
    ends: Floats,
    forecast: Band,
    ambiguous: bool,
    context: ExperimentContext,
) -> tuple[Draws, Update]:
    fit, window, curvature = solution.fit, len(ends), curvature_of(solution)
    draws, effective = sample(solution, context.rng)
    draws = Draws(
        draws.common + curvature.common, draws.spreads, draws.unknowns + curvature.unknowns
    )
    peak = solution.posterior.common, fit.spreads, solution.posterior.mean
    rows = (
        np.concatenate([top[None], rest])
        for top, rest in zip(peak, vars(draws).values(), strict=True)
    )
    reported = quantities(fit, Draws(*rows), ends, context)
    now = np.column_stack([each.values[:, -1] for each in reported])
    point, values = now[0], now[1:]
    error = np.quantile(curvature.error.clip(max=_LARGEST_ERROR), 1 - FEW, method="inverted_cdf")
    runs = sum(len(each.runs.outputs) for each in fit.experiments)
    estimated = np.bincount(
        solution.record.readings.output, solution.record.estimated, len(fit.noise.scale)
    )
    nobody = Sample(values[:0], np.zeros(0))
    return draws, Update(
        experiments=Reported(
            tuple(each.name for each in reported),
            tuple(each.name for each in reported if each.experiment is None),
            _standing_out(solution, context),
        ),
        point=point,
        estimate=Band(values.mean(axis=0), *np.quantile(values, INTERVAL, axis=0)),
        members=Sample(values, np.full(len(values), 1 / len(values))),
        predicted=Predicted(nobody, np.zeros((0, len(forecast.mean))), np.zeros((0, 0))),
        forecast=forecast,
        components=0,
        expected_ratio=None,
        kl=None,
        effective_fraction=effective,
        drift=any(each.report.window == window for each in fit.shifts),
        controls=tuple(context.controls),
        changes=tuple(each.report for each in fit.shifts),
        notices=(
            *notices(solution, curvature.error, reported, context),
            *[_OTHER_PEAK] * ambiguous,
        ),
        sigma=np.where(estimated, deviations(solution.likelihood), np.nan)
        if estimated.any()
        else None,
        noise=describe(solution.likelihood),
        hindsight=tuple(stretch for each in reported for stretch in each.stretches(window)),
        fitted=_fitted(solution, window),
        verification=Verification(window, runs, float(error)),
    )


def _standing_out(solution: ExperimentSolution, context: ExperimentContext) -> tuple[str, ...]:
    """The farthest first."""
    population, experiments = context.variation.population, solution.fit.experiments
    distances = np.abs(solution.posterior.effects[:, population])
    far = sorted(np.argwhere(distances > _FAR).tolist(), key=lambda place: -distances[tuple(place)])
    return tuple(own_name(context.prior.names[population[j]], experiments[i].name) for i, j in far)


def _fitted(solution: ExperimentSolution, windows: int) -> tuple[Floats, ...]:
    """For the readings of each window, in the order of its packet."""
    parts: list[list[tuple[int, Floats]]] = [[] for _ in range(windows)]
    for mean, each in zip(solution.posterior.mean, solution.fit.experiments, strict=True):
        stencil = each.runs
        [outputs] = stencil.polynomial(stencil.outputs)(
            stencil.steps(mean[None, : len(stencil.centre)])
        )
        pieces = np.split(outputs, each.counts[:-1])
        for window, place, own in zip(each.windows, each.places, pieces, strict=True):
            parts[window - 1].append((place, own))
    return tuple(np.concatenate([own for _, own in sorted(part)]) for part in parts)
