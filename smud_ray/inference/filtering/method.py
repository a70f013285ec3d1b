"""Lets `pooled` work on a system with process noise, through an engine whose members are filters.

The method gets each reading with the deviation of its one-step prediction in the place of σ. That
comes from one more member, the reference, which follows the latest estimate.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.errors import RunError
from smud_ray.inference.contract import Aim, Band, Gains, Trajectories, Update
from smud_ray.inference.engine import REPLICAS, Engine, Paths, StateEngine, States
from smud_ray.inference.filtering.engine import Filtered, FilterEngine
from smud_ray.inference.filtering.forecast import predict
from smud_ray.inference.filtering.measurements import Measurements, Sizes
from smud_ray.inference.filtering.sizes import first_sizes, learn_sizes, prediction_variance
from smud_ray.inference.noise.description import describe
from smud_ray.inference.noise.likelihood import Likelihood
from smud_ray.inference.noise.record import COUNTS, Record
from smud_ray.inference.pooled.method import Pooled
from smud_ray.inference.pooled.model.latent import Latent
from smud_ray.inference.pooled.output.forecast import Prediction
from smud_ray.inference.pooled.state import PooledState
from smud_ray.settings.process_noise import ProcessNoise
from smud_ray.study.packets import Packet, Readings

# The sizes are learned anew whenever the record has grown by this factor, and after a change.
_GROWTH = 1.25
# A window is done again, at most so often, if the predictions' deviations or a size of the noise
# have moved by more than this in the logarithm. A fifth changes a 90% interval's cover by 7 points.
_MOST_REDONE, _MOVED = 2, 0.15


@dataclass(frozen=True)
class FilteringState:
    """
    Attributes:
        measurements: Those of the windows that `inner` replays.
        seen: How many readings there have been in all.
    """

    inner: PooledState
    measurements: Measurements
    sizes: Sizes
    reference: States
    seed: int
    seen: int


@dataclass(frozen=True)
class Filtering:
    """Implements `Method`. `kinds` are the study's `noise` for each output."""

    method: Pooled
    process: ProcessNoise
    kinds: tuple[str, ...]
    state_type: ClassVar[type[FilteringState]] = FilteringState

    @classmethod
    def around(cls, method: Pooled, process: ProcessNoise) -> "Filtering":
        """A prediction's error is taken as Gaussian, and no filter is cheap."""
        traits, settings = method.traits, method.settings
        kinds = tuple("auto" if kind in COUNTS else kind for kind in traits.noise)
        shares = {
            key: -(-given // REPLICAS)
            for key in ("budget", "window_budget", "members")
            if (given := getattr(settings, key))
        }
        inner = replace(traits, noise=kinds, batched=False, filtered=True)
        method = replace(method, settings=settings.model_copy(update=shares), traits=inner)
        return cls(method, process, traits.noise)

    def step(
        self, state: FilteringState | None, packet: Packet, engine: Engine, rng: np.random.Generator
    ) -> tuple[FilteringState, Update]:
        if state and state.inner.time != packet.t0:
            filters = self._engine(state, packet, engine, rng)
            return state, self.method.step(state.inner, packet, filters, rng)[1]
        filters, before = self._engine(state, packet, engine, rng), state.inner if state else None
        forecast = predict(self.method, before, packet, filters, rng, {}).band(rng)
        # 1. The reference tells how far off each prediction should be.
        filters, reference, weighed = self._first_pass(state, packet, filters)
        seen = len(packet) + (state.seen if state else 0)
        for number in range(_MOST_REDONE + 1):
            # 2. The method takes the packet.
            last = weighed[-len(packet) :]
            inner, update = self.method.step(before, replace(packet, readings=last), filters, rng)
            due = seen >= _GROWTH * filters.sizes.readings or _has_changed(before, inner)
            if number == _MOST_REDONE or not due or inner.time != packet.times[-1]:
                break
            # 3. The sizes of the noise are learned at its estimate.
            learned, found, revised = self._learned(inner, filters, weighed, seen)
            rise = np.log(revised.floor / weighed.floor)
            offsets = np.nan_to_num(learned.measurements.value - filters.measurements.value)
            moves = (
                np.abs(learned.sizes.expected - filters.sizes.expected) - learned.sizes.errors / 2
            )
            if max(moves.max(), _rms(rise), _rms(offsets / weighed.floor)) < _MOVED:
                filters = replace(filters, sizes=replace(filters.sizes, readings=seen))
                break
            filters, reference, weighed = learned, found, revised
            if before:
                before = self.method.replayed(before, weighed[: -len(packet)], filters, rng)
        if inner.time != packet.times[-1] and state:
            return state, update
        kept = filters.measurements[-len(inner.fit.fitted) :]
        after = FilteringState(inner, kept, filters.sizes, reference, filters.seed, seen)
        return after, self._reported(update, forecast, after)

    def trajectories(
        self,
        state: FilteringState | None,
        packet: Packet,
        engine: Engine,
        rng: np.random.Generator,
        count: int,
        held: Mapping[int, float] | None = None,
    ) -> Trajectories:
        return self._predict(state, packet, engine, rng, held).trajectories(count, rng)

    def advise(
        self,
        state: FilteringState | None,
        packet: Packet,
        engine: Engine,
        rng: np.random.Generator,
        aim: Aim,
    ) -> Gains:
        return self._predict(state, packet, engine, rng, {}).gains(aim, self.method.prior)

    def cost(self, packets: int, *, restart: bool, curved: bool) -> tuple[float, float]:
        """Each window adds a forecast and the reference. At most, each is also done again."""
        high = self.method.cost(packets, restart=restart, curved=True)[1]
        low = self.method.cost(packets, restart=restart, curved=curved)[0]
        return REPLICAS * (low + 7 * packets), REPLICAS * (2 * high + 7 * packets)

    def _predict(
        self,
        state: FilteringState | None,
        packet: Packet,
        engine: Engine,
        rng: np.random.Generator,
        held: Mapping[int, float] | None,
    ) -> Prediction:
        packet = replace(packet, t0=state.inner.time) if state else packet
        filters = self._engine(state, packet, engine, rng)
        return predict(
            self.method, state.inner if state else None, packet, filters, rng, held or {}
        )

    def _engine(
        self, state: FilteringState | None, packet: Packet, engine: Engine, rng: np.random.Generator
    ) -> FilterEngine:
        """For the windows that are replayed, and the packet."""
        assert isinstance(engine, StateEngine)
        new = Measurements.new(self.kinds, packet.readings)
        if state is None:
            sizes = first_sizes(self.process.count, new)
            return FilterEngine(engine, self.process, int(rng.integers(2**40)), new, sizes)
        # An output that has not been read before takes its first σ from this packet.
        unread = np.append(
            np.zeros(self.process.count, bool), np.isnan(state.inner.fit.noise.scale)
        )
        logs = np.where(unread, first_sizes(self.process.count, new).logs, state.sizes.logs)
        new = replace(new, least=state.measurements.least)
        new = new.taking(self._without_offsets(state.inner, packet.readings))
        sizes = replace(state.sizes, logs=logs)
        return FilterEngine(engine, self.process, state.seed, state.measurements + new, sizes)

    def _first_pass(
        self, state: FilteringState | None, packet: Packet, filters: FilterEngine
    ) -> tuple[FilterEngine, States, Readings]:
        """The engine with the packet's variances, the reference, and all readings as weighed."""
        prior, rng = self.method.prior, np.random.default_rng(filters.seed)
        earlier = state.inner.fit.segment.readings if state else packet.readings[:0]
        tries: list[tuple[Floats, States | None]]
        if state:
            latent, runs = self._latent(state.inner), state.inner.fit.design
            values = latent.parameters(state.inner.point[None], packet.times[:1])[:, 0]
            tries = [(values, state.reference), (values, runs.states[runs.ok][-1:])]
        else:
            centre = np.where(
                np.isnan(prior.guess), prior.from_scores(np.zeros(len(prior))), prior.guess
            )
            tries = [(each[None], None) for each in (centre, *prior.draw(20, rng))]
        for values, start in tries:
            found = filters.filtered(
                Paths.constant(values), start, [packet], filters.sizes.expected[None]
            )
            if found.ok[0]:
                readings = earlier + packet.readings
                filters, weighed = _weighed(filters, found, readings, robust=bool(state))
                return filters, found.states, weighed
        raise RunError(
            "The model fails under the process noise, so the readings cannot correct its state. "
            "See that it accepts a state that has been kicked or corrected, or give a smaller size."
        )

    def _learned(
        self, inner: PooledState, filters: FilterEngine, weighed: Readings, seen: int
    ) -> tuple[FilterEngine, States, Readings]:
        """The same as `_first_pass`, at the estimate and with the sizes that suit it."""
        segment, latent, old = inner.fit.segment, self._latent(inner), filters.measurements
        own = old[-len(segment.wild) :]
        values = self._without_offsets(inner, own.readings)
        own = own.taking(np.where(segment.record.used, values, np.nan))
        filters = replace(filters, measurements=old[: -len(segment.wild)] + own)

        def run(logs: Floats) -> Filtered:
            count = np.zeros(len(logs), np.intp)
            start = segment.origin.start[count] if segment.origin else None
            paths = latent.paths(inner.point[None][count], segment.t0)
            return filters.filtered(paths, start, segment.packets, logs)

        filters.announce("learning the size of the process noise", 8 * len(segment))
        sizes = learn_sizes(filters.sizes, own, run, int(latent.free(inner.point).sum()))
        if not (found := run(sizes.expected[None])).ok[0]:
            return replace(filters, measurements=old), found.states, weighed
        filters = replace(filters, sizes=replace(sizes, readings=seen))
        filters, weighed = _weighed(filters, found, weighed, robust=True)
        return filters, found.states, weighed

    def _without_offsets(self, inner: PooledState, readings: Readings) -> Floats:
        """The values that the sensors would have shown. The filter corrects the state by those."""
        point, latent = (
            inner.point * np.append(-np.ones(len(inner.point) - 1), 1),
            self._latent(inner),
        )
        return np.asarray(latent.with_offsets(point[None], readings.value[None], readings)[0])

    def _latent(self, inner: PooledState) -> Latent:
        return Latent(self.method.prior, inner.fit.terms)

    def _reported(self, update: Update, forecast: Band, state: FilteringState) -> Update:
        """With the forecast from before the packet, and the noise of the readings themselves."""
        measurements, sizes = state.measurements, state.sizes
        record = Record(measurements.readings, self.kinds, state.inner.fit.segment.record.used)
        noise = replace(sizes, errors=0 * sizes.errors).noise(self.kinds, record)
        described = describe(Likelihood(record, noise, state.inner.fit.fitted))
        estimated = np.bincount(record.readings.output, record.estimated, len(self.kinds)) > 0
        silent = np.isnan(update.forecast.mean)
        return replace(
            update,
            forecast=Band(*(np.where(silent, np.nan, each) for each in vars(forecast).values())),
            sigma=np.where(estimated, noise.scale, np.nan) if estimated.any() else None,
            noise=described,
            process_noise=tuple(zip(self.process.names, np.exp(sizes.logs).tolist(), strict=False)),
        )


def _weighed(
    filters: FilterEngine, found: Filtered, readings: Readings, *, robust: bool
) -> tuple[FilterEngine, Readings]:
    """The engine and the readings, with the variances that the reference `found` for the last ones.

    A `robust` reference also lets wild readings move the state less. One that is far from the
    data, as before the first fit, cannot tell them.
    """
    count, every = found.outputs.shape[1], filters.measurements
    own = replace(every[-count:], variance=(found.weighed if robust else found.noise)[0])
    floor = np.append(readings.floor[:-count], np.sqrt(prediction_variance(found, own)[0]))
    weighed = replace(readings, floor=floor, relative=0 * floor)
    return replace(filters, measurements=every[:-count] + own), weighed


def _has_changed(before: PooledState | None, after: PooledState) -> bool:
    was, now = (
        [(c.window, c.kind) for c in (*each.fit.terms.reports, *each.fit.segment.faults)]
        if each
        else []
        for each in (before, after)
    )
    return not set(now) <= set(was)


def _rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))
