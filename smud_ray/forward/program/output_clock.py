"""Reads a program's output or a stored run as the observations are read, and finds its times."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np

from smud_ray.arrays import Floats, Ints
from smud_ray.errors import InputError, ReadError
from smud_ray.forward.model import ShapeError
from smud_ray.forward.program import time_columns
from smud_ray.settings.clock import DAY, Clock
from smud_ray.settings.limits import Limits
from smud_ray.settings.observations import ObservationSettings, OutputFormat
from smud_ray.settings.shared_clock import SharedClock
from smud_ray.study.selection import select
from smud_ray.tables import Table, read_table, restarts
from smud_ray.tables.cells import CellKind, kind
from smud_ray.tables.dates import distinct
from smud_ray.tables.stored import Undecided
from smud_ray.tables.times import read_times

_LABEL = re.compile(r"(?i)node|station|site|layer|cell|reach|sub|hru|probe|sensor|well|(\b|_)id$")


@dataclass(frozen=True)
class Timed:
    """The rows of an output that count, in order of time.

    Attributes:
        columns: The positions, from 0, of the columns that are no outputs.
        elapsed: Whether the times were written as a count from time 0, and not as dates.
        warnings: What is doubtful in the times.
    """

    rows: Ints
    time: Floats
    columns: frozenset[int]
    elapsed: bool
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class OutputClock:
    """The study's clock, with what `[model.output_format]` says of the files."""

    observations: ObservationSettings
    format: OutputFormat
    limits: Limits

    @classmethod
    def of(
        cls, observations: ObservationSettings, own: OutputFormat | None, limits: Limits
    ) -> Self:
        given = own.model_dump(exclude_unset=True) if own else {}
        marks = {} if "decimal" in given else {"thousands": ""}  # Programs write none.
        # It is sent to workers, which have no use for a DataFrame of the observations.
        bare = observations.model_copy(update={"file": None})
        return cls(bare, OutputFormat.model_validate(marks | given), limits)

    def table(self, path: Path, wanted: Sequence[str]) -> Table:
        """`wanted` are the names that its columns of outputs may have."""
        given = "time" in self.format.model_fields_set
        names = (*wanted, *self.format.where, *(() if given else self.observations.time_columns))
        sought = [name for name in names if isinstance(name, str) and not name.isdecimal()]
        read = partial(read_table, path, self.format, self.limits, wanted=sought)

        def serves(table: Table) -> bool:
            if table.separator == " " and any(re.search(r"[,;]\S", name) for name in table.names):
                return False
            return bool(len(table)) and (not wanted or any(map(table.has, wanted)))

        with suppress(InputError):
            if serves(table := read(time=self.format.time_columns)):
                return table
        # The word "time" in a title, or in a name such as `Time (s)`, may have misled the search.
        with suppress(InputError):
            others = [name for name in sought if name != "time"]
            if not given and serves(table := read(time=(1,), wanted=others)):
                return table
        return read(time=self.format.time_columns)

    def has_named_time(self, table: Table) -> bool:
        return "time" in self.format.model_fields_set and all(
            map(table.has, self.format.time_columns)
        )

    def timed(
        self,
        table: Table,
        latest: float,
        *,
        begins: float = 0.0,
        stored: bool = False,
        strict: bool = False,
    ) -> Timed:
        """Raises `InputError`.

        Args:
            latest: A first row with a larger number than this holds a date, such as 20180101.
            begins: The time at which the run began, on the file's own clock.
            stored: Its numbers are in the terms of the observations. A program's are model times.
            strict: The time column must be known by more than its place.
        """
        columns: tuple[str | int, ...] = self.format.time_columns
        if not self.has_named_time(table):
            columns, sure = time_columns.find(table, self.observations)
            if strict and not sure:
                raise ShapeError("it has no column 'time'. Write one, under a line of names.")
            columns = self._alone(table, columns, latest)
        chosen, known = select(table, self.format.where, growing=False), len(table.warnings)
        try:
            time, elapsed = self._times(table, chosen, columns, latest, stored)
        except Undecided:
            if (found := self._in_evident_order(table, chosen, columns, begins)) is None:
                raise
            time, elapsed = found, False
        rows = np.arange(len(table)) if chosen is None else chosen
        rows, time = rows[~np.isnan(time)], time[~np.isnan(time)]
        used = frozenset(map(table.index, (*columns, *self.format.where)))
        if not (np.diff(time) > 0).all():
            if advice := restarts.advice(table, rows, columns[-1], time):
                raise ReadError(advice, of_study=True)
            _refuse_several_series(table, rows, time, used)
            order = _in_effect(time)
            if len(order) < len(time) and time[: order[0]].max(initial=-np.inf) >= time[-1]:
                table.warn(
                    f"{table.place(rows[order[0]])}: the times begin again here, after they had "
                    "reached their end, and only the rows from here on are used. If the earlier "
                    "ones are another series, have the program write only the one to be used."
                )
            rows, time = rows[order], time[order]
            _review_repeats(table, rows, time, columns[-1], elapsed)
        return Timed(rows, time, used, elapsed, tuple(table.warnings[known:]))

    def _in_evident_order(
        self, table: Table, rows: Ints | None, columns: tuple[str | int, ...], begins: float
    ) -> Floats | None:
        """The times of dates such as 07/01/2024, if they begin with the run in one order only.

        If they do so in both, rows within days must also run on from one day to the next.
        """
        if self.format.date_order or self.observations.date_order:
            return None
        day, found = DAY / Clock.of(self.observations).unit, []
        for order in ("dmy", "mdy"):
            other = replace(self, format=self.format.model_copy(update={"date_order": order}))
            with suppress(InputError):
                times = other._times(table, rows, columns, np.inf, False)[0]
                found += [times] * bool(abs(np.nanmin(times) - begins) <= day)
        if found[1:] and (np.diff(found[0]) % day).any():
            found = [times for times in found if np.abs(np.diff(times)).max() <= day]
        return found[0] if len(found) == 1 else None

    def _alone(self, table: Table, columns: tuple[int, ...], latest: float) -> tuple[int, ...]:
        """A date may be there for people to read, beside the model time or beside an hour."""
        clock = Clock.of(self.observations)
        day = time_columns.date_column(table)
        if day is None or day in columns or not clock.dated or _numbers(table, columns[0]) is None:
            return columns
        if len(columns) > 1 or len(set(table.text(day))) > 1 or ":" in table.text(day)[0]:
            return columns
        # All rows are of one day, so only that day can show which of the two the numbers are.
        with suppress(InputError):
            midnight = self._times(table, None, (day,), latest, False)[0][0]
            since = self._times(table, None, columns, np.inf, False)[0] - midnight
            if since.min() < 0 or since.max() > DAY / clock.unit:
                return day, *columns
        return columns

    def _times(
        self,
        table: Table,
        rows: Ints | None,
        columns: tuple[str | int, ...],
        latest: float,
        stored: bool,
    ) -> tuple[Floats, bool]:
        theirs, given = self.observations, self.format
        keys = {"date_order", "date_format", "timezone", "typical_year"}
        own: dict[str, Any] = {"date_order": theirs.date_order, "time": columns}
        own |= given.model_dump(include=keys, exclude_none=True) | {"counts": given.time_unit}
        settings = SharedClock.of(theirs, own)
        if not Clock.of(theirs).dated:
            start = theirs.start if stored else None
            return read_times(table, rows, settings.model_copy(update={"start": start})), True
        if given.date_format:
            return read_times(table, rows, settings), given.date_format == "elapsed"
        counted = None
        if time_columns.count_from_start(table, columns):
            counted = read_times(
                table, rows, settings.model_copy(update={"date_format": "elapsed"})
            )
            if not np.fmin.reduce(counted, initial=np.inf) > latest or given.time_unit:
                return counted, True
        if theirs.date_format not in (None, "elapsed"):
            with suppress(InputError):
                alike = settings.model_copy(update={"date_format": theirs.date_format})
                return read_times(table, rows, alike), False
        try:
            return read_times(table, rows, settings), False
        except InputError:
            if counted is None:
                raise
            return counted, True


def _numbers(table: Table, column: int) -> Floats | None:
    with suppress(InputError):
        return table.numbers(column)
    return None


def _in_effect(time: Floats) -> Ints:
    """The rows that hold, in order. Where the time goes back, the rows since then were abandoned.

    Rows that are merely newest first, or in no order, all hold.
    """
    steps, rows = np.diff(time), np.arange(len(time))
    if (steps <= 0).all() and steps.any():
        return rows[::-1]
    if 4 * (steps < 0).sum() > len(steps) + 4 and len(np.unique(time)) == len(time):
        return np.argsort(time)
    resumed = np.append(np.where(steps < 0, time[1:], np.inf), np.inf)
    return rows[time < np.minimum.accumulate(resumed[::-1])[::-1]]


def _refuse_several_series(table: Table, rows: Ints, time: Floats, used: frozenset[int]) -> None:
    """Rows of one time are the two sides of an event, unless a column counts through them."""
    order = np.argsort(time, kind="stable")
    _, firsts, counts = np.unique(time[order], return_index=True, return_counts=True)
    size = int(counts.max())
    full = firsts[counts == size]
    # The first and the last time may be cut short, as days are.
    if size < 2 or len(full) < len(counts) - 2 or 2 * counts[counts > 1].sum() <= len(time):
        return
    groups = rows[order][full[:, None] + np.arange(size)]
    for position in (each for each in range(min(len(table.names), 12)) if each not in used):
        name, (words, which) = table.names[position], distinct(table.strings(position + 1))
        labels = which[groups]
        if (labels != labels[0]).any() or len(set(labels[0].tolist())) < size:
            continue
        texts = [words[index] for index in labels[0]]
        counting = all(map(str.isdecimal, texts)) and len(set(np.diff([*map(int, texts)]))) == 1
        counting &= size > 3 or len(full) > 2
        placed = _LABEL.search(name) or all(kind(text) is not CellKind.NUMBER for text in texts)
        if placed or (counting and (np.diff(time) >= 0).all()):
            raise ReadError(
                f"{table.label}: {size:,} rows have one time, and differ in column {name!r} "
                f"({texts[0][:30]!r}, {texts[1][:30]!r}). Under {table.section}, add it to "
                "`time` if it is a time of day, or choose a series, as in "
                f'where = {{ "{name}" = "{texts[0]}" }}.',
                of_study=True,
            )


def _review_repeats(
    table: Table, rows: Ints, time: Floats, column: str | int, elapsed: bool
) -> None:
    """An event has two or three rows. More at most times mean that the time is incomplete."""
    repeats = np.flatnonzero(np.diff(time) == 0) + 1
    by_day = not elapsed and ":" not in table.strings(column, rows[:1])[0].as_py()
    if len(repeats) <= len(time) * (1 / 3 if by_day else 3 / 4):
        return
    finding = (
        f"{table.place(repeats[0], column, rows)}: {len(repeats):,} of {len(time):,} rows repeat "
        "the time of the row before. Have the time written with more digits or, if another column "
        f"holds the rest of it, list them all as `time` under {table.section}."
    )
    if by_day:
        raise ReadError(finding, of_study=True)
    table.warn(finding)
