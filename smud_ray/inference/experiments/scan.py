"""Weighs a shift on several dates, with each set of parameters, in the linear mixed model.

A shift adds columns to that model. Their score s and their information I, with all else integrated
out, give its Bayes factor, and the statistic s · (I + prior)⁻¹ · s. With no shift, that is at
most χ².
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from math import comb

import numpy as np
from scipy.special import betaincc, chdtrc

from smud_ray.arrays import Floats, Ints
from smud_ray.inference.experiments.context import Ask, ExperimentContext
from smud_ray.inference.experiments.hierarchy import JUMP_VARIANCE, ExperimentPosterior
from smud_ray.inference.experiments.solution import ExperimentSolution
from smud_ray.inference.experiments.state import ExperimentFit, ExperimentShift

# So many dates are tried at a time.
_DATES = 12
# With more shifting parameters than this, they are tried only singly and all together.
_MOST_COMBINED = 4
# A set of moving parameters is plausible unless another is this many times as likely.
PLAUSIBLE = 20.0
# The jump, in scores, by which a response is measured.
_DIFFERENCE = 0.02


@dataclass(frozen=True)
class ExperimentScan:
    """Of one experiment, or of all for None: each of T dates with each of S sets of columns.

    Attributes:
        statistics, log_factors: (T, S). The second includes the set's prior probability.
        jumps: (T, S, q) the likeliest values, and 0 outside the set.
    """

    experiment: int | None
    dates: Floats
    sets: list[Ints]
    statistics: Floats
    log_factors: Floats
    jumps: Floats

    @property
    def best(self) -> tuple[int, int]:
        """The likeliest date, for the likeliest of the smallest sets that are plausible."""
        logs = np.logaddexp.reduce(self.log_factors, axis=0)
        plausible = np.flatnonzero(logs >= logs.max() - np.log(PLAUSIBLE)).tolist()
        chosen = min(plausible, key=lambda each: (len(self.sets[each]), -logs[each]))
        return int(self.log_factors[:, chosen].argmax()), chosen

    def set_at(self, date: int) -> int:
        """The smallest set which holds every plausible one that has no plausible part.

        So where the data cannot tell which of two parameters moved, both may have.
        """
        logs = self.log_factors[date]
        sets = [set(each.tolist()) for each in self.sets]
        plausible = [sets[i] for i in np.flatnonzero(logs >= logs.max() - np.log(PLAUSIBLE))]
        least = [each for each in plausible if not any(other < each for other in plausible)]
        return next(i for i, each in enumerate(sets) if all(part <= each for part in least))

    def chance(self, solution: ExperimentSolution) -> float:
        """The least probability of so large a statistic with no shift."""
        sizes = np.array([len(each) for each in self.sets])
        return float(chance_of(self.statistics, sizes, solution).min())


def reached_by(fit: ExperimentFit, experiment: int | None) -> Sequence[int]:
    return range(len(fit.experiments)) if experiment is None else [experiment]


def possible_dates(
    fit: ExperimentFit, experiment: int | None, context: ExperimentContext
) -> Floats:
    """The dates that a shift can have: those of readings, with some after them.

    Before it, an experiment must have had more readings than parameters of its own. Otherwise a
    poor model of its beginning, such as one that lacks a delay, would pass for a shift.
    """
    own = [fit.experiments[i].readings.time for i in reached_by(fit, experiment)]
    times = np.unique(np.concatenate(own))[:-1]
    needed = len(context.prior) - len(context.variation.shared)
    earliest = np.median([each[needed] if len(each) > needed else np.inf for each in own])
    return np.asarray(times[(times > 0) & (times >= earliest)])


def evenly(times: Floats) -> Floats:
    return times.take(np.unique(np.linspace(0, len(times) - 1, _DATES).round().astype(int)))


def first_dates(times: Floats) -> Floats:
    """Over the whole record, and closer together towards its end, where a shift is new."""
    back = np.geomspace(1, len(times), _DATES // 2).round().astype(int)
    return np.union1d(evenly(times), times[-back])


def moving_sets(count: int) -> list[Ints]:
    sizes = range(1, count + 1) if count <= _MOST_COMBINED else (1, count)
    return [np.array(each) for size in sizes for each in combinations(range(count), size)]


def chance_of(statistic: Floats, size: Ints | int, solution: ExperimentSolution) -> Floats:
    """Of so large a statistic from so many columns, under noise that was learned without them."""
    if not solution.learns_noise:
        return np.asarray(chdtrc(size, statistic))
    degrees = max(float(solution.freedom.sum()), 1e-9)
    share = np.clip(statistic / degrees, 0, 1)
    left = np.maximum(degrees - size, 1)
    return np.where(degrees - size >= 1, betaincc(size / 2, left / 2, share), 1.0)


def _scan(
    solution: ExperimentSolution,
    posterior: ExperimentPosterior,
    jacobian: Floats,
    experiment: int | None,
    dates: Floats,
    columns: Mapping[int, Floats],
    sets: list[Ints],
) -> ExperimentScan:
    """
    Args:
        posterior, jacobian: Of the model without the shift.
        columns: For each experiment (T, q + 1, n): the whitened responses to the q jumps, and
            last what the date adds by itself.
    """
    parts = []
    for i, own in columns.items():
        rows = solution.fit.rows[i]
        slopes = jacobian[:, rows]
        residual = (
            solution.white[0, rows] - (posterior.mean[i] - posterior.sites.centre[i]) @ slopes
        )
        cross = own @ slopes.T
        explained = cross @ posterior.local_covariance[i] @ cross.swapaxes(1, 2)
        gram = own @ own.swapaxes(1, 2) - explained
        parts.append((own @ residual, gram, cross @ posterior.response[i]))
    score, information, coupling = (np.sum(each, axis=0) for each in zip(*parts, strict=True))
    information = information - coupling @ posterior.common_covariance @ coupling.swapaxes(1, 2)
    by_date = score[:, -1] - information[:, -1, -1] / 2
    score, count = score[:, :-1] - information[:, :-1, -1], score.shape[1] - 1
    statistics, log_factors = np.zeros((2, len(dates), len(sets)))
    jumps, kinds = np.zeros((len(dates), len(sets), count)), len({len(each) for each in sets})
    for j, moved in enumerate(sets):
        values, axes = np.linalg.eigh(information[:, moved][:, :, moved])
        values = values.clip(0) + 1 / JUMP_VARIANCE
        along = np.einsum("ti,tij->tj", score[:, moved], axes)
        jumps[:, j, moved] = np.einsum("tij,tj->ti", axes, along / values)
        statistics[:, j] = (along**2 / values).sum(axis=1)
        # Every number of moving parameters is equally likely.
        cost = np.log(JUMP_VARIANCE * values).sum(axis=1) / 2 + np.log(
            kinds * comb(count, len(moved))
        )
        log_factors[:, j] = by_date + statistics[:, j] / 2 - cost
    return ExperimentScan(experiment, dates, sets, statistics, log_factors, jumps)


def guessed(solution: ExperimentSolution, context: ExperimentContext) -> Iterator[ExperimentScan]:
    """They cost no runs. A jump is taken to act as its parameter does, at once or gradually."""
    fit, shifting = solution.fit, np.flatnonzero(context.prior.shifts)
    count = 2 * len(shifting)
    sets = [*np.arange(count)[:, None], np.arange(count)]

    def columns(i: int, dates: Floats) -> Floats:
        times, slopes = fit.experiments[i].readings.time, solution.jacobian[shifting, fit.rows[i]]
        since = np.maximum(times - dates[:, None, None], 0)
        gradual = since / np.maximum(times, 1e-300)
        return np.concatenate([(since > 0) * slopes, gradual * slopes, 0 * since], axis=1)

    everyone = range(len(fit.experiments))
    # While half of their readings go to fit their own parameters, the experiments' linearisations
    # are all biased alike, and the sum of many such biases would pass for a shift in all.
    own_parameters = len(context.prior) - len(context.variation.shared)
    enough = np.median([len(each.used) for each in fit.experiments]) > 2 * own_parameters
    for experiment in [None, *everyone] if len(everyone) > 1 and enough else everyone:
        if len(times := possible_dates(fit, experiment, context)):
            dates = first_dates(times)
            own = {i: columns(i, dates) for i in reached_by(fit, experiment)}
            yield _scan(
                solution, solution.posterior, solution.jacobian, experiment, dates, own, sets
            )


def measured(
    solution: ExperimentSolution,
    shifts: tuple[ExperimentShift, ...],
    index: int,
    dates: Floats,
    context: ExperimentContext,
) -> ExperimentScan | None:
    """Runs one of the `shifts` on each date, with a difference in each parameter that may move.

    It may be a new last one, which has no parameters yet. None if a run fails on every date.
    """
    fit, shift, size = replace(solution.fit, shifts=shifts), shifts[index], len(context.prior)
    shifting, reached = np.flatnonzero(context.prior.shifts), reached_by(fit, shift.experiment)
    steps, asks, jumps = _DIFFERENCE * np.eye(len(shifting) + 1, len(shifting)), [], {}
    jacobian, centre = solution.jacobian.copy(), solution.sites.centre.copy()
    for i in reached:
        own, point = fit.jumps(i, index, size), fit.experiments[i].runs.centre
        jumps[i] = np.zeros(len(shifting))
        jumps[i][shifting.searchsorted(shift.parameters)] = point[own]
        jacobian[own, fit.rows[i]] = centre[i, own] = 0
        before, after = (
            np.tile(p, (len(steps), 1)) for p in (point[: own.start], point[own.stop :])
        )
        for date in dates.tolist():
            tried = replace(shift, parameters=shifting, date=date)
            every = [tried if each is shift else each for each in fit.shifts_of(i)]
            asks.append(
                Ask(fit.experiments[i], every, np.hstack([before, jumps[i] + steps, after]))
            )
    outputs = np.tile(solution.outputs[0], (len(dates), len(steps), 1))
    ran, runs = np.ones(len(dates), dtype=bool), iter(context.run(asks, "dating a change"))
    for i in reached:
        for j, own_runs in zip(range(len(dates)), runs, strict=False):
            outputs[j, :, fit.rows[i]] = own_runs.outputs
            ran[j] &= own_runs.ok.all()
    if not ran.any():
        return None
    outputs = outputs[ran]
    white = solution.likelihood.residuals(outputs.reshape(-1, outputs.shape[2]))
    white, columns = white.reshape(outputs.shape), {}
    for i in reached:
        own_white = white[:, :, fit.rows[i]]
        responses = (own_white[:, -1:] - own_white[:, :-1]) / _DIFFERENCE
        by_date = solution.white[0, fit.rows[i]] - own_white[:, -1] - jumps[i] @ responses
        columns[i] = np.concatenate([responses, by_date[:, None]], axis=1)
    posterior = ExperimentPosterior(
        solution.hierarchy, solution.sites_of(centre, jacobian), fit.spreads
    )
    sets = moving_sets(len(shifting))
    return _scan(solution, posterior, jacobian, shift.experiment, dates[ran], columns, sets)
