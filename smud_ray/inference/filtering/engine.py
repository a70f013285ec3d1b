"""An engine whose members are filters. This is the prediction-error method.

A member is a few replicas of the state, with the same parameters. At each time of data they are
kicked, run side by side, and corrected by the readings in an ensemble square-root update. The
member's output is its prediction of each reading from all those before it. With no readings, as in
a forecast, the replicas run on uncorrected.

Ljung (1999), System Identification, chapter 7.
Whitaker and Hamill (2002), Ensemble data assimilation without perturbed observations, Monthly
Weather Review 130.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from smud_ray.arrays import Bools, Floats, Ints, over_arrays
from smud_ray.inference.engine import REPLICAS, Paths, Runs, StateEngine, StateNumbers, States
from smud_ray.inference.filtering.kicks import patterns
from smud_ray.inference.filtering.measurements import Measurements, Sizes
from smud_ray.settings.process_noise import ProcessNoise, perturbed
from smud_ray.study.packets import Packet

T = TypeVar("T")

# A reading that is further off than so many deviations counts as if it were just that far.
_FAR = 5.0
# The columns of `Replicas.history`.
_STEPS, _UNKICKED, _SIGNED = 0, 1, 2


@dataclass(frozen=True)
class Replicas:
    """Those of k members.

    Attributes:
        state: (k · replicas) member by member, or None at time 0.
        history: (k, 2 + s) how many steps each member has taken; the time for which it is still
            owed kicks; and 1 for each number of its state that has ever been negative.
    """

    state: StateNumbers | None
    history: Floats


@dataclass(frozen=True)
class Filtered:
    """What k members did over n readings.

    Attributes:
        outputs: (k, n) the predictions. `replicas` (k, replicas, n) are the uncorrected outputs.
        spread, noise: (k, n) the two parts of a prediction's variance, on the scale of the link.
        weighed: (k, n) `noise`, or more for a reading that was far off.
    """

    outputs: Floats
    spread: Floats
    noise: Floats
    weighed: Floats
    replicas: Floats
    ok: Bools
    states: States


@dataclass(frozen=True)
class FilterEngine:
    """Implements `Engine`. Its accounts are in members, each of which costs `REPLICAS` runs."""

    engine: StateEngine
    process: ProcessNoise
    seed: int
    measurements: Measurements
    sizes: Sizes
    stored: None = None
    follows: bool = True

    @property
    def spent(self) -> float:
        return self.engine.spent / REPLICAS

    def has_state(self, states: States) -> bool:
        return True

    def announce(self, activity: str, runs: float) -> None:
        self.engine.announce(activity, runs * REPLICAS)

    def diagnose(
        self, task: Callable[..., T], outputs: Floats, calls: Sequence[tuple[Any, ...]]
    ) -> list[T]:
        return self.engine.diagnose(task, outputs, calls)

    def simulate(
        self,
        paths: Paths,
        states: States | None,
        packets: Sequence[Packet],
        keep: Sequence[float] = (),
    ) -> Runs:
        assert not keep
        found = self.filtered(paths, states, packets)
        return Runs(found.outputs, found.ok, found.states)

    def filtered(
        self,
        paths: Paths,
        states: States | None,
        packets: Sequence[Packet],
        logs: Floats | None = None,
        *,
        members: int = 0,
    ) -> Filtered:
        """
        Args:
            paths: For each member, or for each replica.
            logs: (k, q) each member's own sizes of the noise. It then weighs the readings itself.
            members: If given, so many each have kicks of their own, as a forecast needs.
        """
        count, apart = members or len(paths.values), bool(members)
        alive = np.arange(count) if states is None else np.flatnonzero(states.block >= 0)
        size = sum(map(len, packets))
        parts = np.zeros((4, count, size))
        raw = np.zeros((count, REPLICAS, size if apart else 0))
        values = paths.values.repeat(count * REPLICAS // len(paths.values), axis=0)
        own = np.tile(self.sizes.expected, (count, 1)) if logs is None else logs
        seeds, now = self.seed + apart * (1 + np.arange(count)), self._unpacked(states, alive)
        for part, rows in _single_times(packets) if len(alive) else ():
            running = (alive[:, None] * REPLICAS + np.arange(REPLICAS)).ravel()
            given = values[running, np.searchsorted(paths.knots, part.end)]
            factors = np.exp(own[alive, : self.process.count])
            found, after, sound = self._run(given, now, part, factors, seeds[alive])
            if not len(alive := alive[sound]):
                break
            if apart:
                raw[alive, :, rows] = found
            parts[:, alive, rows], now = self._corrected(
                found, after, part, None if logs is None else logs[alive]
            )
        ok = np.isin(np.arange(count), alive)
        outputs, spread, noise, weighed = parts * ok[:, None]
        return Filtered(outputs, spread, noise, weighed, raw, ok, self._packed(now, ok))

    def _run(
        self, values: Floats, now: Replicas, part: Packet, factors: Floats, seeds: Ints
    ) -> tuple[Floats, Replicas, Bools]:
        """Kicks and runs the replicas. A member goes on, with copies, while half of them do."""
        span, history, state = part.end - part.t0, now.history.copy(), now.state
        if state and self.process.state and span:
            # No kick can precede the state, so those of the first step come with the second.
            root = factors[:, :1] * np.sqrt(span + np.minimum(history[:, [_UNKICKED]], span))
            state = self._kicked(state, history, root, seeds)
        states = state.rewritten(state.values) if state else None
        history[:, _STEPS] += 1
        history[:, _UNKICKED] = span * (states is None)
        if self.process.errors or self.process.stochastic:
            numbers = (seeds[:, None] * REPLICAS + np.arange(REPLICAS)).reshape(-1, 1)
            errors = factors[:, bool(self.process.state) :].repeat(REPLICAS, axis=0)
            values = np.hstack([values, numbers, errors])
        # A batched model takes in one call only the replicas that have the same forcing.
        order = np.arange(len(values)).reshape(-1, REPLICAS).T.ravel()
        runs = self.engine.simulate(
            Paths.constant(values[order]), None if states is None else states[order], [part]
        )
        places = np.argsort(order).reshape(-1, REPLICAS)
        ok = runs.ok[places]
        sound = 2 * ok.sum(axis=1) >= REPLICAS
        if not ok.all():
            ranked = np.take_along_axis(places, np.argsort(~ok, axis=1, kind="stable"), axis=1)
            places = np.where(
                ok, places, np.take_along_axis(ranked, (~ok).cumsum(axis=1) - 1, axis=1)
            )
        places = places[sound]
        after = self.engine.numbers(runs.states[places.ravel()]) if sound.any() else None
        return runs.outputs[places], Replicas(after, history[sound]), sound

    def _kicked(
        self, state: StateNumbers, history: Floats, root: Floats, seeds: Ints
    ) -> StateNumbers:
        assert self.process.state
        absolute, relative = self.process.state.sizes(state.parts)
        kicked = np.flatnonzero(absolute + relative)
        first = int(history[0, _STEPS]) * len(kicked)
        distinct, which = np.unique(seeds, return_inverse=True)
        z = np.array([patterns(int(seed), first, len(kicked)) for seed in distinct])[which]
        values = state.values.reshape(len(history), REPLICAS, -1)
        sizes = root[:, None] * absolute[kicked], root[:, None] * relative[kicked]
        values[..., kicked] = perturbed(values[..., kicked], z, *sizes)
        history[:, _SIGNED:] += absolute > 0
        return replace(state, values=values.reshape(state.values.shape))

    def _corrected(
        self, outputs: Floats, after: Replicas, part: Packet, logs: Floats | None
    ) -> tuple[Floats, Replicas]:
        """Takes in one time's readings in turn, by transforms among the replicas.

        Returns the first four arrays (4, k, n) of `Filtered`, and the replicas.
        """
        assert after.state
        measured, (count, _, size) = self.measurements.of(part), outputs.shape
        linked, transform = measured.link(outputs), np.tile(np.eye(REPLICAS), (count, 1, 1))
        means, spread, noise, weighed = np.zeros((4, count, size))
        for i in range(size):
            own = (transform @ linked[..., i, None])[..., 0]
            means[:, i], spread[:, i] = own.mean(axis=1), own.var(axis=1, ddof=1)
            innovation = np.nan_to_num(measured.value[i] - means[:, i])
            noise[:, i] = weighed[:, i] = measured.variance[i]
            if logs is not None:
                noise[:, i] = measured.noise(i, means[:, i], logs[:, self.process.count :])
                weighed[:, i] = np.maximum(noise[:, i], (innovation / _FAR) ** 2 - spread[:, i])
            if not measured.used[i]:
                continue
            total, anomalies = spread[:, i] + weighed[:, i], own - means[:, [i]]
            shrink = 1 / (1 + np.sqrt(1 - spread[:, i] / total))
            moves = innovation[:, None] - shrink[:, None] * anomalies
            gains = anomalies / ((REPLICAS - 1) * total[:, None])
            transform += moves[:, :, None] * (gains[:, None] @ transform)
        values = after.state.values.reshape(count, REPLICAS, after.state.values.shape[1])
        signed = (values < 0).any(axis=1)
        signed |= after.history[:, _SIGNED:] > 0 if after.history.shape[1] > _SIGNED else False
        state, mean = after.state, values.mean(axis=1, keepdims=True)
        if measured.used.any() and values.size:
            # What has never been negative, such as a store or a count, is not made so.
            moved = values + (transform - np.eye(REPLICAS)) @ (values - mean)
            moved = np.where(signed[:, None], moved, np.maximum(moved, 0))
            state = replace(state, values=moved.reshape(state.values.shape))
        history = np.hstack([after.history[:, :_SIGNED], signed])
        return np.array([measured.inverse_link(means), spread, noise, weighed]), Replicas(
            state, history
        )

    def _unpacked(self, states: States | None, alive: Ints) -> Replicas:
        if states is None or not len(alive):
            return Replicas(None, np.zeros((len(alive), _SIGNED)))
        inner, history = self.engine.fetch(states[alive])
        inner = over_arrays(lambda each: each.reshape(-1, *each.shape[2:]), inner)
        return Replicas(
            self.engine.numbers(States.of(inner, np.ones(len(alive) * REPLICAS, dtype=bool))),
            history,
        )

    def _packed(self, now: Replicas, ok: Bools) -> States:
        """As one block with the members first, which the inner engine can pick from and store."""
        if now.state is None or not ok.any():
            return States.of(None, ok & False)
        inner = self.engine.fetch(now.state.rewritten(now.state.values))
        inner = over_arrays(lambda each: each.reshape(-1, REPLICAS, *each.shape[1:]), inner)
        return States.of((inner, now.history), ok)


def _single_times(packets: Sequence[Packet]) -> Iterator[tuple[Packet, slice]]:
    """A packet for each time, with its place among all the readings."""
    done = 0
    for packet in packets:
        edges = np.append(np.searchsorted(packet.readings.time, packet.times), len(packet)).tolist()
        ends, length = [packet.t0, *packet.times.tolist()], packet.times[-1] - packet.t0
        for t0, end, first, last in zip(ends, ends[1:], edges, edges[1:], strict=False):
            share = packet.share * ((end - t0) / length if length else 1.0)
            part = replace(
                packet, t0=t0, end=end, readings=packet.readings[first:last], share=share
            )
            yield part, slice(done + first, done + last)
        done += len(packet)
