"""The unknowns x, the parameter paths that they make, and their prior.

A parameter's path is the sum of the unknowns that have begun to act on it: its first value, a jump
at each change, and, if it is gradual, the steps of a random walk. The sum is in the parameter's
standard coordinate. For a gradual one it is in its score, so that a walk never leaves the bounds.
"""

from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import gammaln

from smud_ray.arrays import Bools, Floats, Ints
from smud_ray.inference.contract import Paths
from smud_ray.study.priors import Prior

_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)


@dataclass(frozen=True)
class Unknowns:
    """Every array has the shape (d,). The first p unknowns are the parameters' first values.

    Attributes:
        parameter: The one that it acts on, or -1 for the model's state at the origin.
        start: It acts after this time.
        change: The number of the change whose jump it is, or -1. The latest is still being dated.
        span: For a step of a walk, the time that it stands for. Else 0.
    """

    parameter: Ints
    start: Floats
    change: Ints
    span: Floats

    @classmethod
    def first(cls, size: int, states: int = 0) -> Self:
        parameter, count = np.append(np.arange(size), np.full(states, -1)), size + states
        return cls(parameter, np.full(count, -np.inf), np.full(count, -1), np.zeros(count))

    def __len__(self) -> int:
        return len(self.parameter)

    def __getitem__(self, chosen: Bools) -> Self:
        return type(self)(*(getattr(self, each.name)[chosen] for each in fields(self)))

    def __add__(self, other: Self) -> Self:
        names = [each.name for each in fields(self)]
        return type(self)(*(np.append(getattr(self, n), getattr(other, n)) for n in names))

    @cached_property
    def changes(self) -> int:
        return int(self.change.max()) + 1

    @cached_property
    def latest(self) -> Ints:
        """The jumps of the latest change."""
        return np.flatnonzero((self.change >= 0) & (self.change == self.change.max()))

    @property
    def date(self) -> float:
        """That of the latest change, or 0."""
        return float(self.start[self.latest[0]]) if self.changes else 0.0

    def dated(self, date: float) -> Self:
        start = self.start.copy()
        start[self.latest] = date
        return replace(self, start=start)

    def with_change(self, parameters: Ints, date: float) -> Self:
        start, change = np.full(len(parameters), date), np.full(len(parameters), self.changes)
        return self + type(self)(parameters, start, change, np.zeros(len(parameters)))

    def with_steps(self, parameters: Ints, knots: Floats, spans: Floats) -> Self:
        parameter, count = np.tile(parameters, len(knots)), len(parameters)
        none = np.full(len(parameter), -1)
        return self + type(self)(parameter, knots.repeat(count), none, spans.repeat(count))

    def values(self, prior: Prior, points: Floats, dates: Floats, times: Floats) -> Floats:
        """The parameters (k, m, p) that lead up to each of m times, for points (k, d)."""
        acts = self.parameter[:, None] == np.arange(len(prior))
        begun = self.start < times[:, None]
        begun[:, self.latest] = False
        sums = np.stack([(points * now) @ acts for now in begun], axis=1)
        if self.changes:
            jumps = points[:, self.latest] @ acts[self.latest]
            sums += (dates[:, None] < times)[:, :, None] * jumps[:, None]
        values = prior.from_standard(np.where(prior.gradual, 0.0, sums))
        if prior.gradual.any():
            walked = prior.from_scores(np.where(prior.gradual, sums, 0.0))
            values = np.where(prior.gradual, walked, values)
        return values

    def paths(self, prior: Prior, points: Floats, dates: Floats, after: float) -> Paths:
        fixed = np.delete(self.start, self.latest)
        knots = np.unique(np.append(fixed, dates if self.changes else []))
        knots = knots[knots > after]
        return Paths(self.values(prior, points, dates, np.append(knots, np.inf)), knots)


@dataclass(frozen=True)
class Summary:
    """Data that are no longer replayed, as the likelihood exp(−|rows · first values − target|² /
    2).
    """

    rows: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    target: Floats = field(default_factory=lambda: np.zeros(0))


@dataclass(frozen=True)
class PathPrior:
    """The prior of the unknowns. A parameter that moves in a change takes a fresh value from its
    own.

    The unknowns are independent in the coordinates y = `sums` · x, which turn a jump into the value
    after it. `free` (d,) tells which jumps there are; the others are 0. The solvers use a Gaussian
    stand-in, N(0, `deviation`²) for each y, and the sampler corrects that.

    Attributes:
        pace: (p,) a walk's deviation over a unit of time.
    """

    prior: Prior
    unknowns: Unknowns
    pace: Floats
    summary: Summary

    @cached_property
    def valued(self) -> Bools:
        """(d,) true where y is a parameter's standard coordinate, with that parameter's prior."""
        parameter = self.unknowns.parameter
        return np.asarray((parameter >= 0) & ~self.prior.gradual[parameter])

    @cached_property
    def sums(self) -> Floats:
        parameter, start = self.unknowns.parameter, self.unknowns.start
        same = (parameter[:, None] == parameter) & self.valued[:, None]
        return np.asarray((same & (start[:, None] > start)) + np.eye(len(start)))

    @cached_property
    def deviation(self) -> Floats:
        unknowns = self.unknowns
        walked = self.pace[unknowns.parameter] * np.sqrt(unknowns.span)
        # A gradual parameter's jump is the difference of two scores.
        jumped = np.where((unknowns.change >= 0) & ~self.valued, np.sqrt(2), 1.0)
        return np.where(unknowns.span > 0, walked, jumped)

    @cached_property
    def bounds(self) -> tuple[Floats, Floats]:
        """Of y."""
        low, high = self.prior.to_standard(np.array([self.prior.low, self.prior.high]))
        own = self.unknowns.parameter
        return np.where(self.valued, low[own], -np.inf), np.where(self.valued, high[own], np.inf)

    @cached_property
    def gaussian(self) -> Bools:
        """(d,) true where y is a value with a normal prior."""
        return np.asarray(self.valued & self.prior.gaussian[self.unknowns.parameter])

    @cached_property
    def exact(self) -> Bools:
        """(d,) true where the stand-in is the prior itself."""
        unbounded = np.isinf(self.bounds[0]) & np.isinf(self.bounds[1])
        return np.asarray(~self.valued | (self.gaussian & unbounded))

    @cached_property
    def summary_rows(self) -> Floats:
        """(r, d)."""
        rows = np.zeros((len(self.summary.rows), len(self.unknowns)))
        rows[:, : self.summary.rows.shape[1]] = self.summary.rows
        return rows

    def directions(self, free: Bools) -> Floats:
        """(f, d) the change of x that moves one free y by 1, and no other."""
        if (key := free.tobytes()) not in self._directions:
            found = self._directions[key] = np.eye(len(free))[free]
            if self.unknowns.changes:
                found[:, free] = np.rint(np.linalg.inv(self.sums[np.ix_(free, free)])).T
        return self._directions[key]

    @cached_property
    def _directions(self) -> dict[bytes, Floats]:
        return {}

    def inside(self, points: Floats, free: Bools) -> Floats:
        """The nearest points (k, d) within the bounds, with no jumps but the free ones."""
        return np.clip((points * free) @ self.sums.T, *self.bounds)[:, free] @ self.directions(free)

    def misfit(self, points: Floats, free: Bools) -> Floats:
        """−2 log of the stand-in times the summary, at points (k, d), less its constant."""
        return np.asarray(
            ((points @ self.sums.T / self.deviation) ** 2 * free).sum(-1) + self.summarised(points)
        )

    def summarised(self, points: Floats) -> Floats:
        return np.asarray(((points @ self.summary_rows.T - self.summary.target) ** 2).sum(axis=-1))

    def normal_equations(self, free: Bools) -> tuple[Floats, Floats]:
        """P (..., d, d) and b (d,), for which the misfit is x P x − 2 b x plus a constant."""
        scaled, rows = self.sums / self.deviation[:, None], self.summary_rows
        precision = (scaled.T * free[..., None, :]) @ scaled + rows.T @ rows
        return precision, self.summary.target @ rows

    def log_densities(self, y: Floats) -> Floats:
        """The true prior's, for each coordinate of y (k, d)."""
        found = self.stand_in(y)
        for number in range(-1, self.unknowns.changes):
            own = np.flatnonzero(~self.exact & (self.unknowns.change == number))
            if len(own):
                standard, parameter = (
                    np.zeros((len(y), len(self.prior))),
                    self.unknowns.parameter[own],
                )
                standard[:, parameter] = y[:, own]
                found[:, own] = self.prior.standard_log_density(standard)[:, parameter]
        return found

    def stand_in(self, y: Floats) -> Floats:
        return np.asarray(
            -((y / self.deviation) ** 2) / 2 - np.log(self.deviation) - _LOG_ROOT_TWO_PI
        )

    def log_probability(self, free: Bools) -> Floats:
        """Of each choice (h, d) of jumps. Every number of parameters that move is equally
        likely.
        """
        found = np.zeros(len(free))
        for number in range(self.unknowns.changes):
            own = self.unknowns.change == number
            size, moved = int(own.sum()), free[:, own].sum(axis=1)
            ways = gammaln(size + 1) - gammaln(moved + 1) - gammaln(size - moved + 1)
            found += np.where(moved > 0, -np.log(size) - ways, -np.inf)
        return found
