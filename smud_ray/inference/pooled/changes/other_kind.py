"""Proposes another kind of change in the place of the latest one.

A change is flagged from few readings, which seldom tell its kind. So each kind is scanned beside
the latest change, at no cost, and a few ramps that resemble a shift are run. A kind that would add
to the change, or that fits as well, is fitted without it.
"""

from dataclasses import replace

import numpy as np

from smud_ray.arrays import Floats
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
from smud_ray.inference.pooled.model.terms import Jump
from smud_ray.inference.pooled.state import Fit

KINDS = (Shift, Ramp, SensorOffset)


def propose_other_kind(
    changed: Solution, before: Fit, context: Context
) -> tuple[Proposal | None, float]:
    """The kind that gives most cause, and a guess of a ramp's log odds against a shift."""
    *earlier, latest = changed.fit.terms.jumps
    now = changed.fit.segment.ends[-1]
    # The step that suits a ramp best lies a third of the way along it.
    without = replace(changed.fit, terms=changed.fit.terms.without_latest())
    dates = candidate_dates(without, latest.date - (now - latest.date))
    # It must explain the same flag, so it lies before that.
    flagged = changed.fit.segment.ends[max(latest.report.window - changed.fit.segment.first + 1, 0)]
    dates = dates[(dates > max((each.date for each in earlier), default=0.0)) & (dates < flagged)]
    if not len(dates):
        return None, -np.inf
    views = views_of(changed, before, context)
    view = _without_latest(views[-1], changed, context)
    others = [
        each.of(views[-1], dates, context) for each in KINDS if each.name != latest.report.kind
    ]
    others = [each for each in others if len(each.members)]
    scans = [each.guessed(views, dates) for each in others]
    causes = [scan.p_value(scan.log_factor) for scan in scans]
    ramps, odds = view.fit.peak[None][:0], -np.inf
    if others and isinstance(others[0], Ramp):
        ramps, odds = others[0].resembling(views[-1], view.fit, dates, context)
        # A start that is within one nat of the shift may well pass it, once it is fitted.
        causes[0] *= odds < -1
    if min(causes, default=1) > CHANGES.contest_p_value:
        return None, odds
    kind = others[int(np.argmin(causes))]
    return _fitted(
        kind, view, dates, ramps if kind is others[0] else ramps[:0], latest, context
    ), odds


def _fitted(
    kind: Kind, view: Linearised, dates: Floats, more: Floats, latest: Jump, context: Context
) -> Proposal | None:
    """It has the prior of the `latest` change. Its p-value serves if that is yet to be flagged.

    `more` are further starts.
    """
    guessed = kind.guessed([view], dates)
    kind = kind.narrowed(guessed)
    if not (responses := kind.measured(guessed, dates, context)):
        return None
    scan = kind.scan(view, *responses)
    if not (found := fitted_from(*kind.starts(scan, more, context), context)):
        return None
    *others, jump = found.terms.jumps
    jump = replace(jump, report=replace(jump.report, window=latest.report.window))
    found = replace(found, terms=replace(found.terms, jumps=(*others, jump)))
    log_weights = scan.log_weights.max(axis=1)
    anchors = anchor_dates(context.latent(found), found.segment.times, scan.dates, log_weights)

    def p_value(log_factor: float, other: Solution) -> float:
        own = kind.scan(view.under(other.likelihood), *responses).p_value(log_factor)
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
