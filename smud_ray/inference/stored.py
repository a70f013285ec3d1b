"""Lets `pooled` work on a stored ensemble, through an engine that interpolates between its runs.

Stored runs have constant parameters. So a member whose parameters shift takes, from then on, the
outputs of a run that had the new values all along: drift means that later data are explained by
other runs than earlier data.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, TypeVar

import numpy as np

from smud_ray.arrays import Bools, Floats
from smud_ray.errors import RunError
from smud_ray.inference.contract import Aim, Gains, Notice, Trajectories, Update
from smud_ray.inference.emulator.stored import Interpolant, evenly
from smud_ray.inference.engine import Engine, Paths, Runs, States
from smud_ray.inference.noise.likelihood import Likelihood
from smud_ray.inference.noise.record import join
from smud_ray.inference.pooled.method import Pooled
from smud_ray.inference.pooled.state import PooledState
from smud_ray.study.packets import Packet, Readings
from smud_ray.study.priors import Prior

T = TypeVar("T")

# The fit costs the cube of the runs.
_MOST_RUNS = 1_500
# Runs closer than this, in prior deviations, count as one.
_SAME = 1e-4
# A run has blown up if it is this many times as far from the median run as all but this share are.
_BLOWN, _BLOWN_SHARE = 20.0, 0.15


@dataclass(frozen=True)
class StoredState:
    """
    Attributes:
        states: Of the k stored runs in use, which also tell the runs that have failed.
        outputs: (k, n) theirs, for the readings that `inner` replays.
    """

    inner: PooledState
    states: States
    outputs: Floats


@dataclass
class Interpolating:
    """Implements `Engine` for readings at `times` (n,). Its runs are free, and have no state."""

    engine: Engine
    prior: Prior
    interpolant: Interpolant
    times: Floats
    stored: None = None
    spent: float = 0.0
    follows: bool = True
    _errors: dict[bytes, Floats] = field(default_factory=dict)

    def has_state(self, states: States) -> bool:
        return False

    def announce(self, activity: str, runs: float) -> None:
        self.engine.announce(activity, 0)

    def simulate(
        self,
        paths: Paths,
        states: States | None,
        packets: Sequence[Packet],
        keep: Sequence[float] = (),
    ) -> Runs:
        readings, standard = (
            self._between(packets[0].times[0], packets[-1].times[-1]),
            self.prior.to_standard(paths.values),
        )
        pieces, starts = np.unique(
            np.searchsorted(paths.knots, self.times[readings]), return_index=True
        )
        edges = np.append(readings.start + starts, readings.stop)
        parts = zip(pieces, edges, edges[1:], strict=False)
        outputs = np.hstack(
            [self.interpolant(standard[:, piece], slice(a, b)) for piece, a, b in parts]
        )
        zeros = np.zeros(len(outputs), np.intp)
        none = States((None,), zeros, zeros)
        return Runs(outputs, zeros == 0, none, (none,) * len(keep))

    def diagnose(
        self, task: Callable[..., T], outputs: Floats, calls: Sequence[tuple[Any, ...]]
    ) -> list[T]:
        return self.engine.diagnose(task, outputs, calls)

    def discrepancy(self, values: Floats, times: Floats) -> Floats:
        if (key := values.tobytes() + times[[0, -1]].tobytes()) not in self._errors:
            points = self.prior.to_standard(values)
            self._errors[key] = self.interpolant.error(points, self._between(times[0], times[-1]))
        return self._errors[key]

    def _between(self, first: float, last: float) -> slice:
        return slice(np.searchsorted(self.times, first), np.searchsorted(self.times, last, "right"))


@dataclass(frozen=True)
class Stored:
    """Implements `Method`."""

    method: Pooled
    state_type: ClassVar[type[StoredState]] = StoredState
    takes_more_outputs: ClassVar[bool] = True

    def step(
        self, state: StoredState | None, packet: Packet, engine: Engine, rng: np.random.Generator
    ) -> tuple[StoredState, Update]:
        method, free, runs = self._over(state, packet, engine)
        inner, update = method.step(state.inner if state else None, packet, free, rng)
        kept = runs.outputs[:, -len(inner.fit.fitted) :]
        notices = update.notices + self._notices(inner, update, free)
        return StoredState(inner, runs.states, kept), replace(update, notices=notices)

    def trajectories(
        self,
        state: StoredState | None,
        packet: Packet,
        engine: Engine,
        rng: np.random.Generator,
        count: int,
        held: Mapping[int, float] | None = None,
    ) -> Trajectories:
        method, free, _ = self._over(state, packet, engine)
        return method.trajectories(state.inner if state else None, packet, free, rng, count, held)

    def advise(
        self,
        state: StoredState | None,
        packet: Packet,
        engine: Engine,
        rng: np.random.Generator,
        aim: Aim,
    ) -> Gains:
        method, free, _ = self._over(state, packet, engine)
        return method.advise(state.inner if state else None, packet, free, rng, aim)

    def cost(self, packets: int, *, restart: bool, curved: bool) -> tuple[float, float]:
        """Stored runs are only read."""
        return 0.0, 0.0

    def _over(
        self, state: StoredState | None, packet: Packet, engine: Engine
    ) -> tuple[Pooled, Interpolating, Runs]:
        """The method and its engine, and the stored runs up to the packet's end."""
        prior, values = self.method.prior, self._values(engine)
        runs = engine.simulate(Paths.constant(values), state.states if state else None, [packet])
        if runs.ok.sum() < 2:
            raise RunError(
                f"{runs.ok.sum()} of the stored runs can be used in window {packet.index}, and "
                "interpolation needs two that differ. Add runs, or mend those that failed."
            )
        readings = packet.readings
        if state:
            runs = replace(runs, outputs=np.hstack([state.outputs, runs.outputs]))
            readings = join([state.inner.fit.segment.record.readings, readings])
        used = _not_blown_up(runs, readings)
        call = (prior.to_standard(values[used]), _units(readings, runs.outputs[used]))
        [interpolant] = engine.diagnose(_interpolate, runs.outputs[used], [call])
        free = Interpolating(engine, prior, interpolant, readings.time)
        return replace(self.method, discrepancy=free.discrepancy), free, runs

    def _values(self, engine: Engine) -> Floats:
        """The distinct stored runs (k, p). Of too many, an even choice."""
        prior = self.method.prior
        stored = engine.stored if engine.stored is not None else np.empty((0, len(prior)))
        with np.errstate(invalid="ignore"):
            standard = prior.to_standard(stored)
        usable = np.flatnonzero(np.isfinite(standard).all(axis=1))
        first = np.unique(np.rint(standard[usable] / _SAME), axis=0, return_index=True)[1]
        usable = usable[np.sort(first)]
        return stored[usable[evenly(len(usable), _MOST_RUNS)]]

    def _notices(
        self, state: PooledState, update: Update, free: Interpolating
    ) -> tuple[Notice, ...]:
        fit, notices, record = state.fit, [], state.fit.segment.record
        curves = free.discrepancy(update.point[None], record.readings.time)
        slope = Likelihood(record, fit.noise, fit.fitted).slope
        if (ratio := float(np.sqrt(((curves * slope) ** 2).sum(axis=0).mean()))) > 1:
            notices.append(
                Notice(
                    "sparse_runs",
                    f"Interpolation between the {len(free.interpolant.errors)} stored runs errs by "
                    f"{ratio:.1f} times the noise, which widens the intervals. Add runs near the "
                    "estimate.",
                )
            )
        if free.interpolant.is_remote(self.method.prior.to_standard(update.point)):
            notices.append(
                Notice(
                    "far_from_runs",
                    "The estimate lies far from every stored run that succeeded, so it rests on "
                    "extrapolation and its intervals may be too narrow. Add runs near it.",
                )
            )
        return tuple(notices)


def _interpolate(outputs: Floats, inputs: Floats, units: Floats) -> Interpolant:
    return Interpolant.fit(outputs, inputs, units)


def _units(readings: Readings, outputs: Floats) -> Floats:
    """A stand-in (n,) for σ that needs no data: where σ is unknown, the spread of the runs."""
    median = np.median(outputs, axis=0)
    units, spread = readings.noise(median), np.median(np.abs(outputs - median), axis=0)
    typical = np.bincount(readings.output, spread) / np.maximum(np.bincount(readings.output), 1)
    units = np.where(np.isnan(units), typical[readings.output], units)
    return np.where(units > 0, units, 1.0)


def _not_blown_up(runs: Runs, readings: Readings) -> Bools:
    """The runs to interpolate. One that is far off the scale would spoil the outputs everywhere."""
    sound = runs.outputs[runs.ok]
    distance = np.linalg.norm(
        (runs.outputs - np.median(sound, axis=0)) / _units(readings, sound), axis=1
    )
    usual = np.quantile(distance[runs.ok], 1 - _BLOWN_SHARE, method="higher")
    return np.asarray(runs.ok & ((distance <= _BLOWN * usual) | (usual == 0)))
