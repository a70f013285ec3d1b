"""The posterior predictive: what the model, and then the readings, would show over a new packet."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from smud_ray.arrays import Floats, Ints
from smud_ray.inference.advice import variance_removed, with_covariance
from smud_ray.inference.contract import Aim, Band, Gains
from smud_ray.inference.noise.learning import plain_noise
from smud_ray.inference.noise.likelihood import Likelihood
from smud_ray.inference.noise.model import Noise
from smud_ray.inference.noise.predictive import predictive_band
from smud_ray.inference.noise.record import Record
from smud_ray.inference.pooled.advance import holding
from smud_ray.inference.pooled.design import Design
from smud_ray.inference.pooled.fit import Fit, Work
from smud_ray.inference.pooled.posterior import Draws
from smud_ray.inference.pooled.rivals import alone
from smud_ray.inference.pooled.search import Beginning, prior_points
from smud_ray.inference.pooled.solution import emulate, is_curved_fit_possible
from smud_ray.inference.sampling.smc import even_normal

# Draws for a band: as many as keep their outputs to so many numbers, within these limits.
_NUMBERS, _FEWEST, _MOST = 2e6, 40, 1000
# A forecast starts from the residuals of so many last times, or at most so many readings.
_LAST_TIMES, _LAST_READINGS = 64, 4000
# A forecast that was asked for checks the emulator with so many runs. If they miss by more than
# this share of the predictive variance, it is made from runs alone: so many, or more of a batched
# model.
_CHECKS, _CHECK_SHARE, _RUNS, _BATCHED_RUNS = 6, 0.02, 80, 1000


@dataclass(frozen=True)
class Prediction:
    """k equally likely draws.

    Attributes:
        values: (k, p) the parameters at the packet's start.
        record: The last `seen` readings before the packet, then its own, with no values.
        outputs: (k, n) for all of those.
        steady: (n,) where a walk goes on, the mean outputs if it did not.
        population: More draws of the values, where only few of them could be given outputs.
    """

    values: Floats
    record: Record
    seen: int
    outputs: Floats
    noise: Noise
    steady: Floats | None = None
    population: Floats | None = None

    @property
    def ahead(self) -> Floats:
        return self.outputs[:, self.seen :]

    def band(self, rng: np.random.Generator) -> Band:
        # Few runs are each given several draws of the noise.
        repeats = max(_count(self.outputs.shape[1]) // len(self.outputs), 1)
        found = predictive_band(
            self.record, self.noise, np.tile(self.outputs, (repeats, 1)), self.seen, rng
        )
        if self.steady is None:
            return found
        # Random steps in a growth rate would inflate a true mean.
        mean = found.mean + (self.steady - self.outputs.mean(axis=0))[self.seen :]
        return replace(found, mean=np.clip(mean, found.low, found.high))


def from_prior(beginning: Beginning, work: Work) -> Prediction:
    fit, runs = beginning.fit, beginning.draws or beginning.fit.design
    count = _count(len(fit.level))
    points, outputs = runs.points[:count], runs.outputs[:count]
    if beginning.linear and len(points) < count:
        points = prior_points(count, work)
        outputs = beginning.linear(points, np.zeros(count))
    values = fit.unknowns.values(work.prior, points, np.zeros(len(points)), np.zeros(1))[:, 0]
    return Prediction(values, _blank(fit, 0), 0, outputs, fit.noise)


def from_posterior(fit: Fit, draws: Draws, work: Work) -> Prediction:
    """On the emulator, for a fit that has just been advanced."""
    readings = _readings(fit)
    seen, draws = (
        len(readings) - len(fit.segment.packets[-1]),
        _extended(fit, draws, _count(len(readings)), work),
    )
    still = replace(draws, points=np.where(_coming(fit), 0.0, draws.points))
    record = _blank(fit, int(readings[0]))
    if not len(fit.stencil):
        runs = fit.design or Design.stateless(fit.peak[None], np.array([fit.date]), fit.level[None])
        return Prediction(
            _values(fit, runs.points, runs.dates, work),
            record,
            seen,
            runs.outputs[:, readings],
            fit.noise,
        )
    outputs, steady = np.empty((2, len(draws), len(readings)))
    everything = _blank(fit, 0)
    likelihood = Likelihood(everything, plain_noise(everything, fit.level, fit.noise), fit.level)
    fits = [fit, *(alone(fit, each) for each in fit.design.rivals)]
    for number in np.unique(draws.peak):
        own = draws.peak == number
        emulator = emulate(fits[min(number, len(fits) - 1)], likelihood).over(readings)
        emulator = emulator if is_curved_fit_possible(fit) else emulator.straight()
        features, doubt = emulator.features(draws.points[own], draws.dates[own])
        errors = (
            work.rng.standard_normal((len(doubt), len(emulator.errors))) * np.sqrt(doubt)[:, None]
        )
        outputs[own] = emulator.outputs(features) + errors @ emulator.errors
        if _coming(fit).any():
            steady[own] = emulator(still.points[own], still.dates[own])
    if (error := work.error(fit)) is not None:
        outputs += work.rng.standard_normal((len(draws), len(error))) @ error[:, readings]
    values = _values(fit, draws.points, draws.dates, work)
    return Prediction(
        values,
        record,
        seen,
        outputs,
        fit.noise,
        steady.mean(axis=0) if _coming(fit).any() else None,
    )


def checked(fit: Fit, draws: Draws, work: Work, held: Mapping[int, float]) -> Prediction:
    """The same, but from runs of the model where the emulator does not hold that far ahead."""
    found = _emulated_or_run(fit, draws, work, held)
    if len(found.values) >= len(draws):
        return found
    draws = _extended(fit, draws, len(draws) // 2 * 2, work)
    return replace(found, population=_values(fit, draws.points, draws.dates, work))


def _emulated_or_run(fit: Fit, draws: Draws, work: Work, held: Mapping[int, float]) -> Prediction:
    count = _count(len(readings := _readings(fit)))
    draws = _extended(fit, draws, count, work)
    found = from_posterior(fit, draws, work)
    if len(found.outputs) < count:
        return found
    real = _run(fit, draws[:_CHECKS], work, held)[:, readings]
    misses = np.nan_to_num((real - found.outputs[:_CHECKS]) ** 2, nan=np.inf).mean(axis=0)
    variance = found.outputs.var(axis=0) + np.nan_to_num(
        found.noise.sigma(found.record, found.outputs.mean(axis=0))
    ) ** 2 * ~found.record.of_kind("lognormal")
    if (misses <= _CHECK_SHARE * variance)[found.seen :].all():
        return found
    more = _run(fit, draws[_CHECKS : _BATCHED_RUNS if work.traits.batched else _RUNS], work, held)
    outputs = np.vstack([real, more[:, readings]])
    ok = np.isfinite(outputs).all(axis=1)
    return (
        replace(found, values=found.values[: len(ok)][ok], outputs=outputs[ok])
        if ok.sum() > 1
        else found
    )


def _run(fit: Fit, draws: Draws, work: Work, held: Mapping[int, float]) -> Floats:
    """Outputs (k, n), NaN where a run fails."""
    segment, origin = fit.segment, fit.segment.origin
    paths = fit.unknowns.paths(work.prior, draws.points, draws.dates, segment.packets[0].t0)
    if held:
        now = segment.packets[-1].t0
        piece = int(np.searchsorted(paths.knots, now, side="right"))
        later = holding(replace(paths, values=paths.values[:, piece:]), held).values
        if piece and paths.knots[piece - 1] == now:
            paths = replace(paths, values=np.hstack([paths.values[:, :piece], later]))
        else:
            paths = type(paths)(
                np.hstack([paths.values[:, : piece + 1], later]), np.insert(paths.knots, piece, now)
            )
    states = origin.start[np.zeros(len(draws), np.intp)] if origin else None
    runs = work.engine.simulate(paths, states, segment.packets)
    outputs = runs.outputs + (origin.coefficients(draws.points) @ origin.response if origin else 0)
    return np.where(runs.ok[:, None], outputs, np.nan)


def _count(readings: int) -> int:
    return int(np.clip(_NUMBERS / readings, _FEWEST, _MOST)) // 2 * 2


def _coming(fit: Fit) -> Floats:
    """(d,) true for the steps that a walk takes over the last packet."""
    return np.asarray((fit.unknowns.span > 0) & (fit.unknowns.start >= fit.segment.packets[-1].t0))


def _extended(fit: Fit, draws: Draws, count: int, work: Work) -> Draws:
    """So many draws, with steps of the walks over the last packet."""
    if (
        len(draws) == count
        and draws.points.shape[1] == len(fit.peak)
        and np.ptp(draws.weights) == 0
    ):
        return draws
    draws, known = draws.even(count, work.rng), draws.points.shape[1]
    deviations = work.path_prior(fit).deviation[known:]
    steps = even_normal(count, len(deviations), work.rng) * deviations
    if len(deviations):
        # The pace rests on few steps, so it is uncertain as a variance is with that many degrees.
        degrees = fit.walk.count[work.prior.gradual].mean() + 4
        steps *= np.sqrt(degrees / work.rng.chisquare(degrees, (count, 1)))
    return replace(draws, points=np.hstack([draws.points, steps]))


def _values(fit: Fit, points: Floats, dates: Floats, work: Work) -> Floats:
    return fit.unknowns.values(work.prior, points, dates, np.array([fit.segment.packets[-1].t0]))[
        :, 0
    ]


def _readings(fit: Fit) -> Ints:
    """Those of the last packet, after those whose residuals tell of its noise."""
    record, first = fit.segment.record, fit.segment.rows[-1].start
    if any(each.correlation.share for each in fit.noise.patterns):
        earliest = np.searchsorted(record.instant, record.instant[first] - _LAST_TIMES)
        first = max(int(earliest), first - _LAST_READINGS)
    return np.arange(first, len(record))


def _blank(fit: Fit, first: int) -> Record:
    """The readings from `first` on, with the model's outputs in place of the last packet's data."""
    record = fit.segment.record
    coming = np.arange(len(record)) >= fit.segment.rows[-1].start
    level = np.where(record.of_kind("auto", "independent"), fit.level, np.abs(fit.level))
    readings = replace(
        record.readings,
        value=np.where(coming, level, record.readings.value),
        censored=record.readings.censored * ~coming,
    )
    return Record(readings[first:], record.kinds, record.used[first:])


def gains(prediction: Prediction, aim: Aim, work: Work) -> Gains:
    """How much the coming readings would narrow the parameters.

    Where the noise is correlated, only the news in a reading counts: what the latest residuals
    foretell is taken off both the outputs and the noise.
    """
    record, seen, level = prediction.record, prediction.seen, prediction.outputs.mean(axis=0)
    likelihood = Likelihood(record, plain_noise(record, level, prediction.noise), level)
    outputs, noise = (prediction.outputs - level) * likelihood.slope, np.ones(len(record))
    for rows, process in likelihood.filters:
        past, instant = rows < seen, record.instant[rows]
        outputs[:, rows] -= process.colour(process.whiten(outputs[:, rows] * past)[:, 0] * past)
        # The series are independent, so one row can hold an innovation of each.
        innovations = 1.0 * (instant == np.unique(instant[past])[:, None])
        noise[rows] -= (process.colour(innovations) ** 2).sum(axis=0)
    values, outputs = work.prior.to_standard(prediction.values), outputs[:, seen:]
    if prediction.population is not None:
        cov = np.cov(work.prior.to_standard(prediction.population), rowvar=False, ddof=0)
        values, outputs = with_covariance(values, outputs, np.atleast_2d(cov))
    weights = np.full(len(values), 1 / len(values))
    return variance_removed(values[:, aim.parameters], outputs, noise[seen:], weights, aim.count)
