"""Proposes several shifts that hide one another.

Steps that are not in the fit pass for correlated noise with heavy tails, and under that noise no
single one stands out. So where the noise has been found to be correlated, the residuals are also
cut into steps by binary segmentation, under white noise and with no model runs. The steps are
proposed only if together they beat the correlated noise, at the stated rate of false alarms.

Scott and Knott (1974), A cluster analysis method for grouping means, Biometrics 30.
Beaulieu and Killick (2018), Distinguishing trends and shifts from memory in climate data, Journal
of Climate 31.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import median_filter
from scipy.special import chdtrc, chdtri, gammaln, ndtri

from smud_ray.arrays import Floats, Ints
from smud_ray.inference.contract import INTERVAL, Change
from smud_ray.inference.noise.learning import learn, plain_noise
from smud_ray.inference.noise.likelihood import Likelihood
from smud_ray.inference.noise.model import Noise
from smud_ray.inference.noise.record import Record
from smud_ray.inference.noise.regression import Tangent
from smud_ray.inference.pooled.changes.proposal import Proposal, fitted_from, with_jumps
from smud_ray.inference.pooled.context import Context
from smud_ray.inference.pooled.fit.linear_gaussian import LinearGaussian
from smud_ray.inference.pooled.fit.solution import Solution, tangent_at
from smud_ray.inference.pooled.model.dates import anchor_dates
from smud_ray.inference.pooled.model.terms import Jump
from smud_ray.inference.pooled.state import Fit

# As many as the origin leaves among the unknowns.
_MOST_STEPS = 8
# Beyond this many products of readings, unknowns and parameters, it would take most of a window.
_MOST_WORK = 1e5
# Passes of learning the noise, and fitting under it.
_PASSES = 3
# Steps that were taken for correlation must leave at most this share of it. True steps left 0.25 to
# 0.6 of it, and those that only patched a catchment model's errors left it all.
_EXPLAINED = 0.8


@dataclass(frozen=True)
class _Steps:
    """The sums of squares that steps in the outputs explain.

    Attributes:
        base, effects: (f, n) and (p, n), the Jacobians of the free unknowns and of the parameters.
        firsts: (m,) the first reading after each date.
    """

    residual: Floats
    base: Floats
    effects: Floats
    firsts: Ints

    def columns(self, steps: list[tuple[int, int]]) -> Floats:
        rows = np.arange(len(self.residual))
        found = [self.effects[which] * (rows >= self.firsts[date]) for date, which in steps]
        return np.reshape(found, (len(steps), len(rows)))

    def gains(self, others: list[tuple[int, int]]) -> Floats:
        """(m, p) the rise in the log likelihood from one more step, with σ profiled out."""
        basis = np.linalg.qr(np.vstack([self.base, self.columns(others)]).T).Q.T
        left = self.residual - basis @ self.residual @ basis

        def after(values: Floats) -> Floats:
            return np.cumsum(values[..., ::-1], axis=-1)[..., ::-1][..., self.firsts]

        whole = after(self.effects**2)
        own = whole - (after(self.effects[:, None] * basis) ** 2).sum(axis=1)
        explained = after(self.effects * left) ** 2 / np.where(own > 1e-9 * whole, own, np.inf)
        shares = np.minimum(explained / max(float(left @ left), 1e-300), 1 - 1e-12)
        return np.asarray(-(len(left) - len(basis)) / 2 * np.log1p(-shares).T)

    def best(self, others: list[tuple[int, int]]) -> tuple[tuple[int, int], float]:
        gains = self.gains(others)
        date, which = np.unravel_index(gains.argmax(), gains.shape)
        return (int(date), int(which)), float(gains.max())


def propose_steps(calm: Solution, before: Fit, context: Context) -> Proposal | None:
    fit, record, rate = calm.fit, calm.fit.segment.record, context.settings.false_alarm_rate
    parameters = np.flatnonzero(context.prior.shifts)
    rough = any(
        each.correlation.share and not each.correlation.smooth for each in fit.noise.patterns
    )
    dates = np.setdiff1d(fit.segment.times[1:-1], calm.latent.starts)
    work, places = len(record) * len(fit.peak) * len(parameters), len(dates) * len(parameters)
    if not (rough and places and work < _MOST_WORK) or len(fit.terms.walk):
        return None
    tangent = tangent_at(fit.peak, calm.emulator, calm.latent)
    white = Likelihood(record, plain_noise(record, tangent.level), tangent.level)
    raw = _Steps(
        _despiked(white),
        tangent.jacobian[tangent.jacobian.any(axis=1)],
        calm.emulator.jacobian(fit.peak)[parameters],
        np.searchsorted(record.readings.time, dates, side="right"),
    )
    scaled = replace(raw, base=raw.base * white.slope, effects=raw.effects * white.slope)
    # A single change is flagged at about this rise in the log likelihood.
    if len(steps := _segmented(scaled, chdtri(1, rate) / 2 + np.log(places))) < 2:
        return None
    with_them, linear, noise = _log_fit(record, tangent.plus(raw.columns(steps)), white.noise)
    spacing, size = float(np.median(np.diff(fit.segment.times))), len(calm.latent)
    if _memory(noise, spacing) > _EXPLAINED * _memory(fit.noise, spacing):
        return None
    others = LinearGaussian(linear.gram[: size + 1, : size + 1], linear.at[:size])
    choices = gammaln(places + 1) - gammaln(len(steps) + 1) - gammaln(places - len(steps) + 1)

    def p_value(log_factor: float, changed: Solution) -> float:
        """Bonferroni's bound, over every number of steps and every choice of so many."""
        rise = log_factor + others.log_volume - linear.log_volume - choices
        return float(_MOST_STEPS * chdtrc(len(steps), 2 * max(float(rise), 0)))

    if p_value(with_them - _log_fit(record, tangent, fit.noise)[0], calm) >= rate:
        return None
    jumps = []
    for date, which in steps:
        gains = scaled.gains([each for each in steps if each[0] != date])[:, which]
        weights, time = np.exp(gains - gains.max()), float(dates[date])
        low, high = np.quantile(dates, INTERVAL, weights=weights, method="inverted_cdf")
        report = Change(fit.segment.window, time, min(low, time), max(high, time), ())
        jumps.append(Jump(parameters[which : which + 1], time, report))
    fit = with_jumps(replace(fit, noise=noise), *jumps)
    [moved] = calm.latent.points(
        linear.mean[None, :size], calm.latent.free(calm.fit.peak[None]), np.zeros(1)
    )
    start = fit.peak.copy()
    start[:size], start[-1 - len(steps) : -1] = moved[:-1], linear.mean[size:]
    if not (found := fitted_from(fit, start[None], context)):
        return None
    anchors = anchor_dates(context.latent(found), fit.segment.times, dates, gains)
    # The dates are chosen, so the evidence is that of the likeliest, and not their sum.
    return Proposal(found, anchors, -float(np.log(spacing)), p_value)


def _memory(noise: Noise, lag: float) -> float:
    return sum(each.correlation.at(lag) for each in noise.patterns)


def _despiked(white: Likelihood) -> Floats:
    """The residuals, each drawn in to 3 deviations of the median of five. That spares a step."""
    rows, z = white.record.arranged(white.record.used).rows, white.z.copy()
    middle = median_filter(z[rows], 5, mode="mirror")
    reach = 3 * np.median(np.abs(np.diff(z[rows]))) / (np.sqrt(2) * ndtri(0.75))
    z[rows] = np.clip(z[rows], middle - reach, middle + reach)
    return z


def _segmented(found: _Steps, threshold: float) -> list[tuple[int, int]]:
    """Steps are added one by one. Then each is placed anew given the others, or dropped."""
    steps: list[tuple[int, int]] = []
    while len(steps) < _MOST_STEPS and (best := found.best(steps))[1] > threshold / 2:
        steps.append(best[0])
    for _ in range(len(steps)):
        steps = steps[1:]
        step, gain = found.best(steps)
        steps += [step] if gain > threshold else []
    return sorted(dict(steps).items())


def _log_fit(record: Record, tangent: Tangent, noise: Noise) -> tuple[float, LinearGaussian, Noise]:
    """The log evidence of a linear fit under the noise that it learns, that fit, and the noise."""
    for _ in range(_PASSES):
        learned = learn(record, tangent, noise)
        likelihood = Likelihood(record, noise := learned.noise, tangent.level)
        linear = LinearGaussian.of(tangent, likelihood)
        level = tangent.level + (linear.mean - tangent.position) @ tangent.jacobian
        tangent = Tangent(level, tangent.jacobian, linear.mean)
    return (
        float(linear.log_evidence() + likelihood.log_constant + learned.log_weight),
        linear,
        noise,
    )
