"""Several changes that hide one another.

Steps that are not in the fit pass for correlated noise with heavy tails, and under that noise no
single one stands out. So where the noise has been found to be correlated, the residuals are also
cut into steps by binary segmentation, under white noise and with no model runs. The steps are
fitted only if together they beat the correlated noise, at the stated rate of false alarms.

Scott and Knott (1974), A cluster analysis method for grouping means, Biometrics 30.
Beaulieu and Killick (2018), Distinguishing trends and shifts from memory in climate data, Journal
of Climate 31.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import median_filter
from scipy.special import chdtri, gammaln, ndtri

from smud_ray.arrays import Floats, Ints
from smud_ray.inference.contract import INTERVAL, Change
from smud_ray.inference.noise.learning import learn, plain_noise
from smud_ray.inference.noise.likelihood import Likelihood
from smud_ray.inference.noise.model import Noise
from smud_ray.inference.noise.record import Record
from smud_ray.inference.noise.regression import Tangent
from smud_ray.inference.pooled import dating
from smud_ray.inference.pooled.changepoint import log_evidence
from smud_ray.inference.pooled.design import Design
from smud_ray.inference.pooled.fit import Fit, Work
from smud_ray.inference.pooled.solution import NoLinearisation, Solution, completion, solve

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


def with_hidden_changes(calm: Solution, work: Work) -> Solution | None:
    """The solution with two or more further changes, if the data call for them."""
    fit, rate, parameters = (
        calm.fit,
        work.settings.false_alarm_rate,
        np.flatnonzero(work.prior.shifts),
    )
    record, linear = fit.segment.record, calm.laplace.linear
    if (
        not (
            rate
            and any(
                each.correlation.share and not each.correlation.smooth
                for each in fit.noise.patterns
            )
        )
        or fit.unreachable
        or fit.unknowns.span.any()
        or not 0 < len(record) * len(fit.peak) * len(parameters) < _MOST_WORK
    ):
        return None
    dates = np.setdiff1d(fit.segment.times[1:-1], fit.unknowns.start)
    white = Likelihood(record, plain_noise(record, linear.outputs), linear.outputs)
    raw = _Steps(
        _despiked(white),
        linear.jacobian[fit.free],
        linear.jacobian[parameters],
        np.searchsorted(record.readings.time, dates, side="right"),
    )
    scaled = replace(raw, base=raw.base * white.slope, effects=raw.effects * white.slope)
    # A single change is flagged at about this rise in the log likelihood.
    places = len(dates) * len(parameters)
    steps = _segmented(scaled, chdtri(1, rate) / 2 + np.log(places)) if places else []
    if len(steps) < 2:
        return None
    tangent = calm.laplace.tangent(fit.free)
    stepped = tangent.plus(raw.columns(steps))
    with_them, sizes, occam, noise = _log_fit(record, stepped, white.noise, len(steps))
    spacing = float(np.median(np.diff(fit.segment.times)))
    if _memory(noise, spacing) > _EXPLAINED * _memory(fit.noise, spacing):
        return None
    # Bonferroni's bound, over every number of steps and every choice of so many.
    choices = gammaln(places + 1) - gammaln(len(steps) + 1) - gammaln(places - len(steps) + 1)
    needed = chdtri(len(steps), rate / _MOST_STEPS) / 2 + choices - occam
    if with_them - _log_fit(record, tangent, fit.noise, 0)[0] < needed:
        return None
    start = _start(replace(fit, noise=noise), scaled, steps, sizes, dates, parameters, work)
    if work.room(start, essential=True) < completion(start) + 3 * len(start.peak):
        return None
    work.announce("dating several changes", start, 5 * (completion(start) + len(start.peak)))
    work.did("test_change")
    try:
        changed = solve(start, work)
    except NoLinearisation:
        return None
    gain = log_evidence(changed, work, dated=True) - log_evidence(calm, work, dated=True)
    return changed if gain > needed else None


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


def _log_fit(
    record: Record, tangent: Tangent, noise: Noise, steps: int
) -> tuple[float, Floats, float, Noise]:
    """The log evidence of a linear fit whose last unknowns are steps, under the noise that it
    learns; the sizes of the steps; what their prior costs of that evidence; and the noise.
    """
    for _ in range(_PASSES):
        learned = learn(record, tangent, noise)
        noise = learned.noise
        likelihood = Likelihood(record, noise, tangent.level)
        design = likelihood.whiten(tangent.jacobian)
        hessian = design @ design.T + np.eye(len(design))
        move = np.linalg.solve(hessian, design @ likelihood.residual - tangent.position)
        level, position = tangent.level + move @ tangent.jacobian, tangent.position + move
        tangent = Tangent(level, tangent.jacobian, position)
    likelihood, kept = likelihood.at(level), len(position) - steps
    volume, without = (np.linalg.slogdet(each)[1] / 2 for each in (hessian, hessian[:kept, :kept]))
    misfit = likelihood.residual @ likelihood.residual + position @ position
    evidence = likelihood.log_constant + learned.log_weight - misfit / 2 - volume
    return float(evidence), position[kept:], float(volume - without), noise


def _start(
    fit: Fit,
    found: _Steps,
    steps: list[tuple[int, int]],
    sizes: Floats,
    dates: Floats,
    parameters: Ints,
    work: Work,
) -> Fit:
    """A fit with each step as a change of its own, and no runs."""
    unknowns, changes = fit.unknowns, list(fit.changes)
    for date, which in steps:
        gains = found.gains([each for each in steps if each[0] != date])[:, which]
        low, high = np.quantile(
            dates, INTERVAL, weights=np.exp(gains - gains.max()), method="inverted_cdf"
        )
        time = float(dates[date])
        unknowns = unknowns.with_change(parameters[which : which + 1], time)
        changes.append(
            Change(fit.segment.packets[-1].index, time, min(low, time), max(high, time), ())
        )
    # The other unknowns move so that the outputs stay with the data.
    peak, left = fit.peak.copy(), found.residual - sizes @ found.columns(steps)
    hessian = found.base @ found.base.T + np.eye(len(found.base))
    peak[fit.free] += np.linalg.solve(hessian, found.base @ left)
    fit = replace(
        fit,
        unknowns=unknowns,
        free=np.append(fit.free, np.ones(len(steps), dtype=bool)),
        spread=np.concatenate([fit.spread[:-1], np.ones(len(steps) + 1)]),
        design=Design.empty(len(unknowns), len(fit.level)),
        changes=tuple(changes),
        discrepant=False,
        sloppy=False,
    )
    peak = work.path_prior(fit).inside(np.append(peak, sizes)[None], fit.free)[0]
    return dating.possible_dates(replace(fit, peak=peak), dates, gains)
