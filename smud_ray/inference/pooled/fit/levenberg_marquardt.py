"""Minimises |r(z)|² + |z − centre|² from many starts at once, on the emulator or on the model.

Each iteration asks for the Jacobians of all its searches together, and then for three steps of each
together, with different dampings. In a curved valley a step misses its prediction by some e. The
same equations with e for r bend it back into the valley.

Moré (1978), The Levenberg-Marquardt algorithm: implementation and theory.
Transtrum and Sethna (2012), Improvements to the Levenberg-Marquardt algorithm, arXiv:1201.5885.
"""

from contextlib import suppress
from typing import Protocol

import numpy as np

from smud_ray.arrays import Floats, Ints
from smud_ray.inference.pooled.fit.linear_gaussian import LinearGaussian, gram_of
from smud_ray.inference.pooled.runs.budget import Unaffordable

# The damping starts at this share of the Hessian's largest diagonal entry (Madsen, Nielsen and
# Tingleff, 2004). Each iteration tries none, a tenth of it, and three times as much.
_FIRST_DAMPING, _FACTORS = 1e-3, np.array([0.0, 0.1, 3.0])
# A step moves no score by more than this, since a bounded prior is flat far out in its tails.
_LONGEST_STEP = 2.0
# The usual bound on actual over predicted gain, above which a step is good.
_GOOD = 0.75
# At a kink, or in a solver's noise, no step gains. Each further refusal damps 30 times as much.
_MOST_REFUSALS = 3


class Problem(Protocol):
    """`searches` (k,) tells which search each row belongs to."""

    def residuals(self, z: Floats, searches: Ints) -> Floats:
        """(k, j), and NaN where there are none."""

    def design(self, z: Floats, searches: Ints, residuals: Floats) -> Floats:
        """(k, d, j) how fast they fall with each coordinate."""


class LevenbergMarquardt:
    """
    Args:
        start, centre: (k, d).
        shift: (k, j) is added to the residuals.

    Attributes:
        z, residuals, design: Where each search stands, and r and A there.
        gain: (k,) what a further step promises. It is infinite where there is no A.
    """

    def __init__(
        self, problem: Problem, start: Floats, centre: Floats, shift: Floats | None = None
    ) -> None:
        self.problem, self.z, self.centre = problem, start.copy(), centre
        self.residuals = problem.residuals(start, np.arange(len(start)))
        self.shift = np.zeros_like(self.residuals) if shift is None else shift
        self.design = np.zeros((*start.shape, self.residuals.shape[1]))
        self.gain, self._damping = np.full(len(start), np.inf), np.full(len(start), np.nan)
        self._refusals = np.zeros(len(start), np.intp)

    @property
    def misfits(self) -> Floats:
        return self._misfits(self.z, self.residuals, np.arange(len(self.z)))

    def run(self, iterations: int, tolerance: float) -> None:
        """Until a step promises less than `tolerance`, or the budget ends."""
        active = np.flatnonzero(np.isfinite(self.misfits))
        with suppress(Unaffordable):
            for left in range(iterations, -1, -1):
                if len(asked := active[self._refusals[active] < 2]):
                    found = self.problem.design(self.z[asked], asked, self.residuals[asked])
                    # A refusal may come from the error of a difference, so a second is averaged in.
                    again = self._refusals[asked, None, None] == 1
                    self.design[asked] = np.where(again, (self.design[asked] + found) / 2, found)
                self.gain[active] = self._linear(active).gain[:, 0]
                going = (self.gain > tolerance) & (self._refusals < _MOST_REFUSALS)
                if not (left and len(active := active[going[active]])):
                    return
                self._step(active, tolerance)

    def _linear(self, active: Ints) -> LinearGaussian:
        """With an axis of length 1 for the dampings."""
        gram = gram_of((self.residuals + self.shift)[active], self.design[active])
        return LinearGaussian(gram[:, None], (self.z - self.centre)[active, None])

    def _step(self, active: Ints, tolerance: float) -> None:
        linear, design, before = self._linear(active), self.design[active], self.misfits[active]
        first = _FIRST_DAMPING * linear.hessian.max(axis=(1, 2, 3))
        dampings = np.outer(np.where(np.isnan(own := self._damping[active]), first, own), _FACTORS)
        steps = linear.solve(linear.descent, dampings)
        steps /= np.maximum(np.abs(steps).max(axis=2, keepdims=True) / _LONGEST_STEP, 1)
        z, hoped = self.z[active, None] + steps, self.residuals[active, None] - steps @ design
        searches = active[:, None].repeat(len(_FACTORS), axis=1)
        found = self.problem.residuals(z.reshape(searches.size, -1), searches.ravel())
        residuals = found.reshape(hoped.shape)
        misfits = self._misfits(z, residuals, searches)

        promised = before[:, None] - self._misfits(z, hoped, searches)
        bends = linear.solve(np.nan_to_num(residuals - hoped) @ design.swapaxes(1, 2), dampings)
        short = (bends**2).sum(axis=2) < (steps**2).sum(axis=2)
        gained = before - misfits.min(axis=1)
        if (bent := short & np.isfinite(misfits) & (gained[:, None] < _GOOD * promised)).any():
            there = (z + bends)[bent]
            found = self.problem.residuals(there, searches[bent])
            lower = self._misfits(there, found, searches[bent])
            better = lower < misfits[bent]
            bent[bent] = better
            z[bent], residuals[bent], misfits[bent] = there[better], found[better], lower[better]

        rows, best = np.arange(len(active)), misfits.argmin(axis=1)
        taken = misfits[rows, best] < before - tolerance / 4
        self.z[active[taken]] = z[rows, best][taken]
        self.residuals[active[taken]] = residuals[rows, best][taken]
        kept = dampings[rows, np.maximum(best, 1)]
        more = np.where(self._refusals[active], 10 * dampings[:, -1], dampings[:, -1])
        self._damping[active] = np.where(taken, kept, more)
        self._refusals[active] = np.where(taken, 0, self._refusals[active] + 1)

    def _misfits(self, z: Floats, residuals: Floats, searches: Ints) -> Floats:
        with np.errstate(over="ignore", invalid="ignore"):
            found = ((residuals + self.shift[searches]) ** 2).sum(axis=-1)
        found += ((z - self.centre[searches]) ** 2).sum(axis=-1)
        return np.where(np.isnan(found), np.inf, found)
