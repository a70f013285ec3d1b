"""What a run knows of the data of several experiments. Each has its own clock and `Feed`."""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.errors import InputError
from smud_ray.forward.setup import Setup
from smud_ray.inference.noise.record import join
from smud_ray.session.feed import Feed
from smud_ray.session.intake import data_label, edges_of, has_ended, no_data, observe, packets_of
from smud_ray.settings.clock import Clock
from smud_ray.settings.observations import ObservationSettings
from smud_ray.store.files import Files
from smud_ray.store.tables import read_experiments
from smud_ray.store.timelines import read_timelines
from smud_ray.store.writer import RunWriter
from smud_ray.study.experiment_rows import ExperimentRows
from smud_ray.study.forcing import require
from smud_ray.study.observations import Observations, Rows
from smud_ray.study.packets import Channel, ExperimentPacket, Packet, Readings
from smud_ray.study.revisions import when
from smud_ray.study.spec import StudySpec
from smud_ray.study.timeline import Timeline
from smud_ray.study.windows import Position, cut, window_end

# Tells what is observed, from one experiment's rows.
Chooser = Callable[[Rows], tuple[Channel, ...]]

# Of warnings that differ only in their experiment and their numbers, so many are told.
_ALIKE = 2


class OwnFeed(Feed):
    """That of one experiment.

    Attributes:
        used: Its packets in the finished windows.
        rereads: Its forcing comes from the study's file, since none has been handed in.
    """

    def __init__(
        self, study: StudySpec, files: Files, stored: Timeline, warn: Callable[[str], None]
    ) -> None:
        self._begin(study, files, stored, warn)
        self.used: list[ExperimentPacket] = []
        self.rereads = True

    @property
    def position(self) -> Position:
        last = self.used[-1].packet if self.used else None
        return Position(last.index, float(last.times[-1])) if last else Position()

    @property
    def whole(self) -> Timeline:
        """As far as a model can be run."""
        forcing = self.forcing.known.between(0.0, self.forcing.reach) if self.forcing else None
        return Timeline(forcing, self._blanks)

    def _read_used(self, channels: tuple[Channel, ...], windows: int) -> Readings:
        return join([each.packet.readings for each in self.used])


@dataclass(frozen=True)
class Source:
    """An experiment's rows in the table that was read last."""

    rows: Rows
    observed: Observations
    constants: Floats


class ExperimentFeed(Feed):
    """It has no forcing of its own.

    Attributes:
        own: The feed of each experiment that has been seen.
        sources: Those with readings in the table that was read last.
        channels: What is observed in that table, if it has readings.
    """

    def __init__(self, study: StudySpec, files: Files, windows: int, warn: Callable[[str], None]):
        self._begin(study, files, Timeline(), warn)
        self.forcing, self._stored = None, read_timelines(files, study, windows)
        self.own: dict[str, OwnFeed] = {}
        self.sources: dict[str, Source] = {}
        self._windows = 0
        self.channels: tuple[Channel, ...] = ()
        self._tables: dict[str, ExperimentRows] = {}
        self._told: dict[str, list[str]] = {}

    def of(self, name: str) -> OwnFeed:
        if name not in self.own:
            stored, warn = self._stored.get(name, Timeline()), partial(self._warn_of, name)
            self.own[name] = feed = OwnFeed(self._study, self._files, stored, warn)
            if feed.forcing:
                feed.forcing.open = partial(self._forcing_rows, name)
        return self.own[name]

    def catch_up(self, windows: int, channels: tuple[Channel, ...]) -> None:
        """Note what the first so many windows have used. Files are read anew after this."""
        for window in range(self._windows + 1, windows + 1):
            for part in read_experiments(self._files, window, channels):
                self.of(part.name).used.append(part)
        self._windows, self._tables = windows, {}

    def timeline(self, packet: Packet) -> Timeline:
        """Any experiment may be run again in any window."""
        if not (self._study.forcing or self._study.observations.totals):
            return Timeline()
        return Timeline(experiments={name: feed.whole for name, feed in self.own.items()})

    def pending(
        self, setup: Setup, writer: RunWriter, choose: Chooser, *, growing: bool
    ) -> list[Packet]:
        """The packets in the study's file that the run has not had."""
        self.catch_up(writer.position.windows, writer.channels)
        packets = self.in_file(setup, choose, writer.position.windows, growing=growing)
        writer.channels = self.channels or writer.channels
        for source in list(self.sources.values())[:1]:
            self.review_columns(source.rows, writer.position)
        return packets

    def in_file(
        self, setup: Setup, choose: Chooser, windows: int, *, growing: bool
    ) -> list[Packet]:
        """The packets after so many windows.

        A window holds what the experiments have in one stretch of their own clocks.
        """

        def read_forcing(name: str) -> None:
            if forcing := self.of(name).forcing:
                forcing.read(None, self.of(name).position, growing=growing)

        table = self._read(None, setup, choose, growing=growing, forcing=read_forcing)
        if not self.sources and not growing:
            raise no_data(self._study, data_label(self._study))
        study, channels, rows = self._study, self.channels, table.rows or {}
        newest = max((own[0] for own in rows.values()), default=0)
        by_end: dict[float, list[ExperimentPacket]] = {}
        edges = edges_of(study)
        for name, source in self.sources.items():
            feed = self.own[name]
            with named(name):
                feed.note_blanks(source.rows, source.observed, feed.position)
                observed = feed.merge(source.rows, source.observed, channels, feed.position)
                # One whose rows all stand before those of a newer one has been followed by it.
                over = has_ended(study, source.rows, observed, channels) or rows[name][-1] < newest
                own = packets_of(
                    study, source.rows, observed, feed.position, final=over or not growing
                )
                for packet in feed.driven(own, waiting=growing):
                    part = ExperimentPacket(name, source.constants, packet)
                    by_end.setdefault(window_end(packet, edges), []).append(part)
        total = windows + len(by_end)
        study.limits.enforce("windows", total, f"`window` cuts the data into {total:,} windows")
        return [_joint(windows + i + 1, by_end[end]) for i, end in enumerate(sorted(by_end))]

    def handed_in(
        self, frame: Any, forcing: Any, setup: Setup, writer: RunWriter, choose: Chooser
    ) -> Packet:
        """A DataFrame's rows as one window. Forcing may also come with them, or from a file."""
        self.catch_up(writer.position.windows, writer.channels)

        def read_forcing(name: str) -> None:
            own = self.of(name)
            if feed := own.forcing if forcing is None else require(own.forcing):
                source = frame if forcing is None and feed.is_in(frame) else forcing
                own.rereads &= source is None
                if source is not None or (own.rereads and feed.has_file):
                    feed.read(source, own.position)

        self._read(frame, setup, choose, growing=False, forcing=read_forcing)
        if not self.sources:
            raise no_data(self._study, "The packet")
        writer.channels, parts, clock = self.channels, [], Clock.of(self._study.observations)
        for name, source in self.sources.items():
            feed, readings = self.own[name], source.observed.readings
            with named(name):
                if readings.time[0] <= (position := feed.position).time and position.windows:
                    raise InputError(
                        f"The packet has a row at {when(readings.time[0], clock)}, but data up to "
                        f"{when(position.time, clock)} are already in. Pass only later rows."
                    )
                feed.note_blanks(source.rows, source.observed, position)
                [own] = cut(readings, None, self._study.limits, position, source.rows.times[-1])
                feed.timeline(own)  # It refuses forcing that falls short.
                if feed.forcing:
                    feed.forcing.review_steps(own.times[-1])
                parts.append(ExperimentPacket(name, source.constants, own))
        return _joint(writer.position.windows + 1, parts)

    def _read(
        self,
        source: Any,
        setup: Setup,
        choose: Chooser,
        *,
        growing: bool,
        forcing: Callable[[str], None],
    ) -> ExperimentRows:
        """Fills `sources`. The model is tried on the first experiment that has rows."""
        study, columns = self._study, self._study.columns
        table = ExperimentRows(study, study.observations, source, growing=growing)
        self.sources, self.channels = {}, ()
        for name in table.rows or ():
            rows, feed = table.of(name), self.of(name)
            constants = self._constants(name, table)
            if not len(rows.times) or np.isnan(constants).any():
                continue
            if self.channels and not len(rows.observe(self.channels).readings):
                continue
            with named(name):
                forcing(name)
                if not self.channels:
                    setup.forcing = feed.forcing
                    setup.constants |= dict(zip(columns, constants.tolist(), strict=True))
            channels = self.channels or choose(rows)
            if len((observed := observe(setup, rows, channels)).readings):
                self.sources[name], self.channels = Source(rows, observed, constants), channels
        read = {
            c for each in self.sources.values() for c in np.unique(each.observed.readings.channel)
        }
        for i, channel in enumerate(() if growing else self.channels):
            if i not in read:
                table.table.warn(
                    f"{table.table.label}: column {channel.column!r} has no values in any "
                    "experiment. If it should have some, check `columns`."
                )
        for warning in table.table.warnings:
            self._warn_of(None, warning)
        return table

    def _constants(self, name: str, table: ExperimentRows) -> Floats:
        """Later rows of an experiment need not repeat them."""
        columns, used = self._study.columns, self.of(name).used
        if not used:
            return table.constants(name, columns, insist=True)
        present = {key: column for key, column in columns.items() if table.table.has(column)}
        known = dict(zip(columns, used[0].constants, strict=True))
        for key, now in zip(present, table.constants(name, present, insist=False), strict=True):
            if now != known[key] and not np.isnan(now):
                message = (
                    f"{table.table.label}: {key} of the experiment {name!r} was {known[key]:.15g}, "
                    f"and is now {now:.15g}."
                )
                if self._study.observations.revised == "stop":
                    raise InputError(f"{message} Restore it, or choose a new --out.")
                self._warn(f"{message} The run keeps the first value.")
        return used[0].constants

    def _forcing_rows(
        self, name: str, settings: ObservationSettings, source: Any, growing: bool
    ) -> Rows:
        """Each table is read once for all experiments."""
        key = f"{settings.columns}{source if isinstance(source, os.PathLike) else id(source)}"
        if key not in self._tables:
            self._tables[key] = ExperimentRows(
                self._study, settings, source, growing=growing, forcing=True
            )
        return self._tables[key].of(name)

    def _warn_of(self, name: str | None, message: str) -> None:
        alike = self._told.setdefault(re.sub(r"^.*?(line|row) \d+|\d", "", message), [])
        message = message if name is None else f"Experiment {name!r}: {message}"
        if message not in alike:
            alike.append(message)
        if alike.index(message) < _ALIKE:
            self._warn(message)


def feed_of(study: StudySpec, files: Files, windows: int, warn: Callable[[str], None]) -> Feed:
    kind = Feed if study.observations.experiment is None else ExperimentFeed
    return kind(study, files, windows, warn)


@contextmanager
def named(experiment: str) -> Iterator[None]:
    """Bad input says whose it is."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"Experiment {experiment!r}: {error}") from None


def _joint(index: int, parts: Sequence[ExperimentPacket]) -> Packet:
    return Packet.joint(index, max(each.packet.end for each in parts), parts)
