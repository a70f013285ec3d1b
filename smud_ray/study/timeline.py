"""What a model is told of a stretch of time, besides the times of its readings."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from smud_ray.arrays import Bools, Floats


@dataclass(frozen=True)
class Forcing:
    """Series that drive the model.

    Attributes:
        time: (T,) model times that never fall. A step has two rows: before it, and after.
        values: (T, c) for the c `names`. NaN marks a gap, and never reaches a model.
    """

    names: tuple[str, ...]
    time: Floats
    values: Floats

    @classmethod
    def empty(cls, names: tuple[str, ...]) -> Self:
        return cls(names, np.empty(0), np.empty((0, len(names))))

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, rows: slice | Bools) -> Self:
        return type(self)(self.names, self.time[rows], self.values[rows])

    def __add__(self, later: Self) -> Self:
        time, values = np.append(self.time, later.time), np.vstack([self.values, later.values])
        return type(self)(self.names, time, values)

    def reaching(self, time: float) -> int:
        """How many rows there are up to the first time at or after this one."""
        row = int(self.time.searchsorted(time))
        return int(self.time.searchsorted(self.time[row], "right")) if row < len(self) else row

    def between(self, t0: float, t1: float) -> Self:
        """From the last row at or before `t0` to the first time at or after `t1`.

        >>> Forcing(("rain",), np.arange(5.0), np.zeros((5, 1))).between(1.5, 3).time
        array([1., 2., 3.])
        """
        return self[max(int(self.time.searchsorted(t0, "right")) - 1, 0) : self.reaching(t1)]

    def as_dict(self) -> dict[str, Floats]:
        """As a function takes it: copies, which it may change."""
        return {"time": self.time.copy()} | dict(zip(self.names, self.values.T.copy(), strict=True))

    def as_csv(self) -> str:
        """As a program takes it, with the digits that read back exactly."""
        rows = np.column_stack([self.time, self.values]).tolist()
        return "".join(f"{','.join(map(str, row))}\n" for row in [("time", *self.names), *rows])


@dataclass(frozen=True)
class Timeline:
    """It comes to the engine with each packet, and covers the time from 0 to that packet's end.

    So a method may run members through any past packets, and need know nothing of it.

    Attributes:
        blanks: Increasing times of rows with no reading, at which a total begins anew.
        experiments: In a study with several, the timeline of each that has one.
    """

    forcing: Forcing | None = None
    blanks: Floats = field(default_factory=lambda: np.empty(0))
    experiments: "dict[str, Timeline]" = field(default_factory=dict)

    def of(self, experiment: str | None) -> "Timeline":
        return self if experiment is None else self.experiments.get(experiment, Timeline())

    def between(self, t0: float, t1: float) -> Self:
        if self.forcing is None and not len(self.blanks):
            return self
        first, last = self.blanks.searchsorted([t0, t1], "right")
        forcing = None if self.forcing is None else self.forcing.between(t0, t1)
        return type(self)(forcing, self.blanks[first:last])
