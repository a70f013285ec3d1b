"""One series of forcing as its file has it, and several of them on one list of times."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from smud_ray.arrays import Bools, Floats
from smud_ray.settings.forcing import Between
from smud_ray.study.revisions import LONG_STEP
from smud_ray.study.timeline import Forcing

# Rows this near, as a share of the mean step, are the two sides of a jump.
_JUMP = 0.01


@dataclass(frozen=True)
class OwnRows:
    """Values (m,) at times (m,) that never fall. A step has two rows. NaN marks a gap.

    Attributes:
        between: What the study says of the times between the rows, if anything.
        label, column: Where they were read.
    """

    time: Floats
    value: Floats
    between: Between | None
    label: str
    column: str

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, rows: slice | Bools) -> Self:
        return replace(self, time=self.time[rows], value=self.value[rows])

    def updated(self, new: Self) -> Self:
        """With `new` in place of the rows that it spans."""
        if not len(new):
            return self
        before, after = self.time < new.time[0], self.time > new.time[-1]
        # A file that keeps a number of lines may begin with the second row of a step.
        first = np.flatnonzero(self.time == new.time[0])
        if len(first) == 2 and (new.time == new.time[0]).sum() == 1:
            before[first[0]] = self.value[first[1]] == new.value[0]
        time = np.concatenate([self.time[before], new.time, self.time[after]])
        value = np.concatenate([self.value[before], new.value, self.value[after]])
        return replace(new, time=time, value=value)

    def on_own_clock(self) -> Self:
        """Without the blank rows that are there for other columns. Those that are gaps stay."""
        blank = np.isnan(self.value)
        filled = np.flatnonzero(~blank)
        if not blank.any() or len(filled) < 2:
            return self
        if self.between in ("linear", "hold"):
            return self[~blank]
        steps, padded = np.diff(self.time[filled]), np.diff(filled) > 1
        if padded.sum() < 2 or padded.mean() <= 0.5:
            return self
        usual = np.median(steps)
        edges = np.concatenate([[self.time[0]], self.time[filled], [self.time[-1]]])
        return self[~blank | (np.diff(edges) > LONG_STEP * usual)[np.cumsum(~blank)]]

    @property
    def jumps(self) -> Bools:
        """(m - 1,) where the next row is at the same time, or all but."""
        steps = np.diff(self.time)
        tiny = steps <= _JUMP * steps.mean() if len(steps) else steps > 0
        # Many short steps in a row are a finer clock, as before a long gap.
        lone = ~np.append(False, tiny[:-1]) & ~np.append(tiny[1:], False)
        return np.asarray((steps == 0) | (tiny & lone))

    @property
    def distinct_times(self) -> Floats:
        return self.time[np.append(True, ~self.jumps)] if len(self) else self.time


def usual_step(times: Floats) -> float | None:
    """The step that two thirds of them keep, if there is one."""
    steps = np.diff(times)
    if len(steps) < 2:
        return None
    usual = float(np.quantile(steps, 0.5, method="lower"))
    # A few steps agree roughly by chance, so they may differ only as months do, by an eighth.
    even = np.abs(steps - usual) < ((LONG_STEP - 1) / 2 if len(steps) > 5 else 1 / 8) * usual
    return usual if 3 * even.sum() >= 2 * len(steps) else None


def share_clock(series: Sequence[OwnRows], since: float = np.inf) -> bool:
    """Whether they have the same rows until one ends: after `since`, or once all have begun."""
    if not all(map(len, series)):
        return True
    first, last = max(s.time[0] for s in series), min(s.time[-1] for s in series)
    first = min(first, np.nextafter(since, np.inf))
    times = [s.time[(s.time >= first) & (s.time <= last)] for s in series]
    return all(np.array_equal(each, times[0]) for each in times)


def joined(names: tuple[str, ...], series: Sequence[OwnRows], known: Forcing) -> Forcing:
    """Every series at the times of them all, from the last at or before 0. NaN past its end.

    `known` has the last row that a run has used, if any. It serves a file that now begins later.
    """
    if not all(map(len, series)):
        return Forcing.empty(names)
    times = np.unique(np.concatenate([each.time for each in series]))
    steps = [each.time[1:][np.diff(each.time) == 0] for each in series]
    times = np.sort(np.append(times, np.unique(np.concatenate(steps))))
    columns = []
    for index, own in enumerate(series):
        begins, before = 0.0, own.value[0]
        if len(known):
            begins, before = known.time[-1], known.values[-1, index]
        if own.between == "total":
            columns.append(_spread(own, times, begins))
            continue
        if own.time[0] > begins:
            own = replace(own, time=np.append(begins, own.time), value=np.append(before, own.value))
        columns.append(_sampled(own, times))
    return Forcing(names, times, np.column_stack(columns)).between(0.0, np.inf)


def reread(stored: Forcing, series: Sequence[OwnRows]) -> Forcing:
    """`stored`, with the values that each series gives now, wherever its rows settle them."""
    times, values = stored.time, stored.values.copy()
    for index, own in enumerate(series):
        first = own.time[0]
        if own.between == "total":
            # Where a first total began is known only if a step like the next leads back to time 0.
            began = 0.0 if len(own) > 1 and own.time[1] == 2 * first else first
            now, has = _spread(own, times, 0.0), times > max(began, times[0])
        else:  # A first row may be the second of a step.
            whole = (times == first).sum() < 2
            now, has = _sampled(own, times), times >= first if whole else times > first
        has &= (times <= own.time[-1]) & (times < times[-1])  # The last row may begin a step.
        values[has, index] = now[has]
    return Forcing(stored.names, times, values)


def _sampled(own: OwnRows, times: Floats) -> Floats:
    """Of two rows at one time, the first has the value before a step, and the second that after."""
    first_of_two = np.append(np.diff(times) == 0, False)
    right = np.minimum(own.time.searchsorted(times), len(own) - 1)
    left = np.maximum(own.time.searchsorted(times, "right") - 1, 0)
    values = own.value[np.where(first_of_two, np.minimum(left, right), left)]
    inside = (own.time[left] < times) & (times < own.time[right])
    if own.between != "hold":
        left, right = left[inside], right[inside]
        share = (times[inside] - own.time[left]) / (own.time[right] - own.time[left])
        values[inside] += share * (own.value[right] - own.value[left])
    return np.where(times > own.time[-1], np.nan, values)


def _spread(own: OwnRows, times: Floats, begins: float) -> Floats:
    """Each total is shared among the rows of its step, by their lengths."""
    step = own.time[1] - own.time[0] if len(own) > 1 else own.time[0] - begins
    edges = np.append(min(own.time[0] - (abs(step) or 1.0), begins), own.time)
    row = np.minimum(own.time.searchsorted(times), len(own) - 1)
    since = np.maximum(np.append(-np.inf, times[:-1]), edges[row])
    share = np.maximum(times - since, 0) / np.diff(edges)[row]
    return np.where(times > own.time[-1], np.nan, own.value[row] * share)
