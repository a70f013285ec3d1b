"""What is doubtful in an estimate from several experiments."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from scipy.special import chdtrc, ndtri

from smud_ray.arrays import Floats
from smud_ray.inference.contract import INTERVAL, Notice
from smud_ray.inference.experiments.context import ExperimentContext
from smud_ray.inference.experiments.estimates import Quantity
from smud_ray.inference.experiments.solution import ExperimentSolution

_SPELT_OUT = 4
# A check has failed at this error, as with one experiment.
FAILED = 2.0
# Up to this share of experiments whose check fails leaves the estimates of the others sound.
FEW = 0.1
# An experiment fits badly if its misfit is this rare among them all, and this much too large.
_RARE, _NOTABLE = 1e-3, 1.5
# A fit that explains less than this share of the data's variance has not reached them.
_POOR_FIT = 0.5
# So high a correlation of neighbouring residuals is a pattern that the model misses.
_PATTERN = 0.8
# An estimate is at a bound if the draws lie, on average, within this share of the prior from it.
_EDGE = 0.01
# An interval that keeps this share of the prior's width has learned nothing.
_UNINFORMED = 0.9
# More shifts than this for each window of an experiment point to the model.
_FREQUENT = 0.2


def notices(
    solution: ExperimentSolution,
    errors: Floats,
    reported: Sequence[Quantity],
    context: ExperimentContext,
) -> Iterator[Notice]:
    yield from _of_check(solution, errors)
    yield from _of_outliers(solution)
    yield from _of_residuals(solution, context)
    yield from _of_values(reported, context)
    fit = solution.fit
    if len(fit.shifts) > max(2, _FREQUENT * sum(len(e.windows) for e in fit.experiments)):
        yield Notice(
            "frequent_changes",
            f"{len(fit.shifts)} changes have been flagged, so the model is the likelier fault. A "
            "parameter that is shared may differ between experiments: give it `varies`.",
        )


def _some(names: Iterable[str]) -> str:
    words = list(names)
    more = f" and {len(words) - _SPELT_OUT} more" * (len(words) > _SPELT_OUT)
    return ", ".join(words[:_SPELT_OUT]) + more


def _experiments(solution: ExperimentSolution, worst: Floats, least: float) -> str:
    order = [i for i in np.argsort(-worst, kind="stable") if worst[i] > least]
    names = (repr(solution.fit.experiments[i].name) for i in order)
    return f"experiment{'s' * (len(order) > 1)} {_some(names)}"


def _of_check(solution: ExperimentSolution, errors: Floats) -> Iterator[Notice]:
    if (failed := errors > FAILED).any():
        few = failed.mean() <= FEW
        yield Notice(
            "curved_experiment" if few else "not_converged",
            f"In the {_experiments(solution, errors, FAILED)}, the model is far from linear over "
            f"the values that the data allow, or fails there. So {'their' if few else 'the'} "
            "intervals may be wrong. Wait for more data, narrow the priors, or share more "
            "parameters.",
        )


def _of_outliers(solution: ExperimentSolution) -> Iterator[Notice]:
    places, latest = list[str](), list[str]()
    for each in solution.fit.experiments:
        readings = each.readings[~each.used]
        for time, value in zip(readings.time, readings.value, strict=True):
            place = f"{value:.6g} at time {time:g} in {each.name!r}"
            (latest if time == each.stops[-1] else places).append(place)
    if latest:
        yield Notice(
            "wild_last_reading",
            f"The last reading of an experiment is wild, and is left out for now: {_some(latest)}. "
            "Its next readings will tell an outlier from a change.",
        )
    if places:
        yield Notice(
            "outlier",
            f"{len(places)} wild reading(s) were left out as outliers: {_some(places)}. Check the "
            "instrument or the file at those times.",
        )


def _of_residuals(solution: ExperimentSolution, context: ExperimentContext) -> Iterator[Notice]:
    record, noise, traits = solution.record, solution.fit.noise, context.traits
    for output in range(len(traits.noise)):
        own = (record.readings.output == output) & record.measured
        value = record.readings.value[own]
        missed = ((value - solution.outputs[0, own]) ** 2).sum()
        poor = len(value) > 1 and missed > (1 - _POOR_FIT) * len(value) * value.var()
        if solution.inflated[output] and (poor or noise.scale[output] > _NOTABLE):
            yield Notice(
                "unreachable" if poor else "large_residuals",
                f"The residuals of {traits.label(output)} are {noise.scale[output]:.1f} times the "
                "stated noise. The intervals allow for that. Check `sigma`, the units and the "
                "priors, or let more parameters differ between experiments, with `varies`.",
            )
    gaps = record.arranged(record.patterned).gaps
    if (process := noise.patterns[0].correlation).share:
        lagged = process.at(float(np.median(gaps[np.isfinite(gaps)])))
        if lagged > _PATTERN:
            yield Notice(
                "correlated_residuals",
                f"Each residual resembles the one before (correlation {min(lagged, 0.99):.2f}), so "
                "the model misses a pattern. The intervals allow for that. Improve the model, or "
                "let more parameters differ between experiments, with `varies`.",
            )
    squares, degrees = solution.sums(solution.residual**2), solution.sums(solution.freedom)
    degrees = np.maximum(degrees, 1)
    ratios = np.sqrt(squares / degrees) * (chdtrc(degrees, squares) < _RARE / len(degrees))
    if (ratios > _NOTABLE).any():
        yield Notice(
            "experiment_misfit",
            f"The residuals of the {_experiments(solution, ratios, _NOTABLE)} are up to "
            f"{ratios.max():.1f} times the noise of the study, so the intervals there are too "
            "narrow. Check the constants, or give the noise of each row as a column under `sigma`.",
        )


def _of_values(reported: Sequence[Quantity], context: ExperimentContext) -> Iterator[Notice]:
    edge, seen, prior = [], set(), context.prior
    for j in range(len(prior)):
        own = [each for each in reported if each.parameter == j]
        values = np.column_stack([each.values[1:, -1] for each in own])
        scores = prior[np.array([j])].to_scores(values[..., None])[..., 0]
        low, high = np.quantile(scores, INTERVAL, axis=0)
        if ((high - low) < _UNINFORMED * np.ptp(ndtri(INTERVAL))).any():
            seen.add(j)
        lower, upper = np.isfinite(prior.to_standard(np.array([prior.low, prior.high]))[:, j])
        centre, limit = scores.mean(axis=0), -ndtri(_EDGE)
        at_bound = lower & (centre < -limit) | upper & (centre > limit)
        edge += [each.name for each, there in zip(own, at_bound, strict=True) if there]
    if edge:
        yield Notice(
            "prior_edge",
            f"The estimate of {_some(edge)} sits at the edge of its prior, and the best value may "
            "lie beyond it. Widen that prior under [parameters].",
        )
    if unseen := [name for j, name in enumerate(prior.names) if j not in seen]:
        yield Notice(
            "uninformed",
            f"The data say nothing about {_some(unseen)} so far: the interval is still the "
            "prior's. Wait for more data, observe an output that depends on it, or make it a "
            "constant.",
        )
