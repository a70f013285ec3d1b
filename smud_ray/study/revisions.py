"""Compares the rows that a run has used with what the file says of those times now."""

import numpy as np
import pandas as pd

from smud_ray.errors import InputError
from smud_ray.settings.clock import Clock
from smud_ray.settings.observations import ObservationSettings
from smud_ray.study.packets import Channel, Readings

_KEY = ["time", "channel", "value", "floor", "relative", "censored"]

AMEND = "With --from the old folder, a new one keeps the windows that still hold."

# A step this many times the usual one has a row missing: it is nearer to two steps than to one.
LONG_STEP = 1.5


def review(
    used: Readings,
    now: Readings,
    channels: tuple[Channel, ...],
    settings: ObservationSettings,
    file: str,
) -> list[str]:
    """Warnings of what differs between two readings of one stretch of time.

    Raises:
        InputError: A value that was used has changed or is gone, and `revised` says to stop.
    """
    if all(np.array_equal(getattr(used, key), getattr(now, key), equal_nan=True) for key in _KEY):
        return []
    both = _frame(used).merge(_frame(now), "outer", on=[*_KEY, "repeat"], suffixes=("_used", ""))
    extra = now[np.sort(both["row"][both["row_used"].isna()].to_numpy(dtype=np.intp))]
    lost, clock, warnings = both[both["row"].isna()], Clock.of(settings), []
    if not lost.empty:
        change = _change(lost, extra, channels, clock)
        change = f"{file} has changed in a row that the run has used: {change}"
        if settings.revised == "stop":
            raise InputError(
                f"{change} Estimates are never rewritten. Restore the row, or choose a new --out "
                f"for the corrected data. {AMEND} To go on with the first value, write "
                'revised = "keep" under [observations].'
            )
        warnings.append(
            f"{change} The run keeps the first value. To use the new, choose a new --out. {AMEND}"
        )
        changed = set(zip(lost["time"], lost["channel"], strict=True))
        extra = extra[
            np.array([p not in changed for p in zip(extra.time, extra.channel, strict=True)], bool)
        ]
    if len(extra):
        warnings.append(
            f"{file}: {len(extra)} late reading(s), from {when(extra.time[0], clock)} on, came "
            "after their windows were closed, and are not used. To use them, choose a new --out. "
            f"{AMEND}"
        )
    return warnings


def _change(
    lost: pd.DataFrame, extra: Readings, channels: tuple[Channel, ...], clock: Clock
) -> str:
    time, channel, value, side = lost.iloc[0][["time", "channel", "value", "censored"]]
    there, was = extra[(extra.time == time) & (extra.channel == channel)], _written(value, side)
    instead = list(map(_written, there.value, there.censored))
    fate = f"is now {instead[0]}" if instead else "is gone"
    fate = "has another σ now" if was in instead else fate
    others = f" So did {len(lost) - 1} more." if len(lost) > 1 else ""
    column = channels[int(channel)].column
    return f"{column!r} at {when(time, clock)} was {was} and {fate}.{others}"


def when(time: float, clock: Clock) -> str:
    """A model time as the user would look for it in the file."""
    if not clock.dated:
        return f"model time {time:.12g}"
    date = np.datetime_as_string(clock.to_dates(np.array([time]))[0], unit="auto")
    return f"{date} (model time {time:.12g})"


def _written(value: float, side: int) -> str:
    return f"{('<', '', '>')[int(side) + 1]}{value:.15g}"


def _frame(readings: Readings) -> pd.DataFrame:
    frame = pd.DataFrame({key: getattr(readings, key) for key in _KEY})
    repeat = frame.groupby(_KEY, dropna=False).cumcount()
    return frame.assign(repeat=repeat, row=np.arange(len(frame)))
