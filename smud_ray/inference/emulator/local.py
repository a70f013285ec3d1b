"""The emulator about a peak: a linearisation, plus a Gaussian process of what that misses."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from smud_ray.arrays import Floats, Ints
from smud_ray.inference.emulator.gaussian_process import GaussianProcess, most_informative
from smud_ray.inference.emulator.kernels import Remainder
from smud_ray.inference.emulator.linear import Linear

# Fewer runs than this cannot tell the size of the error: each is predicted from the others.
FEWEST_RUNS = 3
# The kernel's length, in spreads of the sample times √d: from rough to nearly quadratic.
_LENGTHS = (0.3, 0.9, 2.7, 8.0)
# A run far from the data may be missed by this share of its distance from them.
_SLACK = 0.1
# An axis of little effect is stretched by at most this factor.
_MOST_STRETCH = 5.0
# A squared remainder below this, in units of the noise, is rounding: the model is linear.
_EXACT = 1e-10


@dataclass(frozen=True)
class Emulator:
    """
    Attributes:
        origin: (d + 1,) the centre and the date of the linearisation.
        process: None while there are too few runs to check the linearisation.
        basis: (m, n) of the process.
        errors: (m, n) curves whose outer products sum to its Λ.
    """

    linear: Linear
    origin: Floats
    kernel: Remainder
    process: GaussianProcess | None
    basis: Floats
    errors: Floats

    @classmethod
    def fit(
        cls,
        linear: Linear,
        date: float,
        steps: Floats,
        spread: Floats,
        runs: tuple[Floats, Floats, Floats],
        whiten: Callable[[Floats], Floats],
        excess: Floats,
    ) -> Self:
        """
        Args:
            steps: (d,) those of the differences that gave the linearisation.
            spread: (d + 1,) of the unknowns and the date, where the emulator is to serve.
            runs: Their points (m, d), dates (m,) and outputs (m, n).
            whiten: Puts changes of the outputs in units of the noise.
            excess: (m,) how much farther each run is from the data than a good one, in those units.
        """
        points, dates, outputs = runs
        origin, steps = np.append(linear.centre, date), np.append(steps, 0.0)
        reach = np.sqrt(np.count_nonzero(spread > 0.01 * spread[:-1].max()))
        kernel, none = Remainder(_LENGTHS[2] * reach * spread, steps), outputs[:0]
        if len(points) < FEWEST_RUNS:
            return cls(linear, origin, kernel, None, none, none)
        inputs, missed = np.column_stack([points, dates]) - origin, outputs - linear(points, dates)
        white = whiten(missed)
        gram = white @ white.T
        effect = np.linalg.norm(whiten(linear.jacobian), axis=1) * spread[:-1]
        stretch = np.sqrt(
            effect.max() / np.maximum(effect, 1e-300 + effect.max() / _MOST_STRETCH**2)
        )
        slack = (_SLACK * excess) ** 2

        def fitted(lengths: Floats, slack: Floats | None) -> list[GaussianProcess]:
            found = GaussianProcess.fit(Remainder(lengths, steps), inputs, gram, slack)
            return [found] if found else []

        if np.trace(gram) < _EXACT and (exact := fitted(kernel.lengths, None)):
            return cls(linear, origin, kernel, exact[0], 0 * missed, 0 * missed)
        options = [each for size in _LENGTHS for each in fitted(size * reach * spread, slack)]
        if not options:
            slack = 0 * slack
            options = [each for size in _LENGTHS for each in fitted(size * reach * spread, None)]
        if not options:
            return cls(linear, origin, kernel, None, none, none)
        best = min(options, key=lambda each: each.loss)
        lengths = getattr(best.kernel, "lengths", spread)
        options = [best, *fitted(lengths * np.append(np.maximum(stretch, 1), 1), slack)]
        best = min(options, key=lambda each: each.loss)
        lengths = getattr(best.kernel, "lengths", spread)
        if slack.any():
            best = min([best, *fitted(lengths, None)], key=lambda each: each.loss)
        kernel = Remainder(lengths, steps)
        return cls(linear, origin, kernel, best, best.basis(missed), best.errors(missed))

    def remainder(self, points: Floats, dates: Floats) -> tuple[Floats, Floats]:
        """The features (k, m) of the process, and the factor (k,) on its Λ."""
        if self.process is None:
            return np.zeros((len(points), 0)), np.zeros(len(points))
        return self.process.features(np.column_stack([points, dates]) - self.origin)

    def features(self, points: Floats, dates: Floats) -> tuple[Floats, Floats]:
        """The same, with those of the linearisation in front."""
        own, variance = self.remainder(points, dates)
        return np.hstack([self.linear.features(points, dates), own]), variance

    def outputs(self, features: Floats) -> Floats:
        return self.linear.outputs + features @ np.vstack([self.linear.basis, self.basis])

    def __call__(self, points: Floats, dates: Floats) -> Floats:
        return self.outputs(self.features(points, dates)[0])

    def over(self, readings: Ints) -> Self:
        """For just these outputs."""
        old = self.linear
        parts = {
            name: getattr(old, name)[..., readings] for name in ("outputs", "jacobian", "table")
        }
        basis, errors = self.basis[:, readings], self.errors[:, readings]
        return replace(self, linear=replace(old, **parts), basis=basis, errors=errors)

    def straight(self) -> Self:
        """The linearisation alone."""
        return replace(self, process=None, basis=self.basis[:0], errors=self.errors[:0])

    def tangent(self, point: Floats, date: float) -> Linear:
        """Its own linearisation, by central differences."""
        # Wide enough for the rounding of the process, and narrow beside its shortest length.
        steps = np.diag(1e-3 * self.kernel.lengths[:-1])
        points = point + np.vstack([steps, -steps, 0 * point])
        dates, size = np.full(len(points), date), len(point)
        features = self.features(points, dates)[0]
        slopes = (features[:size] - features[size:-1]) / (2 * np.diagonal(steps)[:, None])
        found = np.vstack([features[-1], slopes]) @ np.vstack([self.linear.basis, self.basis])
        return self.linear.about(point, date, self.linear.outputs + found[0], found[1:])

    def next_runs(
        self, points: Floats, dates: Floats, count: int, *, extreme: bool = False
    ) -> Ints:
        """Which of these draws to run: those that teach it most, or that it knows least."""
        inputs = np.column_stack([points, dates]) - self.origin
        return most_informative(
            self.kernel, self.remainder(points, dates)[0], inputs, count, extreme=extreme
        )
