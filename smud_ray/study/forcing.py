"""The forcing that a run knows of: what it has used, and what has arrived since."""

import logging
import os
from collections.abc import Callable, Iterable
from copy import copy
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.errors import InputError
from smud_ray.settings.clock import Clock
from smud_ray.settings.forcing import Between
from smud_ray.settings.shared_clock import SharedClock
from smud_ray.study.channels import channels_of
from smud_ray.study.forcing_files import read_series, under_forcing
from smud_ray.study.forcing_rows import OwnRows, joined, reread, share_clock, usual_step
from smud_ray.study.observations import Rows, open_rows
from smud_ray.study.packets import Readings
from smud_ray.study.revisions import LONG_STEP, review, when
from smud_ray.study.spec import StudySpec
from smud_ray.study.timeline import Forcing
from smud_ray.study.windows import Position
from smud_ray.tables.names import matches
from smud_ray.tables.stored import Absent, Undecided

_log = logging.getLogger("smud_ray")
_START = Position()
_FRAME = "The DataFrame"


class ForcingFeed:
    """For a study that has `[forcing]`.

    Attributes:
        first_reading: The model time of the first reading, once that is known.
        open: Gives the rows of a file or a source. For one of several experiments, it is replaced.
    """

    def __init__(self, study: StudySpec, used: Forcing | None, warn: Callable[[str], None]) -> None:
        assert study.forcing
        self._study, self._warn, self._table = study, warn, study.forcing
        self._sources = self._table.sources(study.observations)
        self._clock = Clock.of(self._sources[0])
        self._known = self._stored = used or Forcing.empty(self._table.names)
        self.first_reading = np.inf
        self.open: Callable[[SharedClock, Any, bool], Rows] = partial(_all_rows, study)
        self._begun = used is not None
        none, found = np.empty(0), {}
        for settings in self._sources:
            for channel in channels_of(settings) or ():
                between, label = self._table.kind_of(channel.output), _label(settings.file)
                found[channel.output] = channel, OwnRows(none, none, between, label, channel.column)
        self._channels = tuple(found[name][0] for name in self._table.names)
        self._rows = {name: found[name][1] for name in self._table.names}

    @classmethod
    def of(
        cls,
        study: StudySpec,
        used: Forcing | None = None,
        warn: Callable[[str], None] = _log.warning,
    ) -> Self | None:
        return cls(study, used, warn) if study.forcing else None

    @property
    def known(self) -> Forcing:
        """Every row so far, from the last at or before time 0. It may have gaps.

        Rows that are set here stand in for those that the files have dropped.
        """
        return self._known

    @known.setter
    def known(self, stored: Forcing) -> None:
        self._known = self._stored = stored

    @property
    def begins(self) -> float:
        """The time from which on the files have rows of every series."""
        return _begins(self._rows.values())

    def has_dropped(self, stored: Forcing) -> bool:
        """Whether the files no longer have the first of the `stored` rows, for some series."""
        early = stored.time[stored.time < self.begins]
        # A series that shares its times with another leaves no time missing.
        return len(early) > 0 and (bool(self._late()) or not np.isin(early, self._known.time).all())

    @property
    def has_file(self) -> bool:
        return any(settings.file is not None for settings in self._sources)

    @property
    def label(self) -> str:
        """What messages call the sources that were read last."""
        return " and ".join(dict.fromkeys(own.label for own in self._rows.values()))

    @property
    def described(self) -> str:
        known = self._known
        first, last = (when(time, self._clock) for time in known.time[[0, -1]])
        return f"{', '.join(known.names)}: {len(known):,} rows of {self.label}, {first} to {last}"

    def is_in(self, packet: Any) -> bool:
        """Whether a DataFrame of observations brings the forcing with it."""
        if not self._table.is_beside_observations:
            return False
        names = list(map(str, packet.columns))
        named = any(matches(channel.column, names) for channel in self._channels)
        return named or bool(self._table.name_columns)

    def read(
        self,
        source: Any = None,
        after: Position = _START,
        *,
        growing: bool = False,
        keep: bool = False,
    ) -> None:
        """Take in the study's files, or `source`. Rows that they no longer have stay known.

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
        other._rows = {
            name: own[own.time < new[name].time[0]] if len(new.get(name, ())) else own
            for name, own in self._rows.items()
        }
        other._take(new, after, keep=True)
        return other

    def _read(self, source: Any, growing: bool) -> dict[str, OwnRows]:
        """A `source` need hold the series of only one of the study's files."""
        if isinstance(source, str | os.PathLike):
            source = Path(source)
        elif source is not None and not hasattr(source, "columns"):
            raise InputError(f"`forcing` is a DataFrame or a path, not {type(source).__name__}.")
        found: dict[str, OwnRows] = {}
        lacking = []
        for settings in self._sources:
            try:
                found |= self._read_one(settings, source, growing)
            except Absent as error:
                if source is None:
                    raise
                lacking.append((settings, error))
        for settings, absent in lacking:
            if not found or settings.file is None:
                raise absent
            found |= self._read_one(settings, None, growing)
            # A packet of observations is not expected to hold the series of other files.
            if isinstance(source, Path) or not self._table.is_beside_observations:
                self._warn(f"{absent} The rows of {_label(settings.file)} are used in its place.")
        return found

    def _read_one(self, settings: SharedClock, source: Any, growing: bool) -> dict[str, OwnRows]:
        label = _label(settings.file if source is None else source)
        with under_forcing():
            rows = self.open(settings, source, growing)
        return read_series(self._study, settings, rows, label, self._warn)

    def _take(self, new: dict[str, OwnRows], after: Position, keep: bool) -> None:
        rows = self._rows | {name: self._rows[name].updated(own) for name, own in new.items()}
        series, stored = [*rows.values()], self._stored
        used = self._known[: self._known.reaching(after.time) if after.windows else 0]
        begins = _begins(series)
        dropped = stored[
            : stored.time.searchsorted(begins, "left" if share_clock(series) else "right")
        ]
        fixed = max(used, dropped, key=len)
        whole = joined(fixed.names, series, fixed)
        if len(dropped) > len(used) and len(whole):
            self._require_unchanged(stored, len(used), len(dropped), series)
        if len(used) and len(whole):
            first = min((own.time[0] for own in new.values() if len(own)), default=np.inf)
            self._compare(used, whole, series, first, keep)
        if len(fixed) and len(whole):
            whole = self._after(fixed, whole, series)
        self._rows, self._known, self._begun = rows, fixed + whole, bool(len(fixed))

    def _require_unchanged(
        self, stored: Forcing, start: int, stop: int, series: list[OwnRows]
    ) -> None:
        """These stored rows stand in for all the series, also for those that still have them."""
        changed = (reread(stored, series).values != stored.values)[start:stop]
        for row, column in np.argwhere(changed)[:1]:
            own, short = series[column], max(series, key=lambda each: each.time[0])
            raise InputError(
                f"{own.label}: {own.column!r} has changed around "
                f"{when(stored.time[start + row], self._clock)}, but {short.label} has dropped its "
                f"rows before {when(short.time[0], self._clock)}, so the stored forcing would be "
                "used for both. Put those rows back, or undo the change."
            )

    def _after(self, fixed: Forcing, whole: Forcing, series: list[OwnRows]) -> Forcing:
        last = fixed.time[-1]
        for own in () if share_clock(series, last) else series:
            if own.between == "total" and own.time[0] > last:
                raise InputError(
                    f"{own.label}: {own.column!r} now begins at {when(own.time[0], self._clock)}, "
                    "and a part of that total may have been used. Restore the row before it."
                )
        later, ending = whole.time > last, np.flatnonzero(whole.time == last)
        # The second row of a step may come after the window that ends there has closed.
        if len(ending) == 2 and (fixed.time == last).sum() == 1:
            later[ending[1]] = (whole.values[ending[1]] != fixed.values[-1]).any()
        return whole[later]

    def _compare(
        self, used: Forcing, whole: Forcing, series: list[OwnRows], first: float, keep: bool
    ) -> None:
        """The rows that a run has used with the same rows now, as far as each series has them."""
        begins = max(own.time[0] for own in series)
        # A first row may be the second of a step, or a total whose step has lost its beginning.
        if not share_clock(series) or (used.time == begins).sum() > 1:
            begins = np.nextafter(begins, np.inf)
        # One series may still have the rows that another's file has dropped.
        early = (used.time >= first) & (used.time < begins)
        first, last = max(first, begins, used.time[0]), min(own.time[-1] for own in series)
        before, now = (
            f[(f.time >= first) & (f.time <= min(last, used.time[-1]))] for f in (used, whole)
        )
        if (now.time == used.time[-1]).sum() > (used.time == used.time[-1]).sum():
            now = now[:-1]
        before, now = used[early] + before, reread(used, series)[early] + now
        revised = "keep" if keep else self._sources[0].revised
        settings = self._study.observations.model_copy(update={"revised": revised})
        with under_forcing():
            found = review(_readings(before), _readings(now), self._channels, settings, self.label)
        for warning in found:
            self._warn(warning)

    @property
    def reach(self) -> float:
        """The last time that a model can be run to."""
        whole = self._known.time[: self._first_gap()]
        return float(whole[-1]) if len(whole) and self._late() is None else -np.inf

    @property
    def has_gap(self) -> bool:
        """Whether later rows cannot extend the `reach`."""
        return self._late() is not None or bool(
            np.isfinite(self._known.values[self._first_gap() :]).all(axis=1).any()
        )

    def shortfall(self, time: float, purpose: str) -> str:
        """Why the `reach` is less than `time`, which `purpose` needs, and the cure."""
        known, gap, clock = self._known, self._first_gap(), self._clock
        if own := self._late():
            return (
                f"{own.label}: the forcing {own.column!r} begins at {when(own.time[0], clock)}, "
                "but the model starts at time 0. Add the rows before it, or give a later `start`."
            )
        needs, series = f"{purpose} needs it up to {when(time, clock)}", [*self._rows.values()]
        own = min(series, key=lambda each: each.time[-1] if len(each) else -np.inf)
        if gap < len(known) and own.time[-1] >= known.time[gap]:
            own = series[int(np.isnan(known.values[gap]).argmax())]
            blank = own.time[np.isnan(own.value) & (own.time >= known.time[gap])]
            return (
                f"{own.label}: the forcing has a gap: {own.column!r} has no value at "
                f"{when([*blank, known.time[gap]][0], clock)}, and {needs}. Fill the value in."
            )
        ends = f"reaches only to {when(known.time[gap - 1], clock)}" if gap else "has no rows"
        if not gap and len(own):
            ends = f"reaches only to {when(own.time[-1], clock)}"
        which = f" {own.column!r}" * (gap < len(known))
        return f"{own.label}: the forcing{which} {ends}, and {needs}. Add the later rows."

    def until(self, time: float, purpose: str) -> Forcing:
        """The rows that a run from time 0 needs."""
        if time > self.reach:
            raise Undecided(self.shortfall(time, purpose))
        return self._known.between(0.0, time)

    def review_steps(self, time: float) -> None:
        """Warns of rows, up to `time`, that the model gets otherwise than it may expect."""
        series, known = [*self._rows.values()], self._known.between(0.0, time)
        if not all(map(len, series)):
            return
        if share_clock(series, np.inf if self._begun else 0.0):
            between: Between | None = "hold" if all(s.between == "hold" for s in series) else None
            self._review_holes(OwnRows(known.time, known.values[:, 0], between, self.label, ""))
        else:
            for own in series:
                self._review_holes(own[: int(own.time.searchsorted(time)) + 1])
            self._review_filling(known)
        for name, own in self._rows.items():
            whole = not self._begun or own.time[0] == known.time[0]
            if whole and own.between is None and self._late() is None:
                self._review_start(name, own)

    def _review_holes(self, own: OwnRows) -> None:
        times = own.distinct_times
        # A table of settings or of steps has rows only where something changes.
        if own.between == "hold" or 2 * own.jumps.sum() >= len(times) - 2:
            return
        if len(times) < 4 or not (usual := usual_step(times)):
            return
        for row in np.flatnonzero(np.diff(times) > LONG_STEP * usual)[:1]:
            before, after = (when(each, self._clock) for each in times[row : row + 2])
            self._warn(
                f"{own.label}: the forcing has a gap, with no row between {before} and {after}, "
                f"though its usual step is {usual:.6g}. The model gets the rows as they are. Add "
                "the missing ones, unless it steps by the forcing's times."
            )

    def _review_filling(self, known: Forcing) -> None:
        unsaid = {name: own for name, own in self._rows.items() if own.between is None}
        if filled := [
            n for n, own in unsaid.items() if not np.isin(known.time[1:], own.time).all()
        ]:
            choices = ", ".join(f'{name} = "linear"' for name in filled)
            self._warn(
                f"{self.label}: the series have different times, so {' and '.join(filled)} "
                f"reach{'es' * (len(filled) == 1)} the model interpolated to those of the others. "
                f'Write between = {{ {choices} }} under [forcing] to confirm that, with "hold" for '
                'a setting, or "total" for a total such as rain.'
            )

    def _review_start(self, name: str, own: OwnRows) -> None:
        uneven = len(own) > 2 and not usual_step(own.distinct_times[:10])
        if own.time[0] > 0 and (uneven or own.time[0] > self.first_reading):
            self._warn(
                f"{own.label}: the forcing {own.column!r} begins at "
                f"{when(own.time[0], self._clock)}, so the model has no row for the time before. "
                "Add one at time 0. If each row is the total of the step before it, write "
                f'between = {{ {name} = "total" }} under [forcing].'
            )

    def _first_gap(self) -> int:
        gaps = np.flatnonzero(np.isnan(self._known.values).any(axis=1))
        return int(gaps[0]) if len(gaps) else len(self._known)

    def _late(self) -> OwnRows | None:
        """A first row may stand for the step that leads up to it, as a day's rain does."""
        for own in () if self._begun else self._rows.values():
            times = own.distinct_times[:10]
            if not len(times) or times[0] <= 0:
                continue
            usual = usual_step(times)
            step = usual or (np.diff(times).max() if len(times) > 1 else np.inf)
            needed = not usual and own.between is None and times[0] > self.first_reading
            if own.between in ("linear", "hold") or needed or times[0] > LONG_STEP * step:
                return own
        return None


def require(feed: ForcingFeed | None) -> ForcingFeed:
    """For a caller that was given forcing."""
    if feed is None:
        raise InputError(
            "Forcing was given, but the study has no [forcing] table, so its model takes none. "
            "Add the table, with the `columns` to read, and run the study anew."
        )
    return feed


def _all_rows(study: StudySpec, settings: SharedClock, source: Any, growing: bool) -> Rows:
    return open_rows(settings, study.folder, study.limits, source, growing=growing, forcing=True)


def _begins(series: Iterable[OwnRows]) -> float:
    return float(max(own.time[0] if len(own) else np.inf for own in series))


def _label(file: Any) -> str:
    if isinstance(file, tuple):
        return " and ".join(file)
    return str(file) if isinstance(file, str | Path) else _FRAME


def _readings(forcing: Forcing) -> Readings:
    row, channel = np.nonzero(~np.isnan(forcing.values))
    none: Floats = np.zeros(len(row))
    return Readings(forcing.time[row], channel, channel, forcing.values[row, channel], none, none)
