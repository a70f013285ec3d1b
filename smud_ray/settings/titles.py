"""What the name of a time column says of its zone and its unit."""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import timedelta, timezone, tzinfo

from smud_ray.errors import InputError
from smud_ray.settings.clock import MICROSECONDS, zone_named

# CST, IST and the like mean several zones each. `timezone`, or a summer time beside them, decides.
ZONE_HOURS = {"WET": 0, "WEST": 1, "CET": 1, "MEZ": 1, "CEST": 2, "MESZ": 2, "EET": 2, "EEST": 3}
ZONE_HOURS |= {"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
ZONE_HOURS |= {"AKST": -9, "AKDT": -8, "HST": -10, "JST": 9, "KST": 9, "AWST": 8, "AEST": 10}
ZONE_HOURS |= {"AEDT": 11, "NZST": 12, "NZDT": 13, "BST": 1, "ADT": -3}

_OFFSET = (
    r"(?:(?<![A-Za-z])(?i:UTC|GMT)|(?<=[a-z])(?:UTC|GMT))(?![A-Za-z])(?: ?[+-]\d\d?(?::?\d\d)?)?"
)
_UNITS = {
    "millisecond": "ms|msec|millisecond",
    "second": "s|sec|second",
    "minute": "min|minute",
    "hour": "h|hr|hour",
    "day": "d|day",
    "week": "wk|week",
    "year": "yr|year",
}
UNIT_SIZES = MICROSECONDS | {"millisecond": 1000}


def zone_in(titles: Iterable[str | int]) -> tzinfo | None:
    """The zone in names such as `Time (UTC)`, `time_utc`, `Zeit [MEZ]` or `Europe/Rome`.

    >>> str(zone_in(["Date", "Time, GMT-05:00"])), zone_in(["Time (CET/CEST)"])
    ('UTC-05:00', None)
    """
    text = " ".join(map(str, titles))
    if stated := re.search(_OFFSET, text):
        with suppress(InputError):
            return zone_named(stated[0].replace(" ", "").upper())
    if stated := re.search(r"(?:Africa|America|Asia|Australia|Europe|Pacific)/[\w/]+", text):
        with suppress(InputError):
            return zone_named(stated[0])
    hours = {ZONE_HOURS[word] for word in re.findall("[A-Za-z]+", text) if word in ZONE_HOURS}
    return timezone(timedelta(hours=hours.pop())) if len(hours) == 1 else None


def unit_in(title: str | int) -> str | None:
    """The unit in names such as `Time (s)`, `t_min`, `elapsed hours` or `day`.

    >>> unit_in("Test_Time(s)"), unit_in("days"), unit_in("h"), unit_in("day of year")
    ('second', 'day', None, None)
    """
    last = re.fullmatch(
        r"(?:.*\S\s*[(\[/]|(?:.*time|t|elapsed)(?: in)?[ _,.]+|(?=[a-z]{3}))\s*([a-z]+)\.?[)\]]?",
        str(title).strip().lower(),
    )
    return unit_named(last[1]) if last else None


def unit_named(word: str) -> str | None:
    found = (unit for unit, forms in _UNITS.items() if re.fullmatch(f"(?:{forms})s?", word.lower()))
    return next(found, None)
