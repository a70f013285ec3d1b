"""The posterior predictive: what the model, and then the readings, would show over a new packet."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from smud_ray.arrays import Bools, Floats
from smud_ray.inference.advice import variance_removed, with_covariance
from smud_ray.inference.contract import Aim, Band, Gains, Sample, Trajectories
from smud_ray.inference.engine import Paths
from smud_ray.inference.noise.learning import plain_noise
from smud_ray.inference.noise.likelihood import Likelihood
from smud_ray.inference.noise.model import Noise
from smud_ray.inference.noise.predictive import predictive_band, predictive_readings
from smud_ray.inference.noise.record import Record
from smud_ray.inference.pooled.context import Context
from smud_ray.inference.pooled.fit.solution import NoRuns
from smud_ray.inference.pooled.fit.step_deviation import steps_over
from smud_ray.inference.pooled.output.extrapolation import in_window, over_horizon
from smud_ray.inference.pooled.runs.advance import (
    advance,
    begun_after,
    extended,
    holding,
    prior_points,
)
from smud_ray.inference.pooled.runs.design import Design, Role
from smud_ray.inference.pooled.state import Fit, PooledState
from smud_ray.inference.pooled.waves.emulator import Emulator, excess_misfit
from smud_ray.inference.pooled.waves.sample import even
from smud_ray.inference.summaries import even_normal, resample
from smud_ray.study.packets import Packet
from smud_ray.study.priors import Prior

# Draws for a band: as many as keep their outputs to so many numbers, within these limits.
_NUMBERS, _FEWEST, _MOST = 2e6, 40, 1000
# A forecast starts from the residuals of so many last times, or at most so many readings.
_LAST_TIMES, _LAST_READINGS = 64, 4000
# A forecast that was asked for advances at most so many of the kept runs.
_ADVANCED = 96
# The emulator's error may add this share to a reading's variance, and so 5% to its interval.
# Beyond that, the forecast is made from replays: so many, or more of a batched model.
_ERROR_SHARE, _RUNS, _BATCHED_RUNS = 0.1, 80, 1000
# Before the first window nothing checks the emulator, so its misses may hold only this share.
_PRIOR_SHARE = 0.02


@dataclass(frozen=True)
class Prediction:
    """k equally likely draws.

    Attributes:
        values: (k, p) the parameters at the packet's start.
        record: The last `seen` readings before the packet, then its own, with no values.
        outputs: (k, n) for all of those.
        population: More draws of the values, where only few of them could be given outputs.
        paths: The parameters over the packet, unless they keep their `values`.
    """

    values: Floats
    record: Record
    seen: int
    outputs: Floats
    noise: Noise
    population: Floats | None = None
    paths: Paths | None = None

    @property
    def ahead(self) -> Floats:
        return self.outputs[:, self.seen :]

    def band(self, rng: np.random.Generator) -> Band:
        # Few runs are each given several draws of the noise.
        repeats = max(_count(self.outputs.shape[1]) // len(self.outputs), 1)
        outputs = np.tile(self.outputs, (repeats, 1))
        return predictive_band(self.record, self.noise, outputs, self.seen, rng)

    def trajectories(self, count: int, rng: np.random.Generator) -> Trajectories:
        """Each draw serves about equally often, and each time with other noise."""
        band, chosen = (
            self.band(rng),
            rng.permutation(resample(np.ones(len(self.outputs)), count, rng)),
        )
        paths, outputs = self.paths or Paths.constant(self.values), self.outputs[chosen]
        return Trajectories(
            Paths(paths.values[chosen], paths.knots),
            outputs[:, self.seen :],
            predictive_readings(self.record, self.noise, outputs, self.seen, rng),
            band,
        )

    def gains(self, aim: Aim, prior: Prior) -> Gains:
        """How much the coming readings would narrow the parameters.

        Where the noise is correlated, only the news in a reading counts: what the latest residuals
        foretell is taken off both the outputs and the noise.
        """
        record, seen, level = self.record, self.seen, self.outputs.mean(axis=0)
        likelihood = Likelihood(record, plain_noise(record, level, self.noise), level)
        outputs, noise = (self.outputs - level) * likelihood.slope, np.ones(len(record))
        for rows, process in likelihood.filters:
            past, instant = rows < seen, record.instant[rows]
            outputs[:, rows] -= process.colour(process.whiten(outputs[:, rows] * past)[:, 0] * past)
            # The series are independent, so one row can hold an innovation of each.
            innovations = 1.0 * (instant == np.unique(instant[past])[:, None])
            noise[rows] -= (process.colour(innovations) ** 2).sum(axis=0)
        values, outputs = prior.to_standard(self.values), outputs[:, seen:]
        if self.population is not None:
            cov = np.cov(prior.to_standard(self.population), rowvar=False, ddof=0)
            values, outputs = with_covariance(values, outputs, np.atleast_2d(cov))
        weights = np.full(len(values), 1 / len(values))
        return variance_removed(
            values[:, aim.parameters], outputs, noise[seen:], weights, aim.count
        )


def from_prior(fit: Fit, context: Context) -> Prediction:
    """From the first runs, or from the emulator where it foretells those well."""
    sound = fit.design[fit.design.ok]
    runs, count = sound.of(Role.TRAINING) or sound, _count(len(fit.fitted))
    points, outputs = runs.points[:count], runs.outputs[:count]
    if len(points) < count:
        emulator, _ = _emulator(fit, context)
        misses = emulator.process.misses(emulator.remainder)[emulator.focus > 0]
        if len(misses) and (misses**2).mean() < _PRIOR_SHARE * outputs.var(axis=0).mean():
            outputs = emulator.outputs(points := prior_points(context.latent(fit), count, context))
    values, paths = _values(fit, points, context), context.latent(fit).paths(points, fit.segment.t0)
    return Prediction(values, _blank(fit, 0), 0, outputs, fit.noise, paths=paths)


def from_posterior(
    fit: Fit, draws: Sample, sampled: Design | None, context: Context
) -> tuple[Fit, Prediction]:
    """For a fit that has just been advanced. It comes back with the peak's outputs up to date.

    `sampled` are runs at the draws, which have been advanced too.
    """
    count, first = _count(len(fit.fitted) - _first(fit)), _first(fit)
    emulator, likelihood = _emulator(fit, context)
    if sampled and sampled.ok.any():
        runs = _evenly(sampled, draws.weights * sampled.ok, count, context)
        found = _prediction(fit, runs.points, runs.outputs[:, first:], context)
    else:
        points = posterior_points(fit, draws, count, context)
        emulated = in_window(fit, emulator, likelihood, points, _blank(fit, first), context)
        found = _prediction(fit, points, emulated.outputs, context)
    fitted = emulator.outputs(fit.peak[None])[0]
    noise = plain_noise(fit.segment.record, fitted, fit.noise)
    return replace(fit, fitted=fitted, noise=noise), found


def _evenly(runs: Design, weights: Floats, count: int, context: Context) -> Design:
    return runs[context.rng.permutation(resample(weights / weights.sum(), count, context.rng))]


def over_packet(
    state: PooledState, packet: Packet, context: Context, held: Mapping[int, float]
) -> Prediction:
    """For a packet with no data: from the kept runs, or from replays if those do not suffice."""
    draws, (fit, near) = state.draws, _advanced(state, packet, context, held)
    record, runs = _blank(fit, _first(fit)), fit.design[near & fit.design.ok]
    points = posterior_points(fit, draws, _count(len(record)), context)
    # A draw that occurs twice would foretell itself.
    distinct = fit.design.role != Role.TRAINING
    distinct[np.unique(fit.design.points, axis=0, return_index=True)[1]] = True
    training = replace(fit, design=fit.design[distinct])
    emulator, likelihood = _emulator(training, context, ahead=False)
    emulated, found = over_horizon(fit, emulator, points, record, context), None
    # No emulator knows which draws would fail as a run in the posterior just has.
    if not (
        emulated
        and len(runs) == near.sum()
        and (emulated.error <= _ERROR_SHARE * emulated.variance)[-len(packet) :].all()
    ):
        if state.sampled and len(runs) > 1:
            found = _prediction(fit, runs.points, runs.outputs[:, -len(record) :], context, held)
        else:
            count = _BATCHED_RUNS if context.traits.batched else _RUNS
            found = _replayed(fit, points[:count], context, held)
    if not found:
        emulated = emulated or in_window(fit, emulator, likelihood, points, record, context)
        found = _prediction(fit, points, emulated.outputs, context, held)
    if len(found.values) >= len(draws.values):
        return found
    points = posterior_points(fit, draws, len(draws.values) // 2 * 2, context)
    return replace(found, population=_values(fit, points, context))


def _advanced(
    state: PooledState, packet: Packet, context: Context, held: Mapping[int, float]
) -> tuple[Fit, Bools]:
    """With the runs that are worth advancing, and which of them lay in the posterior."""
    fit, steps, origin = state.fit, steps_over(packet, state.fit), state.fit.segment.origin
    room = (
        _ADVANCED - steps * int(context.prior.gradual.sum()) - len(origin.probes if origin else ())
    )
    if state.sampled:
        design = _evenly(state.sampled, state.draws.weights, max(room, context.wave(fit)), context)
        near = design.ok
    else:
        excess = excess_misfit(fit.design, context.objective(fit))
        room -= len(fit.design.without(Role.TRAINING))
        kept = fit.design.thinned(excess, max(room, context.wave(fit)))
        design, near = fit.design[kept], (fit.design.ok & (excess == 0))[kept]
    found = advance(replace(fit, design=design), packet, context, steps, held)
    assert found is not None  # No budget binds a forecast.
    return found, np.pad(near, (0, len(found.design) - len(near)))


def _emulator(fit: Fit, context: Context, *, ahead: bool = True) -> tuple[Emulator, Likelihood]:
    """One that has not seen the last packet's data. Its outputs there count only if `ahead`."""
    if not fit.design.ok.any():
        raise NoRuns
    record = _blank(fit, 0)
    if not ahead:
        record = replace(
            record, used=record.used & (np.arange(len(record)) < fit.segment.edges[-2])
        )
    likelihood = Likelihood(record, plain_noise(record, fit.fitted, fit.noise), fit.fitted)
    return Emulator.train(fit, likelihood, context), likelihood


def _prediction(
    fit: Fit,
    points: Floats,
    outputs: Floats,
    context: Context,
    held: Mapping[int, float] | None = None,
) -> Prediction:
    """From the points' outputs for the last readings, to which the engine's own error is added."""
    first, now = len(fit.fitted) - outputs.shape[1], fit.segment.ends[-2]
    if (error := context.error(fit)) is not None:
        outputs = (
            outputs + context.rng.standard_normal((len(points), len(error))) @ error[:, first:]
        )
    paths = holding(context.latent(fit).paths(points, now), held)
    seen, values = int(fit.segment.edges[-2] - first), _values(fit, points, context)
    return Prediction(values, _blank(fit, first), seen, outputs, fit.noise, paths=paths)


def _replayed(
    fit: Fit, points: Floats, context: Context, held: Mapping[int, float] | None
) -> Prediction | None:
    """From runs that start at the origin. None if all but one fail."""
    segment, origin, latent = fit.segment, fit.segment.origin, context.latent(fit)
    paths, now = latent.paths(points, segment.t0), segment.ends[-2]
    if held:
        knots = np.union1d(paths.knots, now)
        values = paths.values[:, np.searchsorted(paths.knots, np.append(knots, np.inf))]
        piece = np.searchsorted(knots, now) + 1
        values[:, piece:] = holding(Paths(values[:, piece:], knots), held).values
        paths = Paths(values, knots)
    states = origin.start[np.zeros(len(points), np.intp)] if origin else None
    runs = context.engine.simulate(paths, states, segment.packets)
    outputs = latent.observed(points, runs.outputs, segment.readings)[runs.ok, _first(fit) :]
    return _prediction(fit, points[runs.ok], outputs, context, held) if len(outputs) > 1 else None


def _count(readings: int) -> int:
    return int(np.clip(_NUMBERS / readings, _FEWEST, _MOST)) // 2 * 2


def posterior_points(fit: Fit, draws: Sample, count: int, context: Context) -> Floats:
    """So many equally likely points, with the unknowns that the last packet has added."""
    points, latent, rng = even(draws, count, context.rng), context.latent(fit), context.rng
    if len(fit.peak) == points.shape[1]:
        return points
    new = begun_after(fit.segment.ends[-2], latent)
    z, steps = even_normal(count, int(new.sum()), rng), int(new[latent.steps].sum())
    # The step deviation rests on few steps, so it is as uncertain as a variance from so many.
    degrees = fit.walk.count[context.prior.gradual].mean() + 4 if steps else 1.0
    # The factor only makes up for a σ that is too large, so the steps to come lack it.
    z[:, :steps] /= max(fit.walk.factor, 1.0)
    z[:, :steps] *= np.sqrt(degrees / rng.chisquare(degrees, (count, 1)))
    return extended(points, new, latent, z)


def _values(fit: Fit, points: Floats, context: Context) -> Floats:
    return context.latent(fit).parameters(points, fit.segment.ends[-2:-1])[:, 0]


def _first(fit: Fit) -> int:
    """The first reading whose residual tells of the last packet's noise, or that packet's own."""
    record, first = fit.segment.record, int(fit.segment.edges[-2])
    if not any(each.correlation.share for each in fit.noise.patterns):
        return first
    earliest = np.searchsorted(record.instant, record.instant[first] - _LAST_TIMES)
    return max(int(earliest), first - _LAST_READINGS)


def _blank(fit: Fit, first: int) -> Record:
    """The readings from `first` on, with the model's outputs in place of the last packet's data."""
    record = fit.segment.record
    coming = np.arange(len(record)) >= fit.segment.rows[-1].start
    level = np.where(record.of_kind("auto", "independent"), fit.fitted, np.abs(fit.fitted))
    readings = replace(
        record.readings,
        value=np.where(coming, level, record.readings.value),
        censored=record.readings.censored * ~coming,
    )
    return Record(readings[first:], record.kinds, record.used[first:])
