"""Model times from a table's time columns."""

import math
from contextlib import suppress
from datetime import date, timedelta

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from smud_ray.arrays import Floats, Ints
from smud_ray.errors import InputError, ReadError
from smud_ray.settings.clock import DAY, Clock
from smud_ray.settings.observations import NAMED_FORMATS, ObservationSettings
from smud_ray.settings.shared_clock import SharedClock
from smud_ray.settings.titles import UNIT_SIZES, unit_in
from smud_ray.tables import calendars, dates, numbered, periods, restarts, wide, zones
from smud_ray.tables.cells import CellKind, kind
from smud_ray.tables.dates import NO_TIME, Moments, TimeColumns
from smud_ray.tables.stamps import read_span
from smud_ray.tables.table import Table, Undecided


def read_times(table: Table, rows: Ints | None, settings: ObservationSettings) -> Floats:
    """The model time of each row, or of some rows. NaN where the time is blank."""
    clock = Clock.of(settings)
    source = TimeColumns(table, rows, settings, clock)
    columns = settings.time_columns
    for column in columns:
        try:
            table.index(column)
        except InputError as error:
            turned = wide.looks_wide(table)
            if table.has(column) or ("time" in settings.model_fields_set and not turned):
                raise
            cure = 'Name the column of times under [observations], as in time = "date".'
            if turned:
                cure = "If its times run along the header, write wide = true under [observations]."
            raise type(error)(f"{error} {cure}") from None
    if not len(table):
        return np.zeros(0)
    first = table.strings(columns[0], np.zeros(1, dtype=np.intp))[0].as_py()
    if kind(first) is CellKind.GAP and source.text(columns[0]).null_count == len(table):
        raise Undecided(
            f"{table.label}: the time column {table.name(columns[0])!r} is empty. Export the file "
            f"with its times, or name another column as `time`." + table.section_hint,
            of_study=True,
        )
    if not clock.dated or settings.date_format == "elapsed":
        return _elapsed(source)
    axis = table.axis_of(columns[0])
    if "ADCIRC" in table.described.get("format", "") and not settings.date_format:
        table.described["times"] = "seconds since `start`"
        return _counted(source, table.numbers(columns[0], rows))
    if axis and axis.days_360 is not None and calendars.is_finer_than_months(axis.days_360):
        return calendars.since_start(source, axis.days_360)
    instants = zones.instants(calendars.in_one_year(source, _moments(source)), source)
    blank = instants == NO_TIME
    if not blank.any():
        return clock.from_instants(instants)
    return np.where(blank, np.nan, clock.from_instants(np.where(blank, 0, instants)))


def _moments(source: TimeColumns) -> Moments:
    """The dates of all rows, since any row may show which part of them is the day."""
    table, pattern, columns = source.table, source.settings.date_format, source.columns
    if pattern and pattern not in NAMED_FORMATS:
        return dates.by_pattern(source, pattern)
    if len(columns) == 1 and (yearless := calendars.without_year(source)):
        return yearless
    zone = columns[-1] if len(columns) > 1 and zones.holds_zones(table, columns[-1]) else None
    columns = columns[:-1] if zone else columns
    if parts := periods.from_columns(source, columns) or periods.from_one_column(source, columns):
        moments, columns = parts
    else:
        counted = _usual_kind(table, columns[0]) is CellKind.NUMBER
        moments = (numbered.from_numbers if counted else dates.from_column)(source, columns[0])
        columns = columns[1:]
    if columns:
        moments = numbered.with_time_of_day(source, moments, columns)
    return zones.with_column(source, moments, zone) if zone else moments


def _usual_kind(table: Table, column: str | int) -> CellKind:
    cells = table.cells(column)
    if pa.types.is_temporal(cells.type):
        return CellKind.DATE
    some = np.unique(np.linspace(0, len(table) - 1, 30).astype(np.intp))
    kinds = [kind(cell) for cell in table.strings(column, some).to_pylist()]
    return (
        max((CellKind.NUMBER, CellKind.DATE), key=kinds.count)
        if CellKind.NUMBER in kinds
        else CellKind.DATE
    )


def _elapsed(source: TimeColumns) -> Floats:
    """Times that count from a start: numbers, or hours, minutes and seconds."""
    table, rows, column = source.table, source.rows, source.columns[0]
    pattern = source.settings.date_format
    if len(source.columns) > 1 and periods.is_day_and_time(source):
        return _days_and_hours(source)
    if len(source.columns) > 1 or (pattern in NAMED_FORMATS and pattern != "elapsed"):
        raise _needs_start(source)
    if (axis := table.axis_of(column)) and (pattern or isinstance(source.settings, SharedClock)):
        return _counted(source, axis.numbers if rows is None else axis.numbers[rows])
    periods.review_plain_numbers(source)
    cells = table.cells(column, rows)
    if pa.types.is_duration(cells.type):
        spans = cells.cast(pa.duration("us"), safe=False).cast(pa.int64())
        return _in_units(source, np.asarray(spans.to_numpy(zero_copy_only=False), dtype=float))
    if _usual_kind(table, column) is CellKind.NUMBER:
        return _counted(source, table.numbers(column, rows))
    words = table.strings(column, rows).dictionary_encode()
    texts = words.dictionary.to_pylist()
    spans = [read_span(text, short=pattern == "%M:%S") for text in texts]
    if all(span is None for span in spans):
        if any(kind(text) is CellKind.DATE for text in texts[:30]):
            raise _needs_start(source)
        return _counted(source, table.numbers(column, rows))
    for text, span in zip(texts, spans, strict=True):
        if span is None and kind(text) is not CellKind.GAP:
            row = pc.index(table.strings(column, rows), text).as_py()
            raise InputError(
                f"{table.place(row, column, rows)}: {text[:60]!r} is no time such as 01:30:00, "
                "which the other rows have. Correct it."
            )
    return _in_units(source, np.array(spans, dtype=float)[np.asarray(words.indices)])


def _days_and_hours(source: TimeColumns) -> Floats:
    """The number of a day, with no year, and the time on that day."""
    table, (column, *clock) = source.table, source.columns
    days = table.numbers(column)
    source.refuse(days > np.floor(days), column, "is no whole day. Correct it.")
    source.refuse(
        (np.abs(np.diff(days, prepend=days[0])) >= 364) & (np.nanmax(days) <= 366),
        column,
        'is in another year than the row before. Name the year too, as in time = ["year", '
        '"day", "hour"], and give `start` as a date.',
        of_study=True,
    )
    midnights = np.where(np.isnan(days), NO_TIME, np.nan_to_num(days).astype(np.int64) * DAY)
    wall = numbered.with_time_of_day(source, Moments(midnights), tuple(clock)).wall
    times = np.where(wall == NO_TIME, np.nan, wall / source.clock.unit)
    table.described["times"] = f"day and time of day, in {source.settings.time_unit}s"
    return source.clock.from_numbers(times if source.rows is None else times[source.rows])


def _counted(source: TimeColumns, numbers: Floats) -> Floats:
    """Numbers as model time. They are converted where both their unit and the model's are known."""
    table, settings, column = source.table, source.settings, source.columns[0]
    if np.isinf(numbers).any():
        place = table.place(int(np.isinf(numbers).argmax()), column, source.rows)
        raise InputError(f"{place}: the time is infinite. Correct it.")
    axis, named = table.axis_of(column), unit_in(table.name(column))
    known = source.clock.dated or "time_unit" in settings.model_fields_set
    unit = axis.unit if axis else None
    if isinstance(settings, SharedClock):
        unit = settings.counts or unit or named
        if settings.counts and not known:
            raise ReadError(
                f"{table.label} counts {unit}s. Say what the model counts, as in "
                'time_unit = "hour" under [observations].',
                of_study=True,
            )
    elif known and not unit and named not in (None, settings.time_unit):
        table.warn(
            f"{table.label}: the column {table.name(column)!r} counts {named}s by its name, but "
            f"its numbers are model time as they stand, and `time_unit` says {settings.time_unit}s."
            f" Let the model count {named}s, or convert the column."
        )
    if known and unit and unit != settings.time_unit:
        numbers = numbers * UNIT_SIZES[unit] / source.clock.unit
        table.described.setdefault("times", f"{unit}s, converted to {settings.time_unit}s")
    return source.clock.from_numbers(numbers)


def _in_units(source: TimeColumns, microseconds: Floats) -> Floats:
    table, column = source.table, source.columns[0]
    if "time_unit" not in source.settings.model_fields_set:
        raise ReadError(
            f"{table.label}: column {table.name(column)!r} holds hours, minutes and seconds. "
            'Say what the model counts, as in time_unit = "second" under [observations].',
            of_study=True,
        )
    steps = np.diff(microseconds)
    wraps = np.flatnonzero(np.abs(steps) > DAY / 2)
    if len(wraps) and np.nanmax(microseconds) < DAY and steps[wraps[0]] * np.nanmedian(steps) < 0:
        if advice := restarts.advice(table, source.rows, column, microseconds):
            raise ReadError(advice, of_study=True)
        raise ReadError(
            f"{table.place(wraps[0] + 1, column, source.rows)}: the time of day passes midnight. "
            f'Name the date too, as in time = ["date", "time"].' + table.section_hint,
            of_study=True,
        )
    table.described["times"] = f"time elapsed, in {source.settings.time_unit}s"
    return source.clock.from_numbers(microseconds / source.clock.unit)


def _needs_start(source: TimeColumns) -> InputError:
    table, example = source.table, "YYYY-MM-DD"
    first = table.strings(source.columns[0], np.zeros(1, dtype=np.intp))[0].as_py()
    dated = source.settings.model_copy(update={"start": date(1970, 1, 1), "time_unit": "day"})
    with suppress(ValueError, OverflowError):
        if dated.date_format != "elapsed" and len(times := read_times(table, source.rows, dated)):
            example = str(date(1970, 1, 1) + timedelta(math.ceil(np.fmin.reduce(times)) - 1))
    found = f"the times are dates, such as {first[:40]!r}"
    found = "several time columns make a date" if len(source.columns) > 1 else found
    return ReadError(
        f"{table.label}: {found}. Give the date of model "
        f"time 0 under [observations], as in start = {example}. Only later rows are used.",
        of_study=True,
    )
