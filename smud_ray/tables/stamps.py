"""Takes one written date or time apart. Which part is the day is for the whole column to say."""

import re
from datetime import date, timedelta
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

from smud_ray.settings.clock import DAY, SECOND
from smud_ray.tables.names import fold


class Form(IntEnum):
    """What the three numbers of a date are."""

    NONE = 0
    YEAR_FIRST = 1
    YEAR_LAST = 2  # 03/04/2021
    SHORT = 3  # 03/04/21
    SHORT_NAMED = 4  # 03-Apr-21


class Day(NamedTuple):
    form: Form
    first: int = 0
    second: int = 0
    third: int = 0


class Stamp(NamedTuple):
    day: Day
    microseconds: int | None = None
    zone: str = ""


NO_DAY = Day(Form.NONE)

# English, German, French, Spanish, Italian, Portuguese and Dutch. Any clear beginning counts.
_MONTHS = (
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz maerz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_WEEKDAYS = (
    "monday tuesday wednesday thursday friday saturday sunday "
    "montag dienstag mittwoch donnerstag freitag samstag sonntag "
    "lundi mardi mercredi jeudi vendredi samedi dimanche"
)
_FILLERS = {"st", "nd", "rd", "th", "er", "of", "de", "at", "um", "t", *"年月日년월일"} | {
    name[:size] for name in _WEEKDAYS.split() for size in (2, 3, 4, 5, len(name))
}

_ZONE = r"(?:(?:UTC|GMT)? ?[+-]\d\d?(?::?\d\d)?|[A-Z]{2,5}\b|Z\b|[A-Z][a-z]+/[\w/-]+)"
_HALF = r"(?:(?i:([ap])\.? ?m\b\.?))"
_CLOCK = re.compile(
    r"(?:(\d\d?)(?:([:.h])(\d\d)(?:\2(\d\d)(?:[.,](\d+))?)?)?|(\d\d)(\d\d)(?:(\d\d)(?:\.(\d+))?)?)"
    rf"\s*(?:h\b|Uhr)?\s*{_HALF}?\s*\(?({_ZONE})?\)?(?: ?\([\w ]+\)| ?\[[\w/]+\]| [A-Z]{{3,4}})?"
)
_WITH_COLON = re.compile(r"(?<![\d+])\d\d?[:h]\d\d")
_WITHOUT_COLON = re.compile(r"(.*\d)[ T_](\d.*)")
_YEAR, _COUNT = (
    r"(?P<year>(?:1[6-9]|2[01])\d\d)",
    r"(?:(?P<letter>[KCE]?W|[QM]) ?)?(?P<count>\d{1,3})",
)
_YEAR_AND_COUNT = re.compile(rf"{_YEAR}(?:[-/_]| ?(?=[A-Z])){_COUNT}", re.IGNORECASE)
_COUNT_AND_YEAR = re.compile(rf"(?:(?=[A-Z])|(?=\d+[-/])){_COUNT}[-/_ ]{_YEAR}", re.IGNORECASE)
# ISO 8601 parts the two ends by a slash. A dash needs its spaces, or it would begin an offset.
_INTERVAL = re.compile(
    r"(\d{4}-\d\d-\d\d[^/]*|\d{8}T[^/]*|\d\d?:\d\d[\d:]*Z?)/(P\w[^/]*|\d\d[^/]*[-:T][^/]*)"
    r"|(.*\d:\d\d) [-–] (.*\d:\d\d)"
)
_DURATION = re.compile(
    r"P(?=T?\d)(?:(\d+)W)?(?:(\d+)D)?(?:T(?:(\d+)H)?(?:(\d+)M)?(?:(\d+(?:\.\d+)?)S)?)?"
)
# Battery cyclers write `1d 02:03:4.5`, .NET `1.02:03:04` and Slurm `1-02:03:04`.
_SPAN = re.compile(
    r"(?:(\d+)(?: ?(?:d|days?),? *|[-.:](?=\d+:\d+:)))?(\d+):([0-5]\d|\d(?=:))"
    r"(?::([0-5]?\d))?([.,]\d+)?"
)
_COMPACT = re.compile(r"((?:1[6-9]|2[01])\d\d)(\d\d)(\d\d)((?:\d\d){0,3})")


def read_stamp(text: str) -> Stamp | None:
    """A date, a time of day or both, or None if the text is neither. Of an interval, its end."""
    if (interval := _INTERVAL.fullmatch(text)) and (
        end := _end_of(*filter(None, interval.groups()))
    ):
        return end
    if found := _WITH_COLON.search(text):
        clock = _CLOCK.match(text, found.start())
        assert clock
        rest = f"{text[: clock.start()].rstrip(':')} {text[clock.end() :]}".strip()
        return _joined(read_day(rest) if rest else NO_DAY, clock[0])
    if (compact := _COMPACT.fullmatch(text)) and compact[4]:
        return _joined(read_day(text[:8]), compact[4])
    if day := read_day(text):
        return Stamp(day)
    parts = _WITHOUT_COLON.fullmatch(text)
    return _joined(read_day(parts[1]), parts[2]) if parts else None


def _end_of(first: str, last: str) -> Stamp | None:
    """The end may be whole, a time on the first day, or a duration."""
    begins, length = read_stamp(first), _duration(last)
    if begins and length is not None:
        return begins._replace(microseconds=(begins.microseconds or 0) + length)
    ends = read_stamp(last)
    if not begins or not ends:
        return None
    if ends.day != NO_DAY:
        return ends._replace(zone=ends.zone or begins.zone)
    clock = ends.microseconds or 0
    next_day = DAY * (clock <= (begins.microseconds or 0))
    return Stamp(begins.day, clock + next_day, ends.zone or begins.zone)


def _duration(text: str) -> int | None:
    """Microseconds of ISO 8601's `P1DT2H30M`. Months and years have no fixed length."""
    if not (found := _DURATION.fullmatch(text)):
        return None
    sizes = (7 * DAY, DAY, 3600 * SECOND, 60 * SECOND, SECOND)
    return round(sum(float(n) * size for n, size in zip(found.groups("0"), sizes, strict=True)))


def read_period(text: str) -> tuple[int, str, int] | None:
    """A year, a letter that says what is counted in it or "", and the count: 2021-Q3, 07/2021."""
    found = _YEAR_AND_COUNT.fullmatch(text) or _COUNT_AND_YEAR.fullmatch(text)
    if not found or text.isdecimal():
        return None
    return int(found["year"]), (found["letter"] or "")[-1:].lower(), int(found["count"])


def _joined(day: Day | None, text: str) -> Stamp | None:
    clock = read_clock(text)
    return Stamp(day, clock.microseconds, clock.zone) if day and clock else None


@lru_cache(maxsize=2048)
def read_clock(text: str) -> Stamp | None:
    found = _CLOCK.fullmatch(text.strip())
    if not found:
        return None
    *parts, half, zone = found.groups("")
    hours, minutes, seconds, fraction = (parts[0], *parts[2:5]) if parts[0] else parts[5:]
    hour, minute, second = int(hours), int(minutes or 0), int(seconds or 0)
    if half:
        if hour > 12:
            return None
        hour = hour % 12 + 12 * (half in "pP")
    if minute > 59 or second > 60 or (hour, minute, second) > (24, 0, 0):
        return None
    whole = (hour * 60 + minute) * 60 + second
    return Stamp(NO_DAY, whole * SECOND + round(float(f"0.{fraction}") * SECOND), zone)


def read_span(text: str, short: bool = False) -> int | None:
    """Microseconds of `1 days 02:03:04.5`, `26:03` or `2:03 PM`. `short`: 26:03 has no hours."""
    found = _SPAN.fullmatch(text)
    if not found:
        clock = read_clock(text) if ":" in text else None
        return clock.microseconds if clock and not clock.zone else _duration(text)
    days, *parts = (int(part) for part in found.groups("0")[:4])
    hours, minutes, seconds = [0, *parts[:2]] if not found[4] and (short or found[5]) else parts
    fraction = float(f"0.{(found[5] or '')[1:]}")
    return (((days * 24 + hours) * 60 + minutes) * 60 + seconds) * SECOND + round(fraction * SECOND)


@lru_cache(maxsize=2048)
def read_day(text: str) -> Day | None:
    if len(text) > 60 or not re.fullmatch(r"[^\W_][\w\s.,/-]*", text):
        return None
    if compact := _COMPACT.fullmatch(text.rstrip("T ")):
        return None if compact[4] else Day(Form.YEAR_FIRST, *map(int, compact.groups()[:3]))
    if counted := re.fullmatch(r"(\d{4})(?:-?W(\d\d)(?:-?(\d))?|-(\d{3}))[T ]*", text):
        return _counted_day(*(int(part) for part in counted.groups("0")))
    numbers, month = [], 0
    for token in map(fold, re.findall(r"\d+|[^\W\d_]+", text)):
        if token.isdecimal():
            numbers.append(token)
        elif not month and month_named(token):
            month = month_named(token)
        elif token not in _FILLERS:
            return None
    sizes = "".join("Y" if len(n) == 4 else "d" if len(n) <= 2 else "?" for n in numbers)
    values = list(map(int, numbers))
    if month:
        return _named_day(sizes, values, month)
    if re.search(r"\d,\d", text):
        return None
    if sizes in ("Yd", "dY") and re.fullmatch(r"\d+[-/年]\d+月?", text):
        return Day(Form.YEAR_FIRST, max(values), min(values), 1)
    form = {"Ydd": Form.YEAR_FIRST, "ddY": Form.YEAR_LAST, "ddd": Form.SHORT}.get(sizes)
    # Numbers with only spaces between them are more likely three cells than one date.
    return Day(form, *values) if form and not re.search(r"\d\s+\d", text) else None


def _named_day(sizes: str, values: list[int], month: int) -> Day | None:
    if sizes in ("Y", "dY", "Yd"):
        return Day(Form.YEAR_FIRST, max(values), month, min(values) if values[1:] else 1)
    return Day(Form.SHORT_NAMED, values[0], month, values[1]) if sizes == "dd" else None


def _counted_day(year: int, week: int, weekday: int, number: int) -> Day | None:
    """An ISO week date, or a day of the year."""
    try:
        if week:
            day = date.fromisocalendar(year, week, weekday or 1)
        elif (day := date(year, 1, 1) + timedelta(number - 1)).year != year:
            return None
    except (ValueError, OverflowError):
        return None
    return Day(Form.YEAR_FIRST, day.year, day.month, day.day)


@lru_cache(maxsize=256)
def month_named(word: str) -> int:
    """The month from 1 that a folded word names, or 0."""
    found = [i for i, names in enumerate(_MONTHS, 1) if len(word) > 2 and f" {word}" in f" {names}"]
    return found[0] if len(found) == 1 else 0
