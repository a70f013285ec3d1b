"""Which columns of a simulator's output hold its time."""

import re
from contextlib import suppress
from datetime import date

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.errors import InputError
from smud_ray.settings.observations import ObservationSettings
from smud_ray.tables import Table
from smud_ray.tables.cells import CellKind, kind
from smud_ray.tables.stamps import NO_DAY, read_span, read_stamp

Columns = tuple[int, ...]

# Single letters are left out: `y`, `d` and `h` are more often a level, a depth and a head.
_YEAR, _MONTH = "year|yr|yy|yyyy|jahr", "month|mon|mnth|mo|mm|monat"
_PERIOD = r"\w*week(no)?|kw|quarter|qtr"
_DAY_OF_MONTH = "days?|da|dd|dy|tag"
_DAY = f"{_DAY_OF_MONTH}|doy|[jy]day|dayofyear|julianday"
_HOUR, _MINUTE, _SECOND = "hour|hr|hh|hh?mm|stunde", "minute|min|mi|mn|mm", "second|sec|ss"
_TIME = "time.*|.*time|zeit|uhrzeit|clock|t"
# The parts of a time stand among the first columns.
_LEADING = 12
_COUNTER = r"step|iter|iteration|index|row|no|id|column\d*|timestep"


def find(table: Table, observations: ObservationSettings) -> tuple[Columns, bool]:
    """Their numbers from 1, and whether names or dates show them, and not their place alone.

    A date is followed by its time of day, wherever that stands.
    """
    observed, dated = observations.time_columns, isinstance(observations.start, date)
    if table.axis:
        return (table.index(table.axis.name) + 1,), True
    named = all(isinstance(column, str) and table.has(column) for column in observed)
    theirs = tuple(table.index(column) + 1 for column in observed) if named else ()
    own = (table.index("time") + 1,) if table.has("time") else ()
    if theirs[1:] and not own:
        return theirs, True
    if own and _has_day(table, own[0]):
        return _with_clock(table, own), True
    days = _days(table)
    whole = _with_clock(table, days) if days else ()
    if own:
        return (whole if own[0] in whole else own), True
    if theirs and (theirs[0] not in whole or _runs_on(table, theirs[0], days)):
        return _with_clock(table, theirs) if _has_day(table, theirs[0]) else theirs, True
    counts = _called(table, 1, _COUNTER) or kind(_first(table, 1)) is CellKind.WORDS
    if whole and (theirs or counts or 1 in whole or (dated and _are_moments(table, whole))):
        return whole, True
    for number in range(1, len(table.names) + 1) if counts else (1,):
        if _called(table, number, _TIME) and not _called(table, number, _COUNTER):
            return (number,), True
    return (1,), False


def date_column(table: Table) -> int | None:
    numbers = range(1, min(len(table.names), _LEADING) + 1)
    return next((number for number in numbers if _has_day(table, number)), None)


def count_from_start(table: Table, columns: tuple[str | int, ...]) -> bool:
    """Whether they may hold the time that has elapsed, and no dates."""
    number = table.index(columns[0]) + 1
    cell = _first(table, number)
    if columns[1:]:
        return (
            kind(cell) is CellKind.NUMBER
            and len(cell) < 6
            and _called(table, number, _DAY)
            and (not any(_called(table, table.index(each) + 1, _YEAR) for each in columns))
        )
    return kind(cell) is CellKind.NUMBER or read_span(cell) is not None


def _is_time_of_day(table: Table, day: int, column: int) -> bool:
    """Whether a column of numbers that stands beside a day begins again on each."""
    with suppress(InputError):
        hours, days = table.numbers(column), np.array(table.text(day))
        new = days[1:] != days[:-1]
        again = np.diff(hours)[new] <= 0
        return bool(2 * again.sum() > len(again) and np.nanmax(hours) < 240_000)
    return False


def _days(table: Table) -> Columns:
    """A column of dates, a year with its parts, or the number of a day."""
    if dated := date_column(table):
        return (dated,)
    numbers = range(1, min(len(table.names), _LEADING) + 1)
    year, month, day, period = (
        [number for number in numbers if _called(table, number, words)][:1]
        for words in (_YEAR, _MONTH, _DAY, _PERIOD)
    )
    if month:
        day = [number for number in numbers if _called(table, number, _DAY_OF_MONTH)][:1]
    if year and (month or day or period):
        return (*year, *month, *day) if month or day else (*year, *period)
    return tuple(day * (not month))


def _with_clock(table: Table, days: Columns) -> Columns:
    if ":" in _first(table, days[0]) or (days[1:] and not _called(table, days[-1], _DAY)):
        return days
    others = [
        number for number in range(1, min(len(table.names), _LEADING) + 1) if number not in days
    ]
    for number in others:
        if _is_clock(table, days, number):
            parts = [number]
            for words in (_MINUTE, _SECOND) if ":" not in _first(table, number) else ():
                following = parts[-1] + 1
                if _called(table, following, words) and _refines(table, (*days, *parts), following):
                    parts.append(following)
            halves = len(parts) == 1 and _first(table, number + 1).upper() in ("AM", "PM")
            return (*days, *parts, *[number + 1] * halves)
    return days


def _refines(table: Table, columns: Columns, number: int) -> bool:
    """After an hour, `min` and `mm` may be outputs. Minutes are constant, or part equal hours."""
    return len(set(table.text(number))) == 1 or _count_distinct(table, columns) < len(table)


def _count_distinct(table: Table, columns: Columns) -> int:
    return len(set(zip(*map(table.text, columns), strict=True)))


def _is_clock(table: Table, days: Columns, number: int) -> bool:
    cell, hourly = _first(table, number), _called(table, number, _HOUR)
    timed = hourly or _called(table, number, f"{_TIME}|hours|hrs")
    if ":" in cell and read_stamp(cell) and not _has_day(table, number):
        # A time that has elapsed passes 24 hours, and does not begin again.
        spans = [read_span(text) or 0 for text in table.text(number)[-1:]]
        return (timed or number == days[-1] + 1) and max(spans) <= 86_400e6
    # Beside a date, `T` may be a temperature, and `travel time` an output.
    plain = hourly or _called(table, number, "time|timeofday|zeit|uhrzeit|clock")
    if _called(table, number, "hours|hrs|h"):  # On daily rows these may be sunshine or a head.
        plain = _count_distinct(table, days) < len(table) and _cycles(table, number)
    if not plain or kind(cell) is not CellKind.NUMBER:
        return False
    if hourly and _numbers(table, number).max() <= 24:
        if _has_day(table, days[0]) or len(days) > 1:
            return True
        if number > days[0] and not (_numbers(table, days[0]) % 1).any():
            return True
    return _is_time_of_day(table, days[-1], number)


def _runs_on(table: Table, number: int, days: Columns) -> bool:
    """Whether a column of hours beside the number of a day counts from the start."""
    hours = number not in days and len(days) == 1 and not _has_day(table, days[0])
    return (
        hours and ":" not in _first(table, number) and not _is_time_of_day(table, days[0], number)
    )


def _are_moments(table: Table, columns: Columns) -> bool:
    """Whether they are dates that tell most rows apart, and the first column is no plainer time."""
    if _called(table, 1, _TIME) or not (_has_day(table, columns[0]) or len(columns) > 2):
        return False
    return 2 * _count_distinct(table, columns) > len(table)


def _cycles(table: Table, number: int) -> bool:
    """Whether its values come again, as the hours of each day do."""
    with suppress(InputError):
        return 1 < len(np.unique(_numbers(table, number))) <= 0.7 * len(table)
    return False


def _numbers(table: Table, number: int) -> Floats:
    return np.nan_to_num(table.numbers(number))


def _first(table: Table, number: int) -> str:
    with suppress(InputError):
        return str(table.strings(number, np.zeros(1, dtype=np.intp))[0].as_py())
    return ""


def _has_day(table: Table, number: int) -> bool:
    cell = _first(table, number)
    if re.fullmatch(r"[1-7]\d{4}", cell):  # Excel's serial days.
        return _called(table, number, "date|datum")
    if re.fullmatch(r"(1[6-9]|2[01])\d\d[01]\d[0-3]\d", cell):
        return _called(table, number, "date|datum|day|y+m+d+") or ":" in _first(table, number + 1)
    if kind(cell) is not CellKind.DATE or read_span(cell) is not None:
        return False
    stamp = read_stamp(cell)
    return not stamp or stamp.day != NO_DAY


def _called(table: Table, number: int, words: str) -> bool:
    if number > len(table.names):
        return False
    letters = re.sub(r"\(.*|\[.*|[^a-z0-9]", "", table.names[number - 1].lower())
    return bool(re.fullmatch(words, letters))
