"""Cuts readings into packets."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.settings.limits import Limits
from smud_ray.study.packets import Packet, Readings

# A time this close to an edge, as a share of the window, is on it: 3 × 0.1 closes at 0.3.
_SLACK = 1e-6


@dataclass(frozen=True)
class Position:
    """How far a run has come: its number of windows, and the time of its last datum."""

    windows: int = 0
    time: float = 0.0


def cut(
    readings: Readings,
    window: float | Sequence[float] | None,
    limits: Limits,
    after: Position,
    seen: float,
    *,
    final: bool = True,
) -> list[Packet]:
    """The packets that follow `after`. A window with no data makes none.

    Args:
        window: A length, transmission times, or None for all the data at once.
        seen: The time of the last row, blank or not.
        final: No more rows are awaited, so the last window closes at `seen`. Otherwise it is
            held back until it is complete.
    """
    full = not final and last_time_is_full(readings)
    if after.windows:
        readings = readings[int(np.searchsorted(readings.time, after.time, side="right")) :]
    if not len(readings):
        return []
    ends = _ends(readings.time, window)
    if at_start := int(np.searchsorted(readings.time, 0.0, side="right")):
        # They join the first window that has later data, so that no call to a model ends at 0.
        if at_start == len(ends) and not final:
            return []
        ends[:at_start] = ends[min(at_start, len(ends) - 1)]
    starts = np.flatnonzero(np.diff(np.minimum(ends, np.finfo(float).max), prepend=0.0))
    total = after.windows + len(starts)
    limits.enforce("windows", total, f"`window` cuts the data into {total:,} windows")
    open_end = _ends(np.array([seen]), window)[0]
    packets: list[Packet] = []
    t0 = after.time
    for first, last in zip(starts, [*starts[1:], len(readings)], strict=True):
        end = float(ends[first])
        if end == open_end:
            reached = abs(end - seen) <= _SLACK * (seen - t0)
            if not final and not (reached and full and readings.time[-1] == seen):
                break
            end = end if reached else seen
        packets.append(Packet(after.windows + len(packets) + 1, t0, end, readings[first:last]))
        t0 = float(readings.time[last - 1])
    return packets


def window_end(packet: Packet, window: float | Sequence[float] | None) -> float:
    """The transmission time of a packet's window, also if the data ended before it."""
    return float(_ends(packet.times[-1:], window)[0])


def last_time_is_full(readings: Readings) -> bool:
    """Whether the earlier times show that no more of its rows will follow.

    It must have as many readings as any of them. Replicates must come in a fixed number.
    """
    counts = np.unique(readings.time, return_counts=True)[1]
    if len(counts) < 2 or counts[-1] < counts.max():
        return False
    replicated = (np.diff(readings.time) == 0) & (np.diff(readings.channel) == 0)
    return bool(counts[-1] == counts.min() or not replicated.any())


def _ends(times: Floats, window: float | Sequence[float] | None) -> Floats:
    """The transmission time of each of sorted times; infinite after the last one."""
    if window is None:
        return np.full(len(times), np.inf)
    if isinstance(window, Sequence):
        edges = np.array(window, dtype=float)
        reach = edges + _SLACK * np.diff(edges, prepend=0.0)
        return np.asarray(np.append(edges, np.inf)[np.searchsorted(reach, times)])
    numbers = np.maximum(np.ceil(times / window - _SLACK), 1)
    firsts = np.flatnonzero(np.diff(numbers, prepend=0))
    edges = np.array([float(f"{edge:.15g}") for edge in numbers[firsts] * window])
    return edges.repeat(np.diff(firsts, append=len(times)))
