"""Lets a method that redraws its members work on stored runs, by interpolating between them.

Stored runs have constant parameters. So a member whose parameters shift takes, from then on, the
outputs of a run that had the new values all along: drift means that later data are explained by
other runs than earlier data.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from smud_ray.arrays import Bools, Floats, Ints
from smud_ray.errors import RunError
from smud_ray.inference.contract import Band, Engine, Method, Notice, Paths, Runs, States, Update
from smud_ray.inference.discrepancy import Whitener
from smud_ray.inference.interpolation import Interpolant, interpolate
from smud_ray.inference.summaries import effective_size, resample
from smud_ray.inference.surrogate import Stretch, Surrogate, seal, unseal
from smud_ray.study.packets import Packet, Readings
from smud_ray.study.priors import Prior

# The fit costs the cube of the runs, and the filter the square of the error curves.
_MOST_RUNS, _MOST_CURVES = 1_500, 128
# Runs closer than this, in prior deviations, count as one.
_SAME = 1e-4
# Errors differ over the prior, most of all at a kink. The runs that fit the data best, this
# share of all or at least this many, speak for the error with this weight.
_NEAR_SHARE, _NEAR_LEAST, _NEAR_WEIGHT = 0.1, 8, 0.8
# A packet is taken in again if the error's variance at the estimate it gave is this many times
# what was assumed, counting the noise of one reading.
_UNDERRATED, _PASSES = 1.5, 3
_PROBES = 100
# The error has heavy tails, so a drift must still show if its variance is this many times larger.
_DOUBT = 6.0
# A reading this many deviations from the best run says nothing of the error.
_WILD = 6.0
# A run has blown up if it is this many times as far from the data as all but this share are.
_BLOWN, _BLOWN_SHARE = 20.0, 0.15


@dataclass(frozen=True)
class EmulatedState:
    """
    Attributes:
        inner: The state of the wrapped method, sealed.
        states: Of the k stored runs in use, which also tell the runs that have failed.
        misfit: (k,) each run's sum of squares since the last drift.
        reliance: (k,) the mean square of each run's weight in the outputs at the estimate.
        carry: Whether what is known of the error holds for the next packet.
        sigma: Each output's estimated noise, if the wrapped method estimates any.
    """

    inner: bytes
    states: States
    stretches: tuple[Stretch, ...]
    misfit: Floats
    reliance: Floats
    carry: bool
    sigma: Floats | None


@dataclass(frozen=True)
class _Window:
    """The stored runs over one packet, as in `Fit`, with `reliance` as in `EmulatedState`."""

    runs: Runs
    interpolant: Interpolant
    misses: Floats
    cardinal: Interpolant
    reliance: Floats

    def reliance_at(self, points: Floats) -> Floats:
        reliance = np.zeros(len(self.misses))
        reliance[self.runs.ok] = (self.cardinal(points) ** 2).mean(axis=0)
        return reliance


@dataclass(frozen=True)
class Emulated:
    """Implements `Method`."""

    prior: Prior
    method: Method[Any]
    state_type = object

    def step(
        self, state: EmulatedState | None, packet: Packet, engine: Engine, rng: np.random.Generator
    ) -> tuple[EmulatedState, Update]:
        readings, window = packet.readings, self._window(state, packet, engine)
        # The wrapped step sees outputs that the data have moved, so its forecast would cheat.
        forecast = self._forecast(state, packet, window, engine, rng.spawn(1)[0])
        outputs, ok = window.runs.outputs, window.runs.ok
        noise = _noise(readings, outputs[ok], state)
        residuals = (readings.value - outputs) / noise
        wild = _wild(residuals[ok])
        latest = (residuals[:, ~wild] ** 2).sum(axis=1)
        misfit = latest + (state.misfit if state else 0.0)
        window = replace(window, misses=window.misses * ~wild)

        def attempt(window: _Window, doubt: float) -> tuple[tuple[Stretch, ...], Any, Update]:
            stretch = _stretch(state, readings, window, noise, doubt * _shares(window, misfit))
            stretches = (*(state.stretches if state else ()), stretch)
            surrogate, inner = (
                Surrogate(self.prior, stretches, engine),
                state and unseal(state.inner),
            )
            return stretches, *self.method.step(inner, packet, surrogate, rng)

        # The error depends on where the estimate is: in a gap or outside the runs it is far larger.
        for _ in range(_PASSES):
            stretches, inner, update = attempt(window, 1.0)
            probes = update.members.values[resample(update.members.weights, _PROBES, rng)]
            reliance = window.reliance_at(self.prior.to_standard(probes))
            window = replace(window, reliance=np.maximum(reliance, window.reliance))
            whitener = stretches[-1].whitener
            sizes = ((whitener.curves / noise[:, None]) ** 2).sum(axis=0)
            if sizes @ _shares(window, misfit) < _UNDERRATED * (1 + sizes @ whitener.shares):
                break
        if update.drift and not (doubted := attempt(window, _DOUBT))[2].drift:
            stretches, inner, update = doubted
        plain = window.interpolant(self.prior.to_standard(update.predicted.members.values))
        update = replace(
            update,
            forecast=forecast,
            predicted=replace(update.predicted, outputs=plain),
            notices=update.notices + self._notices(update, stretches[-1], int(ok.sum())),
        )
        misfit = latest if update.drift else misfit
        states, carry = window.runs.states, not update.drift
        after = EmulatedState(seal(inner), states, stretches, misfit, reliance, carry, update.sigma)
        return after, update

    def forecast(
        self, state: EmulatedState | None, packet: Packet, engine: Engine, rng: np.random.Generator
    ) -> Band:
        return self._forecast(state, packet, self._window(state, packet, engine), engine, rng)

    def cost(self, packets: int) -> tuple[float, float]:
        return 0.0, 0.0

    def _window(self, state: EmulatedState | None, packet: Packet, engine: Engine) -> _Window:
        values = self._values(engine)
        runs = engine.simulate(Paths.constant(values), state.states if state else None, [packet])
        if runs.ok.sum() < 2:
            raise RunError(
                f"{runs.ok.sum()} of the stored runs can be used in window {packet.index}, and "
                "interpolation needs two that differ. Add runs, or mend those that failed."
            )
        runs = replace(runs, ok=_not_blown_up(runs, packet.readings))
        outputs, centres = runs.outputs[runs.ok], self.prior.to_standard(values[runs.ok])
        [fit] = engine.diagnose(interpolate, outputs, [(centres, _units(packet.readings, outputs))])
        misses = np.zeros_like(runs.outputs)
        misses[runs.ok] = fit.misses
        reliance = state.reliance if state else np.zeros(len(values))
        return _Window(runs, fit.interpolant, misses, fit.cardinal, reliance)

    def _values(self, engine: Engine) -> Floats:
        """The distinct stored runs (k, p). Of too many, an even choice."""
        stored = engine.stored if engine.stored is not None else np.empty((0, len(self.prior)))
        with np.errstate(invalid="ignore"):
            standard = self.prior.to_standard(stored)
        usable = np.flatnonzero(np.isfinite(standard).all(axis=1))
        first = np.unique(np.rint(standard[usable] / _SAME), axis=0, return_index=True)[1]
        usable = usable[np.sort(first)]
        return stored[usable[_evenly(len(usable), _MOST_RUNS)]]

    def _forecast(
        self,
        state: EmulatedState | None,
        packet: Packet,
        window: _Window,
        engine: Engine,
        rng: np.random.Generator,
    ) -> Band:
        readings = replace(packet.readings, value=np.full(len(packet), np.nan))
        outputs = window.runs.outputs[window.runs.ok]
        shares = _shares(window, state.misfit if state else None)
        stretch = _stretch(state, readings, window, _units(readings, outputs), shares)
        floor = readings.floor
        if state and state.sigma is not None:
            floor = np.where(np.isnan(floor), state.sigma[readings.output], floor)
        readings = replace(readings, floor=np.hypot(floor, stretch.whitener.error))
        surrogate = Surrogate(self.prior, (*(state.stretches if state else ()), stretch), engine)
        inner = state and unseal(state.inner)
        return self.method.forecast(inner, replace(packet, readings=readings), surrogate, rng)

    def _notices(self, update: Update, stretch: Stretch, count: int) -> tuple[Notice, ...]:
        notices, whitener = [], stretch.whitener
        ratio = float(np.sqrt(np.mean(whitener.curves**2 @ whitener.shares / stretch.noise**2)))
        if ratio > 1:
            notices.append(
                Notice(
                    "sparse_runs",
                    f"Interpolation between the {count} stored runs errs by {ratio:.1f} times the "
                    "noise, which widens the intervals. Add runs near the estimate.",
                )
            )
        centres, point = stretch.interpolant.centres, self.prior.to_standard(update.point)
        if _is_remote(point, centres):
            notices.append(
                Notice(
                    "far_from_runs",
                    "The estimate lies far from every stored run that succeeded, so it rests on "
                    "extrapolation and its intervals may be too narrow. Add runs near it.",
                )
            )
        return tuple(notices)


def _stretch(
    state: EmulatedState | None,
    readings: Readings,
    window: _Window,
    noise: Floats,
    shares: Floats,
) -> Stretch:
    # The same runs lend their curves to every packet, so that errors correlate across packets.
    lenders = _evenly(len(window.misses), _MOST_CURVES)
    # The fewer the curves, the more of a new run's error they fail to span.
    white = 1 / (1 + effective_size(shares))
    before = state.stretches[-1].whitener if state and state.carry else None
    whitener = Whitener.of(window.misses[lenders].T, shares, noise, white, before)
    return Stretch(readings.time, readings.value, noise, window.interpolant, whitener)


def _shares(window: _Window, misfit: Floats | None) -> Floats:
    """Each curve's share of the error's covariance. That of a failed run is next to nothing.

    To the mean of the misses is added the jackknife variance of the outputs at the estimate.
    """
    lenders = _evenly(len(window.misses), _MOST_CURVES)
    ok = window.runs.ok[lenders]
    shares = ok / max(1, int(ok.sum()))
    if misfit is not None and ok.any():
        near = np.flatnonzero(ok)[np.argsort(misfit[lenders][ok])]
        near = near[: max(_NEAR_LEAST, round(_NEAR_SHARE * len(near)))]
        shares *= 1 - _NEAR_WEIGHT
        shares[near] += _NEAR_WEIGHT / len(near)
    own = window.reliance[lenders]
    # The runs that lend no curve are taken to be missed as these are.
    return np.maximum(shares * max(1.0, window.reliance.sum() - own.sum()) + own, 1e-9)


def _units(readings: Readings, outputs: Floats) -> Floats:
    """A stand-in (n,) for σ that needs no data: where σ is unknown, the spread of the runs."""
    units = readings.noise(np.abs(outputs).mean(axis=0))
    for output in np.unique(readings.output[np.isnan(units)]):
        own = readings.output == output
        units[own & np.isnan(units)] = np.sqrt(outputs[:, own].var(axis=0).mean())
    return np.where(units > 0, units, 1.0)


def _noise(readings: Readings, outputs: Floats, state: EmulatedState | None) -> Floats:
    """σ (n,). Where it is unknown: the estimate so far, if that rests on enough data, or else
    what the main patterns of the runs, or the best run, leave of the data."""
    noise = readings.sigma
    seen = sum(len(stretch.time) for stretch in state.stretches) if state else 0
    if state and state.sigma is not None and seen >= 2 * len(readings):
        noise = np.where(np.isnan(noise), state.sigma[readings.output], noise)
    for output in np.unique(readings.output[np.isnan(noise)]):
        own = readings.output == output
        mean = outputs[:, own].mean(axis=0)
        patterns = np.linalg.svd(outputs[:, own] - mean, full_matrices=False)[2]
        patterns = patterns[: min(own.sum() // 3, 20)]
        left = readings.value[own] - mean
        left -= patterns.T @ (patterns @ left)
        guess = np.sqrt(left @ left / (own.sum() - len(patterns)))
        guess = min(guess, np.sqrt(((readings.value - outputs)[:, own] ** 2).mean(axis=1).min()))
        noise[own & np.isnan(noise)] = max(guess, 1e-6 * float(outputs[:, own].std()), 1e-100)
    return noise


def _not_blown_up(runs: Runs, readings: Readings) -> Bools:
    """The runs to interpolate. One that is far off the scale would spoil the outputs everywhere."""
    units = _units(readings, np.median(runs.outputs[runs.ok], axis=0, keepdims=True))
    distance = np.linalg.norm((runs.outputs - readings.value) / units, axis=1)
    usual = np.quantile(distance[runs.ok], 1 - _BLOWN_SHARE, method="higher")
    return np.asarray(runs.ok & ~(distance > _BLOWN * usual))  # With no data, all are kept.


def _wild(residuals: Floats) -> Bools:
    """Which of n readings stand out, from the residuals (k, n) of the runs in units of σ."""
    sizes = np.abs(residuals)
    typical = np.median(sizes, axis=1)
    return np.asarray(sizes.min(axis=0) > _WILD * max(1.0, 1.5 * typical.min()))


def _is_remote(point: Floats, centres: Floats) -> bool:
    """Whether the nearest run is half as far again as any run is from its own nearest."""
    from scipy.spatial import KDTree

    tree = KDTree(centres)
    gaps = np.asarray(tree.query(centres, k=2)[0])[:, 1]
    return bool(tree.query(point)[0] > 1.5 * gaps.max())


def _evenly(count: int, most: int) -> Ints:
    """At most `most` of `count` indices, at a golden-ratio stride that no grid's rows share."""
    return np.sort(np.argsort(np.arange(count) * 0.6180339887498949 % 1)[:most])
