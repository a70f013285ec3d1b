"""The measurements that a study uses."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, fields
from functools import cached_property, partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from smud_ray.arrays import Bools, Floats, Ints
from smud_ray.errors import InputError
from smud_ray.settings.clock import Clock, merge_rounded
from smud_ray.settings.limits import Limits
from smud_ray.settings.observations import (
    Noise,
    ObservationSettings,
)
from smud_ray.study import flags, noise_checks, start_reviews, suspect_values
from smud_ray.study.channels import Outputs, channels_of, match_channels
from smud_ray.study.packets import NO_WEIGHT, Channel, Readings, output_names
from smud_ray.study.selection import Labels, holding, select, turned
from smud_ray.study.stated_noise import noise_by_output, sigma_of
from smud_ray.tables import Table, read_table, restarts
from smud_ray.tables.numbers import matching, read_censored, without_gaps
from smud_ray.tables.times import read_times

__all__ = ["Observations", "Rows", "channels_of", "open_rows", "open_table"]

_FIELDS = [field.name for field in fields(Readings)]
# How much of a table is searched for rows with readings, before its columns are chosen.
_ROWS_TRIED, _COLUMNS_TRIED = 10_000, 100


@dataclass(frozen=True)
class Observations:
    """The values in use, and what `smud check` says of the rest.

    Attributes:
        missing: Blank values between `start` and `end`.
        left_out: Rows outside them.
    """

    readings: Readings
    missing: int
    left_out: int
    described: dict[str, str]
    warnings: tuple[str, ...]


class Rows:
    """The rows that `where`, `start` and `end` leave. Their values wait for the channels.

    Attributes:
        times: Their distinct model times, increasing.
        ended: Whether a row after `end` has been seen.
        share_times: Whether a time may have several rows.
    """

    def __init__(
        self,
        table: Table,
        settings: ObservationSettings,
        growing: bool,
        forcing: bool = False,
        among: Ints | None = None,
    ) -> None:
        """Of `forcing`, all rows are kept, for `own_rows` to choose from.

        `among` are those of one experiment, before `where` has chosen.
        """
        waiting = growing and not len(table)
        if not waiting and not len(table):
            raise InputError(f"{table.label} has no rows of data. Check that it is the right file.")
        chosen = None if waiting else select(table, settings.where, growing)
        if among is not None:
            chosen = among if chosen is None else np.intersect1d(chosen, among, assume_unique=True)
        if settings.wide and not waiting:
            table, chosen = turned(table, chosen, settings), None
        # A row that a flag drops still ends its total, as a blank one does.
        flagged = np.zeros(len(table), dtype=bool)
        if chosen is not None and settings.totals and all(map(table.has, settings.time_columns)):
            holds = holding(table, settings.where, growing)
            flagged = flags.only_flagged(table, holds, settings.time_columns)
            if among is not None:
                flagged &= np.isin(np.arange(len(table)), among)
            chosen = np.union1d(chosen, np.flatnonzero(flagged))
        self._table, self._settings, self._growing = table, settings, growing
        self._partial = among is not None  # Other experiments may read what this one does not.
        self._observed: dict[tuple[Channel, ...], Observations] = {}
        times = np.zeros(0) if waiting else read_times(table, chosen, settings)
        rows, clock = np.arange(len(table)) if chosen is None else chosen, Clock.of(settings)
        self._timeless = rows[np.isnan(times)]
        if not (times[1:] >= times[:-1]).all():
            if advice := restarts.advice(table, chosen, settings.time_columns[-1], times):
                table.warn(advice)
            # Newest first, replicates come in the same order as oldest first.
            order = np.arange(len(times))[:: -1 if (times[1:] <= times[:-1]).all() else 1]
            order = order[np.argsort(times[order], kind="stable")][
                : len(rows) - len(self._timeless)
            ]
            rows, times = rows[order], times[order]
        elif len(self._timeless):
            rows, times = rows[:0], times[:0]
        times = times if clock.dated or forcing else merge_rounded(times)
        first, last = np.searchsorted(times, [0, clock.last], side="right")
        self._before = float(times[first - 1]) if first else None
        earlier = int(np.searchsorted(times, self._before)) if self._before is not None else 0
        if forcing or (settings.include_start and self._before == 0):
            first = 0 if forcing else earlier
        self._at_start = rows[earlier:first] if self._before == 0 else rows[:0]
        self._rows, self._times = rows[first:last], times[first:last]
        self._left_out = len(rows) - len(self._rows)
        self._after_end = rows[last:]
        self.ended = bool(last < len(times))
        self.times: Floats = self._times[np.diff(self._times, prepend=-np.inf) > 0]
        self._flagged = 0
        if flagged.any():
            kept, self._timeless = ~flagged[self._rows], self._timeless[~flagged[self._timeless]]
            self._rows, self._times = self._rows[kept], self._times[kept]
            self._flagged = int(np.count_nonzero(~kept))
        self.share_times = bool((self._times[1:] == self._times[:-1]).any())

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(self._table.warnings)

    def channels(self, outputs: Outputs | None) -> tuple[Channel, ...]:
        """Those that the study names, or else the columns that are named as the outputs."""
        names = self._table.names if self._labels is None else self._labels.names
        if named := channels_of(self._settings):
            return named
        if self._settings.wide and not self._settings.name_columns:
            if list((outputs or {}).values()) not in ([None], [1]):
                raise InputError(
                    f"{self._table.label}: with `wide`, one row is one output, but the model has "
                    "more. Name it under [observations], as in "
                    f'columns = {{ OUTPUT = "{names[1]}" }}.'
                )
            [(output, sensors)] = (outputs or {}).items()
            return (Channel(output, sensors and 0, names[1]),)
        return match_channels(outputs or {}, names, self._table.label)

    def times_with_readings(self, channels: tuple[Channel, ...] | None) -> Floats:
        """For a trial run. With no channels yet, those of the rows with most numbers."""
        if channels is not None:
            return np.unique(self.observe(channels).readings.time)
        rows, filled = self._rows[:_ROWS_TRIED], np.zeros(min(len(self._rows), _ROWS_TRIED), int)
        for number in range(1, min(len(self._table.names), _COLUMNS_TRIED) + 1):
            with suppress(InputError):
                text = without_gaps(self._table.strings(number, rows), self._table)
                filled += matching(text, r"\W*\d.*")
        return np.unique(self._times[:_ROWS_TRIED][filled == filled.max()])

    def unused(self, channels: tuple[Channel, ...], outputs: Outputs | None) -> list[str]:
        """The columns or series that are named as outputs, and hold readings, but are not read.

        If the model's outputs are not known, any that the first rows lack may be one.
        """
        names, found = self._table.names if self._labels is None else self._labels.names, []
        if outputs is None:
            first = self._rows[self._times == self._times[:1]]
            others = set(names[:_COLUMNS_TRIED]) - {channel.column for channel in channels}
            late = (n for n in others if not self._count_readings((Channel(n, None, n),), first))
            outputs = dict.fromkeys(late)
        for output in outputs.keys() - {channel.output for channel in channels}:
            with suppress(InputError):
                new = match_channels({output: outputs[output]}, names, self._table.label)
                found += [each.column for each in new if self._count_readings((each,), self._rows)]
        return sorted(found)

    def own_rows(self, channel: Channel) -> tuple[Readings, Ints]:
        """A series of forcing from its last value at or before `start` on, and its table rows."""
        table, column = self._table, self._column_of(channel)
        own = self._holding(channel)[self._rows]
        earlier = np.flatnonzero(own & (self._times <= 0))
        if len(earlier):
            text = without_gaps(table.strings(column, self._rows[earlier]), table)
            filled = earlier[np.asarray(text.is_valid())]
            own &= self._times >= self._times[(filled if len(filled) else earlier)[-1]]
        readings = self._series(channel, 0, 0, "estimate", own)
        self._review_flags((channel,), self._rows[own][~np.isnan(readings.value)])
        return readings, self._rows[own]

    def has_readings_after_end(self, channels: tuple[Channel, ...]) -> bool:
        return self._count_readings(channels, self._after_end) > 0

    def observe(self, channels: Sequence[Channel]) -> Observations:
        if (key := tuple(channels)) not in self._observed:
            self._observed[key] = self._observe(key)
        return self._observed[key]

    def _observe(self, channels: tuple[Channel, ...]) -> Observations:
        table, outputs = self._table, output_names(channels)
        noises = noise_by_output(self._settings, outputs)
        noise_checks.of_settings(self._settings, noises)
        parts, read = [], np.zeros(len(self._rows), dtype=bool)
        for index, channel in enumerate(channels):
            own = slice(None) if self._labels is None else self._holding(channel)[self._rows]
            name = channel.output
            parts.append(self._series(channel, index, outputs.index(name), noises[name], own))
            read[own] |= ~np.isnan(values := parts[-1].value)
            if not self._settings.totals and not parts[-1].unweighted.any():
                suspect_values.of_counter(table, self._column_of(channel), self._rows[own], values)
        self._review_flags(channels, self._rows[read])
        if self._labels is None:  # Row by row, they are in order unless a time repeats.
            known = np.stack([~np.isnan(part.value) for part in parts], axis=1).ravel()
            used = Readings(*(_interleaved([getattr(p, f) for p in parts], known) for f in _FIELDS))
        else:
            used = Readings(*(np.concatenate([getattr(p, f) for p in parts]) for f in _FIELDS))
            used = used[~np.isnan(used.value)]
        if len(channels) > 1 and (self._labels is not None or self.share_times):
            used = used[np.lexsort((used.channel, used.time))]
        missing = (
            sum(map(len, parts))
            - len(used)
            + self._flagged * (len(parts) if self._labels is None else 1)
        )
        if self._labels is None and self.share_times:
            suspect_values.of_replicates(
                table, self._rows, self._times, self._settings.time_columns
            )
        if self._settings.totals and self._before and len(self.times):
            start_reviews.of_first_total(table, self._rows[0], self._before)
        count = partial(self._count_readings, channels)
        start_reviews.of_readings_left_out(table, self._settings, self._at_start, count)
        described = table.described | noise_checks.described(self._settings, outputs, used)
        warnings = tuple(table.warnings)
        return Observations(used, missing, self._left_out, described, warnings)

    @cached_property
    def _labels(self) -> Labels | None:
        columns = () if self._settings.wide else self._settings.name_columns
        return Labels(self._table, *columns) if columns else None

    def _holding(self, channel: Channel) -> Bools:
        """The rows of the table that belong to a channel. A folder's files may each hold others."""
        if self._labels is not None:
            return self._labels.holding([channel.column], insist=not self._growing)
        table, own = self._table, np.ones(len(self._table), dtype=bool)
        cells = table.cells(self._column_of(channel))
        for first, last in pairwise([*(first for _, first in table.files), len(table)]):
            own[first:last] = cells[first:last].null_count < last - first
        return own

    def _review_flags(self, channels: tuple[Channel, ...], rows: Ints) -> None:
        if not self._settings.wide:
            used = {self._table.index(self._column_of(channel)) for channel in channels}
            flags.review(self._table, rows, self._settings.where, used)

    def _count_readings(self, channels: tuple[Channel, ...], rows: Ints) -> int:
        """In rows that are left out, which need not hold numbers."""
        count = 0
        for channel in channels:
            own = rows
            if self._labels is not None:
                own = rows[self._labels.holding([channel.column], insist=False)[rows]]
            with suppress(InputError):
                values, _ = read_censored(self._table, self._column_of(channel), own)
                count += int(np.isfinite(values).sum())
        return count

    def _series(
        self, channel: Channel, index: int, output: int, noise: Noise, own: slice | Bools
    ) -> Readings:
        table, rows, times, timeless = (
            self._table,
            self._rows[own],
            self._times[own],
            self._timeless,
        )
        column = self._column_of(channel)
        if self._labels is not None and len(timeless):
            timeless = timeless[self._holding(channel)[timeless]]
        for row in timeless[~np.isnan(read_censored(table, column, timeless)[0])][:1]:
            raise InputError(
                f"{table.place(row, self._settings.time_columns[0])}: the row has a value but no "
                "time. Fill the time in, or remove the row."
            )
        values, sides = read_censored(table, column, rows)
        floor, relative = sigma_of(table, noise, column, rows, values)
        # A reading with no weight often holds a mark in place of a value.
        used = ~np.broadcast_to(np.greater_equal(floor, NO_WEIGHT) & ~np.isinf(values), len(rows))
        checked = (
            (table, column, rows, values)
            if used.all()
            else (table, column, rows[used], values[used])
        )
        suspect_values.of_values(*checked, self._growing or self._partial)
        noise_checks.of_values(*checked, sides[used], self._settings.noise_kind(channel.output))
        return Readings(*np.broadcast_arrays(times, index, output, values, floor, relative, sides))

    def _column_of(self, channel: Channel) -> str | int:
        """A number in the study is a position, or else a name such as a station's."""
        if self._settings.value_column is not None:
            return self._settings.value_column
        if self._settings.wide:
            return channel.column if self._settings.name_columns else 2
        given = (self._settings.columns or {}).get(channel.output)
        given = given[channel.sensor or 0] if isinstance(given, tuple) else given
        table = self._table
        if not isinstance(given, int) or not table.has(given):
            return channel.column
        if channel.column in table.names and table.name(given) != channel.column:
            raise InputError(
                f"{table.label}: the column {given} is ambiguous: one has that name, and "
                f'another that number. Write "{given}" or "{table.name(given)}", in quotes.'
            )
        return given


def _interleaved(arrays: list[Any], known: Bools) -> Any:
    """The first item of each, then the second, ..., where `known`. Most repeat one value."""
    size, count = len(arrays[0]), np.count_nonzero(known)
    if size and all(each.strides == (0,) for each in arrays):
        row = np.array([each[0] for each in arrays])
        if row.tobytes() == row[:1].tobytes() * len(row):
            return np.full(count, row[0]) if row[0] else np.zeros(count, row.dtype)
        every = np.tile(row, size)
    else:
        every = np.stack(arrays, axis=1).ravel() if arrays[1:] else arrays[0]
    return every if count == len(known) else every[known]


def open_rows(
    settings: ObservationSettings,
    folder: Path,
    limits: Limits,
    source: Any = None,
    *,
    growing: bool = False,
    forcing: bool = False,
) -> Rows:
    table = open_table(settings, folder, limits, source, growing=growing, forcing=forcing)
    return Rows(table, settings, growing, forcing)


def open_table(
    settings: ObservationSettings,
    folder: Path,
    limits: Limits,
    source: Any = None,
    *,
    growing: bool = False,
    forcing: bool = False,
) -> Table:
    """Read the study's `file`, or else `source`, which is a DataFrame or a path."""
    if source is None:
        source = settings.file
        if isinstance(source, str | tuple):
            names = source if isinstance(source, tuple) else (source,)
            paths = tuple(folder / os.path.expanduser(name) for name in names)  # noqa: PTH111
            source = paths if paths[1:] else paths[0]
    if source is None:
        raise InputError('[observations] names no `file`. Give one, as in file = "data.csv".')
    time, others = settings.time_columns, _other_columns(settings)
    labels = [] if settings.experiment is None else [settings.experiment]
    if settings.wide:  # The header is found by the columns that tell its rows apart.
        time, others = (*settings.name_columns, *settings.where, *labels)[:1] or time, []
        if settings.header is None:
            settings = settings.model_copy(update={"header": True})
    return read_table(
        source,
        settings,
        limits,
        time=time,
        wanted=others,
        wide=settings.wide,
        growing=growing,
        apart=forcing,
    )


def _other_columns(settings: ObservationSettings) -> list[str | int]:
    if settings.value_column is not None:
        return [*settings.name_columns, settings.value_column, *settings.where]
    named = (channel.column for channel in channels_of(settings) or ())
    return [name for name in (*named, *settings.where) if not name.isdecimal()]
