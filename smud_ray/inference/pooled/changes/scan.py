"""Weighs single jumps on many dates at once, on a linearisation of the fit that lacks them.

There, one jump on one date has a score z ~ N(0, 1) under no change, and

    2 log BF = z² s² / (1 + s²) − log(1 + s²),

where s is the jump's prior deviation over its standard error. The probability that the sum over
such jumps reaches B is close to the mean of the probabilities that each does so alone, since one
term then carries the sum. That mean is the p-value.

Pollak (1987), Average run lengths of an optimal method of detecting a change in distribution.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import chdtrc, fdtrc, ndtri, stdtr

from smud_ray.arrays import Floats
from smud_ray.inference.noise.likelihood import Likelihood
from smud_ray.inference.noise.model import Noise
from smud_ray.inference.noise.regression import Tangent, leftover
from smud_ray.inference.pooled.constants import CHANGES
from smud_ray.inference.pooled.context import Context
from smud_ray.inference.pooled.fit.linear_gaussian import Added, LinearGaussian
from smud_ray.inference.pooled.fit.solution import Solution, tangent_at
from smud_ray.inference.pooled.model.dates import log_date_prior, thinned
from smud_ray.inference.pooled.model.latent import Latent
from smud_ray.inference.pooled.state import Fit
from smud_ray.inference.pooled.waves.emulator import Emulator
from smud_ray.inference.summaries import log_sum

# A change is sought over this many windows, or over more while they hold fewer times than this.
_WINDOWS, _TIMES = 12, 48
# So many of the largest innovations are tried as dates, since some may be wild readings.
_LARGEST = 4


@dataclass(frozen=True)
class Linearised:
    """A fit, linearised under one setting of the noise.

    Attributes:
        effects: (p, n) the outputs' Jacobian in the parameters' initial values.
        offset: The log of its evidence over that with the noise integrated out.
    """

    fit: Fit
    latent: Latent
    effects: Floats
    tangent: Tangent
    likelihood: Likelihood
    offset: float = 0.0

    @classmethod
    def of(cls, fit: Fit, emulator: Emulator, context: Context) -> Self:
        tangent = tangent_at(fit.peak, emulator, latent := context.latent(fit))
        fit, effects = replace(fit, fitted=tangent.level), emulator.jacobian(fit.peak)
        likelihood = context.objective(fit)
        return cls(fit, latent, effects[: len(context.prior)], tangent, likelihood)

    @cached_property
    def rows(self) -> Floats:
        return np.vstack([self.likelihood.residual, self.likelihood.whiten(self.tangent.jacobian)])

    @cached_property
    def linear(self) -> LinearGaussian:
        return LinearGaussian(self.rows @ self.rows.T, self.tangent.position)

    @property
    def residual(self) -> Floats:
        """(n,) whitened, at the linearisation's own peak."""
        return np.asarray(self.rows[0] - (self.linear.mean - self.linear.at) @ self.rows[1:])

    @property
    def log_evidence(self) -> float:
        found = self.linear.log_evidence(self.likelihood.marginal)
        return float(found + self.likelihood.log_constant)

    def under(self, likelihood: Likelihood) -> Self:
        return replace(self, likelihood=likelihood.at(self.tangent.level), offset=0.0)

    def scan(self, dates: Floats, responses: Floats, prior: tuple[Floats, Floats]) -> "Scan":
        """The jumps with these responses (m, j, n), with the other unknowns integrated out.

        Args:
            prior: Their means and variances (m, j).
        """
        white = self.likelihood.whiten(responses.reshape(-1, responses.shape[2]))
        flat = prior[0].ravel(), prior[1].ravel()
        added = self.linear.added(white, self.rows, flat, self.likelihood.marginal)
        log_priors = log_date_prior(dates, self.fit.segment.times)[:, None] + 0 * prior[0]
        return Scan(self, dates, log_priors - log_sum(log_priors), added)

    def chosen(self, dates: Floats, numbers: int) -> Floats:
        """A choice of the dates that is densest at the end, and those before large innovations.

        Under correlated noise a jump shows mainly in one innovation, so a date that is one reading
        off explains next to nothing. Each date will need so many `numbers`.
        """
        most, segment = len(thinned(dates, numbers)), self.fit.segment
        if most == len(dates):
            return dates
        back = np.linspace(0, np.sqrt(len(dates) - 1), most) ** 2
        recent = dates[::-1][np.maximum(back.round().astype(int), np.arange(most))]
        before = np.searchsorted(segment.times, segment.readings.time) - 1
        squares = np.bincount(before.clip(0), self.residual**2, len(segment.times))
        squares = squares[np.searchsorted(segment.times, dates)]
        return np.union1d(recent, dates[np.argsort(-squares, kind="stable")[:_LARGEST]])


@dataclass(frozen=True)
class Scan:
    """Single jumps on m dates, in j parameters or sensors, with their `log_priors` (m, j)."""

    view: Linearised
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

    @property
    def likeliest_date(self) -> float:
        return float(self.dates[self.log_weights.max(axis=1).argmax()])

    def p_value(self, log_factor: float) -> float:
        strengths = np.maximum(self.added.strengths, 1e-12)
        squares = np.maximum(2 * log_factor + np.log1p(strengths), 0) * (1 + 1 / strengths)
        return float(np.exp(self.log_priors).ravel() @ chdtrc(1, squares))

    def gives_cause(self, rate: float) -> bool:
        return self.p_value(self.log_factor) <= CHANGES.cause * rate


def likeliest(scans: list[Scan]) -> Scan:
    return max(scans, key=lambda each: each.log_factor)


def candidate_dates(fit: Fit, earliest: float = np.inf) -> Floats:
    """Those on which a further change may have happened, back to `earliest` at least."""
    times, first = fit.segment.times, min(fit.segment.ends[-_WINDOWS - 1 :][0], earliest)
    # Where the likelihood is tempered, so many times are worth one.
    fewest = round(_TIMES * fit.noise.tempering)
    dates = times[min(np.searchsorted(times, first), max(len(times) - fewest, 0)) : -1]
    return np.setdiff1d(dates[dates > 0], [each.date for each in fit.terms.jumps])


def views_of(solution: Solution, before: Fit, context: Context) -> list[Linearised]:
    """Under the noise that was learned; and under white noise, since a change looks correlated."""
    own, noise = Linearised.of(solution.fit, solution.emulator, context), solution.fit.noise
    if before.noise.discrepant or not any(each.correlation.share for each in noise.patterns):
        return [own]
    fit = replace(own.fit, noise=noise.uncorrelated(own.fit.segment.record))
    white = replace(own, fit=fit, likelihood=context.likelihood(fit))
    learned = own.under(context.likelihood(own.fit)).log_evidence + solution.learned.log_weight
    return [own, replace(white, offset=white.log_evidence - learned)]


def surprise(view: Linearised, before: Noise, context: Context) -> float:
    """The p-value of the latest packet's misfit, under the noise as it was known `before`."""
    likelihood, rows = context.likelihood(view.fit, before), view.fit.segment.rows[-1]
    left = leftover(likelihood, view.tangent.plus(likelihood.error))
    scores, used = left.innovation.copy(), likelihood.record.measured
    for own, tails in likelihood.tails:
        beyond = stdtr(tails.dof, -np.abs(scores[own]) / np.sqrt(1 - 2 / tails.dof))
        scores[own] = ndtri(beyond.clip(1e-300))
    total, count = float(scores[rows] ** 2 @ used[rows]), max(int(used[rows].sum()), 1)
    earlier = float(((1 - left.leverage) * used)[: rows.start].sum())
    if likelihood.record.estimated.any():
        return float(fdtrc(count, max(earlier, 1), total / count))
    return float(chdtrc(count, total))
