"""One rule for a change: the data must be at least B times as likely with it as without it.

That ratio, the Bayes factor, sums over the date, the parameters that moved, their new values and
the settings of the noise. B follows from `false_alarm_rate`. On a linearisation, a jump in one
parameter on one date has a score z ~ N(0, 1) under no change, and

    2 log BF = z² s² / (1 + s²) − log(1 + s²),

where s is the jump's prior deviation over its standard error. The probability that the sum over
such jumps reaches B is close to the mean of the probabilities that each does so alone, since one
term then carries the sum. That mean is the p-value, and B is where it equals the rate.

Runs are spent in three stages, each only if the one before gives cause:

1. None. The responses to a jump are guessed from the Jacobian.
2. The responses are measured on a few dates.
3. The change is fitted in full. Only this stage can flag it.

Pollak (1987), Average run lengths of an optimal method of detecting a change in distribution.
Kass and Raftery (1995), Bayes factors, JASA 90.
"""

from dataclasses import replace

import numpy as np
from scipy.special import chdtrc, fdtrc, ndtri, stdtr

from smud_ray.arrays import Floats, Ints
from smud_ray.inference.contract import Change
from smud_ray.inference.noise.model import Noise
from smud_ray.inference.noise.outliers import log_outlier_density
from smud_ray.inference.noise.regression import leftover
from smud_ray.inference.pooled import dating
from smud_ray.inference.pooled.design import Design
from smud_ray.inference.pooled.fit import Fit, Work
from smud_ray.inference.pooled.jumps import (
    Jumps,
    View,
    guessed_responses,
    measured_responses,
    view_of,
    weigh,
)
from smud_ray.inference.pooled.laplace import Laplace, mixture_of
from smud_ray.inference.pooled.solution import (
    NoLinearisation,
    Solution,
    completion,
    emulate,
    solve,
    tangent,
)
from smud_ray.inference.summaries import log_sum

CHANGE = "the search for a change"
# A change is sought over this many windows, or over more while they hold fewer times than this.
_WINDOWS, _TIMES = 12, 48
# The first two stages pass a p-value up to so many times the rate, as their Bayes factors are
# rough.
_GUESSED, _MEASURED = 10.0, 10.0
# Responses are measured for at most this many parameters, which the first stage picks.
_MOST_PARAMETERS = 12


def surprise(solution: Solution, before: Noise, work: Work) -> float:
    """The p-value of the latest packet's misfit, under the noise as it was known before."""
    fit = solution.fit
    laplace = Laplace(
        solution.laplace.prior,
        solution.laplace.linear,
        work.likelihood(fit, before),
    )
    likelihood, rows = laplace.likelihood, fit.segment.rows[-1]
    left = leftover(likelihood, laplace.tangent(fit.free).plus(likelihood.error))
    scores, used = left.innovation.copy(), likelihood.record.measured
    for own, tails in likelihood.tails:
        scores[own] = ndtri(
            stdtr(tails.dof, -np.abs(scores[own]) / np.sqrt(1 - 2 / tails.dof)).clip(1e-300)
        )
    total, count = float(scores[rows] ** 2 @ used[rows]), max(int(used[rows].sum()), 1)
    earlier = float(((1 - left.leverage) * used)[: rows.start].sum())
    if likelihood.record.estimated.any():
        return float(fdtrc(count, max(earlier, 1), total / count))
    return float(chdtrc(count, total))


def with_change(calm: Solution, before: Fit, work: Work, *, surprised: bool) -> Solution | None:
    """The solution with one more change, if the data call for one.

    Args:
        before: The fit as it was before the packet.
        surprised: The change is sought from there. A large one bends the fit with no change out of
            shape, and passes for noise.
    """
    rate, dates = work.settings.false_alarm_rate, _candidates(calm.fit)
    if not (rate and work.prior.shifts.any() and len(dates)):
        return None
    # Where the model is nowhere near the data, any further freedom would seem to help.
    if before.unreachable or (surprised and not len(before.stencil)):
        return None
    views = [_view_before(calm, before, work)] if surprised else _views(calm, before, work)
    parameters = np.flatnonzero(work.prior.shifts)
    guessed = _likeliest(
        [
            weigh(view, parameters, *each)
            for view in views
            for each in guessed_responses(view, parameters, dates)
        ]
    )
    if guessed.p_value() > _GUESSED * rate and not (surprised and not before.discrepant):
        return None
    order = np.argsort(-guessed.log_factors.max(axis=0), kind="stable")
    parameters = np.sort(parameters[order[:_MOST_PARAMETERS]])
    responses = measured_responses(
        guessed.view, parameters, dates, float(guessed.dates[guessed.best[0]]), work
    )
    jumps = (
        _likeliest([weigh(view, parameters, *responses) for view in views])
        if responses
        else guessed
    )
    if jumps.p_value() > _MEASURED * rate:
        return None
    # Where the model is wrong, least squares hints at a change in most windows. So the noise that
    # was learned must give cause too.
    if responses and before.discrepant and calm.fit.discrepant:
        learned = view_of(
            replace(jumps.view.fit, discrepant=False), jumps.view.laplace.linear, work
        )
        if weigh(learned, parameters, *responses).p_value() > _MEASURED * rate:
            return None
    changed = _fitted(parameters, jumps, work) if responses else None
    if changed and responses:
        log_factor = (
            log_evidence(changed, work)
            - np.log(calm.fit.segment.times[-1] - dates[0])
            - log_evidence(calm, work, dated=True)
        )
        # A step also improves least squares on a smooth drift, which the noise explains better.
        if changed.fit.discrepant:
            log_factor = min(log_factor, _by_least_squares(changed, len(dates)))
        elif len(calm.fit.noise.factors) and not calm.fit.discrepant:
            log_factor -= _gain_from_noise(calm, changed, work)
        # B is the larger of those for the noise with the change and without it.
        settings = [each.fit for each in (changed, calm)[: 2 - surprised]]
        linear, log_factor = jumps.view.laplace.linear, log_factor / _overdispersion(changed, work)
        fits = [
            replace(jumps.view.fit, noise=each.noise, discrepant=changed.fit.discrepant)
            for each in settings
        ]
        p_value = max(
            weigh(view_of(each, linear, work), parameters, *responses).p_value(log_factor)
            for each in fits
        )
        if p_value < rate:
            return changed
    if jumps.p_value() < rate and (not changed or work.budget.dropped):
        work.budget.drop(CHANGE)
    return None


def _gain_from_noise(calm: Solution, changed: Solution, work: Work) -> float:
    """By how much the log evidence for no change rises under the noise of the fit with one.

    Sensors that share noise all get one correlation in time, which may suit only the shared part.
    A change must not gain just by being rid of that.
    """
    own, other = (
        view_of(replace(calm.fit, noise=each.fit.noise), calm.laplace.linear, work).log_evidence
        + each.learned.log_weight
        for each in (calm, changed)
    )
    return max(other - own, 0.0)


def _by_least_squares(changed: Solution, dates: int) -> float:
    """The log Bayes factor on one linearisation, with the sandwich covariance.

    Where the model is wrong, the evidence depends more on where it is linearised than on a change.
    """
    fit, laplace = changed.fit, changed.laplace
    free = np.vstack([fit.free, fit.free & (fit.unknowns.change < fit.unknowns.changes - 1)])
    found = laplace.solve(laplace.linear.index(np.full(2, fit.date)), free)
    with_it, without = found.log_volume - laplace.scaled(found.misfit) / 2
    return float(with_it - without - np.log(dates * len(fit.unknowns.latest)))


def _overdispersion(changed: Solution, work: Work) -> float:
    """How many times more the windows disagree about the parameters than the noise can explain.

    With the change fitted, each window's score for each parameter should be standard normal. A
    model that is wrong in some seasons makes them larger, and would gain from a change anywhere.
    Dividing by their mean square is the robust test of Hansen (1992), Testing for parameter
    instability.
    """
    fit, laplace = changed.fit, changed.mixture.laplace
    best = laplace.solve(laplace.linear.index(np.array([fit.date])), fit.free[None]).mean[0]
    residual = laplace.rows[0] - (best - laplace.linear.centre) @ laplace.rows[1:]
    effects, starts = (
        laplace.rows[1 : 1 + len(work.prior)][work.prior.shifts],
        [each.start for each in fit.segment.rows],
    )
    information = np.add.reduceat(effects**2, starts, axis=1)
    squares = (np.add.reduceat(effects * residual, starts, axis=1) ** 2)[
        information > 0
    ] / information[information > 0]
    # Only what lies two standard errors above 1 counts.
    return max(
        float(squares.sum()) / max(len(squares), 1) / (1 + 2 * np.sqrt(2 / len(starts))), 1.0
    )


def _views(calm: Solution, before: Fit, work: Work) -> list[View]:
    """Under the noise that was learned; and under white noise, since a change looks like
    correlation.
    """
    fit, linear = calm.fit, calm.laplace.linear
    own = view_of(fit, linear, work)
    if before.discrepant or not any(each.correlation.share for each in fit.noise.patterns):
        return [own]
    white = view_of(
        replace(fit, noise=fit.noise.uncorrelated(fit.segment.record), discrepant=False),
        linear,
        work,
    )
    learned = view_of(replace(fit, discrepant=False), linear, work) if fit.discrepant else own
    offset = white.log_evidence - learned.log_evidence - calm.learned.log_weight
    return [own, replace(white, offset=offset)]


def _view_before(calm: Solution, before: Fit, work: Work) -> View:
    fit = replace(before, segment=calm.fit.segment)
    linear = tangent(fit, emulate(fit, work.objective(fit)))
    return view_of(replace(fit, level=linear.outputs), linear, work)


def _likeliest(options: list[Jumps]) -> Jumps:
    return max(options, key=lambda each: float(log_sum(each.log_factors)))


def _fitted(parameters: Ints, jumps: Jumps, work: Work) -> Solution | None:
    """None if the budget does not allow it."""
    start = _start(parameters, jumps, work)
    if work.room(start, essential=True) < completion(start) + 2 * len(start.peak):
        return None
    work.announce("dating a change", start, 5 * (completion(start) + len(start.peak)))
    try:
        return solve(start, work)
    except NoLinearisation:
        return None


def _candidates(fit: Fit) -> Floats:
    """The dates on which a further change may have happened."""
    times, first = fit.segment.times, fit.segment.packets[-_WINDOWS:][0].t0
    dates = times[min(np.searchsorted(times, first), max(len(times) - _TIMES, 0)) : -1]
    return np.setdiff1d(dates[dates > 0], fit.unknowns.start[fit.unknowns.change >= 0])


def log_evidence(solution: Solution, work: Work, *, dated: bool = False) -> float:
    """Its logarithm, with the noise integrated out.

    Args:
        dated: The latest change keeps its date, as it does once there is a further one.
    """
    fit, mixture = solution.fit, solution.mixture
    linear = mixture.laplace.linear
    log_dates = dating.log_date_prior(linear.dates, fit.segment.times) * bool(fit.changes)
    if fit.discrepant or fit.unknowns.span.any():
        # The evidence is that of the noise and the pace which it favours.
        prior = replace(mixture.laplace.prior, pace=fit.walk.pace / fit.walk.factor)
        laplace = Laplace(prior, linear, work.likelihood(fit))
        mixture = mixture_of(laplace, fit.free, log_dates, bounded=not fit.discrepant)
    own = int(linear.index(np.array([fit.date]))[0])
    found = (
        log_sum(mixture.log_weights[mixture.dates == own]) - log_dates[own]
        if dated
        else mixture.log_evidence
    )
    return float(
        found + solution.learned.log_weight + log_outlier_density(mixture.laplace.likelihood)
    )


def _start(parameters: Ints, jumps: Jumps, work: Work) -> Fit:
    """A fit with the likeliest single jump. Its runs are the few best guesses at the peak."""
    fit, (date, which) = jumps.view.fit, jumps.best
    time, count = float(jumps.dates[date]), len(parameters)
    only = np.arange(count) == which
    fit = replace(
        fit,
        unknowns=fit.unknowns.with_change(parameters, time),
        free=np.append(fit.free, only),
        sloppy=False,
        spread=np.concatenate([fit.spread[:-1], np.ones(count), [1.0]]),
        design=Design.empty(len(fit.peak) + count, len(fit.level)),
        changes=(*fit.changes, Change(fit.segment.packets[-1].index, time, time, time, ())),
    )
    move = np.append(jumps.refit[date, which], jumps.sizes[date, which] * only)
    points = work.path_prior(fit).inside(
        np.pad(fit.peak, (0, count)) + np.outer([1, 0.5], move), fit.free
    )
    fit = dating.possible_dates(
        replace(fit, peak=points[0]), jumps.dates, jumps.log_factors.max(axis=1)
    )
    runs = work.replay(fit, points[: max(work.room(fit, essential=True), 0)])
    return replace(fit, design=runs[runs.ok])
