"""Dates that are not those of one real calendar: typical years, and years of 360 days."""

import re
from dataclasses import replace

import numpy as np
import pyarrow.compute as pc

from smud_ray.arrays import Floats
from smud_ray.errors import InputError
from smud_ray.settings.clock import DAY
from smud_ray.tables.dates import (
    NO_TIME,
    Micros,
    Moments,
    TimeColumns,
    day_numbers,
    from_text,
)

_YEARLESS = r"(\d\d)/(\d\d) +(\d\d:\d\d(?::\d\d)?)"


def in_one_year(source: TimeColumns, moments: Moments) -> Moments:
    """Moves all dates into the `typical_year`, or warns if the file looks as if it needs that.

    A typical year of weather takes each month from the year in which it was most usual.
    """
    known, year = moments.wall != NO_TIME, source.settings.typical_year
    wall = moments.wall[known]
    # From one month to the next, a typical year goes back or leaps by about a year or more.
    if year is None and not (np.abs(np.diff(wall)) > 300 * DAY).any():
        return moments
    days = wall // DAY
    # Hour 24 is the end of its own day, which may be the last of a month.
    step = np.diff(wall, prepend=wall[:1])
    days -= (wall % DAY == 0) & (step > 0) & (step < DAY)
    years, months, day = _parts(days)
    if year is None:
        _review(source, years, months, day)
        return moments
    moved = day_numbers(np.full(len(days), year), months, day)
    faulty = np.zeros(len(known), dtype=bool)
    faulty[known] = moved == NO_TIME
    problem = f"is on 29 February, which {year} lacks. Give a leap year as `typical_year`."
    source.refuse(faulty, source.columns[0], problem)
    placed = moments.wall.copy()
    placed[known] = np.where(moved == NO_TIME, NO_TIME, wall + (moved - days) * DAY)
    source.table.described["typical year"] = f"every date is taken to lie in {year}"
    return replace(moments, wall=placed)


def without_year(source: TimeColumns) -> Moments | None:
    """EnergyPlus's `07/21  24:00:00`, with the month first unless `date_order` says otherwise."""
    table, column, settings = source.table, source.columns[0], source.settings
    first = table.strings(column, np.zeros(1, dtype=np.intp))
    if not re.fullmatch(_YEARLESS, first[0].as_py()):
        return None
    if settings.typical_year is None:
        raise InputError(
            f"{table.place(0, column)}: {first[0].as_py()!r} has no year. Give one, as in "
            f"typical_year = {_year_of_start(source)} under {table.section}."
        )
    order = r"\2-\1" if settings.date_order == "dmy" else r"\1-\2"
    text = pc.replace_substring_regex(
        source.text(column), f"^{_YEARLESS}$", rf"{settings.typical_year}-{order} \3"
    )
    return from_text(source, column, text)


def _year_of_start(source: TimeColumns) -> int:
    """A `start` on New Year's Eve is meant for the year that follows."""
    return int(_parts(np.array([int(source.clock.origin) // DAY + 1]))[0][0])


def _parts(days: Micros) -> tuple[Micros, Micros, Micros]:
    months = days.astype("datetime64[D]").astype("datetime64[M]")
    count, first = months.astype(np.int64), months.astype("datetime64[D]").astype(np.int64)
    return count // 12 + 1970, count % 12 + 1, days - first + 1


def _review(source: TimeColumns, years: Micros, months: Micros, day: Micros) -> None:
    """In a typical year, the year changes only on the first day of the month that follows."""
    changes = np.flatnonzero(np.diff(years)) + 1
    follows = (months[changes] == months[changes - 1] + 1) & (day[changes] == 1)
    seamless = (day[changes - 1] >= 28).any() or len(changes) > 4
    if not (follows.all() and seamless):
        return
    year = _year_of_start(source)
    shown = ", ".join(map(str, years[np.append(0, changes)][:3]))
    source.table.warn(
        f"{source.table.label} looks like a typical year, since its months follow one another but "
        f"are of different years ({shown}). Each row is used at its own date, or left out if that "
        f"is before `start`. To read them as one year, write typical_year = {year} under "
        f"{source.table.section}."
    )


def is_finer_than_months(days: Floats) -> bool:
    """Whether rows are under a month apart. Monthly dates exist in the real calendar too."""
    return len(days) < 2 or bool(np.nanmin(np.abs(np.diff(days))) < 30)


def since_start(source: TimeColumns, days: Floats) -> Floats:
    """Model times of rows on a calendar of 360 days: the time that has passed there."""
    table, origin = source.table, np.array([int(source.clock.origin)])
    year, month, day = (int(part[0]) for part in _parts(origin // DAY))
    start = 360 * (year - 1970) + 30 * (month - 1) + day - 1 + origin[0] % DAY / DAY
    days = days if source.rows is None else days[source.rows]
    table.described["times"] = "time since `start`, on a calendar of 360 days"
    if len(days) and np.nanmax(days) // 30 > start // 30:
        table.warn(
            f"{table.label} has a calendar of 360 days. Its times are taken as the time since "
            "`start` on that calendar, so its dates run ahead of real ones by 5 days a year. If "
            'its own numbers count from `start`, write date_format = "elapsed" under '
            f"{table.section} to confirm that."
        )
    return source.clock.from_numbers((days - start) * DAY / source.clock.unit)
