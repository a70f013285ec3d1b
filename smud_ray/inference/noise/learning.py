"""Chooses the noise's settings from the residuals.

Each feature (growth, correlation in time, common factors, heavy tails, a σ above the stated one)
has a prior that gives half its weight to "none". It is taken up only where the residuals call for
it. `Learned.log_weight` turns the evidence under the chosen settings into the evidence with all
settings integrated out, which is what a Bayes factor needs. Each prior counts relative to that of
"none", so a feature that is plainly absent adds 0, whether or not it was weighed.
"""

from dataclasses import dataclass, replace

import numpy as np

from smud_ray.arrays import Bools, Floats
from smud_ray.inference.noise.correlation import Correlation
from smud_ray.inference.noise.evidence import is_plainly_white, weigh_correlations
from smud_ray.inference.noise.factors import CommonFactors
from smud_ray.inference.noise.families import NegativeBinomial, inverse_mills
from smud_ray.inference.noise.growth import Growth
from smud_ray.inference.noise.likelihood import Likelihood
from smud_ray.inference.noise.model import Noise, Pattern
from smud_ray.inference.noise.record import Record
from smud_ray.inference.noise.regression import Leftover, Tangent, leftover
from smud_ray.inference.noise.tails import DEGREES, StudentT
from smud_ray.inference.summaries import log_sum

# A feature is taken up at these posterior odds, which Jeffreys calls substantial.
_ODDS = 3.0
# With fewer spare readings than this, σ is partly guessed: each missing one counts as a residual
# of this share of the readings' size. Three are the fewest for which Student's t has a variance.
_FEWEST_SPARE, _GUESS = 3.0, 0.1
# An estimated σ is at least this share of the readings' size: the root of the machine's precision.
_LEAST_SIGMA = 1e-8
# The shape of the noise is judged by so many readings: at least, and at most.
_FEWEST, _MOST = 12, 4000
# A correlation from m pairs of neighbours errs by 1 / √m. With fewer than this, that is over a
# quarter, and the least wiggle that a model leaves would pass for one.
_FEWEST_PAIRS = 16
# The uncertain correlation is represented by this many equally likely ones.
_ALTERNATIVES = 4
# A process with less than this share of the variance is dropped.
_LEAST_SHARE = 0.02
# From a deviation of 0.3% of the mean to one of 5 times the mean, in steps of a fifth.
_DISPERSIONS = np.geomspace(1e-5, 25, 81)


@dataclass(frozen=True)
class Learned:
    """
    Attributes:
        alternatives: Equally likely settings, which show how uncertain `noise` is.
        spare: The degrees of freedom of an output's σ.
    """

    noise: Noise
    log_weight: float
    alternatives: tuple[Noise, ...]
    spare: float


def plain_noise(record: Record, level: Floats, noise: Noise | None = None) -> Noise:
    """`noise`, or else independent noise, with each σ that it lacks taken from these residuals."""
    noise = noise or Noise.plain(record.kinds)
    if not np.isnan(noise.scale).any():
        return noise
    squares = np.zeros(len(record))
    for family, rows in record.families:
        squares[rows] = family.residual(record.readings.value[rows], level[rows]) ** 2
    count = _by_output(record, np.ones(len(record)), record.used)
    size, missing = _size(record), np.maximum(_FEWEST_SPARE - count, 0)
    total = _by_output(record, squares, record.used) + missing * (_GUESS * size) ** 2
    found = np.maximum(np.sqrt(total / (count + missing)), _LEAST_SIGMA * size)
    found = np.where(_unknown(record), found, np.where(count > 0, 1.0, np.nan))
    return replace(noise, scale=np.where(np.isnan(noise.scale), found, noise.scale))


def learn(record: Record, tangent: Tangent, noise: Noise, slowest: float = np.inf) -> Learned:
    """The settings that suit the residuals of a linear fit, starting from `noise`.

    Args:
        slowest: The longest timescale that the noise may have.
    """
    noise, weight = plain_noise(record, tangent.level, noise), 0.0
    others: dict[int, list[tuple[Correlation, float]]] = {}

    def look() -> tuple[Likelihood, Leftover]:
        likelihood = Likelihood(record, noise, tangent.level)
        return likelihood, leftover(likelihood, tangent)

    likelihood, left = look()
    if "negative_binomial" in record.kinds:
        noise = _with_dispersion(likelihood, left)
        likelihood, left = look()
    for group in range(len(noise.patterns)):
        if not (record.patterned & (record.group == group)).any():
            continue
        before = noise.patterns[group]
        growth, gained = _growth(likelihood, left, group)
        noise = _with(noise, group, growth=growth)
        noise, others[group], further = _with_correlation(
            likelihood, tangent, noise, left, group, slowest
        )
        weight += gained + further
        if noise is not likelihood.noise and (
            noise.patterns[group] != before or before != Pattern()
        ):
            likelihood, left = look()
    if likelihood.patterned.any() and record.sensor.max() > 0:
        factors, gained = _factors(likelihood, left)
        if len(factors) or len(noise.factors):
            noise, weight = replace(noise, factors=factors), weight + gained
            likelihood, left = look()
    noise, gained, spare = _with_scale_and_tails(likelihood, left, noise)
    alternatives = tuple(_alternative(record, noise, others, i) for i in range(_ALTERNATIVES))
    uncertain = any(others.values())
    return Learned(noise, weight + gained, alternatives if uncertain else (noise,), spare)


def _choose(log_joint: Floats) -> tuple[int, float]:
    """Which candidate to take, of which the first is "none", and the log of the sum over all."""
    called_for = len(log_joint) > 1 and log_sum(log_joint[1:]) > log_joint[0] + np.log(_ODDS)
    return (1 + int(log_joint[1:].argmax()) if called_for else 0), float(log_sum(log_joint))


def _weigh(log_fit: Floats) -> tuple[int, float]:
    """The same from likelihoods, with the log weight that the choice then carries."""
    if len(log_fit) == 1:
        return 0, 0.0
    prior = np.append(1.0, np.full(len(log_fit) - 1, 1 / (len(log_fit) - 1)))
    chosen, total = _choose(log_fit + np.log(prior))
    return chosen, total - log_fit[chosen]


def _with(noise: Noise, group: int, **changes: Correlation | Growth | StudentT) -> Noise:
    patterns = list(noise.patterns)
    patterns[group] = replace(patterns[group], **changes)  # type: ignore[arg-type]
    return replace(noise, patterns=tuple(patterns))


def _telling(record: Record, left: Leftover, chosen: Bools) -> Bools:
    """An even choice of the readings that show the noise's shape. Censoring distorts it."""
    if record.is_often_censored(chosen):
        return np.zeros(len(record), dtype=bool)
    chosen = chosen & record.measured & (left.leverage < 0.9)
    return np.asarray(chosen & (np.cumsum(chosen) % (1 + chosen.sum() // _MOST) == 0))


def _profile(innovations: Floats, tails: StudentT) -> tuple[Floats, Floats]:
    """The likeliest scale of each row of (g, n), by EM, and its log likelihood there."""
    squares = innovations**2 + 1e-300
    variance = squares.mean(axis=1, keepdims=True)
    for _ in range(8 * tails.heavy):
        weights = 1 / (tails.dof - 2 + squares / variance)
        # Dividing by the sum of the weights speeds EM up (Kent, Tyler and Vardi, 1994).
        variance = (weights * squares).sum(1, keepdims=True) / weights.sum(1, keepdims=True)
        variance *= tails.dof / (tails.dof - 2)
    roots = tails.root(innovations / np.sqrt(variance))
    constant = tails.log_constant - np.log(variance[:, 0]) / 2
    return np.sqrt(variance[:, 0]), squares.shape[1] * constant - (roots**2).sum(axis=1) / 2


def _growth(likelihood: Likelihood, left: Leftover, group: int) -> tuple[Growth, float]:
    record, pattern = likelihood.record, likelihood.noise.patterns[group]
    rows = _telling(record, left, record.of_kind("auto") & (record.group == group))
    if rows.sum() < _FEWEST:
        return Growth(), 0.0
    level, stated = likelihood.level[rows], record.readings.noise(likelihood.level)[rows]
    scale = likelihood.noise.scale[record.readings.output[rows]]
    even = left.studentised[rows] * likelihood.sigma[rows] / scale / np.nan_to_num(stated, nan=1.0)
    candidates = Growth.candidates(level)
    sizes = np.array([each.size(level) for each in candidates])
    log_fit = _profile(even / sizes, pattern.tails)[1] - np.log(sizes).sum(axis=1)
    chosen, weight = _weigh(log_fit / likelihood.noise.factors.design_effect)
    return candidates[chosen], weight


def _with_correlation(
    before: Likelihood, tangent: Tangent, noise: Noise, left: Leftover, group: int, slowest: float
) -> tuple[Noise, list[tuple[Correlation, float]], float]:
    """With the likeliest correlation; equally likely ones with their scales; and the weight."""
    record, series = before.record, before.series(group)
    white = _with(noise, group, correlation=Correlation())
    # Residuals that are only rounding show no noise at all.
    rounding = _LEAST_SIGMA * _size(record)[record.readings.output]
    exact = (np.abs(left.z * before.spread) < rounding)[series.rows].all()
    if exact or np.isfinite(series.gaps).sum() < _FEWEST_PAIRS or is_plainly_white(series, left.z):
        return white, [], 0.0
    own = np.isin(np.arange(len(noise.scale)), record.readings.output[series.rows])
    stated = not record.estimated[series.rows].any()
    # A process would take a walk's latest steps from it, and so make it lag. Residuals of under
    # half the stated σ need none: that σ already allows for a lag-1 correlation of 0.6.
    if stated and np.isfinite(slowest) and np.mean(left.z[series.rows] ** 2) < 1 / 4:
        return white, [], 0.0
    unit = np.where(own & ~_unknown(record), 1.0, noise.scale)
    base = Likelihood(record, Noise(unit, noise.dispersion, _sizes(noise)), tangent.level)
    design = tangent.jacobian * base.slope / base.information_root
    found = weigh_correlations(
        series,
        record.readings.time,
        base.imputed(base.z),
        design,
        tangent.position,
        stated=stated,
        slowest=slowest,
    )
    # Sensors that share their noise do not each give fresh evidence.
    effect = noise.factors.design_effect
    log_prior = found.log_joint - found.log_fit
    log_joint = log_prior + (found.log_fit - found.log_fit.max()) / effect
    chosen, total = _choose(log_joint)

    def setting(i: int) -> Correlation:
        """Where less than the stated σ is found, the rest of it counts as white."""
        share = found.correlations[i].share * (min(found.scale[i], 1.0) ** 2 if stated else 1)
        return (
            replace(found.correlations[i], share=share) if share > _LEAST_SHARE else Correlation()
        )

    if not setting(chosen).share:
        # `_held_to_stated` weighs the scale of white noise.
        return white, [], total - float(log_joint[0])
    # White noise has half the prior, and a stated σ half of that.
    weight = min(total - (log_joint[chosen] - log_prior[chosen]), 0.0) + (1 + stated) * np.log(2)
    order = np.argsort(found.log_volume)
    marks = (np.arange(_ALTERNATIVES) + 0.5) / _ALTERNATIVES
    picks = order[np.searchsorted(np.cumsum(np.exp(log_joint[order] - total)), marks)]
    scales = np.maximum(found.scale, 1.0) if stated else found.scale
    others = [(setting(i), float(scales[i] / scales[chosen])) for i in picks]
    noise = replace(noise, scale=np.where(own, unit * scales[chosen], noise.scale))
    return _with(noise, group, correlation=setting(chosen)), others, weight


def _sizes(noise: Noise) -> tuple[Pattern, ...]:
    return tuple(Pattern(growth=each.growth) for each in noise.patterns)


def _alternative(
    record: Record, noise: Noise, others: dict[int, list[tuple[Correlation, float]]], index: int
) -> Noise:
    groups = np.arange(len(noise.scale)) % len(noise.patterns)
    for group, settings in others.items():
        if settings:
            correlation, factor = settings[index]
            scale = np.where(groups == group, noise.scale * factor, noise.scale)
            noise = _with(replace(noise, scale=scale), group, correlation=correlation)
    return noise


def _factors(likelihood: Likelihood, left: Leftover) -> tuple[CommonFactors, float]:
    record, innovations = likelihood.record, likelihood.imputed(left.z)
    for rows, process in likelihood.filters:
        innovations[rows] = process.whiten(innovations[None, rows])[0, 0]
    rows, sensors = np.flatnonzero(likelihood.patterned), int(record.sensor.max()) + 1
    # Outliers that are still in would pass for factors.
    limit = 3 * np.sqrt(np.mean(innovations[rows] ** 2))
    clipped = np.clip(innovations[rows], -limit, limit)
    return CommonFactors.learn(clipped, record.instant[rows], record.sensor[rows], sensors)


def _with_dispersion(likelihood: Likelihood, left: Leftover) -> Noise:
    """By maximum likelihood, adjusted for the fit as by Cox and Reid (1987)."""
    record, noise = likelihood.record, likelihood.noise
    dispersion, family = noise.dispersion.copy(), NegativeBinomial()
    for output in np.flatnonzero(dispersion):
        rows = np.flatnonzero(record.measured & (record.readings.output == output))
        rows = rows[:: 1 + len(rows) // _MOST]
        if len(rows) - left.leverage[rows].sum() >= _FEWEST_SPARE:
            level, grid = likelihood.level[rows], _DISPERSIONS[:, None]
            log_fit = family.log_density(record.readings.value[rows], level, grid).sum(axis=1)
            log_fit += np.log(family.spread(level, grid)) @ left.leverage[rows]
            # The posterior mean under a prior that is flat in √α, so few counts do not give α = 0.
            weights = np.exp(log_fit - log_fit.max()) * np.sqrt(_DISPERSIONS)
            dispersion[output] = (weights @ np.sqrt(_DISPERSIONS) / weights.sum()) ** 2
    return replace(noise, dispersion=dispersion)


def _with_scale_and_tails(
    likelihood: Likelihood, left: Leftover, noise: Noise
) -> tuple[Noise, float, float]:
    """With the tails and each output's scale; the log weight; and σ's degrees of freedom."""
    record, old, weight = likelihood.record, likelihood.noise, 0.0
    output, measured, unknown = record.readings.output, record.measured, _unknown(record)
    # Innovations in units of σ = 1 where it is unknown, and else of the stated deviation.
    units = np.where(unknown, old.scale, np.fmax(old.scale, 1.0))
    free = _by_output(record, 1 - left.leverage, measured)
    squares = _by_output(record, left.innovation**2, measured) * units**2
    size, missing = _size(record), np.maximum(_FEWEST_SPARE - free, 0)
    squares += missing * np.where(unknown, _GUESS * size, 1.0) ** 2
    scale = _with_censored(likelihood, units, squares, free + missing)
    for group in range(len(noise.patterns)):
        shaped = record.of_kind("auto", "lognormal") & (record.group == group)
        rows, tails = _telling(record, left, shaped), StudentT()
        if rows.sum() >= _FEWEST:
            even = left.studentised[rows] * (units / np.maximum(scale, 1e-300))[output[rows]]
            # Tails are not heavy unless the kurtosis exceeds the Gaussian's 3.
            degrees = DEGREES if np.mean(even**4) > 3 * np.mean(even**2) ** 2 else DEGREES[:1]
            fits = np.array([_profile(even[None], StudentT(dof)) for dof in degrees])[..., 0]
            chosen, gained = _weigh(fits[:, 1] / noise.factors.design_effect)
            tails, weight = StudentT(degrees[chosen]), weight + gained
            scale[np.unique(output[rows])] *= fits[chosen, 0] / fits[0, 0]
        noise = _with(noise, group, tails=tails)
    scale = np.where(unknown, np.maximum(scale, _LEAST_SIGMA * size), scale)
    scale, gained = _held_to_stated(record, noise, scale, free + missing)
    read = _by_output(record, np.ones(len(record)), record.used) > 0
    spare = float((free + missing)[read].mean()) if read.any() else _FEWEST_SPARE
    return replace(noise, scale=np.where(read, scale, old.scale)), weight + gained, spare


def _with_censored(likelihood: Likelihood, units: Floats, squares: Floats, dof: Floats) -> Floats:
    """Each output's scale. By EM, a censored reading adds its expected square."""
    record, readings = likelihood.record, likelihood.record.readings
    cut = record.used & (readings.censored != 0) & ~record.counted
    scale, gap = np.sqrt(squares / dof), np.zeros(len(record))
    for family, rows in record.families if cut.any() else ():
        gap[rows] = family.residual(readings.value[rows], likelihood.level[rows])
    gap *= -readings.censored * units[readings.output] / likelihood.spread
    for _ in range(20 * bool(cut.any())):
        now = np.maximum(scale, 1e-100)[readings.output]
        edge = np.clip(gap / now, -30, 30)
        added = _by_output(record, now**2 * (1 - edge * inverse_mills(edge)), cut)
        scale = np.sqrt((squares + added) / (dof + _by_output(record, np.ones(len(cut)), cut)))
    return np.asarray(scale)


def _held_to_stated(
    record: Record, noise: Noise, scale: Floats, dof: Floats
) -> tuple[Floats, float]:
    """A stated σ stands unless the residuals are clearly larger, or grow with the output."""
    dof = dof / noise.factors.design_effect
    gain = dof * (scale**2 - 1 - 2 * np.log(np.maximum(scale, 1e-100))) / 2
    # As in `evidence`: half the prior for the stated σ, the rest within a factor of 100 of it.
    occam = np.log(np.sqrt(np.pi / dof) / (2 * np.log(100.0)))
    patterns = [noise.pattern(output) for output in range(len(scale))]
    shaped = np.array([bool(each.growth.share) for each in patterns])
    white = np.array([not each.correlation.share for each in patterns])
    larger = (scale > 1) & (gain + occam > np.log(_ODDS) * white)
    fixed = np.array([kind == "independent" for kind in record.kinds])
    unknown = _unknown(record)
    raised = ~unknown & ~fixed & larger
    kept = np.where(unknown | raised | (shaped & ~fixed & (scale > 1)), scale, 1.0)
    weights = np.logaddexp(0, gain + occam) - gain * (kept > 1)
    return kept, float(weights[~unknown & ~fixed & white & (scale > 1)].sum())


def _by_output(record: Record, values: Floats, chosen: Bools) -> Floats:
    sums = np.bincount(record.readings.output, np.where(chosen, values, 0.0), len(record.kinds))
    return np.asarray(sums, dtype=float)


def _unknown(record: Record) -> Bools:
    """(outputs,) true where σ is estimated."""
    return _by_output(record, np.ones(len(record)), record.estimated) > 0


def _size(record: Record) -> Floats:
    """(outputs,) the root mean square reading. For logarithms, and for readings of 0, it is 1."""
    everything = np.ones(len(record), dtype=bool)
    squares = np.where(record.of_kind("lognormal"), 1.0, record.readings.value**2)
    count = _by_output(record, np.ones(len(record)), everything)
    size = np.sqrt(_by_output(record, squares, everything) / np.maximum(count, 1))
    return np.where(size > 0, size, 1.0)
