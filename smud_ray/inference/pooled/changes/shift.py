"""A shift: some parameters take new values on one date."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from scipy.special import chdtri, ndtri

from smud_ray.arrays import Floats
from smud_ray.inference.contract import ChangeKind
from smud_ray.inference.pooled.changes.kinds import Kind
from smud_ray.inference.pooled.changes.proposal import CHANGE, Proposal, fitted_from, gain
from smud_ray.inference.pooled.changes.scan import (
    Linearised,
    candidate_dates,
    likeliest,
    surprise,
    views_of,
)
from smud_ray.inference.pooled.constants import CHANGES
from smud_ray.inference.pooled.context import Context
from smud_ray.inference.pooled.fit.solution import Solution
from smud_ray.inference.pooled.model.dates import anchor_dates
from smud_ray.inference.pooled.state import Fit
from smud_ray.inference.pooled.waves.emulator import Emulator


@dataclass(frozen=True)
class Shift(Kind):
    name: ClassVar[ChangeKind] = "shift"

    @classmethod
    def of(cls, view: Linearised, dates: Floats, context: Context) -> Self:
        return cls(np.flatnonzero(context.prior.shifts))

    def guesses(self, view: Linearised, dates: Floats) -> list[Floats]:
        """The Jacobian from each date on: at once, as with no state; and growing, as with one."""
        times, effects = view.fit.segment.readings.time, view.effects[self.members]
        elapsed = np.maximum(times - dates[:, None], 0)[:, None]
        return [(elapsed > 0) * effects, elapsed / times[-1] * effects]

    def prior(self, view: Linearised, dates: Floats) -> tuple[Floats, Floats]:
        """That of the new value is taken as N(0, 1), whose variance every standard one has."""
        latent, gradual = view.latent, view.latent.prior.gradual[self.members]
        steps = (latent.starts <= dates[:, None]) * (latent.rates == 0) * view.fit.peak[:-1]
        now = steps @ latent.acts[:, self.members]
        return -now * ~gradual, 0 * now + np.where(gradual, 2.0, 1.0)

    def drawn(self, fit: Fit, dates: Floats, context: Context) -> Floats:
        """Single jumps over the whole of their priors.

        The new value may lie on a narrow peak, or have no effect to first order, like a limit that
        was never reached.
        """
        latent, room = context.latent(fit), context.room(fit, essential=False) // 4
        count = min(CHANGES.draws, max(room, CHANGES.tried * len(self.members)))
        columns = latent.latest.start + np.arange(count) % len(self.members)
        z = latent.z(np.tile(fit.peak, (count, 1)))
        z[np.arange(count), columns] = ndtri((np.arange(count) + 0.5) / count)
        free = latent.free(fit.peak) | (np.arange(len(latent)) == columns[:, None])
        # Half of them have the likeliest date, a quarter the next, and so on.
        return latent.points(z, free, dates[(context.rng.geometric(0.5, count) - 1) % len(dates)])


def propose_shift(calm: Solution, before: Fit, context: Context) -> Proposal | None:
    dates, rate = candidate_dates(calm.fit), context.settings.false_alarm_rate
    if not (len(dates) and context.prior.shifts.any()):
        return None
    views = views_of(calm, before, context)
    # A large shift bends the fit with no change out of shape, and passes for noise. So a packet
    # that worsens the noise is also judged from the fit before it.
    suspected = calm.fit.suspected if is_due(calm.fit) else None
    if surprised := bool(suspected) or _has_worsened(views[0], before, context):
        fit = replace(before, segment=calm.fit.segment)
        if suspected:
            peak = np.append(suspected.peak[: len(calm.latent)], calm.fit.peak[-1])
            fit = replace(calm.fit, peak=peak, noise=suspected.noise)
        views = [Linearised.of(fit, Emulator.train(fit, context.objective(fit), context), context)]
    kind = Shift.of(views[0], dates, context)
    guessed = kind.guessed(views, dates)
    if not (
        guessed.gives_cause(rate * min(views[0].likelihood.tempering, CHANGES.guessed)) or surprised
    ):
        return None
    kind = kind.narrowed(guessed)
    if not (responses := kind.measured(guessed, dates, context)):
        if guessed.p_value(guessed.log_factor) < rate:
            context.budget.drop(CHANGE)
        return None
    scan = likeliest([kind.scan(each, *responses) for each in views])
    if not ((seen := scan.gives_cause(rate)) or surprised):
        return None
    # Where the model is wrong, least squares hints at a change in most windows. So the noise that
    # was learned must give cause too.
    if before.noise.discrepant and calm.fit.noise.discrepant:
        learned = scan.view.under(context.likelihood(scan.view.fit))
        if not kind.scan(learned, *responses).gives_cause(rate):
            return None

    def p_value(log_factor: float, changed: Solution) -> float:
        """The larger of those under the noise with the change, and without it."""
        noises = [changed.likelihood, calm.likelihood][: 2 - surprised]
        return max(kind.scan(scan.view.under(n), *responses).p_value(log_factor) for n in noises)

    again = suspected.peak[None] if suspected and suspected.kind == kind.name else None
    fit, starts = kind.starts(scan, again, context, seen=seen)
    if not (found := fitted_from(fit, starts, context)):
        return None
    least = chdtri(1, min(CHANGES.cause * rate, 1))
    if not (seen or gain(found.fitted, calm, scan.view.likelihood) > least):
        return None
    log_weights = scan.log_weights.max(axis=1)
    anchors = anchor_dates(context.latent(found), found.segment.times, scan.dates, log_weights)
    return Proposal(found, anchors, -float(np.log(found.segment.times[-1] - dates[0])), p_value)


def is_due(fit: Fit) -> bool:
    """Whether enough time has passed to fit the suspected change again."""
    if not (suspected := fit.suspected):
        return False
    date, now = suspected.peak[-1], fit.segment.ends[-1]
    return bool(now - date >= CHANGES.contest_growth * (suspected.tested - date))


def _has_worsened(calm: Linearised, before: Fit, context: Context) -> bool:
    """Whether the packet fits badly, or has made the noise look correlated."""
    if before.noise.discrepant or before.terms.kinds != calm.fit.terms.kinds:
        return False
    now, then = (sum(p.correlation.share > 0 for p in f.noise.patterns) for f in (calm.fit, before))
    rate = context.settings.false_alarm_rate
    return now > then or surprise(calm, before.noise, context) < CHANGES.cause * rate
