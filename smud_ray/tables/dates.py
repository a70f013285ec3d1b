"""Dates from a column of text or of typed values, and which of their numbers is the day."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from smud_ray.arrays import Bools, Ints
from smud_ray.errors import InputError, ReadError
from smud_ray.settings.clock import DAY, Clock
from smud_ray.settings.observations import ObservationSettings
from smud_ray.tables.numbers import without_gaps
from smud_ray.tables.stamps import NO_DAY, Day, Form, Stamp, read_stamp
from smud_ray.tables.table import Table, Undecided

Micros = NDArray[np.int64]
NO_TIME = np.iinfo(np.int64).min

_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_DAY_AND_CLOCK = r"^(?P<day>[^:]*?)[ T_,]*(?P<clock>\d\d?:\d\d.*)?$"


@dataclass(frozen=True)
class Moments:
    """The date of every row of a table, as it is written.

    Attributes:
        wall: Microseconds since 1970 on the writer's clock, or `NO_TIME`.
        zones: The zones that are written. An empty one stands for none.
        zone: Each row's index into `zones`, unless there is only one.
    """

    wall: Micros
    zones: Sequence[str] = ("",)
    zone: Ints | None = None


@dataclass(frozen=True)
class TimeColumns:
    """The columns to read as times, and the rows in which a fault matters."""

    table: Table
    rows: Ints | None
    settings: ObservationSettings
    clock: Clock

    @property
    def columns(self) -> tuple[str | int, ...]:
        return self.settings.time_columns

    def refuse(
        self,
        faulty: Bools,
        column: str | int,
        problem: str,
        *,
        keyed: bool = False,
        of_study: bool = False,
    ) -> None:
        """Raise for the first of the rows in use that is `faulty`, which covers all rows.

        Args:
            keyed: The `problem` names a key that says how this table is written.
            of_study: As for a `ReadError`.
        """
        found = np.flatnonzero(faulty) if self.rows is None else self.rows[faulty[self.rows]]
        if len(found):
            cell = self.table.strings(column, found[:1])[0].as_py()
            place, footer = self.table.place(found[0], column), self.table.footer_hint(found[0])
            hint = self.table.section_hint * bool(keyed or footer)
            raise ReadError(f"{place}: {cell[:60]!r} {problem}{footer}{hint}", of_study=of_study)

    def text(self, column: str | int) -> pa.Array:
        return without_gaps(self.table.strings(column), self.table)


def from_column(source: TimeColumns, column: str | int) -> Moments:
    cells, described = source.table.cells(column), source.table.described
    if pa.types.is_timestamp(cells.type) or pa.types.is_date(cells.type):
        zoned = pa.types.is_timestamp(cells.type) and cells.type.tz is not None
        typed = cells.cast(pa.timestamp("us", "UTC" if zoned else None), safe=False)
        return Moments(_micros(typed), ("UTC" if zoned else "",))
    if cells.type == pa.string() and (moments := _as_iso(cells)):
        described["date order"] = _ORDERS["ymd"]
        return moments
    return from_text(source, column, source.text(column))


def _micros(stamps: pa.Array) -> Micros:
    return np.asarray(stamps.cast(pa.int64()).fill_null(NO_TIME))


def _as_iso(text: pa.Array) -> Moments | None:
    """Arrow's parser, for the forms that most programs write."""
    first = text[0].as_py() or ""
    offset = re.search(r"\d:\d\d.*?(Z|[+-][\d:]+)$", first)
    with suppress(pa.ArrowInvalid):
        stamp = pa.timestamp("us", "UTC" if offset else None)
        text[:100].cast(stamp)  # Failing on every cell of a long column is slow.
        wall = _micros(text.cast(stamp))
        if offset and offset[1].strip("Z+:0"):
            return Moments(wall, ("local",))
        return Moments(wall, ("UTC" if offset else "",))
    return None


def from_text(source: TimeColumns, column: str | int, text: pa.Array) -> Moments:
    """Each distinct day and each distinct time of day is taken apart once."""
    stamps, which, clocks, when = _stamps(text)
    days = [stamp.day if stamp else NO_DAY for stamp in stamps]
    dotted = (
        bool(re.match(r"\d+\. ?\d+\.", text.drop_null()[:1].to_pylist()[0]))
        if any(stamps)
        else False
    )
    if stamps == [None] and re.match(r"\d\d?:\d\d", text[0].as_py() or ""):
        cure = 'has no day. Name the date too, as in time = ["date", "time"].'
        source.refuse(np.asarray(text.is_valid()), column, cure, keyed=True, of_study=True)
    numbers = _day_numbers(source, column, days, which, dotted)
    within = np.array([(clock.microseconds or 0) if clock else -1 for clock in clocks])[when]
    known = (numbers != NO_TIME)[which] & (within >= 0)
    source.refuse(
        ~known & np.asarray(text.is_valid()),
        column,
        'is no date. Correct it, or give its form, as in date_format = "%d/%m/%Y %H:%M" or '
        '"iso-week".',
        keyed=True,
        of_study=True,
    )
    wall = np.where(known, np.where(numbers == NO_TIME, 0, numbers)[which] * DAY + within, NO_TIME)
    return with_zones(wall, clocks, when)


def with_zones(wall: Micros, clocks: Sequence[Stamp | None], when: Ints) -> Moments:
    names, index = np.unique([clock.zone if clock else "" for clock in clocks], return_inverse=True)
    return Moments(wall, names.tolist(), index[when] if len(names) > 1 else None)


def distinct(text: pa.Array) -> tuple[list[str], Ints]:
    words = text.fill_null("").dictionary_encode()
    return words.dictionary.to_pylist(), np.asarray(words.indices).astype(np.intp)


def _day_and_clock(text: pa.Array) -> list[pa.Array] | None:
    if re.match(r"\d[^ :]+\d \d\d?:", text[0].as_py()):  # Ten times as quick as the pattern.
        halves = pc.split_pattern(text, " ", max_splits=1)
        if len(halves.values) == 2 * len(text):
            return [pc.list_element(halves, index) for index in range(2)]
    parts = pc.extract_regex(text, _DAY_AND_CLOCK)
    return None if parts.null_count else [parts.field(index) for index in range(2)]


def _stamps(text: pa.Array) -> tuple[list[Stamp | None], Ints, list[Stamp | None], Ints]:
    """The distinct days and each row's index into them, and the same for times of day."""
    if parts := _day_and_clock(text.fill_null("")):
        (days, which), (clocks, when) = map(distinct, parts)
        stamps = [read_stamp(day) for day in days]
        times = [read_stamp(clock) if clock else Stamp(NO_DAY) for clock in clocks]
        plain = all(stamp.microseconds is None for stamp in stamps if stamp)
        if plain and all(time and time.day == NO_DAY for time in times):
            return stamps, which, times, when
    whole, which = distinct(text)
    stamps = [read_stamp(each) for each in whole]
    return stamps, which, stamps, which


def _day_numbers(
    source: TimeColumns, column: str | int, days: list[Day], which: Ints, dotted: bool
) -> Micros:
    """Days since 1970 of each distinct day, or `NO_TIME`."""
    parts = np.array(days, dtype=np.int64)
    forms, given = set(parts[:, 0].tolist()), source.settings.date_order
    start = source.settings.start
    year = start.year if isinstance(start, date) else 2000
    orders = ["dmy", "mdy", "ymd"] if Form.SHORT in forms else ["dmy", "mdy"]
    if not forms & {Form.YEAR_LAST, Form.SHORT}:
        source.table.described["date order"] = "year first, or month by name"
        return _in_order(parts, given or "dmy", year)
    readings = {order: _in_order(parts, order, year) for order in ([given] if given else orders)}
    faults = {order: int((each == NO_TIME).sum()) for order, each in readings.items()}
    best = {o: each for o, each in readings.items() if faults[o] == min(faults.values())}
    order = next(iter(best))
    other = next((o for o in ("dmy", "mdy") if o != order), order)
    clash = (readings[order] == NO_TIME) & (_in_order(parts, other, year) != NO_TIME)
    source.refuse(
        clash[which],
        column,
        f"cannot be read {_ORDERS[order]}, as {'`date_order` says' if given else 'other rows are'}"
        ". Write all dates in one order, and give it as `date_order`.",
        keyed=True,
    )
    best = _likely(best, source.clock.origin / DAY, dotted)
    order, *others = best
    for other in others:
        if (differ := best[order] != best[other]).any():
            raise _ambiguous(source, column, int(differ[which].argmax()), which, best)
    source.table.described["date order"] = _ORDERS[order]
    if Form.YEAR_FIRST in forms and len(set(np.sign(np.diff(best[order][which]))) - {0}) > 1:
        source.table.warn(
            f"{source.table.label}: the dates are written in two forms, and are out of order. "
            "Check that no spreadsheet has swapped day and month in some of them."
        )
    return best[order]


def _likely(readings: dict[str, Micros], start: float, dotted: bool) -> dict[str, Micros]:
    """Drop the implausible orders of year, month and day. Several may remain, as for 03/04."""
    valid = {order: days[days != NO_TIME] for order, days in readings.items()}
    if len(readings) == 1 or not all(map(len, valid.values())):
        return readings
    spans = {order: int(np.ptp(days)) for order, days in valid.items()}
    late = {order for order, days in valid.items() if days.max() + 1 > start}
    if "ymd" in spans:
        if late == {"ymd"}:
            return {"ymd": readings["ymd"]}
        # If the day is taken for the year, successive days come out years apart.
        if "ymd" not in late or spans["ymd"] > 10 * max(min(spans.values()), 30):
            del spans["ymd"]
    if dotted and spans.keys() == {"dmy", "mdy"} and spans["dmy"] <= spans["mdy"]:
        del spans["mdy"]
    return {order: readings[order] for order in spans}


def _ambiguous(
    source: TimeColumns, column: str | int, row: int, which: Ints, readings: dict[str, Micros]
) -> Undecided:
    cell = source.table.strings(column, np.array([row]))[0].as_py()
    choices = (
        f'date_order = "{order}" ({_ORDERS[order]}: {np.datetime64(int(days[which[row]]), "D")})'
        for order, days in readings.items()
    )
    return Undecided(
        f"{source.table.place(row, column)}: {cell!r} is ambiguous, and no row shows which number "
        f"is the day. Under {source.table.section}, write {' or '.join(choices)}.",
        of_study=True,
    )


def _in_order(parts: Micros, order: str, start_year: int) -> Micros:
    form, first, second, third = parts.T
    short = (form == Form.SHORT) | (form == Form.SHORT_NAMED)
    year_first = (form == Form.YEAR_FIRST) | (short & (order == "ymd"))
    month_first = ((form == Form.YEAR_LAST) | (form == Form.SHORT)) & (order == "mdy")
    year = np.where(year_first, first, third)
    year[short] = with_century(year[short], start_year)
    month = np.where(month_first, first, second)
    day = np.where(year_first, third, np.where(month_first, second, first))
    refused = (form == Form.NONE) | ((form == Form.YEAR_LAST) & (order == "ymd"))
    return np.where(refused, NO_TIME, day_numbers(year, month, day))


def with_century(years: Micros, start_year: int) -> Micros:
    """Two digits mean 1969 to 2068, unless they are near an earlier `start`."""
    early = start_year < 1979 and ((years - start_year + 10) % 100 <= 20).any()
    base = start_year - 10 if early else 1969
    return base + (years - base) % 100


def day_numbers(year: Micros, month: Micros, day: Micros) -> Micros:
    """Days since 1970, or `NO_TIME` for a day that the calendar lacks."""
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    first, following = (
        each.astype("datetime64[D]").astype(np.int64)
        for each in (months, months + np.timedelta64(1, "M"))
    )
    valid = (month >= 1) & (month <= 12) & (day >= 1) & (day <= following - first)
    return np.where(valid & (year >= 1) & (year <= 9999), first + day - 1, NO_TIME)


def by_pattern(source: TimeColumns, pattern: str) -> Moments:
    """The time columns, joined by spaces, as `date_format` describes them."""
    import pandas as pd

    cells = source.table.cells(source.columns[0])
    if len(source.columns) == 1 and pa.types.is_temporal(cells.type):
        return from_column(source, source.columns[0])
    text = pc.binary_join_element_wise(*map(source.text, source.columns), " ")
    zoned = "%z" in pattern.lower()
    try:
        found = pd.to_datetime(text.to_pandas(), format=pattern, errors="coerce", utc=zoned)
    except (ValueError, re.error) as error:
        raise InputError(
            f"`date_format` cannot be used: {error}. Correct it." + source.table.section_hint
        ) from None
    wall = _micros(pa.array(found).cast(pa.timestamp("us", "UTC" if zoned else None), safe=False))
    faulty = (wall == NO_TIME) & np.asarray(text.is_valid())
    source.refuse(
        faulty, source.columns[0], f"does not fit {pattern!r}. Correct `date_format`.", keyed=True
    )
    source.table.described["date order"] = pattern
    return Moments(wall, ("local" if zoned else "",))
