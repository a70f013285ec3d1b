"""The forcing that a run knows of: what it has used, and what has arrived since."""

import logging
import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import copy
from pathlib import Path
from typing import Any, Self

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.errors import InputError
from smud_ray.study.channels import channels_of
from smud_ray.study.clock import Clock
from smud_ray.study.observations import open_rows
from smud_ray.study.packets import Readings
from smud_ray.study.revisions import LONG_STEP, review, when
from smud_ray.study.study import Study
from smud_ray.study.tables.names import matches
from smud_ray.study.tables.table import Undecided
from smud_ray.study.timeline import Forcing
from smud_ray.study.windows import Position

_log = logging.getLogger("smud_ray")
_START = Position()


class ForcingFeed:
    """For a study that has `[forcing]`.

    Attributes:
        known: Every row so far, from the last at or before time 0. It may have gaps.
        label: What messages call the source that was read last.
    """

    def __init__(self, study: Study, used: Forcing | None, warn: Callable[[str], None]) -> None:
        assert study._forcing
        self._study, self._warn = study, warn
        self._settings = study._forcing.on_the_clock_of(study._observations)
        self._clock, self._channels = Clock.of(self._settings), channels_of(self._settings) or ()
        self.known = used or Forcing.empty(study._forcing.names)
        self.label = (
            self._settings.file if isinstance(self._settings.file, str) else "The DataFrame"
        )

    @classmethod
    def of(
        cls, study: Study, used: Forcing | None = None, warn: Callable[[str], None] = _log.warning
    ) -> Self | None:
        return cls(study, used, warn) if study._forcing else None

    @property
    def has_file(self) -> bool:
        return self._settings.file is not None

    @property
    def described(self) -> str:
        known = self.known
        first, last = (when(time, self._clock) for time in known.time[[0, -1]])
        return f"{', '.join(known.names)}: {len(known):,} rows of {self.label}, {first} to {last}"

    def is_in(self, packet: Any) -> bool:
        """Whether a DataFrame of observations brings the forcing with it."""
        if self._study._forcing and self._study._forcing.file is not None:
            return False
        names = list(map(str, packet.columns))
        named = any(matches(channel.column, names) for channel in self._channels)
        return named or bool(self._settings.name_columns)

    def read(
        self,
        source: Any = None,
        after: Position = _START,
        *,
        growing: bool = False,
        keep: bool = False,
    ) -> None:
        """Take in the study's file, or `source`. Rows that it no longer has stay known.

        Args:
            after: How far the run has come. The rows that it needed for that are fixed.
            keep: A change in those rows is only warned of, whatever `revised` says.
        """
        self._take(self._read(source, growing), after, keep)

    def what_if(self, source: Any, after: Position) -> Self:
        """A copy that has the rows of `source`, from its first on, in place of those to come."""
        other = copy(self)
        other._warn = _log.warning  # What is doubtful in it is no warning of the run's.
        new = other._read(source, growing=False)
        before = int(self.known.time.searchsorted(new.time[0])) if len(new) else 0
        other.known = self.known[: max(before, self._fixed(after))]
        other._take(new, after, keep=True)
        return other

    def _fixed(self, after: Position) -> int:
        return self.known.reaching(after.time) if after.windows else 0

    def _take(self, new: Forcing, after: Position, keep: bool) -> None:
        used, rest = self.known[: self._fixed(after)], self.known[self._fixed(after) :]
        if len(used) and len(new):
            shared = used[(used.time >= new.time[0]) & (used.time <= new.time[-1])]
            now = new[(new.time >= used.time[0]) & (new.time <= used.time[-1])]
            new = new[new.time > used.time[-1]]
            settings = self._settings.model_copy(update={"revised": "keep"} if keep else {})
            with _under_forcing():
                found = review(
                    _readings(shared), _readings(now), self._channels, settings, self.label
                )
            for warning in found:
                self._warn(warning)
        if len(new):
            self.known = used + rest[rest.time < new.time[0]] + new + rest[rest.time > new.time[-1]]

    @property
    def reach(self) -> float:
        """The last time that a model can be run to."""
        whole = self.known.time[: self._first_gap()]
        return float(whole[-1]) if len(whole) and not self._begins_late() else -np.inf

    @property
    def has_gap(self) -> bool:
        """Whether later rows cannot extend the `reach`."""
        return self._begins_late() or bool(
            np.isfinite(self.known.values[self._first_gap() :]).all(axis=1).any()
        )

    def shortfall(self, time: float, purpose: str) -> str:
        """Why the `reach` is less than `time`, which `purpose` needs, and the cure."""
        known, gap, clock = self.known, self._first_gap(), self._clock
        if self._begins_late():
            return (
                f"{self.label}: the forcing begins at {when(known.time[0], clock)}, but the model "
                "starts at time 0. Add the rows before it, or give a later `start`."
            )
        needs = f"{purpose} needs it up to {when(time, clock)}"
        if gap < len(known):
            column = self._channels[int(np.isnan(known.values[gap]).argmax())].column
            return (
                f"{self.label}: the forcing has a gap: {column!r} has no value at "
                f"{when(known.time[gap], clock)}, and {needs}. Fill the value in."
            )
        ends = f"reaches only to {when(known.time[-1], clock)}" if len(known) else "has no rows"
        return f"{self.label}: the forcing {ends}, and {needs}. Add the later rows."

    def until(self, time: float, purpose: str) -> Forcing:
        """The rows that a run from time 0 needs."""
        if time > self.reach:
            raise Undecided(self.shortfall(time, purpose))
        return self.known.between(0.0, time)

    def review_steps(self, time: float) -> None:
        """Warns of rows that are missing, up to `time`, from an otherwise even series."""
        times = self.known.between(0.0, time).time
        steps = np.diff(times)
        if len(steps) < 3:
            return
        usual = np.median(steps)
        long, even = steps > LONG_STEP * usual, np.abs(steps - usual) < (LONG_STEP - 1) / 2 * usual
        if long.any() and 3 * even.sum() >= 2 * len(steps):
            before, after = (when(each, self._clock) for each in times[long.argmax() :][:2])
            self._warn(
                f"{self.label}: the forcing has a gap, with no row between {before} and {after}, "
                f"though its usual step is {usual:.6g}. The model gets the rows as they are. Add "
                "the missing ones, unless it steps by the forcing's times."
            )

    def _first_gap(self) -> int:
        gaps = np.flatnonzero(np.isnan(self.known.values).any(axis=1))
        return int(gaps[0]) if len(gaps) else len(self.known)

    def _begins_late(self) -> bool:
        """The first row may stand for the step that leads up to it, as a day's rain does."""
        time = self.known.time
        return bool(len(time) > 1 and time[0] > LONG_STEP * np.diff(time[:10]).max())

    def _read(self, source: Any, growing: bool) -> Forcing:
        study, names = self._study, self.known.names
        if isinstance(source, str | os.PathLike):
            source, self.label = Path(source), str(source)
        elif hasattr(source, "columns"):
            self.label = "The DataFrame"
        elif source is not None:
            raise InputError(f"`forcing` is a DataFrame or a path, not {type(source).__name__}.")
        with _under_forcing():
            rows = open_rows(
                self._settings, study._folder, study._limits, source, growing=growing, forcing=True
            )
            if not len(rows.times):
                return Forcing.empty(names)
            observed = rows.observe(self._channels)
        for warning in observed.warnings:
            self._warn(_reworded(warning))
        readings, values = observed.readings, np.full((len(rows.times), len(names)), np.nan)
        place = rows.times.searchsorted(readings.time), readings.channel
        values[place] = readings.value
        for wrong, problem in (
            (readings.censored != 0, "is only a limit. Give the model a value"),
            (values[place] != readings.value, "has several values. Keep one, as with `where`"),
        ):
            for row in np.flatnonzero(wrong)[:1]:
                column = self._channels[readings.channel[row]].column
                moment = when(readings.time[row], self._clock)
                raise InputError(f"{self.label}: {column!r} at {moment} {problem}.")
        return Forcing(names, rows.times, values)


def require(feed: ForcingFeed | None) -> ForcingFeed:
    """For a caller that was given forcing."""
    if feed is None:
        raise InputError(
            "Forcing was given, but the study has no [forcing] table, so its model takes none. "
            "Add the table, with the `columns` to read, and run the study anew."
        )
    return feed


@contextmanager
def _under_forcing() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise type(error)(_reworded(str(error))) from None


def _reworded(message: str) -> str:
    """The reader's cures belong under [forcing], but for those that set the study's clock."""
    of_clock = re.search(r"start = |`start` as|time_unit = ", message)
    return message if of_clock else message.replace("[observations]", "[forcing]")


def _readings(forcing: Forcing) -> Readings:
    row, channel = np.nonzero(~np.isnan(forcing.values))
    none: Floats = np.zeros(len(row))
    return Readings(forcing.time[row], channel, channel, forcing.values[row, channel], none, none)
