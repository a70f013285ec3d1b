"""The runs of the model that are kept, and what each is for."""

from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Self

import numpy as np
from scipy.spatial.distance import cdist

from smud_ray.arrays import Bools, Floats, Ints
from smud_ray.inference.engine import States


class Role(IntEnum):
    """Stored in run folders. All runs train the emulator."""

    TRAINING = 0  # also tells the size of its error
    STENCIL = 1  # a centre, then a small step from it for each unknown
    ANCHOR = 2  # measures the effect of the latest change's date


@dataclass(frozen=True)
class Design:
    """k runs at `points` (k, d + 1), with their outputs (k, n) and their last model states."""

    points: Floats
    outputs: Floats
    states: States
    role: Ints

    @classmethod
    def empty(cls, unknowns: int, readings: int) -> Self:
        none = np.zeros(0, np.intp)
        return cls(
            np.zeros((0, unknowns + 1)), np.zeros((0, readings)), States((), none, none), none
        )

    def __len__(self) -> int:
        return len(self.role)

    def __getitem__(self, chosen: slice | Ints | Bools) -> Self:
        return type(self)(*(each[chosen] for each in vars(self).values()))

    def __add__(self, other: Self) -> Self:
        if not len(self) or not len(other):
            return self if len(self) else other
        return type(self)(
            np.vstack([self.points, other.points]),
            np.vstack([self.outputs, other.outputs]),
            self.states + other.states,
            np.append(self.role, other.role),
        )

    @property
    def ok(self) -> Bools:
        return np.asarray(self.states.block >= 0)

    def of(self, role: Role) -> Self:
        return self[self.role == role]

    def without(self, role: Role) -> Self:
        return self[self.role != role]

    def serving(self, role: Role) -> Self:
        return replace(self, role=np.full(len(self), int(role)))

    def thinned(self, excess: Floats, count: int) -> Ints:
        """The runs that remain, in their order, if only `count` training runs do.

        Two thirds are those with the least `excess` (k,) misfit, and of those the newest. The rest
        lie far from these, so that what has been ruled out stays so.
        """
        training = np.flatnonzero(self.role == Role.TRAINING)[::-1]
        if len(training) <= count:
            return np.arange(len(self))
        near, others = np.split(training[excess[training].argsort(kind="stable")], [2 * count // 3])
        x = self.points[:, :-1]
        far = others[farthest(x[others], x[near], count - len(near))]
        return np.sort(np.concatenate([np.flatnonzero(self.role != Role.TRAINING), near, far]))


def farthest(candidates: Floats, known: Floats, count: int) -> Ints:
    """Up to `count` candidates, of which each is farthest from the known and the earlier ones."""
    distances, chosen = cdist(candidates, known).min(axis=1, initial=np.inf), list[int]()
    for _ in range(min(count, len(candidates))):
        chosen.append(best := int(distances.argmax()))
        distances = np.minimum(distances, np.linalg.norm(candidates - candidates[best], axis=1))
        distances[best] = -1
    return np.array(chosen, dtype=np.intp)
