"""The map from a latent z ~ N(0, I) to the unknowns, and from those to the parameters' paths.

    z  →  scores u = mean + z · root  →  values y  →  unknowns x

A value is a parameter's standard coordinate, and has that parameter's prior. The unknown of a jump
is the value after it, less the value before. So the solvers see no bounds, and every prior is
exact. A *point* is x followed by the date of the latest change, (d + 1,).

`free` (d,) tells which unknowns a hypothesis has. The others are 0 in x, whatever their z is.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag
from scipy.special import gammaln

from smud_ray.arrays import Bools, Floats, Ints
from smud_ray.inference.contract import Paths
from smud_ray.inference.pooled.model.terms import OtherDate, Terms
from smud_ray.study.priors import Prior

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
        return self.blocks[3::2]

    @property
    def latest(self) -> slice:
        """The jumps of the latest change."""
        return self.jumps[-1] if self.jumps else slice(0, 0)

    @cached_property
    def dating(self) -> Bools:
        """(d,) true for the unknowns that pick a date."""
        return np.asarray(self.optional & ~self.acts.any(axis=1))

    @cached_property
    def acts(self) -> Floats:
        """(d, p) what each unknown adds to the parameters."""
        return np.vstack([term.inputs(self.prior)[0] for term in self.terms.all])

    @cached_property
    def starts(self) -> Floats:
        """(d,) the time after which it does."""
        return np.concatenate([term.inputs(self.prior)[1] for term in self.terms.all])

    @cached_property
    def optional(self) -> Bools:
        return np.concatenate([np.full(len(term), term.optional) for term in self.terms.all])

    @cached_property
    def valued(self) -> Bools:
        """(d,) true where y has its parameter's prior. Elsewhere y is u."""
        valued = np.concatenate([np.full(len(term), term.valued) for term in self.terms.all])
        return np.asarray(valued & ~self.prior.gradual[self.acts.argmax(axis=1)])

    @cached_property
    def value_priors(self) -> Prior:
        """Those of the unknowns that are `valued`."""
        return self.prior[self.acts.argmax(axis=1)[self.valued]]

    @cached_property
    def mean(self) -> Floats:
        return np.concatenate([term.scores(self.prior)[0] for term in self.terms.all])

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
        prior, begun = self.prior, (self.starts < times[:, None]) & ~self.optional
        sums = np.stack([(points[:, :-1] * now) @ self.acts for now in begun], axis=1)
        for block, dates in zip(self.jumps, self._dates(points), strict=True):
            jumps = points[:, block] @ self.acts[block]
            sums += (dates[:, None] < times)[:, :, None] * jumps[:, None]
        values = prior.from_standard(np.where(prior.gradual, 0.0, sums))
        if prior.gradual.any():
            walked = prior.from_scores(np.where(prior.gradual, sums, 0.0))
            values = np.where(prior.gradual, walked, values)
        return values

    def knots(self, points: Floats) -> Floats:
        """The times after which a parameter may change in any of the points."""
        return np.unique(np.concatenate([self.terms.walk.starts, *self._dates(points)]))

    def paths(self, points: Floats, after: float) -> Paths:
        knots = self.knots(points)
        knots = knots[knots > after]
        return Paths(self.parameters(points, np.append(knots, np.inf)), knots)

    def offsets(self, points: Floats) -> Floats | float:
        return sum(term.offsets(points) for term in self.terms.all)

    def _dates(self, points: Floats) -> list[Floats]:
        """(k,) for each change."""
        pairs = zip(self.terms.jumps[:-1], self.blocks[4::2], strict=False)
        earlier = [OtherDate(jump).dates(points[:, block]) for jump, block in pairs]
        return [*earlier, points[:, -1]][: len(self.jumps)]

    @cached_property
    def _in_order(self) -> list[tuple[slice, Ints]]:
        """Each change's unknowns and parameters, by date."""
        pairs = sorted(zip(self.terms.jumps, self.jumps, strict=True), key=lambda p: p[0].date)
        return [(block, jump.parameters) for jump, block in pairs]

    def _unknowns(self, values: Floats, free: Bools) -> Floats:
        """x from y. It is linear."""
        found = values * free
        now = found[..., : len(self.prior)].copy()
        for block, own in self._in_order:
            found[..., block] -= now[..., own] * (self.valued[block] & free[..., block])
            now[..., own] += found[..., block]
        return found
