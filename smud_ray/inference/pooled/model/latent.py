"""The map from a latent z ~ N(0, I) to the unknowns, and from those to the parameters' paths.

    z  →  scores u = mean + z · root  →  values y  →  unknowns x

A value is a parameter's standard coordinate, and has that parameter's prior. The unknown of a jump
is the value after it, less the value before. So the solvers see no bounds, and every prior is
exact. A *point* is x followed by the date of the latest change, (d + 1,).

`free` (d,) tells which unknowns a hypothesis has. The others are 0 in x, whatever their z is.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag
from scipy.special import gammaln

from smud_ray.arrays import Bools, Floats, Ints
from smud_ray.inference.engine import Paths
from smud_ray.inference.pooled.model.terms import Jump, OtherDate, Sensor, Term, Terms
from smud_ray.study.packets import Readings
from smud_ray.study.priors import Prior

T = TypeVar("T", bound=np.generic)

# The step of a forward difference, in scores: about the root of the machine's precision.
_STEP = 1e-7


@dataclass(frozen=True)
class Latent:
    prior: Prior
    terms: Terms

    def __len__(self) -> int:
        return int(self.blocks[-1].stop)

    @cached_property
    def blocks(self) -> list[slice]:
        """Each term's unknowns."""
        ends = np.cumsum([len(term) for term in self.terms.all]).tolist()
        return [slice(first, last) for first, last in zip([0, *ends], ends, strict=False)]

    @property
    def steps(self) -> slice:
        return self.blocks[2]

    @property
    def jumps(self) -> list[slice]:
        return self.blocks[3 + len(self.terms.known) :: 2]

    @property
    def latest(self) -> slice:
        """The jumps of the latest change."""
        return self.jumps[-1] if self.jumps else slice(0, 0)

    @cached_property
    def dating(self) -> Bools:
        """(d,) true for the unknowns that pick a date."""
        return self._each(lambda term: np.full(len(term), isinstance(term, OtherDate)))

    @cached_property
    def acts(self) -> Floats:
        """(d, p) what each unknown adds to the parameters."""
        return np.vstack([term.inputs(self.prior)[0] for term in self.terms.all])

    @cached_property
    def starts(self) -> Floats:
        """(d,) the time after which it does."""
        return self._each(lambda term: term.inputs(self.prior)[1])

    @cached_property
    def rates(self) -> Floats:
        """(d,) 0 for a step. For a slope, one over the time in which it adds that much."""
        return self._each(lambda term: term.rates(self.prior))

    @cached_property
    def optional(self) -> Bools:
        return self._each(lambda term: np.full(len(term), term.optional))

    @cached_property
    def valued(self) -> Bools:
        """(d,) true where y has its parameter's prior. Elsewhere y is u."""
        valued = self._each(lambda term: term.valued)
        return np.asarray(valued & ~self.prior.gradual[self.acts.argmax(axis=1)])

    @cached_property
    def value_priors(self) -> Prior:
        """Those of the unknowns that are `valued`."""
        return self.prior[self.acts.argmax(axis=1)[self.valued]]

    @cached_property
    def mean(self) -> Floats:
        return self._each(lambda term: term.scores(self.prior)[0])

    @cached_property
    def root(self) -> Floats:
        return np.asarray(block_diag(*(term.scores(self.prior)[1] for term in self.terms.all)))

    @cached_property
    def inverse_root(self) -> Floats:
        return np.linalg.inv(self.root)

    def scores(self, z: Floats) -> Floats:
        return self.mean + z @ self.root

    def shaped(self, scores: Floats) -> Floats:
        """The values y (k, d)."""
        values = scores.copy()
        values[:, self.valued] = self.value_priors.standard_of(scores[:, self.valued])
        return values

    def points(self, z: Floats, free: Bools, dates: Floats) -> Floats:
        """(k, d + 1), for z and `free` (k, d) and the dates (k,)."""
        return np.column_stack([self._unknowns(self.shaped(self.scores(z)), free), dates])

    def slopes(self, z: Floats, free: Bools) -> Floats:
        """(k, d, d) how fast x moves with each coordinate of z."""
        here = self.scores(z)
        there = here + _STEP
        stretch = (self.shaped(there) - self.shaped(here)) / (there - here)
        return self._unknowns(self.root * stretch[:, None], free[:, None])

    def free(self, points: Floats) -> Bools:
        return np.asarray(~self.optional | (points[..., :-1] != 0))

    def z(self, points: Floats) -> Floats:
        """The inverse of `points`. A jump that is left out gets the z that would make it 0."""
        scores, now = points[:, :-1].copy(), points[:, : len(self.prior)].copy()
        for block, own in self._in_order:
            now[:, own] += points[:, block]
            scores[:, block] = np.where(self.valued[block], now[:, own], points[:, block])
        priors = self.value_priors
        scores[:, self.valued] = priors.scores_of(scores[:, self.valued])
        return np.asarray((scores - self.mean) @ self.inverse_root)

    def log_probability(self, free: Bools) -> Floats:
        """Of each choice (h, d) of jumps. Each number of moving parameters is equally likely."""
        found = np.zeros(len(free))
        for block in self.jumps:
            size, moved = block.stop - block.start, free[:, block].sum(axis=1)
            ways = gammaln(size + 1) - gammaln(moved + 1) - gammaln(size - moved + 1)
            found += np.where(moved > 0, -np.log(size) - ways, -np.inf)
        return found

    def parameters(self, points: Floats, times: Floats) -> Floats:
        """The parameters (k, m, p) that lead up to each of m times."""
        prior, shares = self.prior, self.shares(self.starts, self.rates, times) * ~self.optional
        sums = np.stack([(points[:, :-1] * now) @ self.acts for now in shares], axis=1)
        for block, dates in zip(self.jumps, self._dates(points), strict=True):
            jumps = points[:, block] @ self.acts[block]
            sums += self.shares(dates, self.rates[block][0], times).T[:, :, None] * jumps[:, None]
        values = prior.from_standard(np.where(prior.gradual, 0.0, sums))
        if prior.gradual.any():
            walked = prior.from_scores(np.where(prior.gradual, sums, 0.0))
            values = np.where(prior.gradual, walked, values)
        return values

    def shares(self, starts: Floats, rates: Floats | float, times: Floats) -> Floats:
        """(m, b) how much of each of b unknowns has been added by each of m times."""
        grid, begun = self.terms.grid, starts < times[:, None]
        if not np.any(rates):
            return np.asarray(1.0 * begun)
        ends = grid.take(np.searchsorted(grid, times), mode="clip")[:, None]
        return np.asarray(begun * np.where(rates, rates * (ends - starts.clip(0)).clip(0), 1.0))

    def damping(self, unknowns: Floats, time: float, persistence: float) -> Floats:
        """(k, d) first steps after that time, which leave each trend this share of its slope."""
        sloped = self.acts * self.prior.trend * (self.rates > 0)[:, None]
        slopes = unknowns @ (sloped * (self.starts < time)[:, None])
        return np.asarray((persistence - 1) * slopes @ (sloped * (self.starts == time)[:, None]).T)

    def knots(self, points: Floats) -> Floats:
        """The times after which a parameter may change in any of the points."""
        pairs, fixed = zip(self.terms.jumps, self._dates(points), strict=True), ~self.optional
        found = [(jump.rate, dates) for jump, dates in pairs if not jump.sensor]
        found += [(True, self.starts[fixed & (self.rates > 0)])]
        found += [(False, self.starts[fixed & self.acts.any(axis=1) & np.isfinite(self.starts)])]
        sloping = min(dates.min(initial=np.inf) for rate, dates in found if rate)
        steps = self.terms.grid[:-1][self.terms.grid[:-1] > sloping]
        return np.unique(np.concatenate([steps, *(dates for _, dates in found)]))

    def paths(self, points: Floats, after: float) -> Paths:
        knots = self.knots(points)
        knots = knots[knots > after]
        return Paths(self.parameters(points, np.append(knots, np.inf)), knots)

    def observed(self, points: Floats, outputs: Floats, readings: Readings) -> Floats:
        """The model's outputs (k, n) for the segment's last n readings, with the terms' offsets."""
        if len((carried := self.terms.carried).offset):
            outputs = outputs + carried.coefficients(points) @ carried.response[:, -len(readings) :]
        return self.with_offsets(points, outputs, readings)

    def with_offsets(self, points: Floats, outputs: Floats, readings: Readings) -> Floats:
        """With those of the sensors alone."""
        dates = dict(zip((block.start for block in self.jumps), self._dates(points), strict=True))
        for sensor, own in self.sensors:
            since = dates.get(own, self.starts[own : own + 1])[:, None]
            outputs = sensor.offset(outputs, points[:, [own]] * (readings.time > since), readings)
        return outputs

    @cached_property
    def sensors(self) -> list[tuple[Sensor, int]]:
        """Each sensor's offset, and which unknown it is."""
        pairs = zip(self.terms.all, self.blocks, strict=True)
        return [
            (sensor, own)
            for term, block in pairs
            for own, sensor in enumerate(term.sensors, block.stop - len(term.sensors))
        ]

    def _each(self, part: Callable[[Term], NDArray[T]]) -> NDArray[T]:
        return np.concatenate([part(term) for term in self.terms.all])

    def _dates(self, points: Floats) -> list[Floats]:
        """(k,) for each change."""
        picks = self.blocks[4 + len(self.terms.known) :: 2]
        pairs = zip(self.terms.jumps[:-1], picks, strict=False)
        earlier = [OtherDate(jump).dates(points[:, block]) for jump, block in pairs]
        return [*earlier, points[:, -1]][: len(self.jumps)]

    @cached_property
    def _in_order(self) -> list[tuple[slice, Ints]]:
        """Each shift's unknowns and parameters, by date."""
        pairs = zip(self.terms.all, self.blocks, strict=True)
        shifts = [(t, block) for t, block in pairs if isinstance(t, Jump) and t.valued.any()]
        return [(block, t.parameters) for t, block in sorted(shifts, key=lambda p: p[0].date)]

    def _unknowns(self, values: Floats, free: Bools) -> Floats:
        """x from y. It is linear."""
        found = values * free
        now = found[..., : len(self.prior)].copy()
        for block, own in self._in_order:
            found[..., block] -= now[..., own] * (self.valued[block] & free[..., block])
            now[..., own] += found[..., block]
        return found
