"""All that is known after a window."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from smud_ray.arrays import Bools, Floats, Ints
from smud_ray.inference.contract import Verification
from smud_ray.inference.engine import States
from smud_ray.inference.noise.likelihood import Likelihood
from smud_ray.inference.noise.model import Noise
from smud_ray.inference.noise.regression import Tangent
from smud_ray.inference.pooled.ensemble.basis import Carried
from smud_ray.inference.pooled.ensemble.constants import ENSEMBLE
from smud_ray.inference.pooled.model.segment import Segment
from smud_ray.inference.pooled.state import Track


@dataclass(frozen=True)
class Replays:
    """k runs over all the data: their coefficients (k, d), outputs (k, n) and last states."""

    points: Floats
    outputs: Floats
    states: States

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, chosen: slice | Ints | Bools) -> Self:
        return type(self)(self.points[chosen], self.outputs[chosen], self.states[chosen])

    def __add__(self, other: Self) -> Self:
        points, outputs = np.vstack([self.points, other.points]), [self.outputs, other.outputs]
        return type(self)(points, np.vstack(outputs), self.states + other.states)

    @property
    def ok(self) -> Bools:
        return self.states.block >= 0

    def replaced(self, places: Ints, others: Self) -> Self:
        order = np.arange(len(self))
        order[places] = len(self) + np.arange(len(others))
        return (self + others)[order]


@dataclass(frozen=True)
class EnsembleState(Carried):
    """
    Attributes:
        stencil: A run with no rest, and then one a step away in each coefficient.
        runs: Each row's last run. Its `points` may have moved on from there, along the tangent.
        fresh: (rows,) true for a member that has no run of its own yet, and borrows the centre's.
        errors: (rows, n) each member's draw of the whitened noise, which it adds to the data.
    """

    segment: Segment
    stencil: Replays
    runs: Replays
    fresh: Bools
    errors: Floats
    noise: Noise
    verification: Verification | None = None
    track: Track = field(default_factory=Track)
    dropped: tuple[str, ...] = ()

    @property
    def time(self) -> float:
        return float(self.segment.ends[-1])

    @property
    def rows(self) -> Ints:
        return np.arange(len(self.points))

    @cached_property
    def jacobian(self) -> Floats:
        """(d, n), and 0 for a direction whose run has failed."""
        outputs, ok = self.stencil.outputs, self.stencil.ok
        return np.asarray((outputs[1:] - outputs[0]) / ENSEMBLE.step * (ok[1:, None] & ok[0]))

    @property
    def outputs(self) -> Floats:
        """(rows, n) at the `points`."""
        return self.runs.outputs + (self.points - self.runs.points) @ self.jacobian

    @cached_property
    def likelihood(self) -> Likelihood:
        return Likelihood(self.segment.record, self.noise, self.runs.outputs[0])

    @cached_property
    def tangent(self) -> Tangent:
        """At the centre's run, in the coordinates in which the prior is standard normal."""
        whitener, offset = self.basis.whitener, self.runs.points[0] - self.basis.expected[0]
        jacobian = np.linalg.solve(whitener, self.jacobian)
        return Tangent(self.runs.outputs[0], jacobian, offset @ whitener)

    def with_runs(self, rows: Ints, runs: Replays) -> Self:
        """These rows are now where they were run."""
        points, fresh = self.points.copy(), self.fresh.copy()
        points[rows], fresh[rows] = runs.points, False
        waiting = np.flatnonzero(fresh)
        found = self.runs.replaced(rows, runs)
        found = found.replaced(waiting, found[0 * waiting])
        return replace(self, points=points, fresh=fresh, runs=found)

    def of_rows(self, rows: Ints) -> Self:
        return replace(
            self,
            basis=self.basis.of_rows(rows),
            points=self.points[rows],
            runs=self.runs[rows],
            fresh=self.fresh[rows],
            errors=self.errors[rows],
        )
