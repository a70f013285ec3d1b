"""Checks what a model returned, and picks from it the values that were observed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from smud_ray.arrays import Bools, Floats, over_arrays
from smud_ray.errors import suggest
from smud_ray.forward.model import MemberError, ShapeError, SuspectOutputs
from smud_ray.study.packets import Channel

# An output is absurd only above this, and only if the data so far are far smaller.
HUGE = 1e15


@dataclass(frozen=True)
class Observer:
    """The observed outputs.

    Attributes:
        sensors: Each output's name and number of sensors (None if it is one series).
        columns: What the user's file calls each channel.
    """

    sensors: tuple[tuple[str, int | None], ...]
    columns: tuple[str, ...]

    @classmethod
    def of(cls, channels: tuple[Channel, ...]) -> Self:
        last = {channel.output: channel.sensor for channel in channels}
        sensors = tuple((name, None if i is None else i + 1) for name, i in last.items())
        return cls(sensors, tuple(channel.column for channel in channels))

    def __call__(self, outputs: Mapping[str, Any], shape: tuple[int, ...]) -> Floats:
        """The outputs as `shape + (channels,)`, where `shape` is (T,) or (k, T)."""
        parts = [_observed(outputs, name, count, shape) for name, count in self.sensors]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)


def _observed(
    outputs: Mapping[str, Any], name: str, sensors: int | None, shape: tuple[int, ...]
) -> Floats:
    if name not in outputs:
        hint = suggest(name, map(str, outputs.keys())) if len(outputs) else "Return it."
        raise ShapeError(f"it returned no output {name!r}, which `columns` names. {hint}")
    try:
        values = _real(outputs[name])
    except (TypeError, ValueError, OverflowError):
        raise ShapeError(f"its output {name!r} is not an array of numbers. Return one.") from None
    full = (*shape, sensors or 1)
    if values.shape != full and not (values.shape == shape and full[-1] == 1):
        axes = ["members", "times"][-len(shape) :] + ["sensors"] * bool(sensors)
        raise ShapeError(
            f"its output {name!r} has the shape {values.shape}. Return "
            f"{full if sensors else shape}, which is ({', '.join(axes)}); an output with "
            "several sensors needs a list of as many `columns`."
        )
    return values.reshape(full)


def _real(given: Any) -> Floats:
    """NaN where a value is masked, or complex, as a negative number to a power is."""
    values = np.asanyarray(given)
    if values.dtype.kind == "c":
        values = np.where(values.imag == 0, values.real, np.nan)
    values = values.astype(float, copy=False)
    return np.asarray(values if type(values) is np.ndarray else np.ma.filled(values, np.nan))


def sane(outputs: Floats, ceiling: float) -> Bools:
    """Which members' outputs (k, n) hold no NaN, and nothing larger than `ceiling`, if finite."""
    if np.isinf(ceiling):
        return np.ones(len(outputs), dtype=bool)
    return np.asarray(
        (outputs.max(axis=1, initial=0) <= ceiling) & (outputs.min(axis=1, initial=0) >= -ceiling)
    )


def insanity(
    outputs: Floats, times: Floats, columns: Sequence[str], ceiling: float, returned: Any
) -> MemberError:
    """The failure of a member whose outputs (n,), for n `times` and `columns`, are not `sane`."""
    first = int(np.argmin(np.abs(outputs) <= ceiling))
    what = "NaN" if np.isnan(outputs[first]) else f"the absurd value {outputs[first]:g}"
    error = MemberError(
        f"its output holds {what} at time {times[first]:.10g}, for column {columns[first]!r}"
    )
    return returned.condemn(error) if isinstance(returned, SuspectOutputs) else error


def check_pair(returned: Any) -> tuple[Mapping[str, Any], Any]:
    if not (
        isinstance(returned, tuple | list) and len(returned) == 2 and hasattr(returned[0], "keys")
    ):
        what = type(returned).__name__
        if isinstance(returned, tuple):
            what = f"({', '.join(type(part).__name__ for part in returned[:4])})"
        raise ShapeError(
            f"it returned {what}. Return a dict of outputs and the state, as in "
            '`return {"y": y}, state`; a model with no state returns None for it.'
        )
    return returned[0], returned[1]


def check_batched_state(state: Any, count: int) -> Any:
    def checked(part: Any) -> Any:
        try:
            array = np.array(part)
        except ValueError:  # a list of arrays of several shapes
            array = np.array(None)
        if array.shape[:1] != (count,):
            raise ShapeError(
                f"its state holds an array of shape {array.shape} for {count} members. With "
                "batched = true, return an array, or a dict of arrays, with the members first."
            )
        return array

    return over_arrays(checked, state)
