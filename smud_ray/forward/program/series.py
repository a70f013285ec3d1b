"""A simulator's output file as series in time, and their values at the times of the data."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from smud_ray.arrays import Bools, Floats, Ints
from smud_ray.errors import suggest
from smud_ray.forward.model import MemberError, ShapeError
from smud_ray.study.packets import Channel, output_names

if TYPE_CHECKING:
    from smud_ray.forward.program.output_clock import Timed
    from smud_ray.tables import Table

# Programs round times. A row stands for a time if it is off by this share of a step, or if
# they agree to the six digits of C's %g and no other row or time is about as near.
_OF_STEP, _OF_TIME, _UNAMBIGUOUS = 0.02, 1e-5, 0.45


@dataclass(frozen=True)
class OutputSeries:
    """Values (m, c) at times (m,) that never fall, m >= 1. A dry or blank value is NaN.

    An event has several rows at one time. The first ends what came before, and the last holds.
    """

    names: tuple[str, ...]
    time: Floats
    values: Floats

    @classmethod
    def of(cls, table: "Table", timed: "Timed", channels: tuple[Channel, ...] | None) -> Self:
        """One column a channel, or without channels every column that holds numbers."""
        if channels is None:
            return cls.of_columns(table, timed, numeric_columns(table, timed))
        return cls.of_columns(table, timed, [_column_of(channel, table) for channel in channels])

    @classmethod
    def of_columns(cls, table: "Table", timed: "Timed", names: Sequence[str]) -> Self:
        for name in (name for name in names if table.index(name) in timed.columns):
            raise ShapeError(
                f"its column {name!r} tells the time or the series, and so is no output. Choose "
                "another in `columns`, or name the time as `time` under [model.output_format]."
            )
        if not len(timed.rows) or not names:
            raise MemberError("it holds no values")
        values = np.column_stack([table.numbers(name, timed.rows) for name in names])
        return cls(tuple(names), timed.time, values)

    def last(self) -> Self:
        return type(self)(self.names, self.time[-1:].copy(), self.values[-1:].copy())

    def after(self, earlier: Self | None) -> Self:
        """With the rows of an earlier run in front, which bridge a hot start."""
        if earlier is None or earlier.names != self.names or earlier.time[-1] >= self.time[0]:
            return self
        time = np.concatenate([earlier.time, self.time])
        return type(self)(self.names, time, np.concatenate([earlier.values, self.values]))

    def has_own_steps(self, t0: float, times: Floats) -> bool:
        """Whether some row after `t0` stands for none of the times that were asked for."""
        asked = type(self)((), np.append(t0, times), np.empty((len(times) + 1, 0)))
        return not asked.sample(self.time[self.time > t0], interpolate=False)[1].all()

    def at(self, times: Floats, interpolate: bool = True) -> Floats:
        """Values (T, c), linear between the rows."""
        values, reached = self.sample(times, interpolate)
        if reached.all():
            return values
        missed = times[np.argmin(reached)]
        if missed > self.time[-1]:
            raise MemberError(f"it stops at time {self.time[-1]:.10g}, short of {times[-1]:.10g}")
        if interpolate:
            raise MemberError(f"it begins at time {self.time[0]:.10g}, after {missed:.10g}")
        raise MemberError(f"it has no row for time {missed:.10g}")

    def sample(self, times: Floats, interpolate: bool = True) -> tuple[Floats, Bools]:
        """Values (T, c) at increasing times, and which of those times the rows reach."""
        right = np.minimum(np.searchsorted(self.time, times), len(self.time) - 1)
        left = np.maximum(right - 1, 0)
        nearest = np.where(times - self.time[left] < self.time[right] - times, left, right)
        nearest = np.searchsorted(self.time, self.time[nearest], "right") - 1
        matched = np.abs(self.time[nearest] - times) <= self._tolerance(times, nearest, interpolate)
        between = interpolate & ~matched & (times > self.time[0]) & (times < self.time[-1])
        values = self.values[nearest]
        left, right = left[between], right[between]
        share = ((times[between] - self.time[left]) / (self.time[right] - self.time[left]))[:, None]
        with np.errstate(invalid="ignore"):
            values[between] = (1 - share) * self.values[left] + share * self.values[right]
        return values, matched | between

    def _tolerance(self, times: Floats, nearest: Ints, interpolate: bool) -> Floats:
        distinct, which = np.unique(self.time, return_inverse=True)
        step = _steps(distinct)[which[nearest]]
        # Where rows are interpolated, which other times are asked for must not matter.
        if not interpolate:
            step = np.minimum(step, _steps(times))
        step = np.where(np.isfinite(step), step, np.minimum(np.abs(times), 0.25))
        rounding = np.minimum(_OF_TIME * np.abs(times), _UNAMBIGUOUS * step)
        inside = interpolate & (times > self.time[0]) & (times < self.time[-1])
        return np.maximum(rounding, np.where(inside, _OF_TIME, _OF_STEP) * step)


def unrounded(written: Floats, t0: float, times: Floats, own_steps: bool) -> Floats:
    """The times asked for, if `written` is just those, rounded. One row for `t0` may lead.

    If the program may keep `own_steps`, even rows that span the times are taken to be those.
    """
    steps = np.diff(written)
    even = len(steps) and steps[0] > 0 and np.allclose(steps, steps[0], rtol=_OF_TIME, atol=0)
    if own_steps and even and written[0] <= times[0] and times[-1] <= written[-1]:
        return written
    asked = np.append(t0, times) if len(written) == len(times) + 1 else times
    # A run that wrote its start, and stopped one row short, has the right number of rows too.
    if len(written) != len(asked) or np.array_equal(written, np.append(t0, times[:-1])):
        return written
    for decimals in range(12):
        if (np.abs(written - written.round(decimals)) < 1e-13).all():
            break
    slack = np.maximum(0.501 * 10.0**-decimals, _OF_TIME * np.abs(asked))
    return asked if (np.abs(written - asked) <= slack).all() else written


def by_output(
    values: Floats, names: Sequence[str], channels: tuple[Channel, ...] | None
) -> dict[str, Floats]:
    """The columns of a `OutputSeries` as a model returns them: (T,), or (T, sensors)."""
    if channels is None:
        return dict(zip(names, values.T, strict=True))
    outputs = {}
    for name in output_names(channels):
        columns = [i for i, channel in enumerate(channels) if channel.output == name]
        outputs[name] = values[:, columns[0] if channels[columns[0]].sensor is None else columns]
    return outputs


def names_of(channel: Channel) -> list[str]:
    """An output goes by its own name, or by that of the observed column."""
    own = channel.output if channel.sensor is None else f"{channel.output}[{channel.sensor}]"
    return list(dict.fromkeys([own, channel.column]))


def all_names(channels: tuple[Channel, ...] | None) -> list[str]:
    return [name for channel in channels or () for name in names_of(channel)]


def numeric_columns(table: "Table", timed: "Timed") -> list[str]:
    names, counts = [], Counter(table.names)
    for position, name in enumerate(table.names):
        with suppress(ValueError):
            table.numbers(position + 1, timed.rows)
            # Columns that share a name, as under a line of units, go by their numbers.
            own = name if counts[name] == 1 else str(position + 1)
            names += [own] * (position not in timed.columns and table.has(own))
    return names


def _column_of(channel: Channel, table: "Table") -> str:
    for name in names_of(channel):
        if table.has(name):
            return name
    wanted = " or ".join(map(repr, names_of(channel)))
    raise ShapeError(f"it has no column {wanted}. {suggest(channel.column, table.names)}")


def _steps(times: Floats) -> Floats:
    """The distance from each of increasing times to its nearer neighbour."""
    gaps = np.diff(times, prepend=-np.inf, append=np.inf)
    return np.minimum(gaps[:-1], gaps[1:])
