"""Dates that are a year and numbers within it: month and day, quarter, week, or day of the year.

A *role* is a letter for what a column counts: those of `_WORDS`, "h" for the hour, or "?".
"""

import re
from datetime import date

import numpy as np
import pyarrow.compute as pc

from smud_ray.arrays import Bools, Floats
from smud_ray.errors import ReadError
from smud_ray.settings.clock import DAY
from smud_ray.settings.observations import PERIOD_FORMATS
from smud_ray.tables import dates
from smud_ray.tables.dates import NO_TIME, Micros, Moments, TimeColumns
from smud_ray.tables.names import fold
from smud_ray.tables.stamps import month_named, read_period
from smud_ray.tables.table import Undecided

Columns = tuple[str | int, ...]

ASK_PERIOD = "date_format = " + " or ".join(f'"{name}"' for name in PERIOD_FORMATS)
_WORDS = {"y": "year", "q": "quarter", "m": "month", "w": "week", "d": "day"}
_WORDS |= {"j": "day of the year", "u": "day of the week"}
# Tried in this order on a name's letters, so that `year_week` is a week and `weekday` is none.
_NAMES = {
    "u": r"weekday|dayof(the)?week|wochentag|^(dow|wday)$",
    "j": r"dayof(the)?year|yearday|julian|ordinal|^(y*doy|y*ddd|[jy]day|jd)$",
    "w": r"week|woche|semaine|semana|settimana|^(y*w[kw]?(n[or]|num)?|[kc]w|woy|epiwk)$",
    "q": r"quart[ae]|trimest|^(y*q|y*qtr|qrt)$",
    "h": r"^(h|hh|hh?mm|hrs?|(hour|stunde|heure|time)(of.*)?|h?ora)$",
    "d": r"^day|day$|^(dd?|dy|tag|jour|dia|giorno)$",
    "m": r"month|monat|^(mo?n?|y*mm|mth|yearmon?|mois|mes|mese)$",
    "y": r"year|jahr|^(y+r?|an|ann?o|annee)$",
}
_COMPLETE = ("ymd", "ywu", "yj", "yw", "yq", "ym")
# The first day of a week, from Monday as 0. Week 1 is the first with four days in the year.
_WEEK_BEGINS = {"iso-week": 0, "mmwr-week": 6}
_WEEKS = {"iso-week": "ISO 8601, Monday to Sunday", "mmwr-week": "MMWR, Sunday to Saturday"}
_DIGITS = {"q": 1, "m": 2, "w": 2, "j": 3}


def from_columns(source: TimeColumns, columns: Columns) -> tuple[Moments, Columns] | None:
    """A date from a column for each of its parts, and the columns that are left for its time."""
    if len(columns) < 2:
        return None
    named = "".join(_role(source, column) for column in columns[:3])
    if not _is_whole(source, columns[0]) and not (named[0] in "qmw" and "y" in named):
        return None
    roles = _roles(source, columns, named)
    for column in columns[len(roles) : len(roles) + 1]:
        if _role(source, column) in _WORDS:
            raise ReadError(
                f"{source.table.label}: the date is whole without the column "
                f"{source.table.name(column)!r}. Under `time`, list a year with a month and a day, "
                f"or with a quarter, a week or a day of the year, and then the time of day."
                + source.table.section_hint,
                of_study=True,
            )
    parts = {role: _part(source, column) for role, column in zip(roles, columns, strict=False)}
    return _dated(source, parts, columns[: len(roles)]), columns[len(roles) :]


def from_one_column(source: TimeColumns, columns: Columns) -> tuple[Moments, Columns] | None:
    """A year and a number in each cell, such as 2021-Q3, or 202107 in a column of weeks."""
    column, stated = columns[0], PERIOD_FORMATS.get(source.settings.date_format or "")
    role = stated or _role_named(source.table.name(column))
    first = source.table.strings(column, np.arange(min(len(source.table), 20))).to_pylist()
    if role == "d" and any(map(str.isdecimal, first)):
        role = "j"
    elif role == "q" and not stated and any(re.search(r"\d[-/]\d\d$|^\d\d[-/]", w) for w in first):
        return None  # Each quarter is named by a month, as in 2021-04.
    if not any(_period(word, role) for word in first):
        return None
    words, which = dates.distinct(source.text(column))
    found = [_period(word, role) for word in words]
    letters = {each[1] for each in found if each} - {""}
    if letters == {"w"} and not stated and all(re.fullmatch(r"(\d{4}-?W\d\d)?", w) for w in words):
        source.table.described["weeks"] = f"{_WEEKS['iso-week']}, each dated by its first day"
        return None
    role = min(letters, default=role)
    if role not in _DIGITS:
        return None
    odd = [bool(w) and (not f or f[1] not in ("", role)) for w, f in zip(words, found, strict=True)]
    problem = f"is no year and {_WORDS[role]}, as other rows are. Correct it."
    source.refuse(np.array(odd)[which], column, problem)
    year, count = np.array([each[::2] if each else (np.nan, np.nan) for each in found])[which].T
    return _dated(source, {"y": year, role: count}, (column,)), columns[1:]


def is_day_and_time(source: TimeColumns) -> bool:
    """Whether the time columns are the number of a day, with no year, and a time on that day."""
    first, second = (_role(source, column) for column in source.columns[:2])
    numbered = pc.match_substring_regex(source.text(source.columns[0]), r"^-?\d{1,4}([.,]\d*)?$")
    timed = second == "h" or pc.any(pc.match_substring(source.text(source.columns[1]), ":")).as_py()
    named = (first in "dj" and second in "h?") or (first == "?" and timed)
    return bool(named and pc.all(numbered).as_py())


def review_plain_numbers(source: TimeColumns) -> None:
    """Warns where 202152 and 202201 are used as numbers, and so lie 49 apart."""
    table, column = source.table, source.columns[0]
    role = _role_named(table.name(column))
    ends = table.strings(column, np.array([0, len(table) - 1])).to_pylist()
    first, last = (_period(word, role) for word in ends)
    if first and last and first[0] != last[0] and ends[0].isdecimal():
        table.warn(
            f"{table.label}: column {table.name(column)!r} looks like a year and a {_WORDS[role]}, "
            "but is used as a plain number, which jumps at each new year. Give `start` as a date."
        )


def _role_named(name: str) -> str:
    letters = re.sub(r"\(.*|\[.*|[^a-z]", "", fold(name))
    return next((role for role, words in _NAMES.items() if re.search(words, letters)), "?")


def _role(source: TimeColumns, column: str | int) -> str:
    """Cells such as Q3, W07 or March tell it, or else the column's name."""
    cell = source.table.strings(column, np.zeros(1, dtype=np.intp))[0].as_py()
    if lettered := re.fullmatch(r"(?i)K?([QWM]) ?\d\d?", cell):
        return lettered[1].lower()
    role = _role_named(source.table.name(column))
    if len(cell) > 4 and not cell.replace(".", "", 1).isalnum() and role != "h":
        return "?"  # A whole date, whatever its column is called.
    return "m" if role != "u" and month_named(fold(cell).rstrip(".")) else role


def _roles(source: TimeColumns, columns: Columns, named: str) -> str:
    """What each of the date's columns counts. The study decides, then names, then values."""
    order, stated = (
        source.settings.date_order,
        PERIOD_FORMATS.get(source.settings.date_format or ""),
    )
    if order and len(columns) > 2 and not re.search(r"[jwqh]|yd\?", named):
        return order
    if (
        "y" not in named
        and named[0] == "?"
        and (order == "ymd" or np.nanmin(_part(source, columns[0])) > 999)
    ):
        named = f"y{named[1:]}"
    if "y" not in named:
        raise ReadError(
            f"{source.table.label}: it is ambiguous which of the time columns is the year. List "
            f'them as year, month, day, and write date_order = "ymd" under '
            f"{source.table.section}. For days since `start` and a time of day, write "
            'date_format = "elapsed".',
            of_study=True,
        )
    if stated and "y" in named[:2] and named[2:] not in ("d", "u"):
        return f"y{stated}" if named[0] == "y" else f"{stated}y"
    named = named.replace("d", "u") if "w" in named else named
    if "m" not in named and named[1:] != "?d":
        named = named.replace("d", "j")
    for roles in _COMPLETE:
        if sorted(named[: len(roles)]) == sorted(roles) and named[:3] != "ym?":
            return named[: len(roles)]
    if named in ("ym?", "y?d"):
        return "ymd"
    if named[:2] == "y?":
        return _roles_by_values(source, columns, named)
    raise ReadError(
        f"{source.table.label}: it is ambiguous what the time columns count. List them as year, "
        f'month, day, and write date_order = "ymd" under {source.table.section}.',
        of_study=True,
    )


def _roles_by_values(source: TimeColumns, columns: Columns, named: str) -> str:
    """A count that runs to its end and begins again in the next year shows what it is."""
    years, counts = (_part(source, column) for column in columns[:2])
    high, wraps = np.nanmax(counts), np.nanmax(years) > np.nanmin(years)
    if len(columns) > 2:
        third = np.nanmax(_part(source, columns[2])) if _is_whole(source, columns[2]) else np.inf
        if high <= 12 and third <= 31 and named[2] != "h":
            return "ymd"
        if high > 53 or third > 7 or named[2] == "h":
            return "yj"
    elif high > 53:
        return "yj"
    elif wraps and (role := {4: "q", 12: "m", 52: "w", 53: "w"}.get(int(high))):
        return f"y{role}"
    elif source.settings.date_order:
        return "ym"
    raise Undecided(
        f"{source.table.label}: column {source.table.name(columns[1])!r} is ambiguous: neither its "
        f"name nor its values, up to {high:g}, say what it counts within the year. Under "
        f"{source.table.section}, write {ASK_PERIOD}.",
        of_study=True,
    )


def _is_whole(source: TimeColumns, column: str | int) -> bool:
    return bool(pc.all(pc.match_substring_regex(source.text(column), r"^\d{1,4}(\.0*)?$")).as_py())


def _period(word: str, role: str) -> tuple[int, str, int] | None:
    digits = rf"((?:1[6-9]|2[01])\d\d)(\d{{{_DIGITS[role]}}})(?:\.0*)?" if role in _DIGITS else None
    if digits and (packed := re.fullmatch(digits, word)):
        return int(packed[1]), "", int(packed[2])
    return read_period(word)


def _part(source: TimeColumns, column: str | int) -> Floats:
    words, which = dates.distinct(source.text(column))
    counts = [_count_in(word) for word in words]
    numbers = np.array(counts, dtype=float)[which] if all(counts) else source.table.numbers(column)
    odd = (numbers != np.floor(numbers)) | (np.abs(numbers) > 9999)
    source.refuse(odd & ~np.isnan(numbers), column, "is no year, month, week or day. Correct it.")
    return np.where(odd, np.nan, numbers)


def _count_in(word: str) -> float:
    """The number in Q3, W07 or March. NaN for a blank, and 0 for any other word."""
    if lettered := re.fullmatch(r"(?i)K?[QWM] ?(\d\d?)", word):
        return int(lettered[1])
    return month_named(fold(word).rstrip(".")) if word else np.nan


def _dated(source: TimeColumns, parts: dict[str, Floats], columns: Columns) -> Moments:
    blank = np.isnan(sum(parts.values()))
    whole = {role: np.where(blank, 1, each).astype(np.int64) for role, each in parts.items()}
    one, start, year = np.ones(len(blank), dtype=np.int64), source.settings.start, whole["y"]
    year[year < 100] = dates.with_century(
        year[year < 100], start.year if isinstance(start, date) else 2000
    )
    counted, cure = ", ".join(_WORDS[role] for role in parts), "Correct it"
    if "w" in whole:
        days = _weeks(source, year, whole["w"], whole.get("u"), ~blank, columns)
        cure = "Weeks count from 1 to 52, and to 53 in some years only. Correct it"
    else:
        month = 3 * whole["q"] - 2 if "q" in whole else whole.get("m", one)
        days = dates.day_numbers(year, month, whole.get("d", one))
    if "j" in whole:
        inside = (whole["j"] >= 1) & (days + whole["j"] <= dates.day_numbers(year + 1, one, one))
        days = np.where(inside & (days != NO_TIME), days + whole["j"] - 1, NO_TIME)
    source.refuse(
        (days == NO_TIME) & ~blank,
        columns[-1],
        f"makes no date, read as {counted}. {cure}, or say what follows the year: {ASK_PERIOD}.",
    )
    source.table.described["date order"] = counted
    known = ~blank & (days != NO_TIME)
    return Moments(np.where(known, np.where(known, days, 0) * DAY, NO_TIME))


def _weeks(
    source: TimeColumns,
    year: Micros,
    week: Micros,
    weekday: Micros | None,
    known: Bools,
    columns: Columns,
) -> Micros:
    """The day of each week: its last, when its total is complete, unless `weekday` says."""
    table, day = source.table, 7 if weekday is None else weekday
    readings = {name: _week_days(year, week, day, first) for name, first in _WEEK_BEGINS.items()}
    titles = " ".join(map(table.name, columns)).lower()
    named = "mmwr-week" if re.search("mmwr|epi|cdc", titles) else "iso" in titles and "iso-week"
    name = source.settings.date_format or named
    if not name:
        # ISO and MMWR have a week 53 in different years, so the wrong one shows a fault or a hole.
        faults = {key: np.count_nonzero(days[known] == NO_TIME) for key, days in readings.items()}
        holes = {key: _has_holes(days[known]) for key, days in readings.items()}
        name = min(readings, key=lambda key: (faults[key], holes[key]))
        if name != "iso-week" and not faults["iso-week"]:
            table.warn(
                f"{table.label}: the weeks are read as MMWR weeks, since an ISO week 53 would be "
                f'missing. Write date_format = "mmwr-week" to confirm that, or "iso-week".'
                + table.section_hint
            )
    if name not in readings:
        raise ReadError(
            f'{table.label} counts weeks. Write date_format = "iso-week" or "mmwr-week".'
            + table.section_hint,
            of_study=True,
        )
    dated = ", each dated by its last day" if weekday is None else ""
    other = next(key for key in readings if key != name)
    table.described["weeks"] = f'{_WEEKS[name]}{dated}; the other choice is date_format = "{other}"'
    return readings[name]


def _week_days(year: Micros, week: Micros, day: Micros | int, first: int) -> Micros:
    """Days since 1970, which began on a Thursday. Week 1 holds 4 January."""
    fourths = (dates.day_numbers(each, year * 0 + 1, year * 0 + 4) for each in (year, year + 1))
    begins, ends = (fourth - (fourth + 3 - first) % 7 for fourth in fourths)
    days = begins + 7 * (week - 1) + day - 1
    return np.where((week >= 1) & (days < ends) & (day >= 1) & (day <= 7), days, NO_TIME)


def _has_holes(days: Micros) -> bool:
    return bool((np.diff(np.unique(days[days != NO_TIME])) > 7).any())
