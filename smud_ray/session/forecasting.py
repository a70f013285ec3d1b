"""Forecasts, what-ifs and advice, from the last finished window."""

import logging
import math
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, closing, contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self, cast

import numpy as np
import pandas as pd

from smud_ray.arrays import Floats
from smud_ray.errors import InputError, RunError, TooManyFailures
from smud_ray.forward.setup import Setup
from smud_ray.inference.contract import Aim, Trajectories
from smud_ray.inference.exceedance import Level, summed_up
from smud_ray.runtime.coordinator.coordinator import Plan
from smud_ray.runtime.coordinator.host import Host
from smud_ray.session.feed import Feed
from smud_ray.session.resuming import resume
from smud_ray.settings.clock import Clock
from smud_ray.settings.observations import RelativeNoise
from smud_ray.store import reader
from smud_ray.store.advice import Advice, write_advice, write_forecast
from smud_ray.store.files import Files
from smud_ray.store.manifest import channels_in, study_in
from smud_ray.store.tables import read_readings, spare
from smud_ray.study.choices import held_values, positions
from smud_ray.study.packets import Channel, Packet, blank_packet, output_names
from smud_ray.study.revisions import when
from smud_ray.study.spec import StudySpec
from smud_ray.study.timeline import Timeline
from smud_ray.study.windows import Position

_log = logging.getLogger("smud_ray")

Source = pd.DataFrame | str | os.PathLike[str]
Sources = Source | Sequence[Source]

_MOST_ROWS = 5_000_000
_RECENT_WINDOWS = 20
# A band sums up so many draws, which place its edges to 1% of its width. A large forecast has as
# many as make so many numbers, but at least the fewest.
_DRAWS, _NUMBERS, _FEWEST = 4000, 4_000_000, 40
# The readings that the report names, unless the user picks another number.
_REPORTED = 5


def model_times(times: Iterable[Any] | Any, clock: Clock, after: float) -> Floats:
    """Numbers or dates as increasing model times, all later than `after`."""
    given = times if isinstance(times, Iterable) and not isinstance(times, str) else [times]
    found = np.unique([clock.to_model(time) for time in given])
    if not len(found) or found[0] <= after:
        raise InputError(
            f"The members stand at {when(max(after, 0.0), clock)}. Give times after that."
        )
    return found


def times_ahead(now: float, last: float, step: float, channels: tuple[Channel, ...]) -> Floats:
    count = math.ceil((last - now) / step - 1e-9)
    if count * len(channels) > _MOST_ROWS:
        raise InputError(
            f"A forecast until model time {last:g} in steps of {step:g} has "
            f"{count * len(channels):,} rows. Give an earlier --until or a longer --step."
        )
    return np.array([*(float(f"{now + i * step:.12g}") for i in range(1, count)), last])


def each_of(forcing: Sources | None) -> Sequence[Source | None]:
    """The members of an ensemble of forcing. None stands for the study's own."""
    if not isinstance(forcing, list | tuple):
        return [cast(Source | None, forcing)]
    if not forcing:
        raise InputError("The list of forcing is empty. Give a table or a file for each member.")
    return forcing


@dataclass(frozen=True)
class Horizon:
    """A run that stands at `position`, and the coming `times` that it is asked about.

    Attributes:
        connect: Gives the run's coordinator. It is called only once the question has been checked,
            so bad input never starts Ray.
        timelines: One for each equally likely set of forcing.
        own_forcing: Whether that is the study's forcing, and not that of a what-if.
    """

    setup: Setup
    files: Files
    channels: tuple[Channel, ...]
    position: Position
    times: Floats
    timelines: Sequence[Timeline]
    connect: Callable[[], AbstractContextManager[Host]]
    own_forcing: bool

    @classmethod
    def of_folder(
        cls,
        files: Files,
        until: str | None,
        step: float | None,
        address: str | None,
        forcing: Sources | None = None,
    ) -> Self:
        """By default as far ahead as the last window was long, at the latest data's spacing."""
        manifest, windows = reader.read_manifest(files), reader.count_windows(files)
        if not windows:
            raise InputError(f"{files} has no finished window yet. Run the study first.")
        study, channels = study_in(manifest, files), channels_in(manifest)
        seen = np.unique(read_readings(files, _recent(windows), channels).time)
        position = Position(windows, float(seen[-1]))
        step = step or float(np.median(np.diff(seen) if len(seen) > 1 else seen)) or 1.0
        if until is None:
            last = position.time + np.ptp(read_readings(files, [windows], channels).time) + step
        else:
            [last] = model_times(until, Clock.of(study.observations), position.time)
        times = times_ahead(position.time, last, step, channels)
        feed = Feed(study, files, windows, _log.warning)
        timelines = [feed.ahead(last, position, each) for each in each_of(forcing)]
        setup = Setup(study)

        def connect() -> AbstractContextManager[Host]:
            plan = Plan.of(setup, channels, manifest["seed"])
            return closing(resume(files, study, manifest, windows, plan, address))

        return cls(setup, files, channels, position, times, timelines, connect, forcing is None)

    def forecast(
        self,
        values: Mapping[str, Any] | None = None,
        above: float | None = None,
        below: float | None = None,
    ) -> pd.DataFrame:
        """A row for each time and channel, with the mean, the central 90% and the median of the
        reading. That of the study as it stands is kept for the report.

        Args:
            values: Those that some parameters have from now on.
            above, below: Add the probability of a reading beyond this level, then or by then.
        """
        level = Level.of(above, below)
        rows, held = self._rows(), self._held(values)
        found = self._draws(self._enough, held)
        readings = np.vstack([each.readings for each in found])
        table = rows.assign(**summed_up(readings, found[0].band if len(found) == 1 else None))
        if self.position.windows and self.own_forcing and not held and self._is_current:
            coming = table.assign(channel=self._packet.readings.channel)
            write_forecast(self.files, self.position.windows, coming)
        if level:
            table = table.assign(**level.passed(readings, self._packet.readings.channel))
        return self._labelled(table)

    def trajectories(self, count: int, values: Mapping[str, Any] | None = None) -> pd.DataFrame:
        """The same rows for each of `count` equally likely draws, with the model's `value`, a
        noisy `reading`, and the parameters that lead up to that time.
        """
        if isinstance(count, bool) or not isinstance(count, int | np.integer) or count < 1:
            raise InputError(f"Cannot make {count!r} draws. Ask for a whole number, 1 or more.")
        rows, names, size = self._labelled(self._rows()), self.setup.prior.names, len(self._packet)
        if count * size * (len(rows.columns) + len(names)) > 10 * _MOST_ROWS:
            raise InputError(
                f"{count:,} draws of {size:,} readings and {len(names):,} parameters make too "
                "large a table. Ask for fewer draws, or for fewer times."
            )
        if count < len(self.timelines):
            raise InputError(
                f"{count} draws cannot stand for {len(self.timelines)} sets of forcing. "
                "Ask for at least one draw for each."
            )
        found, times = self._draws(count, self._held(values)), self._packet.readings.time
        table = rows.take(np.tile(np.arange(size), count)).reset_index(drop=True)
        table.insert(0, "draw", np.arange(count).repeat(size))
        if len(found) > 1:
            sizes = [each.values.size for each in found]
            table.insert(1, "forcing", np.arange(len(found)).repeat(sizes))
        table["value"] = np.vstack([each.values for each in found]).ravel()
        table["reading"] = np.vstack([each.readings for each in found]).ravel()
        paths = np.vstack(
            [p.values[:, p.knots.searchsorted(times)] for p in (f.paths for f in found)]
        )
        columns = [spare(name, list(table.columns)) for name in names]
        return table.join(pd.DataFrame(paths.reshape(len(table), -1), columns=columns))

    def advise(
        self, names: str | Iterable[str] | None = None, pick: int | None = None
    ) -> pd.DataFrame:
        """The same rows, best first, with the share of these parameters' variance that each would
        remove. With `pick`, so many that work best together. Such a set is kept for the report.
        """
        if pick is not None and (not isinstance(pick, int | np.integer) or pick < 1):
            raise InputError(f"Cannot pick {pick!r} readings. Give a whole number, 1 or more.")
        prior = self.setup.prior
        aim = Aim(positions(names, prior, self.setup.study.constants), pick or _REPORTED)
        if len(self.timelines) > 1:
            raise InputError("Advice is given under one set of forcing. Choose one.")
        with self._asking() as host:
            rows, gains = (
                self._rows(),
                host.begin("advise", self._packet, *self.timelines, aim)(None),
            )
        together = rows.take(gains.chosen).assign(gain=gains.added).reset_index(drop=True)
        if self.position.windows and self.own_forcing:
            named = [prior.names[i] for i in aim.parameters]
            write_advice(self.files, Advice(self.position.windows, named, together))
        if pick:
            return together
        ranked = rows.assign(gain=gains.alone)
        return ranked.sort_values("gain", ascending=False, kind="stable", ignore_index=True)

    @cached_property
    def _packet(self) -> Packet:
        windows, time = self.position.windows, self.position.time
        noise = _latest_noise(self.files, self.setup.study, self.channels, windows)
        packet = blank_packet(self.channels, windows + 1, time, self.times, noise)
        return self.setup.served(packet, self.channels)

    def _rows(self) -> pd.DataFrame:
        readings, clock = self._packet.readings, Clock.of(self.setup.study.observations)
        table: dict[str, Any] = {"time": readings.time}
        if clock.dated:
            table["date"] = clock.to_dates(readings.time)
        table["output"] = np.array(output_names(self.channels))[readings.output]
        table["column"] = np.array([str(each.column) for each in self.channels])[readings.channel]
        return pd.DataFrame(table)

    def _labelled(self, table: pd.DataFrame) -> pd.DataFrame:
        sensors = any(channel.sensor is not None for channel in self.channels)
        return table if sensors else table.drop(columns="column")

    @property
    def _is_current(self) -> bool:
        """A folder in an older format is only read, until its run is continued."""
        return bool(reader.read_manifest(self.files)["format_version"] == reader.FORMAT)

    @property
    def _enough(self) -> int:
        """Draws to sum up, of which each set of forcing has the same number."""
        count, sets = min(max(_NUMBERS // len(self._packet), _FEWEST), _DRAWS), len(self.timelines)
        return sets * math.ceil(count / sets)

    def _draws(self, count: int, held: Mapping[int, float]) -> list[Trajectories]:
        """A share of so many under each set of forcing."""
        shares = map(len, np.array_split(np.arange(count), len(self.timelines)))
        with self._asking(what_if=bool(held)) as host:
            return [
                host.begin("trajectories", self._packet, timeline, share, held, member)(None)
                for member, (timeline, share) in enumerate(zip(self.timelines, shares, strict=True))
            ]

    @contextmanager
    def _asking(self, *, what_if: bool = False) -> Iterator[Host]:
        try:
            with self.connect() as host:
                yield host
        except TooManyFailures as error:
            raise RunError(
                "The model failed in the forecast. "
                + "It may not accept the values that were set. " * what_if
                + "If it reads inputs, such as rain, they must reach the forecast's end: extend "
                f"them, or forecast less far.\n{error}"
            ) from None

    def _held(self, values: Mapping[str, Any] | None) -> dict[int, float]:
        if values is None:
            return {}
        setup = self.setup
        plan = Plan.of(setup, self.channels, 0)
        held = held_values(values, setup.prior, setup.study.constants, plan.stored)
        if not held:
            return held
        if not self.position.windows:
            raise InputError(
                "A what-if starts from an estimate, and there are no data yet. "
                "To run the model with chosen values from time 0, use `simulate`."
            )
        trial = reader.read_manifest(self.files).get("trial", {})
        follows = plan.runner.follows and not trial.get("ignores_schedule")
        if plan.stored is not None or not (plan.runner.restart or follows):
            _log.warning(
                "This model cannot change a value during a run. The forecast is of runs that had "
                "the set values from time 0, which suits only a system that soon forgets its past."
            )
        return held


def _recent(windows: int) -> range:
    return range(max(1, windows - _RECENT_WINDOWS + 1), windows + 1)


def _latest_noise(
    files: Files, study: StudySpec, channels: tuple[Channel, ...], windows: int
) -> Floats:
    """Each channel's floor and relative noise. One from a column keeps its last value."""
    noise = np.zeros((len(channels), 2))
    recent = read_readings(files, _recent(windows), channels) if windows else None
    for i, channel in enumerate(channels):
        sigma = study.observations.sigma
        sigma = sigma.get(channel.output, "estimate") if isinstance(sigma, dict) else sigma
        if isinstance(sigma, RelativeNoise):
            noise[i] = sigma.floor, sigma.relative
        elif not isinstance(sigma, str):
            noise[i, 0] = sigma
        elif sigma == "estimate":
            noise[i, 0] = np.nan
        elif recent is not None and (own := (recent.channel == i) & ~recent.unweighted).any():
            noise[i, 0] = recent.floor[own][-1]
    return noise
