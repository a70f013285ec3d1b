"""Finds and dates a shift in one experiment or in all.

The false-alarm rate is divided among all the tests of a window, as by Bonferroni.
"""

from dataclasses import replace
from math import sqrt

import numpy as np
from scipy.special import chdtrc, fdtrc

from smud_ray.arrays import Floats, Ints
from smud_ray.errors import RunError, TooManyFailures
from smud_ray.inference.contract import INTERVAL, Change
from smud_ray.inference.experiments.context import ExperimentContext
from smud_ray.inference.experiments.outliers import (
    outlier_squares,
    outweighs,
    without_reading,
    worst_outlier,
)
from smud_ray.inference.experiments.peak import at_peak, started
from smud_ray.inference.experiments.scan import (
    PLAUSIBLE,
    ExperimentScan,
    evenly,
    first_dates,
    guessed,
    measured,
    moving_sets,
    possible_dates,
    reached_by,
)
from smud_ray.inference.experiments.search import restarted
from smud_ray.inference.experiments.solution import ExperimentSolution
from smud_ray.inference.experiments.state import RECENT_WINDOWS, ExperimentFit, ExperimentShift

# A change is dated in up to so many passes.
_DATING_PASSES = 4
# A window measures so many of its suspects at a time.
_SUSPECTS = 3


def with_changes(
    solution: ExperimentSolution, window: int, rate: float, context: ExperimentContext
) -> ExperimentSolution:
    """With the recent shifts dated anew, the outliers left out, and any new shifts."""
    for index, shift in enumerate(solution.fit.shifts):
        if _is_recent(solution.fit, shift, window):
            solution = _dated(solution, index, context)
    cleared: set[int | None] = set()
    while True:
        outliers = outlier_squares(solution)
        scans = _measured_suspects(solution, rate, cleared, context)
        wild = worst_outlier(solution, outliers)
        lasting = [each for each in scans if outweighs(each, outliers, solution.fit)]
        if lasting:
            best = max(lasting, key=lambda scan: _log_odds(scan, solution.fit))
            solution, found = _tested(solution, best, window, rate, context)
            # An experiment has at most one new shift in a window.
            cleared |= {best.experiment} | (set() if found else {s.experiment for s in scans})
        elif wild is not None:
            solution = at_peak(without_reading(solution.fit, wild), context)
        elif scans:
            cleared |= {each.experiment for each in scans}
        else:
            return solution


def _is_recent(fit: ExperimentFit, shift: ExperimentShift, window: int) -> bool:
    own = [fit.experiments[i].windows for i in reached_by(fit, shift.experiment)]
    since = np.unique(np.concatenate([each[each > shift.report.window] for each in own]))
    return bool(window in since[:RECENT_WINDOWS])


def _level(
    fit: ExperimentFit, experiment: int | None, rate: float, context: ExperimentContext
) -> float:
    """Of one test. Half of the rate goes to a shift in all, and half to those in one."""
    count, sets = len(fit.experiments), moving_sets(int(context.prior.shifts.sum()))
    share = 1.0 if count == 1 else 0.5 if experiment is None else 0.5 / count
    return rate * share / (len(possible_dates(fit, experiment, context)) * len(sets))


def _log_odds(scan: ExperimentScan, fit: ExperimentFit) -> float:
    """Of the shift, less a constant. One in all is as likely as one in some experiment."""
    choices = len(scan.dates) * (1 if scan.experiment is None else len(fit.experiments))
    return float(np.logaddexp.reduce(scan.log_factors, axis=None) - np.log(choices))


def _measured_suspects(
    solution: ExperimentSolution, rate: float, cleared: set[int | None], context: ExperimentContext
) -> list[ExperimentScan]:
    """A guess or a linear response may miss half of a statistic, so each passes at √level."""
    fit = solution.fit
    if not rate or not context.prior.shifts.any():
        return []

    def suspicion(scan: ExperimentScan) -> float:
        return scan.chance(solution) / sqrt(_level(fit, scan.experiment, rate, context))

    guesses = [each for each in guessed(solution, context) if each.experiment not in cleared]
    suspects = sorted((each for each in guesses if suspicion(each) < 1), key=suspicion)
    # A shift in all also shows in each, so it is always among those that are compared.
    suspects.sort(key=lambda each: each.experiment is not None)
    found: list[ExperimentScan] = []
    for guess in suspects:
        context.did("test_change")
        fresh = _new_shift(guess.experiment, np.zeros(0, np.intp), 0.0, 0)
        scan = measured(solution, (*fit.shifts, fresh), len(fit.shifts), guess.dates, context)
        if scan and suspicion(scan) < 1:
            found.append(scan)
        else:
            cleared.add(guess.experiment)
        if len(found) == _SUSPECTS:
            break
    return found


def _new_shift(
    experiment: int | None, parameters: Ints, date: float, window: int
) -> ExperimentShift:
    return ExperimentShift(experiment, parameters, date, Change(window, date, date, date, ()))


def _fitted(
    solution: ExperimentSolution,
    index: int,
    scan: ExperimentScan,
    cell: tuple[int, int],
    window: int,
    context: ExperimentContext,
) -> ExperimentSolution:
    """With a date and a set of the scan as the shift at this index, which may be a new last one."""
    (date, chosen), fit, size = cell, solution.fit, len(context.prior)
    own_set = scan.sets[chosen]
    parameters = np.flatnonzero(context.prior.shifts)[own_set]
    shift = _new_shift(scan.experiment, parameters, float(scan.dates[date]), window)
    jumps, starts = scan.jumps[date, chosen, own_set], {}
    for i in reached_by(fit, scan.experiment):
        point, new = fit.experiments[i].runs.centre, index == len(fit.shifts)
        own = slice(len(point), None) if new else fit.jumps(i, index, size)
        # The linear model may overshoot a new jump, so the search begins it from none.
        firsts = [0 * jumps] if new else [jumps.clip(-3, 3), 0 * jumps]
        rest = point[own.stop :] if own.stop else point[:0]
        starts[i] = np.array([np.concatenate([point[: own.start], each, rest]) for each in firsts])
    fit = replace(fit, shifts=(*fit.shifts[:index], shift, *fit.shifts[index + 1 :]))
    return at_peak(started(fit, starts, context), context)


def _dated(
    solution: ExperimentSolution, index: int, context: ExperimentContext
) -> ExperimentSolution:
    """With a shift's date and parameters revised, and with its report."""
    shift, shifting = solution.fit.shifts[index], np.flatnonzero(context.prior.shifts)
    times = np.union1d(possible_dates(solution.fit, shift.experiment, context), [shift.date])
    window, report = shift.report.window, shift.report
    dates = np.union1d(first_dates(times), [shift.date])
    for number in range(_DATING_PASSES):
        if not (scan := measured(solution, solution.fit.shifts, index, dates, context)):
            break
        # Each date stands for the times that are nearer to it than to any other.
        edges = np.concatenate([[0], (scan.dates[1:] + scan.dates[:-1]) / 2, [np.inf]])
        own = [np.array_equal(shifting[each], shift.parameters) for each in scan.sets].index(True)
        logs = scan.log_factors[:, own]
        weights = np.exp(logs - logs.max()) * np.diff(times.searchsorted(edges))
        ends = (weights.cumsum() / weights.sum()).searchsorted([*INTERVAL, 0.001, 0.999])
        # The runs tell other parameters apart only near the shift that was fitted, so on its date.
        date = int(logs.argmax())
        chosen = scan.set_at(date) if scan.dates[date] == shift.date else own
        # Several parameters on a wrong date may pass for one on the right date.
        if not number and len(scan.sets[scan.best[1]]) < len(shift.parameters):
            date, chosen = scan.best
        renamed = chosen != own
        if moved := renamed or scan.dates[date] != shift.date:
            trial = _fitted(solution, index, scan, (date, chosen), window, context)
            if moved := trial.log_evidence > solution.log_evidence - renamed * np.log(PLAUSIBLE**2):
                solution, shift = trial, trial.fit.shifts[index]
        report = _report(solution.fit, shift, scan.dates[ends[:2]], context)
        first, last = scan.dates[np.clip(np.add(ends[2:], [-1, 1]), 0, len(scan.dates) - 1)]
        closer = evenly(times[(times >= first) & (times <= last)])
        if not moved and np.isin(closer, dates).all():
            break
        dates = np.union1d(closer, [shift.date])
    shifts = list(solution.fit.shifts)
    shifts[index] = replace(shift, report=report)
    return replace(solution, fit=replace(solution.fit, shifts=tuple(shifts)))


def _report(
    fit: ExperimentFit, shift: ExperimentShift, interval: Floats, context: ExperimentContext
) -> Change:
    """A shift after one reading may have come at any time up to the next."""
    own = [fit.experiments[i].readings.time for i in reached_by(fit, shift.experiment)]
    times, last = np.unique(np.concatenate(own)), max(interval[1], shift.date)
    return Change(
        shift.report.window,
        shift.date,
        float(min(interval[0], shift.date)),
        float(times[times.searchsorted(last, "right")]),
        tuple(context.prior.names[i] for i in shift.parameters),
        experiment=None if shift.experiment is None else fit.experiments[shift.experiment].name,
    )


def _tested(
    without: ExperimentSolution,
    scan: ExperimentScan,
    window: int,
    rate: float,
    context: ExperimentContext,
) -> tuple[ExperimentSolution, bool]:
    """Fits the shift on the model. Returns the solution to go on with, and whether it has it."""
    index, level = len(without.fit.shifts), _level(without.fit, scan.experiment, rate, context)
    try:
        with_it = _fitted(without, index, scan, scan.best, window, context).with_correlation()
        with_it = _dated(with_it, index, context).with_correlation()
    except TooManyFailures:
        raise
    except RunError:  # The model fails at every start of this shift.
        return without, False

    def is_significant(null: ExperimentSolution) -> bool:
        """Both are judged under the noise that the shift leaves, and the spreads without it."""
        noise, spreads = with_it.fit.noise, null.fit.spreads
        before, after = (each.under(noise, spreads).posterior.square for each in (null, with_it))
        size, gain = len(with_it.fit.shifts[index].parameters), max(float(before - after), 0)
        if not with_it.learns_noise:
            return bool(chdtrc(size, gain) < level)
        return bool(fdtrc(size, with_it.freedom.sum(), gain / size) < level)

    if not is_significant(without):
        return without, False
    # A poor fit may be a wrong peak.
    without = restarted(without, reached_by(without.fit, scan.experiment), context)[0]
    return (with_it, True) if is_significant(without) else (without, False)
