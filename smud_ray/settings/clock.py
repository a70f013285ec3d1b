"""Model time: the time since `start`, counted in `time_unit` where the times are dates."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from numbers import Real
from typing import Any, Literal, Protocol, Self
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import ArrayLike, NDArray

from smud_ray.arrays import Floats
from smud_ray.errors import InputError

TimeUnit = Literal["second", "minute", "hour", "day", "week", "year"]

SECOND = 1_000_000
DAY = 86_400 * SECOND
MICROSECONDS = {
    "second": SECOND,
    "minute": 60 * SECOND,
    "hour": 3_600 * SECOND,
    "day": DAY,
    "week": 7 * DAY,
    "year": 1_461 * DAY // 4,
}
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_POWERS = np.array([float(10**exponent) for exponent in range(23)])


class ClockSettings(Protocol):
    """The keys of `[observations]` that set the clock."""

    @property
    def start(self) -> float | date | None: ...
    @property
    def end(self) -> float | date | None: ...
    @property
    def time_unit(self) -> TimeUnit: ...
    @property
    def timezone(self) -> str | None: ...


@dataclass(frozen=True)
class Clock:
    """Converts between a study's own times and model time.

    Attributes:
        origin: Model time 0: a number or, if `dated`, microseconds since 1970 in UTC.
        unit: Microseconds in one unit of model time.
        zone: The zone of every date that names none.
        last: The model time of `end`, or infinity.
    """

    dated: bool
    origin: float
    unit: int
    zone: tzinfo = UTC
    last: float = math.inf

    @classmethod
    def of(cls, settings: ClockSettings) -> Self:
        start, end = settings.start or 0.0, settings.end
        offset = start.utcoffset() if isinstance(start, datetime) else None
        zone = zone_named(settings.timezone) if settings.timezone else None
        zone = zone or (timezone(offset) if offset else UTC)
        origin = _instant(start, zone) if isinstance(start, date) else start
        clock = cls(isinstance(start, date), origin, MICROSECONDS[settings.time_unit], zone)
        if isinstance(end, date) and clock.dated:
            return replace(clock, last=clock.to_model(end))
        if isinstance(end, float) and not clock.dated:
            return replace(clock, last=float(clock.from_numbers(np.array([end]))[0]))
        return clock

    def to_model(self, value: float | date | str) -> float:
        """The model time of a date. A number, also as text, is a model time already."""
        moment = as_moment(value)
        if not isinstance(moment, date):
            return moment
        if not self.dated:
            raise InputError(f"{value} is a date, but this study counts time in numbers. Give one.")
        return float(self.from_instants(np.array([_instant(moment, self.zone)]))[0])

    def to_dates(self, times: ArrayLike) -> NDArray[np.datetime64]:
        """Model times as the clock in `zone` shows them, to the millisecond."""
        if not self.dated:
            raise InputError("this study counts time in numbers. Give `start` as a date for dates.")
        elapsed = np.rint(np.asarray(times, dtype=float) * (self.unit / 1000)).astype(np.int64)
        instants = elapsed * 1000 + int(self.origin)
        if isinstance(self.zone, timezone):
            offsets = np.array(self.zone.utcoffset(None), dtype="timedelta64[us]")
        else:
            moments = (_EPOCH + timedelta(microseconds=int(each)) for each in instants.flat)
            shifts = [moment.astimezone(self.zone).utcoffset() for moment in moments]
            offsets = np.array(shifts, dtype="timedelta64[us]").reshape(instants.shape)
        return np.asarray(instants.astype("datetime64[us]") + offsets)

    def from_instants(self, instants: NDArray[np.int64]) -> Floats:
        """Model times of microseconds since 1970 in UTC, (n,)."""
        # A date that was once a count of days in a double is a few microseconds off.
        excess = (instants + 5) % SECOND - 5
        excess[excess > 5] = 0
        return (instants - excess - int(self.origin)) / self.unit

    def from_numbers(self, numbers: Floats) -> Floats:
        """Model times of the numbers in a time column, (n,), rid of rounding errors.

        Each is rounded by itself, so that no later row can move it.
        """
        times = numbers if self.dated else numbers - self.origin
        if (times == np.rint(times)).all():
            return times
        blocks = range(0, len(times), 16_384)  # Small enough to stay in the processor's cache.
        offset = 0.0 if self.dated else abs(self.origin)
        return np.concatenate([_rounded(times[i : i + 16_384], offset) for i in blocks])


def _rounded(times: Floats, offset: float) -> Floats:
    """Keep 12 digits, or the 6-digit number within two parts in 10⁹. Millionths always count."""
    size = np.nan_to_num(np.abs(times))
    magnitude = np.floor(np.log10(np.maximum(size, 1e-30))).astype(np.intp)
    decimals = np.maximum(11 - magnitude, np.minimum(6, 14 - magnitude))
    if offset:
        decimals = np.minimum(decimals, 14 - math.floor(math.log10(offset)))
    scale = _POWERS.take(decimals, mode="clip")
    fine = np.rint(times * scale) / scale
    scale = _POWERS.take(5 - magnitude, mode="clip")
    short = np.rint(times * scale) / scale
    np.copyto(fine, short, where=np.abs(short - times) <= np.minimum(2e-9 * size, 4e-7))
    np.copyto(fine, times, where=magnitude < -11)
    return np.asarray(fine)


def merge_rounded(times: Floats) -> Floats:
    """Sorted times, where those that are one time written to different digits become the first."""
    gaps = np.diff(times)
    tiny = gaps <= np.minimum(2e-6 * np.abs(times[1:]), 1e-3)
    if len(times) > 1 and abs(times[0]) < 1e-13 * gaps[0]:
        times = np.append(0.0, times[1:])
    if tiny.all() or not gaps[tiny].any():
        return times
    same = np.append(False, tiny & (gaps <= 2e-4 * np.median(gaps[~tiny])))
    return times[np.maximum.accumulate(np.where(same, 0, np.arange(len(times))))]


def as_moment(value: Any) -> float | datetime | date:
    """A number, a date or a date-time, from itself or from its text."""
    moment = value
    if isinstance(value, np.datetime64):
        moment = value.astype("datetime64[us]").item()
    if isinstance(value, str):
        for read in (float, date.fromisoformat, datetime.fromisoformat):
            with suppress(ValueError):
                moment = read(value.strip())
                break
    if isinstance(moment, date) and moment == moment:  # pandas' NaT is a date unequal to itself.
        return moment
    if isinstance(moment, Real) and not isinstance(moment, bool) and math.isfinite(moment):
        return float(moment)
    raise InputError(
        f"'{value}' is no time. Give a number, or a date such as 2021-03-04 or 2021-03-04T12:00:00."
    )


def zone_named(name: str) -> tzinfo:
    if name.upper() in ("UTC", "GMT", "Z"):
        return UTC
    if offset := re.fullmatch(r"(?:UTC|GMT)?([+-])([01]?\d)(?::?([0-5]\d))?", name):
        shift = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        return timezone(-shift if offset[1] == "-" else shift)
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise InputError(
            f'{name!r} is no time zone. Give a name such as "Europe/Rome", "UTC" or "+01:00".'
        ) from None


def _instant(moment: date, zone: tzinfo) -> int:
    full = moment if isinstance(moment, datetime) else datetime.combine(moment, time())
    zoned = full if full.tzinfo else full.replace(tzinfo=zone)
    return (zoned - _EPOCH) // timedelta(microseconds=1)
