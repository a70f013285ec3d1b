"""Proposes another kind of change in the place of the latest one.

A change is flagged from few readings, which seldom tell its kind. So each kind is scanned beside
the latest change, at no cost, and a few ramps that resemble a shift are run. A kind that would add
to the change, or that fits as well, is fitted without it.
"""

from dataclasses import replace

import numpy as np

from smud_ray.inference.noise.regression import Tangent
from smud_ray.inference.pooled.changes.kinds import Kind
from smud_ray.inference.pooled.changes.proposal import Proposal, fitted_from
from smud_ray.inference.pooled.changes.ramp import Ramp
from smud_ray.inference.pooled.changes.scan import Linearised, candidate_dates, views_of
from smud_ray.inference.pooled.changes.sensor import SensorOffset
from smud_ray.inference.pooled.changes.shift import Shift
from smud_ray.inference.pooled.constants import CHANGES
from smud_ray.inference.pooled.context import Context
from smud_ray.inference.pooled.fit.solution import Solution
from smud_ray.inference.pooled.model.dates import anchor_dates
from smud_ray.inference.pooled.state import Fit

KINDS = (Shift, Ramp, SensorOffset)


def propose_other_kind(changed: Solution, before: Fit, context: Context) -> Proposal | float:
    """It has the prior of the present change. Its p-value serves if that is yet to be flagged.

    Where no other kind is worth fitting, the result is a guess of the best one's log odds.
    """
    *earlier, latest = changed.fit.terms.jumps
    now = changed.fit.segment.ends[-1]
    # The step that suits a ramp best lies a third of the way along it.
    without = replace(changed.fit, terms=changed.fit.terms.without_latest())
    dates = candidate_dates(without, latest.date - (now - latest.date))
    # It must explain the same flag, so it lies before that.
    flagged = changed.fit.segment.ends[max(latest.report.window - changed.fit.segment.first + 1, 0)]
    dates = dates[(dates > max((each.date for each in earlier), default=0.0)) & (dates < flagged)]
    if not len(dates):
        return -np.inf
    views, causes = views_of(changed, before, context), list[tuple[float, Kind]]()
    view, ramps, odds = _without_latest(views[-1], changed, context), None, -np.inf
    for each in (each for each in KINDS if each.name != latest.report.kind):
        if len((other := each.of(views[-1], dates, context)).members):
            scan = other.guessed(views, dates)
            if isinstance(other, Ramp) and not latest.sensor:
                ramps, odds = other.resembling(views[-1], view.fit, dates, context)
            alike = isinstance(other, Ramp) and odds > -1
            causes.append((0.0 if alike else scan.p_value(scan.log_factor), other))
    cause, kind = min(causes, key=lambda pair: pair[0], default=(1.0, None))
    if not kind or cause > CHANGES.contest_p_value:
        return odds
    guessed = kind.guessed([view], dates)
    narrow = kind.narrowed(guessed)
    if not (responses := narrow.measured(guessed, dates, context)):
        return odds
    scan = narrow.scan(view, *responses)
    fit, starts = narrow.starts(scan, context)
    if ramps is not None and isinstance(kind, Ramp) and ramps.shape[1] == starts.shape[1]:
        starts = np.vstack([starts, ramps])
    if not (found := fitted_from(fit, starts, context)):
        return odds
    *others, jump = found.terms.jumps
    jump = replace(jump, report=replace(jump.report, window=latest.report.window))
    found = replace(found, terms=replace(found.terms, jumps=(*others, jump)))
    log_weights = scan.log_weights.max(axis=1)
    anchors = anchor_dates(context.latent(found), found.segment.times, scan.dates, log_weights)

    def p_value(log_factor: float, other: Solution) -> float:
        own = narrow.scan(view.under(other.likelihood), *responses).p_value(log_factor)
        return own / CHANGES.other_kind_share

    return Proposal(found, anchors, 0.0, p_value)


def _without_latest(view: Linearised, changed: Solution, context: Context) -> Linearised:
    """At the same values of the other unknowns, and under the same noise."""
    terms, unchanged = view.fit.terms.without_latest(), view.fit.peak.copy()
    unchanged[view.latent.latest] = 0
    latent, level = replace(view.latent, terms=terms), changed.emulator.outputs(unchanged[None])[0]
    peak = np.append(unchanged[: len(latent)], terms.jumps[-1].date if terms.jumps else 0.0)
    spread = np.append(view.fit.spread[: len(latent)], view.fit.spread[-1])
    fit = replace(view.fit, terms=terms, peak=peak, spread=spread, fitted=level)
    tangent = Tangent(
        level, view.tangent.jacobian[: len(latent)], view.tangent.position[: len(latent)]
    )
    return Linearised(fit, latent, view.effects, tangent, view.likelihood.at(level))
