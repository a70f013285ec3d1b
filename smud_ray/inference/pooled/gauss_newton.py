"""The peak of prior × likelihood, by Gauss-Newton in a trust region, within the prior's bounds.

With r the whitened residual, A the whitened Jacobian from forward differences, and P the prior's
precision, a step s minimises

    |r − A s|² + (y + s) P (y + s) + λ |s|²    within the bounds,

where λ is the least that keeps |s| inside the trust region. Runs are dear and a Jacobian takes one
for each unknown, so two things get more out of each:

- In a curved valley a step misses its prediction by some e. The same equations with −e for r bend
  it back into the valley, at the cost of one run. This is the second-order correction.
- While steps keep their promise, the Jacobian is used again. This is the chord method.

A search is a generator that yields the points it wants run. So several share each round of runs.

Moré (1978), The Levenberg-Marquardt algorithm: implementation and theory.
Nocedal and Wright (2006), Numerical Optimization, sections 4.3, 10.3 and 15.6.
Transtrum and Sethna (2012), Improvements to the Levenberg-Marquardt algorithm, arXiv:1201.5885.
"""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np
from scipy.optimize import lsq_linear

from smud_ray.arrays import Bools, Floats
from smud_ray.inference.emulator.linear import Linear
from smud_ray.inference.noise.likelihood import Likelihood
from smud_ray.inference.pooled.design import Design
from smud_ray.inference.pooled.unknowns import PathPrior

T = TypeVar("T")
# It yields points (k, d), and is sent their runs, or None if those cannot be afforded.
Search = Generator[Floats, Design | None, T]

# A difference's step moves the outputs by this share of the noise, which stands clear of a solver's
# rounding. It is at most this share of the prior's deviation; PEST's default is 1% of the value.
_STEP_IN_NOISE, LONGEST_STEP, _SHORTEST_STEP = 0.3, 0.02, 1e-8
# The usual bounds on actual over predicted gain, for shrinking and for widening the trust region.
_POOR, _GOOD = 0.25, 0.75
# A step this many times the wanted one moves the outputs by three times the noise.
_TOO_LONG = 10.0
# Caps that end a search which is getting nowhere. The last two count steps on one Jacobian.
_MOST_JACOBIANS, _MOST_CORRECTIONS, _MOST_REFUSALS, _MOST_CHORDS = 40, 3, 6, 20


def tolerance(size: int) -> float:
    """A misfit that does not matter: it moves each of `size` unknowns by a third of a deviation."""
    return max(0.3, 0.1 * size)


@dataclass(frozen=True)
class Peak:
    """
    Attributes:
        best: The best run.
        stencil: The latest, whose centre is that run or one from which it was well predicted.
        tried: All runs but those of stencils.
    """

    best: Design
    stencil: Design
    tried: Design
    converged: bool


class Quadratic:
    """The misfit to second order in a step of the free y, and the steps that minimise it."""

    def __init__(self, prior: PathPrior, free: Bools, jacobian: Floats, likelihood: Likelihood):
        self.prior, self.free, self.directions = prior, free, prior.directions(free)
        self.design = likelihood.whiten(self.directions @ jacobian)
        self._precision, self._pull = prior.normal_equations(free)
        stiffness = self.directions @ self._precision @ self.directions.T
        self.hessian = self.design @ self.design.T + stiffness

    def descent(self, point: Floats, residual: Floats) -> Floats:
        """Minus half the gradient."""
        return self.design @ residual + self.directions @ (self._pull - self._precision @ point)

    def gain(self, descent: Floats, step: Floats) -> float:
        return float(step @ (2 * descent - self.hessian @ step))

    def step(self, point: Floats, descent: Floats, damping: float = 0.0) -> Floats:
        low, high = self._room(point)
        matrix = self.hessian + np.diag(damping + 1e-13 * np.diagonal(self.hessian))
        step = np.linalg.solve(matrix, descent)
        if (step < low).any() or (step > high).any():
            root = np.linalg.cholesky(matrix)
            step = lsq_linear(root.T, np.linalg.solve(root, descent), (low, high), "bvls").x
        return np.asarray(np.clip(step, low, high))

    def damping(self, point: Floats, descent: Floats, radius: float) -> float:
        """λ, to within a factor of 1.3, for the unknowns that are not held at a bound."""
        low, high = self._room(point)
        loose = ~(((low > -1e-12) & (descent < 0)) | ((high < 1e-12) & (descent > 0)))
        if not loose.any():
            return 0.0
        values, axes = np.linalg.eigh(self.hessian[np.ix_(loose, loose)])
        pull = np.abs(descent[loose] @ axes)
        grid = np.append(0.0, np.linalg.norm(pull) / radius * 1.3 ** np.arange(-140.0, 1))
        lengths = np.linalg.norm(pull / (np.maximum(values, 1e-3) + grid[:, None]), axis=1)
        return float(grid[np.argmax(lengths <= radius)])

    def _room(self, point: Floats) -> tuple[Floats, Floats]:
        y, (low, high) = self.prior.sums @ point, self.prior.bounds
        return np.minimum(low - y, 0)[self.free], np.maximum(high - y, 0)[self.free]


def difference_steps(design: Floats | None, count: int, misfit: float = 1.0) -> Floats:
    """For the whitened Jacobian (count, n) so far, if any, and the mean square residual."""
    if design is None:
        return np.full(count, LONGEST_STEP)
    effect = np.sqrt((design**2).mean(axis=1) / max(misfit, 1.0))
    return np.clip(_STEP_IN_NOISE / np.maximum(effect, 1e-300), _SHORTEST_STEP, LONGEST_STEP)


def neighbours(prior: PathPrior, point: Floats, directions: Floats, steps: Floats) -> Floats:
    """A step from `point` in each of the directions (f, d), towards the farther bound."""
    y, (low, high), moves = prior.sums @ point, prior.bounds, directions @ prior.sums.T != 0
    above, below = (np.where(moves, room, np.inf).min(axis=1) for room in (high - y, y - low))
    signed = np.where(above >= below, np.minimum(steps, above), -np.minimum(steps, below))
    return np.asarray(point + signed[:, None] * directions)


def differences(prior: PathPrior, centre: Design, points: Floats) -> Search[Design | None]:
    """Runs about `centre`. One that fails is tried on the other side, then nearer."""
    runs = yield points
    for factor in (-1.0, -0.7, -0.9):
        if runs is None or runs.ok.all():
            break
        points = centre.points + factor * (runs.points[~runs.ok] - centre.points)
        y, (low, high) = points @ prior.sums.T, prior.bounds
        outside = ((y < low) | (y > high)).any(axis=1, keepdims=True)
        again = yield np.where(outside, 2 * centre.points - points, points)
        if again is None:
            break
        runs = runs[runs.ok] + again
    return None if runs is None else runs[runs.ok]


@dataclass
class Climb:
    """One search for a peak.

    Attributes:
        likelihood_at: The likelihood to use at given outputs (n,).
        here: The best run so far.
        stencil: One at hand, about `here` or near it.
        width: So many runs may be asked for at once, at no further wait.
        done: Told the point after each step, it may end the search.
        careful: Nothing is known yet of the lengths over which the model is smooth.
    """

    prior: PathPrior
    free: Bools
    likelihood_at: Callable[[Floats], Likelihood]
    here: Design
    stencil: Design | None = None
    width: int = 1
    precision: float = 1.0
    done: Callable[[Floats], bool] = lambda _: False
    careful: bool = False
    radius: float = 0.0
    tried: Design = field(init=False)
    _stale: bool = field(default=False, init=False)

    def __call__(self, jacobians: int = _MOST_JACOBIANS) -> Search[Peak | None]:
        """None if not even one Jacobian could be had."""
        self.tried, size = self.here, int(self.free.sum())
        self.radius = self.radius or float(np.sqrt(size))
        steps, converged = difference_steps(None, size), False
        for _ in range(jacobians):
            if self.stencil is None or self._stale:
                points = self._neighbours(self.here.points[0], steps)
                around = yield from differences(self.prior, self.here, points)
                if around is None:
                    break
                self.stencil = self.here + around
            verdict, steps = yield from self._descend(self.stencil)
            if verdict is not None:
                converged = verdict
                break
        if self.stencil is None:
            return None
        return Peak(self.here, self.stencil, self.tried[self.tried.ok], converged)

    def _neighbours(self, point: Floats, steps: Floats) -> Floats:
        return neighbours(self.prior, point, self.prior.directions(self.free), steps)

    def _descend(self, stencil: Design) -> Search[tuple[bool | None, Floats]]:
        """Steps on one Jacobian. Returns whether it converged (None: go on), and the next steps."""
        linear, size = Linear.through(stencil.points, stencil.outputs), int(self.free.sum())
        chords, refusals, self._stale = 0, 0, True
        taken = np.abs((stencil.points - stencil.points[0]) @ self.prior.sums.T).max(axis=0)[
            self.free
        ]
        taken *= self.careful
        while True:
            point, outputs = self.here.points[0], self.here.outputs[0]
            likelihood = self.likelihood_at(outputs)
            model = Quadratic(self.prior, self.free, linear.jacobian, likelihood)
            square = float(likelihood.residual @ likelihood.residual) / max(likelihood.count, 1)
            enough = self.precision * tolerance(size) * max(square, 1.0)
            steps = difference_steps(model.design, size, 1.0 if self.careful else square)
            missed = likelihood.whiten(
                self.here.outputs - linear(self.here.points, self.here.dates)
            )
            current = float((missed**2).sum()) <= enough
            descent = model.descent(point, likelihood.residual)
            expected = model.gain(descent, model.step(point, descent))
            # Differences that were far too long may have stepped right over a narrow peak.
            current &= chords > refusals or not (taken > _TOO_LONG * steps).any()
            if expected <= enough or self.done(point):
                return (True if current or self.done(point) else None), steps
            if not current and chords > size // 3:
                return None, steps
            found = yield from self._try(model, linear, likelihood, descent, steps)
            if found is None:
                return False, steps
            if not self._stale:
                return None, steps
            refusals, chords = refusals + (found <= 0), chords + 1
            # At a kink, or in a solver's noise, no step keeps its promise.
            stuck = found <= 0 and (refusals >= _MOST_REFUSALS or self.radius < steps.min())
            # Noise that grows with the outputs changes with each step, and can lead in a circle.
            if current and (stuck or chords >= _MOST_CHORDS):
                return expected <= 10 * enough, steps
            if found < _POOR and not current:
                return None, steps

    def _try(
        self,
        model: Quadratic,
        linear: Linear,
        likelihood: Likelihood,
        descent: Floats,
        steps: Floats,
    ) -> Search[float | None]:
        """Take a step if it gains. Returns the actual over the predicted gain."""
        point, size = self.here.points[0], len(descent)
        # Where rounds are wide, several radii are tried at once, each with its stencil.
        count = min(self.width // (size + 1), 4)
        radii = self.radius * 0.4 ** np.arange(max(count, 1))
        dampings = np.unique([model.damping(point, descent, radius) for radius in radii])
        moves = np.array([model.step(point, descent, damping) for damping in dampings])
        targets = point + moves @ model.directions
        around = [self._neighbours(target, steps) for target in targets] if count else []
        runs = yield np.vstack([targets, *around])
        if runs is None:
            return None
        trials, before = runs[: len(targets)], self._misfits(self.here, likelihood)[0]
        self.tried += trials
        gains = before - self._misfits(trials, likelihood)
        best = int(gains.argmax())
        trial, gain, move = trials[best : best + 1], float(gains[best]), moves[best]
        promised, length = max(model.gain(descent, move), 1e-300), float(np.linalg.norm(move))
        if count and gain > _POOR * promised:
            own = runs[len(targets) + best * size :][:size]
            self.stencil, self._stale = (
                (trial + own, False) if own.ok.all() else (self.stencil, True)
            )
        hoped = self.here.outputs + move @ model.directions @ linear.jacobian
        for _ in range(_MOST_CORRECTIONS * self._stale):
            if gain > _GOOD * promised or not trial.ok[0]:
                break
            pull = model.design @ likelihood.whiten(hoped - trial.outputs)[0]
            bend = model.step(trial.points[0], pull, dampings[best])
            worthwhile = gain + model.gain(pull, bend) > max(_POOR * promised, 1.2 * gain)
            if not worthwhile or np.linalg.norm(bend) > length:
                break
            if (bent := (yield trial.points + bend @ model.directions)) is None:
                break
            self.tried += bent
            if (further := before - self._misfits(bent, likelihood)[0]) <= gain:
                break
            trial, gain = bent, further
        ratio = float(np.nan_to_num(gain / promised, nan=-1.0))
        self.radius = length * (0.3 if ratio < _POOR else 1.0)
        if ratio > _GOOD:
            self.radius = max(2.5 * length, float(radii[0]) if len(dampings) == 1 else 0.0)
        if gain > 0:
            self.here = trial
        return ratio

    def _misfits(self, runs: Design, likelihood: Likelihood) -> Floats:
        with np.errstate(over="ignore", invalid="ignore"):
            found = likelihood.misfit(runs.outputs) + self.prior.misfit(runs.points, self.free)
        return np.where(runs.ok & np.isfinite(found), found, np.inf)


def side_by_side(searches: Sequence[Search[T]], run: Callable[[Floats], Design | None]) -> list[T]:
    """Drive the searches to their ends. The points that they all want make one round of runs."""
    results: dict[int, T] = {}
    replies: dict[int, Design | None] = dict.fromkeys(range(len(searches)))
    while replies:
        wanted = {}
        for i, reply in replies.items():
            try:
                wanted[i] = searches[i].send(reply)
            except StopIteration as end:
                results[i] = end.value
        replies, asking = dict.fromkeys(wanted), list(wanted)
        # If not all can be afforded, the later searches end first.
        while asking and (runs := run(np.vstack([wanted[i] for i in asking]))) is None:
            asking.pop()
        first = 0
        for i in asking:
            replies[i] = runs[first : (first := first + len(wanted[i]))] if runs else None
    return [results[i] for i in range(len(searches))]
