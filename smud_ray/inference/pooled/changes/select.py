"""One rule for every change: its Bayes factor must be one that no change gives only rarely.

The Bayes factor sums over the date, the parameters that moved, their new values and the settings of
the noise. Each proposer knows how rarely its search would reach a given factor if nothing had
changed. The change is flagged if that is below `false_alarm_rate`.

Kass and Raftery (1995), Bayes factors, JASA 90.
"""

from dataclasses import replace

import numpy as np

from smud_ray.inference.noise.likelihood import Likelihood
from smud_ray.inference.noise.outliers import log_outlier_density
from smud_ray.inference.pooled.changes.other_kind import propose_other_kind
from smud_ray.inference.pooled.changes.proposal import CHANGE, Proposal, Proposer, gain
from smud_ray.inference.pooled.changes.scan import Linearised, candidate_dates
from smud_ray.inference.pooled.changes.sensor import propose_sensor
from smud_ray.inference.pooled.changes.shift import propose_shift
from smud_ray.inference.pooled.changes.steps import propose_steps
from smud_ray.inference.pooled.constants import CHANGES
from smud_ray.inference.pooled.context import Context
from smud_ray.inference.pooled.fit.hypotheses import Hypotheses
from smud_ray.inference.pooled.fit.search import anchored
from smud_ray.inference.pooled.fit.solution import Solution, solve
from smud_ray.inference.pooled.model.dates import log_date_prior
from smud_ray.inference.pooled.state import Fit
from smud_ray.inference.pooled.waves.loop import WaveResult, converge
from smud_ray.inference.pooled.waves.relinearise import dated
from smud_ray.inference.summaries import log_sum

PROPOSERS: tuple[Proposer, ...] = (propose_shift, propose_sensor, propose_steps)
# A large packet may hold several changes. Those beyond this many wait for the next window.
_MOST_CHANGES = 4
# Noise may grow by any of these factors, each as likely.
_NOISE_FACTORS = 2.0 ** np.arange(1, 4)


def with_changes(outcome: WaveResult, before: Fit, context: Context) -> WaveResult:
    """`before` is the fit as it was before the packet was seen."""
    rate = context.settings.false_alarm_rate
    if not rate:
        return outcome
    # Where a sensor may change as well as the parameters, each search has half of the rate.
    rate /= 1 + bool(context.prior.shifts.any() and np.ptp(before.segment.readings.channel))
    if before.terms.jumps:
        found, swapped = _of_the_likeliest_kind(outcome.solution, before, context)
        outcome = converge(found, context) if swapped else replace(outcome, solution=found)
    for propose in PROPOSERS:
        for _ in range(_MOST_CHANGES):
            if not (proposal := propose(outcome.solution, before, context)):
                break
            outcome = _checked_now(outcome, context)
            if better := _without_change(outcome.solution, proposal, context):
                outcome = converge(better, context)
                continue
            if not (changed := _solved(proposal, context)):
                break
            likeliest, swapped = _of_the_likeliest_kind(changed, before, context)
            tests = [(changed, proposal), *([(likeliest, swapped)] if swapped else [])]
            calm, log_prior = outcome.solution, proposal.log_prior
            if all(
                test.p_value(_log_bayes_factor(each, calm, log_prior, context), each) >= rate
                for each, test in tests
            ):
                break
            outcome = converge(likeliest, context)
    return outcome


def _solved(proposal: Proposal, context: Context) -> Solution | None:
    if not (fit := anchored(proposal.fit, proposal.anchors, context)):
        context.budget.drop(CHANGE)
        return None
    return dated(solve(fit, context), context)


def _of_the_likeliest_kind(
    changed: Solution, before: Fit, context: Context
) -> tuple[Solution, Proposal | None]:
    """With another kind of change in the latest one's place, and its proposal, if likelier."""
    if not (proposal := propose_other_kind(changed, before, context)):
        return changed, None
    if other := _solved(proposal, context):
        log_factor = _log_bayes_factor(other, changed, 0.0, context, further=False)
        odds = CHANGES.sensor_odds if other.fit.terms.jumps[-1].sensor else 1
        changed = other if log_factor > np.log(odds) else changed
    fit, (*earlier, latest) = changed.fit, changed.fit.terms.jumps
    jumps = (*earlier, replace(latest, contested=float(fit.segment.ends[-1])))
    fit = replace(fit, terms=replace(fit.terms, jumps=jumps))
    return replace(changed, fit=fit), proposal if changed is other else None


def _checked_now(calm: WaveResult, context: Context) -> WaveResult:
    """A change must beat a fit that was checked on this packet, which may be what it gets wrong."""
    fit = calm.solution.fit
    if not fit.verification or fit.verification.window == fit.segment.window or fit.terms.jumps:
        return calm
    return converge(replace(calm.solution, fit=replace(fit, verification=None)), context)


def log_evidence(solution: Solution, likelihood: Likelihood, *, fixed: bool) -> float:
    """By Laplace's approximation. If `fixed`, the latest change keeps its date."""
    fit, latent, times = solution.fit, solution.latent, solution.fit.segment.times
    surface, free = solution.emulator.under(likelihood), latent.free(fit.peak[None])
    found = Hypotheses.about(fit.peak, free, latent, surface, likelihood.marginal, times)
    log_weights, dates = found.log_weights, surface.effect.dates
    if fixed and latent.jumps:
        own = surface.effect.index(fit.peak[-1:])[0]
        log_weights = log_weights[own :: len(dates)] - log_date_prior(dates, times)[own]
    # A sensor's offset shares its prior with those of the other sensors.
    sensors = np.log(len(np.unique(fit.segment.readings.channel)))
    log_weights = log_weights - sensors * sum(bool(each.sensor) for each in fit.terms.jumps)
    return log_sum(log_weights) + likelihood.log_constant + log_outlier_density(likelihood)


def _log_bayes_factor(
    changed: Solution, calm: Solution, log_prior: float, context: Context, *, further: bool = True
) -> float:
    """The lesser of two: with each fit under its own noise, and with both under the change's.

    So a change gains nothing just by suiting another noise, or just by improving least squares.
    The change is either a `further` one, or takes the place of the latest.
    """
    own = [
        log_evidence(each, context.likelihood(each.fit), fixed=further and each is calm)
        + each.learned.log_weight
        for each in (changed, calm)
    ]
    shared = [
        log_evidence(each, changed.likelihood, fixed=further and each is calm)
        for each in (changed, calm)
    ]
    tempering = 1 if changed.fit.noise.discrepant else changed.fit.noise.tempering
    found = min((own[0] - own[1]) / tempering, shared[0] - shared[1]) + log_prior
    return found / _noise_growth(changed, context)


def _without_change(calm: Solution, proposal: Proposal, context: Context) -> Solution | None:
    """A better fit with no change, if the values after the proposed one would have done all along.

    A parameter that has only now begun to matter, such as a threshold, looks as if it had moved.
    """
    fit, after = calm.fit, proposal.fit.peak[:-1] @ context.latent(proposal.fit).acts
    if len(after) < len(calm.latent) or fit.segment.origin or not context.room(fit, essential=True):
        return None
    run = context.replay(fit, np.append(after, 0.0)[None])
    if not (run.ok[0] and gain(run.outputs[0], calm, context.objective(proposal.fit)) > len(after)):
        return None
    fit = replace(fit, design=fit.design + run, peak=run.points[0], fitted=run.outputs[0])
    return solve(replace(fit, noise=proposal.fit.noise, verification=None), context)


def _noise_growth(changed: Solution, context: Context) -> float:
    """How many times the noise's variance has grown of late, if it probably has, beside the change.

    Such noise would make any change look surer than it is.
    """
    segment, dates = changed.fit.segment, candidate_dates(changed.fit)
    if not len(dates):
        return 1.0
    squares = Linearised.of(changed.fit, changed.emulator, context).residual ** 2
    first = np.searchsorted(segment.readings.time, dates, side="right")
    total, count = (
        each[::-1].cumsum()[::-1][first, None] for each in (squares, segment.record.used)
    )
    logs = total * (1 - _NOISE_FACTORS**-2) / 2 - count * np.log(_NOISE_FACTORS)
    best = logs.max(axis=1).argmax()
    return float(total[best, 0] / count[best, 0]) if log_sum(logs) > np.log(logs.size) else 1.0
