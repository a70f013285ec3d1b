"""One rule for every change: its Bayes factor must be one that no change gives only rarely.

Each proposer knows how rarely its search would reach a given factor if nothing had changed. The
change is flagged if that is below `false_alarm_rate`.
"""

from dataclasses import replace

import numpy as np

from smud_ray.inference.pooled.changes.evidence import log_bayes_factor, log_kind_factor
from smud_ray.inference.pooled.changes.other_kind import propose_other_kind
from smud_ray.inference.pooled.changes.proposal import CHANGE, Proposal, Proposer, gain
from smud_ray.inference.pooled.changes.sensor import propose_sensor
from smud_ray.inference.pooled.changes.shift import is_due, propose_shift
from smud_ray.inference.pooled.changes.steps import propose_steps
from smud_ray.inference.pooled.constants import CHANGES
from smud_ray.inference.pooled.context import Context
from smud_ray.inference.pooled.fit.search import anchored
from smud_ray.inference.pooled.fit.solution import Solution, solve
from smud_ray.inference.pooled.state import Fit, Suspected
from smud_ray.inference.pooled.waves.loop import WaveResult, converge
from smud_ray.inference.pooled.waves.relinearise import dated

PROPOSERS: tuple[Proposer, ...] = (propose_shift, propose_sensor, propose_steps)
# A large packet may hold several changes. Those beyond this many wait for the next window.
_MOST_CHANGES = 4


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
    suspected = None if is_due(before) else before.suspected
    for propose in PROPOSERS:
        for _ in range(_MOST_CHANGES):
            if not (proposal := propose(outcome.solution, before, context)):
                break
            outcome = _checked_now(outcome, context)
            if better := _without_change(calm := outcome.solution, proposal, context):
                outcome = converge(better, context)
                continue
            if not (changed := _solved(proposal, context)):
                break
            likeliest, swapped = _of_the_likeliest_kind(changed, before, context)
            tests = [
                (log_bayes_factor(each, calm, context) + proposal.log_prior, each, test)
                for each, test in [(changed, proposal), (likeliest, swapped)]
                if test
            ]
            if all(test.p_value(log_factor, each) >= rate for log_factor, each, test in tests):
                if propose is propose_shift:
                    suspected = _suspected(likeliest, max(each[0] for each in tests))
                break
            outcome, suspected = converge(likeliest, context), None
    fit = replace(outcome.solution.fit, suspected=suspected)
    return replace(outcome, solution=replace(outcome.solution, fit=fit))


def _suspected(changed: Solution, log_factor: float) -> Suspected | None:
    fit, now = changed.fit, float(changed.fit.segment.ends[-1])
    kind = fit.terms.jumps[-1].report.kind
    found = Suspected(kind, fit.peak, fit.noise, log_factor, now)
    return found if log_factor > -np.log(CHANGES.refuted_odds) else None


def _solved(proposal: Proposal, context: Context) -> Solution | None:
    if not (fit := anchored(proposal.fit, proposal.anchors, context)):
        context.budget.drop(CHANGE)
        return None
    return dated(solve(fit, context), context)


def _of_the_likeliest_kind(
    changed: Solution, before: Fit, context: Context
) -> tuple[Solution, Proposal | None]:
    """With another kind of change in the latest one's place, and its proposal, if likelier."""
    latest, now = changed.fit.terms.jumps[-1], float(changed.fit.segment.ends[-1])
    if now - latest.date < CHANGES.contest_growth * (latest.contested - latest.date):
        return changed, None
    (proposal, rival), swapped = propose_other_kind(changed, before, context), None
    if proposal and (other := _solved(proposal, context)):
        rival = log_kind_factor(other, changed, context)
        if rival > np.log(CHANGES.sensor_odds if other.fit.terms.jumps[-1].sensor else 1):
            changed, swapped, rival = other, proposal, -rival
    fit, (*earlier, latest) = changed.fit, changed.fit.terms.jumps
    jumps = (*earlier, replace(latest, contested=now, rival=rival))
    fit = replace(fit, terms=replace(fit.terms, jumps=jumps))
    return replace(changed, fit=fit), swapped


def _checked_now(calm: WaveResult, context: Context) -> WaveResult:
    """A change must beat a fit that was checked on this packet, which may be what it gets wrong."""
    fit = calm.solution.fit
    if not fit.verification or fit.verification.window == fit.segment.window or fit.terms.jumps:
        return calm
    return converge(replace(calm.solution, fit=replace(fit, verification=None)), context)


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
