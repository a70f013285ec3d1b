"""The values that are reported: shared ones, each population's, and each experiment's."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.inference.contract import INTERVAL, Stretch
from smud_ray.inference.experiments.context import ExperimentContext
from smud_ray.inference.experiments.state import Draws, ExperimentFit, ExperimentShift
from smud_ray.study.experiment_names import CENTRE, SPREAD, own_name


@dataclass(frozen=True)
class Quantity:
    """One reported name.

    Attributes:
        parameter: Its position in the prior, or None for a spread.
        firsts: (m,) the windows from which on each of its values held.
        values: (k, m) of which the first row is the peak, and the others are draws.
        experiment: Whose it is, or None if it concerns all.
    """

    name: str
    parameter: int | None
    firsts: Sequence[int]
    values: Floats
    experiment: int | None = None

    def stretches(self, window: int) -> Iterator[Stretch]:
        draws, lasts = self.values[1:], [*(first - 1 for first in self.firsts[1:]), window]
        numbers = np.vstack(
            [self.values[0], draws.mean(axis=0), np.quantile(draws, INTERVAL, axis=0)]
        )
        for first, last, own in zip(self.firsts, lasts, numbers.T.tolist(), strict=True):
            if first <= last:
                yield Stretch(self.name, first, last, *own)


def quantities(
    fit: ExperimentFit, draws: Draws, ends: Floats, context: ExperimentContext
) -> list[Quantity]:
    """Those that all experiments depend on come first. The first of the `draws` is the peak."""
    own = [list(_of_experiment(fit, i, draws, context)) for i in range(len(fit.experiments))]
    by_parameter = sorted((each for part in own for each in part), key=lambda q: q.parameter or 0)
    return [*_of_all(fit, draws, ends, context), *by_parameter]


def _of_all(
    fit: ExperimentFit, draws: Draws, ends: Floats, context: ExperimentContext
) -> Iterator[Quantity]:
    prior, variation = context.prior, context.variation
    common, shifts = variation.common, [each for each in fit.shifts if each.experiment is None]
    points = np.zeros((len(draws.common), len(prior)))
    points[:, common] = draws.common[:, : len(common)]
    points = np.hstack([points, draws.common[:, len(common) :]])
    for j in common.tolist():
        dates, name, alone = _dates(shifts, j), prior.names[j], prior[np.array([j])]
        scores = context.scores(points, shifts, np.append(dates, np.inf))[..., j, None]
        firsts = [1, *(int((ends > date).argmax()) + 1 for date in dates)]
        if j in variation.shared:
            yield Quantity(name, j, firsts, alone.from_scores(scores)[..., 0])
            continue
        yield Quantity(name + CENTRE, j, firsts, alone.from_scores(scores)[..., 0])
        # Half the way from the 16% to the 84% point is the deviation, if the prior is normal.
        spread = draws.spreads[:, None, variation.population == j]
        width = alone.standard_of(scores + spread) - alone.standard_of(scores - spread)
        yield Quantity(name + SPREAD, None, firsts, width[..., 0] * alone.spread / 2)


def _of_experiment(
    fit: ExperimentFit, i: int, draws: Draws, context: ExperimentContext
) -> Iterator[Quantity]:
    """A shared parameter has a value of its own there only once it has shifted there alone."""
    experiment, shifts, prior = fit.experiments[i], fit.shifts_of(i), context.prior
    dates = np.unique([each.date for each in shifts])
    values = prior.from_scores(
        context.scores(draws.unknowns[:, i], shifts, np.append(dates, np.inf))
    )
    alone = [each for each in shifts if each.experiment == i]
    for j, name in enumerate(prior.names):
        if j in context.variation.shared and not len(_dates(alone, j)):
            continue
        own = _dates(shifts, j)
        own = own[own < experiment.stops[-1]]
        firsts = experiment.windows[[0, *experiment.stops.searchsorted(own, "right")]].tolist()
        pieces = [0, *dates.searchsorted(own, "right")]
        yield Quantity(own_name(name, experiment.name), j, firsts, values[:, pieces, j], i)


def _dates(shifts: Sequence[ExperimentShift], parameter: int) -> Floats:
    return np.unique([each.date for each in shifts if parameter in each.parameters]).astype(float)
