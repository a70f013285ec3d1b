"""The runs of the model that are kept, and what each is for."""

from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Self

import numpy as np

from smud_ray.arrays import Bools, Floats, Ints
from smud_ray.inference.contract import States


class Role(IntEnum):
    """Stored in run folders. The stencil of the i-th further peak has the role `RIVAL` + i."""

    TRAINING = 0  # checks the linearisation, and trains the Gaussian process
    STENCIL = 1  # the centre, then a small step from it for each unknown
    ANCHOR = 2  # measures the effect of the latest change's date
    RIVAL = 3


@dataclass(frozen=True)
class Design:
    """k runs over the n readings in use, with their model states after the last.

    Attributes:
        points, dates: (k, d) unknowns, and (k,) the date of the latest change.
        outputs: (k, n).
    """

    points: Floats
    dates: Floats
    outputs: Floats
    states: States
    role: Ints

    @classmethod
    def stateless(cls, points: Floats, dates: Floats, outputs: Floats) -> Self:
        """Runs that cannot be advanced."""
        zeros = np.zeros(len(points), np.intp)
        return cls(points, dates, outputs, States((None,), zeros, zeros), zeros)

    @classmethod
    def empty(cls, unknowns: int, readings: int) -> Self:
        none = np.zeros(0, np.intp)
        states = States((), none, none)
        return cls(np.zeros((0, unknowns)), np.zeros(0), np.zeros((0, readings)), states, none)

    def __len__(self) -> int:
        return len(self.dates)

    def __getitem__(self, chosen: slice | Ints | Bools) -> Self:
        parts = (self.points, self.dates, self.outputs)
        points, dates, outputs = (part[chosen] for part in parts)
        return type(self)(points, dates, outputs, self.states[chosen], self.role[chosen])

    def __add__(self, other: Self) -> Self:
        if not len(self) or not len(other):
            return self if len(self) else other
        return type(self)(
            np.vstack([self.points, other.points]),
            np.append(self.dates, other.dates),
            np.vstack([self.outputs, other.outputs]),
            self.states + other.states,
            np.append(self.role, other.role),
        )

    @property
    def ok(self) -> Bools:
        return np.asarray(self.states.block >= 0)

    @property
    def rivals(self) -> list[Self]:
        return [self.of(role) for role in np.unique(self.role[self.role >= Role.RIVAL])]

    def of(self, role: int) -> Self:
        return self[self.role == role]

    def serving(self, role: int) -> Self:
        return replace(self, role=np.full(len(self), int(role)))

    def widened(self, count: int) -> Self:
        """With so many further unknowns, which are 0 in these runs."""
        return replace(self, points=np.pad(self.points, ((0, 0), (0, count))))
