"""Compares the rows that a run has used with what the file says of those times now."""

import numpy as np
import pandas as pd

from smud_ray.errors import InputError
from smud_ray.study.clock import Clock
from smud_ray.study.packets import Channel, Readings

_KEY = ["time", "channel", "value", "floor", "relative", "censored"]


def late_readings(
    used: Readings, now: Readings, channels: tuple[Channel, ...], clock: Clock, file: str
) -> Readings:
    """The readings that came after their window was closed.

    Raises:
        InputError: A reading that was used has changed, or is gone.
    """
    old = now[now.time <= used.time[-1]]
    if all(np.array_equal(getattr(used, key), getattr(old, key), equal_nan=True) for key in _KEY):
        return old[:0]
    both = _frame(used).merge(_frame(old), "outer", on=[*_KEY, "repeat"], suffixes=("_used", ""))
    extra = old[np.sort(both["row"][both["row_used"].isna()].to_numpy(dtype=np.intp))]
    lost = both[both["row"].isna()]
    if lost.empty:
        return extra
    time, channel, value, side = lost.iloc[0][["time", "channel", "value", "censored"]]
    there, was = extra[(extra.time == time) & (extra.channel == channel)], _written(value, side)
    instead = list(map(_written, there.value, there.censored))
    fate = f"is now {instead[0]}" if instead else "is gone"
    fate = "has another σ now" if was in instead else fate
    others = f" So did {len(lost) - 1} more." if len(lost) > 1 else ""
    raise InputError(
        f"{file} has changed in a row that the run has used: {channels[int(channel)].column!r} at "
        f"{when(time, clock)} was {was} and {fate}.{others} Estimates are never rewritten. "
        "Restore the row, or choose a new --out to start again on the corrected data."
    )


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
