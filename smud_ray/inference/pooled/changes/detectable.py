"""What could have been seen: the smallest shift in each parameter that would have been flagged."""

import numpy as np
from scipy.special import chdtri, ndtri

from smud_ray.arrays import Floats
from smud_ray.inference.contract import Detectable
from smud_ray.inference.pooled.changes.scan import Linearised, candidate_dates
from smud_ray.inference.pooled.changes.shift import Shift
from smud_ray.inference.pooled.context import Context

# The usual convention for a test's power. It holds on the linearisation and under a known noise. On
# the yardstick, where a change must also beat other kinds of noise, the power was 0.75.
_POWER = 0.8


def detectable_shifts(view: Linearised, point: Floats, context: Context) -> Detectable | None:
    """For a shift in the middle of the dates that are searched, from the parameters at `point`."""
    fit, prior, rate = view.fit, context.prior, context.settings.false_alarm_rate
    dates = candidate_dates(fit)
    dates = dates[dates > max((each.date for each in fit.terms.jumps), default=0.0)]
    if not (rate and len(dates) and prior.shifts.any()):
        return None
    date = dates[len(dates) // 2 :][:1]
    kind = Shift.of(view, dates, context)
    # With no state the first guess is exact. With one, the less favourable is taken.
    guesses = kind.guesses(view, date)[: 1 + context.engine.has_state(fit.design.states)]
    strengths = np.min([kind.scan(view, date, each).added.strengths for each in guesses], axis=0)
    errors = np.sqrt(kind.prior(view, date)[1][0] / np.maximum(strengths, 1e-300))
    # The shift must also make up for its own share of the prior, among the dates and the choices.
    score = np.sqrt(chdtri(1, rate) + 2 * np.log(len(dates) * len(kind.members) ** 2))
    steps = np.full(len(prior), np.inf)
    steps[kind.members] = (score + ndtri(_POWER)) * errors
    standard = np.where(prior.gradual, prior.to_scores(point), prior.to_standard(point))
    ends = standard + np.outer([-1, 1], steps.clip(max=1e3))
    with np.errstate(over="ignore"):
        values = np.where(prior.gradual, prior.from_scores(ends), prior.from_standard(ends))
    # A shift that would leave the bulk of the prior is none that the test looks for.
    inside = np.abs(prior.to_scores(values)) < ndtri(0.999)
    sizes = np.where(inside, np.abs(values - point), -np.inf).max(axis=0)
    return Detectable(float(date[0]), np.where(prior.shifts, np.abs(sizes), np.nan))
