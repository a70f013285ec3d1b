"""From the time on a writer's clock to the instant: time zones and clock changes."""

import re
from datetime import UTC, datetime, time, timedelta, timezone, tzinfo

import numpy as np

from smud_ray.arrays import Bools, Ints
from smud_ray.errors import InputError
from smud_ray.settings.clock import DAY, SECOND, zone_named
from smud_ray.settings.shared_clock import SharedClock
from smud_ray.settings.titles import ZONE_HOURS, zone_in
from smud_ray.tables.dates import NO_TIME, Micros, Moments, TimeColumns, distinct
from smud_ray.tables.names import fold
from smud_ray.tables.table import Table

_HOUR = 3600 * SECOND
_AMERICAN = {"CST": -6, "AST": -4}
_ZONE_COLUMNS = ("tz_cd", "tz", "timezone", "time_zone")


def holds_zones(table: Table, column: str | int) -> bool:
    first = table.strings(column, np.zeros(1, dtype=np.intp))[0].as_py()
    return bool(re.fullmatch(r"(?![AP]M$)[A-Z]{1,5}|(UTC|GMT)?[+-]\d[\d:]*|\w+/[A-Z][\w/]+", first))


def with_column(source: TimeColumns, moments: Moments, column: str | int) -> Moments:
    return Moments(moments.wall, *distinct(source.text(column)))


def instants(moments: Moments, source: TimeColumns) -> Micros:
    """Microseconds since 1970 in UTC of the rows in use, or `NO_TIME`."""
    table, settings, rows = source.table, source.settings, source.rows
    placed = bool(settings.timezone or getattr(settings.start, "tzinfo", None))
    beside = [name for name in table.names if fold(name) in _ZONE_COLUMNS and table.separator]
    borrowed = bool(beside) and not any(moments.zones) and holds_zones(table, beside[0])
    if borrowed:
        zoned = with_column(source, moments, beside[0])
        borrowed = placed or len(zoned.zones) > 1
        moments = zoned if borrowed else moments
    wall = moments.wall if rows is None else moments.wall[rows]
    index = moments.zone if rows is None or moments.zone is None else moments.zone[rows]
    known, found = wall != NO_TIME, wall.copy()
    written = []
    for number, name in enumerate(moments.zones):
        own = known if index is None else known & (index == number)
        if own.any():
            zone = _zone(name, source, moments, placed)
            found[own] = _localised(wall[own], zone, source, own)
            written.append(name)
    if borrowed and not placed and known.any():
        # `start` names no zone, so it is on the clock that the series begins with.
        first = np.flatnonzero(known)[found[known].argmin()]
        found[known] += wall[first] - found[first]
    elif not placed:
        _review_unplaced(source, written, wall[known])
    if settings.timezone or any(written):
        names = (name or str(source.clock.zone) for name in written[:4])
        table.described.setdefault("time zone", ", ".join(names).replace("local", "as written"))
    return found


def _zone(name: str, source: TimeColumns, moments: Moments, placed: bool) -> tzinfo:
    own = source.clock.zone
    if not name:
        return _zone_of_titles(source, moments) if placed else own
    if name == "local":
        return UTC
    year = datetime.fromtimestamp(max(source.clock.origin / SECOND, 0), UTC).year
    for month in (1, 7):
        if (moment := datetime(year, month, 1, tzinfo=own)).tzname() == name:
            return timezone(moment.utcoffset() or timedelta())
    american = {"CDT", "ADT"} & set(moments.zones) or source.table.has("tz_cd")
    if (hours := (ZONE_HOURS | _AMERICAN if american else ZONE_HOURS).get(name)) is not None:
        return timezone(timedelta(hours=hours))
    try:
        return zone_named(name.replace(" ", ""))
    except InputError:
        if source.settings.timezone and len(set(moments.zones) - {""}) == 1:
            return own
        raise InputError(
            f"{source.table.label}: the time zone {name!r} is unknown or ambiguous. Name it under "
            f'{source.table.section}, as in timezone = "America/Chicago" or "-06:00".'
        ) from None


def _zone_of_titles(source: TimeColumns, moments: Moments) -> tzinfo:
    """A zone in a column's name counts, unless the study gives another for this very file."""
    table, settings, own = source.table, source.settings, source.clock.zone
    titles = list(map(table.name, source.columns))
    if (stated := zone_in(titles)) is None:
        return own
    if not settings.timezone or (isinstance(settings, SharedClock) and settings.borrows_zone):
        table.described["time zone"] = f"{stated}, as the column's name says"
        return stated
    days = np.unique(moments.wall[moments.wall != NO_TIME] // DAY).astype("datetime64[D]")
    noons = (datetime.combine(day, time(12)) for day in days[:: len(days) // 50 + 1].tolist())
    if any(stated.utcoffset(noon) != own.utcoffset(noon) for noon in noons):
        name = str(stated).replace("UTC+", "+").replace("UTC-", "-")
        table.warn(
            f"{table.label}: the column {titles[-1]!r} names the zone {stated}, but its times are "
            f"read in {settings.timezone}, as `timezone` says. If the name is right, write "
            f'timezone = "{name}" under {table.section}, and give `start` with its own offset.'
        )
    return own


def _localised(wall: Micros, zone: tzinfo, source: TimeColumns, own: Bools) -> Micros:
    if isinstance(zone, timezone):
        return wall - zone.utcoffset(None) // timedelta(microseconds=1)
    import pandas as pd

    index, table = pd.DatetimeIndex(wall.astype("datetime64[us]")), source.table
    early, late = (
        index.tz_localize(zone, np.full(len(wall), summer), "NaT")
        .as_unit("us")
        .to_numpy("datetime64[us]")
        .astype(np.int64)
        for summer in (True, False)
    )
    early, late = np.minimum(early, late), np.maximum(early, late)
    rows = np.flatnonzero(own) if source.rows is None else source.rows[own]
    # Where clocks go forward at midnight, a bare date still names its day.
    skipped = early == NO_TIME
    if skipped.any() and not (wall % DAY).any():
        return np.where(skipped, _localised(wall + _HOUR, zone, source, own), early)
    faulty = np.zeros(len(table), dtype=bool)
    faulty[rows[skipped]] = True
    source.refuse(
        faulty,
        source.columns[-1],
        f"never was in {zone}, since the clocks went forward. If the logger ignores clock "
        'changes, give its fixed offset, as in timezone = "+01:00".',
        keyed=True,
    )
    twice = np.flatnonzero(early != late)
    for run in np.split(twice, np.flatnonzero(np.diff(twice) > 1) + 1) if len(twice) else ():
        second = _second_pass(wall, run)
        if second is None:
            table.warn(
                f"{table.place(rows[run[0]])}: this time was on the clock twice in {zone}, and "
                "is taken as the first. Write its offset, such as +01:00, if that is wrong."
            )
        else:
            early[second] = late[second]
    return np.asarray(early)


def _second_pass(wall: Micros, run: Ints) -> Ints | None:
    """Of successive rows in the hour that is repeated, those after the clocks went back."""
    before, after = max(run[0] - 1, 0), min(run[-1] + 1, len(wall) - 1)
    run = run[::-1] if wall[after] < wall[before] else run
    if len(back := np.flatnonzero(np.diff(wall[run]) < 0)):
        return run[back[0] + 1 :] if len(back) == 1 else None
    beside = before if before < run.min() else after
    around = wall[max(beside - len(run), 0) : beside + len(run) + 1]
    usual = int((around == wall[beside]).sum())
    counts = np.unique(wall[run], return_counts=True)[1]
    return run.reshape(-1, 2, usual)[:, 1].ravel() if (counts == 2 * usual).all() else None


def _review_unplaced(source: TimeColumns, written: list[str], wall: Micros) -> None:
    """Warns where it matters that the study names no zone."""
    table = source.table
    if any(name.strip("Z+-:0") not in ("", "UTC", "GMT") for name in written):
        table.warn(
            f"{table.label} has times with a zone, but `start` has none, and is taken as UTC. "
            f"Give `timezone`, or give `start` with its offset." + table.section_hint
        )
    if any(written) or len(wall) < 4:
        return
    steps = np.diff(wall if wall[0] < wall[-1] else wall[::-1])
    again = np.flatnonzero(steps <= 0)
    if 0 < len(again) <= len(steps) // 4:
        moments = (wall if wall[0] < wall[-1] else wall[::-1])[again + 1]
        sunday, hour = moments // DAY % 7 == 3, moments % DAY / _HOUR
        if (sunday & (hour >= 1) & (hour <= 3) & (steps[again] > -_HOUR)).all():
            table.warn(
                f"{table.label}: an hour repeats on {np.datetime64(int(moments[0] // DAY), 'D')}, "
                f'as when clocks go back. If they did, give `timezone`, such as "Europe/Rome".'
                + table.section_hint
            )
