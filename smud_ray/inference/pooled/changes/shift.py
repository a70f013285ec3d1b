"""Proposes a shift: a jump in some parameters on one date.

On a linearisation, a jump in one parameter on one date has a score z ~ N(0, 1) under no change, and

    2 log BF = z² s² / (1 + s²) − log(1 + s²),

where s is the jump's prior deviation over its standard error. The probability that the sum over
such jumps reaches B is close to the mean of the probabilities that each does so alone, since one
term then carries the sum. That mean is the p-value.

The outputs' responses to a jump are first guessed from the Jacobian, at no cost. Only if those give
cause are they measured on a few dates, and only if these do is the shift proposed.

Pollak (1987), Average run lengths of an optimal method of detecting a change in distribution.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import chdtrc, chdtri, fdtrc, ndtri, stdtr

from smud_ray.arrays import Floats, Ints
from smud_ray.inference.contract import Change
from smud_ray.inference.noise.likelihood import Likelihood
from smud_ray.inference.noise.regression import Tangent, leftover
from smud_ray.inference.pooled.changes.proposal import (
    CHANGE,
    Proposal,
    fitted_from,
    gain,
    with_jumps,
)
from smud_ray.inference.pooled.context import Context
from smud_ray.inference.pooled.fit.linear_gaussian import Added, LinearGaussian
from smud_ray.inference.pooled.fit.peaks import REACH
from smud_ray.inference.pooled.fit.solution import Solution, tangent_at
from smud_ray.inference.pooled.model.dates import (
    anchor_dates,
    log_date_prior,
    responses_between,
    stepped,
    thinned,
)
from smud_ray.inference.pooled.model.latent import Latent
from smud_ray.inference.pooled.model.terms import Jump
from smud_ray.inference.pooled.state import Fit
from smud_ray.inference.pooled.waves.emulator import Emulator
from smud_ray.inference.summaries import log_sum

# A shift is sought over this many windows, or over more while they hold fewer times than this.
_WINDOWS, _TIMES = 12, 48
# Responses give cause at a p-value up to so many times the rate, as their Bayes factors are rough.
_CAUSE = 10.0
# They are measured for at most this many parameters, and jumps in so many are tried in full.
_MOST_PARAMETERS, _MOST_TRIED = 12, 4
# So many of the largest innovations are tried as dates, since some may be wild readings.
_LARGEST = 4
# A rate that has done its work has no effect to first order, so each is also tried at these scores.
_FAR_SCORES = np.array([-1.9, -0.6, 0.6, 1.9])


@dataclass(frozen=True)
class _View:
    """A fit with no further change, linearised under one setting of the noise.

    Attributes:
        offset: The log of its evidence over that with the noise integrated out.
    """

    fit: Fit
    latent: Latent
    emulator: Emulator
    tangent: Tangent
    likelihood: Likelihood
    offset: float = 0.0

    @cached_property
    def rows(self) -> Floats:
        return np.vstack([self.likelihood.residual, self.likelihood.whiten(self.tangent.jacobian)])

    @cached_property
    def linear(self) -> LinearGaussian:
        return LinearGaussian(self.rows @ self.rows.T, self.tangent.position)

    @property
    def log_evidence(self) -> float:
        found = self.linear.log_evidence(self.likelihood.marginal)
        return float(found + self.likelihood.log_constant)

    def under(self, likelihood: Likelihood) -> "_View":
        return replace(self, likelihood=likelihood.at(self.tangent.level), offset=0.0)

    def weigh(self, parameters: Ints, dates: Floats, responses: Floats) -> "_Jumps":
        """The jumps with these responses (m, j, n), with the other unknowns integrated out."""
        latent, shape = self.latent, responses.shape[:2]
        # The prior of the new value is taken as N(0, 1), whose variance every standard one has.
        gradual = latent.prior.gradual[parameters]
        now = ((latent.starts <= dates[:, None]) * self.fit.peak[:-1]) @ latent.acts[:, parameters]
        prior = (-now * ~gradual).ravel(), np.tile(np.where(gradual, 2.0, 1.0), len(dates))
        white = self.likelihood.whiten(responses.reshape(-1, responses.shape[2]))
        added = self.linear.added(white, self.rows, prior, self.likelihood.marginal)
        log_priors = log_date_prior(dates, self.fit.segment.times)[:, None] + np.zeros(shape)
        return _Jumps(self, dates, log_priors - log_sum(log_priors), added)


@dataclass(frozen=True)
class _Jumps:
    """Single jumps on m dates and in j parameters, with their `log_priors` (m, j)."""

    view: _View
    dates: Floats
    log_priors: Floats
    added: Added

    @property
    def log_weights(self) -> Floats:
        factors = self.added.log_factors.reshape(self.log_priors.shape)
        return self.view.offset + self.log_priors + factors

    @property
    def log_factor(self) -> float:
        return log_sum(self.log_weights)

    def p_value(self, log_factor: float) -> float:
        strengths = np.maximum(self.added.strengths, 1e-12)
        squares = np.maximum(2 * log_factor + np.log1p(strengths), 0) * (1 + 1 / strengths)
        return float(np.exp(self.log_priors).ravel() @ chdtrc(1, squares))

    def gives_cause(self, rate: float) -> bool:
        return self.p_value(self.log_factor) <= _CAUSE * rate


def propose_shift(calm: Solution, before: Fit, context: Context) -> Proposal | None:
    dates, rate = _candidates(calm.fit), context.settings.false_alarm_rate
    if not len(dates):
        return None
    views, parameters = _views(calm, before, context), np.flatnonzero(context.prior.shifts)
    # A large shift bends the fit with no change out of shape, and passes for noise. So a packet
    # that worsens the noise is also judged from the fit before it.
    if surprised := _has_worsened(views[0], before, context):
        fit = replace(before, segment=calm.fit.segment)
        views = [_view(fit, Emulator.train(fit, context.likelihood(fit), context), context)]
    guessed = _likeliest(
        [
            each.weigh(parameters, *guess)
            for each in views
            for guess in _guessed(each, parameters, dates)
        ]
    )
    if not (guessed.gives_cause(rate) or surprised):
        return None
    order = np.argsort(-guessed.log_weights.max(axis=0), kind="stable")
    parameters = np.sort(parameters[order[:_MOST_PARAMETERS]])
    if not (responses := _measured(guessed, parameters, dates, context)):
        if guessed.p_value(guessed.log_factor) < rate:
            context.budget.drop(CHANGE)
        return None
    jumps = _likeliest([each.weigh(parameters, *responses) for each in views])
    if not ((seen := jumps.gives_cause(rate)) or surprised):
        return None
    # Where the model is wrong, least squares hints at a change in most windows. So the noise that
    # was learned must give cause too.
    if before.discrepant and calm.fit.discrepant:
        learned = jumps.view.under(context.likelihood(jumps.view.fit))
        if not learned.weigh(parameters, *responses).gives_cause(rate):
            return None

    def p_value(log_factor: float, changed: Solution) -> float:
        """The larger of those under the noise with the change, and without it."""
        noises = [changed.likelihood, calm.likelihood][: 2 - surprised]
        return max(
            jumps.view.under(each).weigh(parameters, *responses).p_value(log_factor)
            for each in noises
        )

    found = fitted_from(*_starts(jumps, parameters, context, seen=seen), context)
    if not (
        found
        and (
            seen
            or gain(found.fitted, calm, jumps.view.likelihood) > chdtri(1, min(_CAUSE * rate, 1))
        )
    ):
        return None
    log_weights = jumps.log_weights.max(axis=1)
    anchors = anchor_dates(context.latent(found), found.segment.times, jumps.dates, log_weights)
    return Proposal(found, anchors, -float(np.log(found.segment.times[-1] - dates[0])), p_value)


def _candidates(fit: Fit) -> Floats:
    """The dates on which a further change may have happened."""
    times, first = fit.segment.times, fit.segment.ends[-_WINDOWS - 1 :][0]
    dates = times[min(np.searchsorted(times, first), max(len(times) - _TIMES, 0)) : -1]
    return np.setdiff1d(dates[dates > 0], [each.date for each in fit.terms.jumps])


def _view(fit: Fit, emulator: Emulator, context: Context) -> _View:
    tangent = tangent_at(fit.peak, emulator, latent := context.latent(fit))
    fit = replace(fit, fitted=tangent.level)
    return _View(fit, latent, emulator, tangent, context.objective(fit, tangent.jacobian))


def _views(calm: Solution, before: Fit, context: Context) -> list[_View]:
    """Under the noise that was learned; and under white noise, since a shift looks correlated."""
    own, noise = _view(calm.fit, calm.emulator, context), calm.fit.noise
    if before.discrepant or not any(each.correlation.share for each in noise.patterns):
        return [own]
    fit = replace(own.fit, noise=noise.uncorrelated(own.fit.segment.record), discrepant=False)
    white = replace(own, fit=fit, likelihood=context.likelihood(fit))
    learned = own.under(context.likelihood(own.fit)).log_evidence + calm.learned.log_weight
    return [own, replace(white, offset=white.log_evidence - learned)]


def _has_worsened(calm: _View, before: Fit, context: Context) -> bool:
    """Whether the packet fits badly, or has made the noise look correlated."""
    if before.discrepant or len(before.terms.jumps) < len(calm.fit.terms.jumps):
        return False
    now, then = (sum(p.correlation.share > 0 for p in f.noise.patterns) for f in (calm.fit, before))
    return (
        now > then or _surprise(calm, before, context) < _CAUSE * context.settings.false_alarm_rate
    )


def _surprise(calm: _View, before: Fit, context: Context) -> float:
    """The p-value of the latest packet's misfit, under the noise as it was known before."""
    likelihood, rows = context.likelihood(calm.fit, before.noise), calm.fit.segment.rows[-1]
    left = leftover(likelihood, calm.tangent.plus(likelihood.error))
    scores, used = left.innovation.copy(), likelihood.record.measured
    for own, tails in likelihood.tails:
        beyond = stdtr(tails.dof, -np.abs(scores[own]) / np.sqrt(1 - 2 / tails.dof))
        scores[own] = ndtri(beyond.clip(1e-300))
    total, count = float(scores[rows] ** 2 @ used[rows]), max(int(used[rows].sum()), 1)
    earlier = float(((1 - left.leverage) * used)[: rows.start].sum())
    if likelihood.record.estimated.any():
        return float(fdtrc(count, max(earlier, 1), total / count))
    return float(chdtrc(count, total))


def _likeliest(options: list[_Jumps]) -> _Jumps:
    return max(options, key=lambda each: each.log_factor)


def _chosen(view: _View, dates: Floats, numbers: int) -> Floats:
    """A choice of the dates that is densest at the end, and those before the largest innovations.

    Under correlated noise a jump shows mainly in one innovation, so a date that is one reading off
    explains next to nothing.
    """
    most = len(thinned(dates, numbers))
    if most == len(dates):
        return dates
    back = np.linspace(0, np.sqrt(len(dates) - 1), most) ** 2
    recent = dates[::-1][np.maximum(back.round().astype(int), np.arange(most))]
    times, rows = view.fit.segment.times, view.rows
    before = np.searchsorted(times, view.fit.segment.readings.time) - 1
    residual = rows[0] - (view.linear.mean - view.linear.at) @ rows[1:]
    squares = np.bincount(before.clip(0), residual**2, len(times))
    largest = np.argsort(-squares[np.searchsorted(times, dates)], kind="stable")[:_LARGEST]
    return np.union1d(recent, dates[largest])


def _guessed(view: _View, parameters: Ints, dates: Floats) -> list[tuple[Floats, Floats]]:
    """The Jacobian from each date on: at once, as with no state; and growing, as with one."""
    times, effects = (
        view.fit.segment.readings.time,
        view.emulator.jacobian(view.fit.peak)[parameters],
    )
    dates = _chosen(view, dates, effects.size)
    elapsed = np.maximum(times - dates[:, None], 0)[:, None]
    return [(dates, (elapsed > 0) * effects), (dates, elapsed / times[-1] * effects)]


def _measured(
    guessed: _Jumps, parameters: Ints, dates: Floats, context: Context
) -> tuple[Floats, Floats] | None:
    """Dates around the guess, and the responses to a jump on each. None if that is too dear."""
    view, guess = guessed.view, guessed.dates[guessed.log_weights.max(axis=1).argmax()]
    # A model with a state answers late, so most anchors lie before the guess.
    back = len(dates) - np.searchsorted(dates, guess)
    picks = len(dates) - np.clip([4 * back + 4, 2 * back + 1, back, back // 2], 1, len(dates))
    anchors = dates[np.unique(picks)]
    fit = with_jumps(view.fit, _jump(view.fit, parameters, float(guess)))
    latent = context.latent(fit)
    steps = stepped(latent, fit.peak, np.arange(len(latent))[latent.latest])
    points = np.vstack([fit.peak, np.tile(steps, (len(anchors), 1))])
    points[1:, -1] = anchors.repeat(len(steps))
    if context.room(fit, essential=True) < len(points):
        return None
    context.announce("testing for a change", fit, len(points))
    context.did("test_change")
    runs = context.replay(fit, points)
    sizes = np.where(runs.ok[1:] & runs.ok[0], points[1:, latent.latest].sum(axis=1), np.inf)
    slopes = (runs.outputs[1:] - runs.outputs[0]) / sizes[:, None]
    slopes = slopes.reshape(len(anchors), len(steps), -1)
    dates = np.union1d(_chosen(view, dates[picks[0] :], slopes[0].size // 2), anchors)
    return dates, responses_between(anchors, slopes, fit.segment.readings.time, dates)


def _jump(fit: Fit, parameters: Ints, date: float) -> Jump:
    return Jump(parameters, date, Change(fit.segment.window, date, date, date, ()))


def _starts(jumps: _Jumps, parameters: Ints, context: Context, *, seen: bool) -> tuple[Fit, Floats]:
    """The fit with the shift, and for each of the likeliest parameters some jumps in it alone.

    A shift that is not `seen` to first order is also tried at the last window's start and middle.
    """
    view, log_weights, size = jumps.view, jumps.log_weights, len(jumps.view.latent)
    date, candidates = float(jumps.dates[log_weights.max(axis=1).argmax()]), _candidates(view.fit)
    fit, ends = with_jumps(view.fit, _jump(view.fit, parameters, date)), view.fit.segment.ends
    latent, found = context.latent(fit), []
    others = candidates[
        np.searchsorted(candidates[:-1], [ends[-2], ends[-2:].mean()][: 2 - 2 * seen])
    ]
    for which in np.argsort(-log_weights.max(axis=0), kind="stable")[:_MOST_TRIED]:
        row = log_weights[:, which].argmax()
        own, point = row * len(parameters) + which, fit.peak.copy()
        point[latent.latest.start + which], dates = (
            jumps.added.sizes[own],
            np.union1d(others, jumps.dates[row]),
        )
        z = latent.z(np.tile(point, (1 + len(_FAR_SCORES) * len(dates), 1)))
        z[0, :size], z[1:, latent.latest.start + which] = (
            jumps.added.means[own],
            np.tile(_FAR_SCORES, len(dates)),
        )
        z[0] = np.clip(z[0], np.minimum(z[1], -REACH), np.maximum(z[1], REACH))
        free = latent.free(fit.peak) | (np.arange(len(latent)) == latent.latest.start + which)
        dates = np.append(jumps.dates[row], dates.repeat(len(_FAR_SCORES)))
        found.append(latent.points(z, np.tile(free, (len(z), 1)), dates))
    return fit, np.vstack(found)
