"""Reads the series of one file of forcing."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from smud_ray.arrays import Bools, Ints
from smud_ray.errors import InputError
from smud_ray.settings.clock import Clock
from smud_ray.settings.shared_clock import SharedClock
from smud_ray.study.channels import channels_of
from smud_ray.study.forcing_rows import OwnRows, usual_step
from smud_ray.study.observations import Rows
from smud_ray.study.revisions import when
from smud_ray.study.spec import StudySpec


def read_series(
    study: StudySpec, settings: SharedClock, rows: Rows, label: str, warn: Callable[[str], None]
) -> dict[str, OwnRows]:
    """Each series that `settings` names."""
    assert study.forcing
    clock, found = Clock.of(settings), {}
    with under_forcing():
        for channel in (channels_of(settings) or ()) if len(rows.times) else ():
            readings, positions = rows.own_rows(channel)
            between = study.forcing.kind_of(channel.output)
            own = OwnRows(readings.time, readings.value, between, label, channel.column)
            for time in readings.time[readings.censored != 0][:1]:
                raise InputError(
                    f"{label}: {own.column!r} at {when(time, clock)} is only a limit. "
                    "Give the model a value."
                )
            kept = _without_repeats(own)
            _review_steps(own[kept], _neighbours(own, positions)[kept], clock, warn)
            found[channel.output] = own[kept].on_own_clock()
    for warning in rows.warnings:
        warn(_reworded(warning))
    return found


def _without_repeats(own: OwnRows) -> Bools:
    """Of rows with one time, a blank or the same value again adds nothing."""
    filled = np.flatnonzero(~np.isnan(own.value))
    kept = np.append(True, np.diff(own.time) > 0)[: len(own)] & ~np.isin(own.time, own.time[filled])
    new = (np.diff(own.time[filled]) > 0) | (np.diff(own.value[filled]) != 0)
    kept[filled] = np.append(True, new)[: len(filled)]
    return np.asarray(kept)


def _neighbours(own: OwnRows, positions: Ints) -> Bools:
    """Which rows stand next to the row before them in the file, among those of their series."""
    ranks = np.argsort(np.argsort(positions))
    return np.append(False, np.abs(np.diff(ranks)) == 1)[: len(own)]


def _review_steps(own: OwnRows, adjacent: Bools, clock: Clock, warn: Callable[[str], None]) -> None:
    """Two values at one time are a step, unless they look like two series or a slip."""
    seconds = np.flatnonzero(np.diff(own.time) == 0) + 1
    if not len(seconds):
        return
    times, held = np.unique(own.time), np.diff(own.value, prepend=np.nan, append=np.nan) == 0
    # A step is plain to see where the value is level before it or after it.
    doubtful = ~(held[seconds - 1] | held[seconds + 1]) & (own.between is None)
    dates = clock.to_dates(times) if clock.dated else None
    by_day = dates is not None and (dates == dates.astype("datetime64[D]")).all()
    faulty = ~adjacent[seconds] | np.append(False, np.diff(seconds) == 1) | (own.between == "total")
    faulty |= doubtful & (by_day or len(seconds) >= max(len(times) - 1, 2))
    for time in own.time[seconds[faulty]][:1]:
        raise InputError(
            f"{own.label}: {own.column!r} at {when(time, clock)} has several values. Keep one, as "
            "with `where`. If they are the two sides of a step, put them in two rows in turn, and "
            'write between = "linear" or "hold" under [forcing].'
        )
    for time in own.time[seconds[doubtful]][: int(len(times) > 4 and bool(usual_step(times)))]:
        warn(
            f"{own.label}: {own.column!r} has two values at {when(time, clock)}, and the model "
            'gets both, as a step. Remove one, or write between = "linear" or "hold" under '
            "[forcing] to confirm that."
        )


@contextmanager
def under_forcing() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise type(error)(_reworded(str(error))) from None


def _reworded(message: str) -> str:
    """The reader's cures belong under [forcing], but for those that set the study's clock."""
    of_clock = re.search(r"start = |`start` as|time_unit = ", message)
    return message if of_clock else message.replace("[observations]", "[forcing]")
