"""Dates and times of day that are written as numbers."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from smud_ray.arrays import Floats
from smud_ray.errors import ReadError
from smud_ray.settings.clock import DAY, SECOND
from smud_ray.tables import dates
from smud_ray.tables.cells import CellKind, kind
from smud_ray.tables.dates import NO_TIME, Micros, Moments, TimeColumns
from smud_ray.tables.periods import ASK_PERIOD
from smud_ray.tables.stamps import NO_DAY, read_clock, read_stamp
from smud_ray.tables.table import Undecided

Columns = tuple[str | int, ...]

_MINUTE, _HOUR = 60 * SECOND, 3600 * SECOND
_EXCEL_1970 = 25_569
# The numbers that are taken for Excel's days unasked: the years 1927 to 2119.
_EXCEL_DAYS = (10_000, 80_000)
_UNIX_UNITS = {"seconds": 1e6, "milliseconds": 1e3, "microseconds": 1.0, "nanoseconds": 1e-3}


def from_numbers(source: TimeColumns, column: str | int) -> Moments:
    """20210304, Excel's serial days, Unix time or years: their sizes tell them apart."""
    table, given = source.table, source.settings.date_format
    text = source.text(column)
    if not given and _are_compact(text):
        return dates.from_text(source, column, pc.replace_substring_regex(text, r"\.0*$", ""))
    numbers = table.numbers(column)
    source.refuse(np.abs(numbers) > 9e18, column, "is no date. Correct it.")
    low, high = np.nanmin(numbers), np.nanmax(numbers)
    if not given and (units := table.described.get("time units")):
        raise ReadError(
            f"{table.label}: the time counts {units!r}, which gives no dates that can be read. "
            'Under [observations], give `start` as a number, or write date_format = "elapsed" '
            "(since `start`, in `time_unit`).",
            of_study=True,
        )
    serial = _EXCEL_DAYS[0] <= low and high < _EXCEL_DAYS[1]
    if given == "excel" or (not given and serial and _counts_days(source, low)):
        source.refuse(np.abs(numbers) > 2e6, column, "is none of Excel's days. Correct it.")
        table.described["times"] = "Excel's serial days"
        return Moments(_whole(_unrounded(numbers - _EXCEL_1970)))
    for name, size in _UNIX_UNITS.items():
        if high * size < 5e15 and (given == "unix" or (not given and low * size > 3e14)):
            table.described["times"] = f"Unix time in {name}"
            return Moments(_whole(numbers * size), ("UTC",))
    if source.settings.time_unit == "year" and low >= 1000 and high < 2500:
        table.described["times"] = "years"
        return Moments(_whole(_of_years(numbers)))
    raise ReadError(
        f"{table.label}: column {table.name(column)!r} holds numbers from {low:.12g} to "
        f"{high:.12g}, and `start` is a date, so they are ambiguous. Under [observations], give "
        '`start` as a number, or write date_format = "elapsed" (since `start`, in `time_unit`), '
        f'"excel" or "unix". For a year and a number in it, such as 202107, write {ASK_PERIOD}.',
        of_study=True,
    )


def _are_compact(text: pa.Array) -> bool:
    day = r"(1[6-9]|2[01])\d\d(0\d|1[012])([012]\d|3[01])"
    found = pc.match_substring_regex(text, rf"^{day}(([01]\d|2[0-4])([0-5]\d){{0,2}})?(\.0*)?$")
    return bool(found.true_count > 9 * found.false_count)


def _counts_days(source: TimeColumns, low: float) -> bool:
    """Whether numbers such as 40,000 are Excel's days, and not a model's seconds or minutes."""
    near = abs(low - _EXCEL_1970 - source.clock.origin / DAY) < 40
    return near or source.clock.unit > _MINUTE


def _unrounded(days: Floats) -> Floats:
    """Days as microseconds, with their rounding undone: 0.04167 is exactly one o'clock."""
    known = days[~np.isnan(days)]
    decimals = next((d for d in range(9) if np.abs(known - known.round(d)).max() < 2e-11), 9)
    slack = 0.51 * 10.0**-decimals * DAY
    for step in (_HOUR, 5 * _MINUTE, _MINUTE, SECOND):
        if 2 * slack < step and np.abs((known * DAY + step / 2) % step - step / 2).max() <= slack:
            return np.rint(days * (DAY / step)) * step
    return np.rint(days * (DAY / 1000)) * 1000


def _of_years(years: Floats) -> Floats:
    whole = np.floor(np.nan_to_num(years, nan=1970)).astype(np.int64)
    first, last = (dates.day_numbers(y, whole * 0 + 1, whole * 0 + 1) for y in (whole, whole + 1))
    return np.asarray((first + (years - whole) * (last - first)) * DAY)


def _whole(microseconds: Floats) -> Micros:
    blank = np.isnan(microseconds)
    return np.where(blank, NO_TIME, np.rint(np.where(blank, 0, microseconds)).astype(np.int64))


def with_time_of_day(source: TimeColumns, days: Moments, columns: Columns) -> Moments:
    """Adds a column of times of day, or columns of hours, minutes and seconds."""
    table = source.table
    if len(columns) > 3:
        raise ReadError(
            "`time` lists too many columns. The last may be hour, minute and second."
            + table.section_hint,
            of_study=True,
        )
    words, which = dates.distinct(source.text(columns[0]))
    clocks = None
    if any(kind(word) is CellKind.NUMBER for word in words) and not any(
        ":" in word for word in words
    ):
        within = _counted_time(source, columns, words)
    elif len(columns) > 2:
        raise ReadError(
            "`time` lists too many columns. Give the date, and the time of day."
            + table.section_hint,
            of_study=True,
        )
    else:
        text = pc.binary_join_element_wise(*map(source.text, columns), " ")  # Such as AM or PM.
        words, which = dates.distinct(text)
        clocks = [read_clock(word) or read_stamp(word) for word in words]
        # A spreadsheet gives a bare time the date of its day 0 or 1.
        dated = [bool(c and c.day != NO_DAY and c.day.first > 1904) for c in clocks]
        within = np.array([c and (c.microseconds or 0) for c in clocks], dtype=float)
        within = np.where(dated, np.nan, within)[which]
    known = days.wall != NO_TIME
    problem = (
        "is no time of day. Correct it, or give the form of all time columns as `date_format`."
    )
    source.refuse(known & ~((within >= 0) & (within <= DAY)), columns[0], problem, keyed=True)
    source.refuse(
        known & (days.wall % DAY != 0),
        source.columns[0],
        f"has a time of day already. Leave {table.name(columns[0])!r} out of `time`.",
        keyed=True,
        of_study=True,
    )
    known &= (within >= 0) & (within <= DAY)
    wall = np.where(known, days.wall + _whole(np.where(known, within, 0)), NO_TIME)
    if clocks and any(clock and clock.zone for clock in clocks):
        return dates.with_zones(wall, clocks, which)
    return replace(days, wall=wall)


def _counted_time(source: TimeColumns, columns: Columns, words: list[str]) -> Floats:
    """Microseconds since midnight from numbers. NaN for one that fits no clock."""
    table = source.table
    first, *rest = (table.numbers(column) for column in columns)
    first[np.isinf(first)] = -1  # which fits no clock either
    words = [word for word in words if word]
    longest, high = max(map(len, words)), np.nanmax(first)
    digits = all(word.isdecimal() for word in words)
    hourly = re.match(r"h(ou)?r?s?\b|hh$|stunde|heure|h?ora$", table.name(columns[0]).lower())
    if len(rest) == 2 or (rest and high <= 24 and not (digits and longest == 4)):
        form, within = "hour, minute", first * _HOUR + _under_60(rest[0]) * _MINUTE
        if (rest[0] == 60).any() and np.nanmin(first) >= 1:
            # EnergyPlus's weather files: the first hour of a day ends at hour 1, minute 60 or 0.
            form = "hour from 1 to 24, and the minute within it"
            within = (first - 1) * _HOUR + (
                _under_60(np.where(rest[0], rest[0], 60) - 1) + 1
            ) * _MINUTE
        within += _under_60(rest[1]) * SECOND if rest[1:] else 0
    elif high > 24 or (digits and longest > 2):
        seconds = high > 2400 or (digits and longest > 4)
        form, packed = ("hhmmss", first) if seconds else ("hhmm", first * 100)
        within = packed // 10_000 * _HOUR + _under_60(packed // 100 % 100) * _MINUTE
        within += (_under_60(packed % 100) + (rest[0] if rest else 0)) * SECOND
        within[first != np.floor(first)] = np.nan
    elif high <= 1 and not digits and not hourly and np.nanmax(first % 1) > 0:
        form, within = "fraction of a day", _unrounded(first)
    elif _has_minutes(source, columns[0], words):
        form, within = "hh.mm", np.floor(first) * _HOUR + np.rint(first % 1 * 100) * _MINUTE
    else:
        form, within = "hours", _unrounded_hours(first)
    table.described["time of day"] = form
    return np.asarray(within)


def _under_60(values: Floats) -> Floats:
    return np.where((values >= 0) & (values < 60), values, np.nan)


def _unrounded_hours(hours: Floats) -> Floats:
    minutes = np.rint(hours * 60)
    near = np.nanmax(np.abs(minutes - hours * 60)) < 0.21
    return minutes * _MINUTE if near else np.rint(hours * 3.6e6) * 1000


def _has_minutes(source: TimeColumns, column: str | int, words: list[str]) -> bool:
    """Whether 12.30 is half past twelve."""
    if not all(re.fullmatch(r"\d\d?\.[0-5]\d", word) for word in words):
        return False
    parts = {int(word[-2:]) for word in words}
    if parts <= {0, 25, 50}:
        return False
    if all(part % 5 == 0 for part in parts) or len(parts) > 20:
        return True
    raise Undecided(
        f"{source.table.label}: column {source.table.name(column)!r} is ambiguous: it may hold "
        f'decimal hours, or hours and minutes. Give `date_format`, as in "%Y-%m-%d %H.%M".'
        + source.table.section_hint
    )
