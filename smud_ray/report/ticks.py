"""Labelled ticks along an axis of the page, at the places that matplotlib's locators choose.

matplotlib is imported on first use, since commands that draw no page import this module too.
"""

import math
from datetime import UTC, datetime, timedelta

import numpy as np

from smud_ray.report.chart import Axis

Ticks = list[tuple[float, str]]

_DAY = timedelta(days=1)
_EPOCH = datetime(1970, 1, 1)
# On a shorter axis, the locator would put ticks at fractions of a second.
_SHORTEST = timedelta(seconds=3)


def ticks(axis: Axis, most: int) -> Ticks:
    """About `most` places or fewer, each with its label. A date's may have a second line."""
    if axis.names:
        return [(float(place), name) for place, name in enumerate(axis.names)]
    if axis.scale == "bare":
        return []
    if axis.scale == "date":
        found = _dates(axis, most)
    elif axis.scale == "log" and axis.high > 10 * axis.low:
        found = _powers(axis, most)
    else:
        found = _numbers(axis, most)
    return [(at, label) for at, label in found if -1e-9 <= axis.share(at) <= 1 + 1e-9]


def moment(days: float) -> datetime:
    """To the nearest millisecond, and within the years that Python has."""
    days = min(max(days, -719_162), 2_932_896)
    return _EPOCH + timedelta(milliseconds=round(days * 86_400 * 1000))


def _numbers(axis: Axis, most: int) -> Ticks:
    from matplotlib.ticker import MaxNLocator

    whole = axis.scale == "count"
    locator = MaxNLocator(most, steps=[1, 2, 5, 10], integer=whole, min_n_ticks=2 - whole)
    places = [float(at) for at in locator.tick_values(axis.low, axis.high)]
    step = (places[-1] - places[0]) / (len(places) - 1)
    power = math.floor(math.log10(step * 1.1))  # Rounding may leave a step just below 10**power.
    size = math.floor(math.log10(max(step, abs(axis.low), abs(axis.high))))
    places = [round(at, -power) + 0.0 for at in places]  # The sum turns -0.0 into 0.0.
    if -4 <= size < 6 or size - power > 4:
        return [(at, f"{at:,.{max(-power, 0)}f}".replace("-", "−")) for at in places]
    return [(at, _scientific(at, max(size - power, 0))) for at in places]


def _powers(axis: Axis, most: int) -> Ticks:
    from matplotlib.ticker import LogLocator

    factors = (1, 3) if 2 * math.log10(axis.high / axis.low) <= most else (1,)
    places = LogLocator(subs=factors, numticks=most + 1).tick_values(axis.low, axis.high)
    plain = axis.low >= 1e-4 and axis.high < 1e6
    return [(float(at), f"{at:,g}" if plain else _scientific(at, 0)) for at in places]


def _scientific(value: float, decimals: int) -> str:
    digits, _, power = f"{value:.{decimals}e}".partition("e")
    return f"{digits}e{int(power)}".replace("-", "−") if value else "0"


def _dates(axis: Axis, most: int) -> Ticks:
    from matplotlib import dates

    high = max(axis.high, axis.low + _SHORTEST / _DAY)
    ends = [moment(end).replace(tzinfo=UTC) for end in (axis.low, high)]
    locator = dates.AutoDateLocator(UTC, minticks=2, maxticks=most + 1)  # type: ignore[no-untyped-call]
    try:
        found = dates.num2date(locator.tick_values(*ends), UTC)  # type: ignore[no-untyped-call]
    except (ValueError, OverflowError):  # The locator looks beyond the years that Python has.
        found = ends
    places = [(each.replace(tzinfo=None) - _EPOCH) / _DAY for each in found]
    # The locator begins again in each month, so a tick on the 31st would crowd that on the 1st.
    gaps = np.diff(places)
    crowded = np.flatnonzero(gaps < 0.6 * gaps.max(initial=0))
    places = np.delete(places, crowded).tolist()
    moments = [moment(at) for at in places]
    form = _date_form(moments)
    return [(at, form.format(each)) for at, each in zip(places, moments, strict=True)]


def _date_form(moments: list[datetime]) -> str:
    """The format that shows the finest unit in which the ticks differ from a new year."""
    day = "\n{0.day} {0:%b} {0.year}"
    if any(each.second for each in moments):
        return "{0:%H:%M:%S}" + day
    if any(each.hour or each.minute for each in moments):
        return "{0:%H:%M}" + day
    if any(each.day > 1 for each in moments):
        return "{0.day} {0:%b}\n{0.year}"
    return "{0:%b}\n{0.year}" if any(each.month > 1 for each in moments) else "{0.year}"
