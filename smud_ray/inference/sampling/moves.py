"""Metropolis moves for particles whose target is N(0, I) times exp(β · h).

The proposal is preconditioned Crank-Nicolson (pCN) about the Gaussian N(m, C) of the particles:

    u' = m + √(1 − s²) (u − m) + s C^½ ξ,    ξ ~ N(0, I).

It leaves that Gaussian unchanged, so where the target is near it, even s = 1 is accepted.

Cotter, Roberts, Stuart and White (2013), MCMC methods for functions, Statistical Science 28.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from smud_ray.arrays import Floats

LogDensity = Callable[[Floats], Floats]

# The best rate of acceptance for a random walk (Roberts, Gelman and Gilks, 1997).
_ACCEPTANCE = 0.234
# Each particle's step is drawn over this range, so that narrow and wide parts both get theirs.
_STEP_RANGE = 10.0
# Before the last exponent, this many times fewer moves are made: later stages move them again.
_ON_THE_WAY = 3
# Where few particles survive, at most this many times as many moves are made.
_MOST_FURTHER = 25.0


@dataclass(frozen=True)
class Particles:
    """`points` (k, d), and h (k,) at each."""

    points: Floats
    log_ratios: Floats


@dataclass
class CrankNicolson:
    """Moves particles until they have forgotten where they were. It tunes its step as it goes.

    Attributes:
        most: Moves at the exponent 1.
        correlation: Between the particles before and after, at which it stops.
        gaussian: m and C^½ of the call before.
    """

    most: int
    correlation: float = 0.5
    step: float = 1.0
    gaussian: tuple[Floats, Floats] | None = None

    def __call__(
        self, particles: Particles, log_ratio: LogDensity, exponent: float, rng: np.random.Generator
    ) -> Particles:
        points, ratios = particles.points.copy(), particles.log_ratios.copy()
        count = len(points)
        ancestors = len(np.unique(points[:, 0]))
        mean, root = self.gaussian = self._gaussian(points, ancestors)
        white = np.linalg.solve(root, (points - mean).T).T
        first = white.copy()
        # Half the particles are usually distinct. The error that the moves leave goes as
        # correlation² / ancestors, so fewer ancestors must be forgotten better, in more moves.
        scarcity = max(count / (2 * ancestors), 1.0)
        wanted = self.correlation / np.sqrt(scarcity)
        most = self.most * min(scarcity, _MOST_FURTHER) / (1 if exponent == 1 else _ON_THE_WAY)

        def excess(points: Floats, white: Floats, ratios: Floats) -> Floats:
            """The log of the target over N(m, C)."""
            return np.asarray(exponent * ratios + ((white**2).sum(1) - (points**2).sum(1)) / 2)

        now = excess(points, white, ratios)
        for _ in range(int(np.ceil(most))):
            steps = np.minimum(self.step * _STEP_RANGE ** rng.uniform(-0.5, 0.5, (count, 1)), 1)
            moved = np.sqrt(1 - steps**2) * white + steps * rng.standard_normal(white.shape)
            proposed = mean + moved @ root.T
            found = log_ratio(proposed)
            then = excess(proposed, moved, found)
            taken = np.log(rng.random(count)) < then - now
            points[taken], white[taken] = proposed[taken], moved[taken]
            ratios[taken], now[taken] = found[taken], then[taken]
            self.step = min(self.step * np.exp(2 * (taken.mean() - _ACCEPTANCE)), _STEP_RANGE)
            if np.mean(first * white) < wanted * np.mean(first**2):
                break
        return Particles(points, ratios)

    def _gaussian(self, points: Floats, ancestors: int) -> tuple[Floats, Floats]:
        """m and C^½. The Gaussian before, at first N(0, I), counts as 2d further particles.

        So C has full rank however few survive, and a narrow ridge that lies askew stays narrow.
        """
        size = points.shape[1]
        centre, frame = self.gaussian or (np.zeros(size), np.eye(size))
        white, share = (
            np.linalg.solve(frame, (points - centre).T),
            ancestors / (ancestors + 2 * size),
        )
        cov = share * np.atleast_2d(np.cov(white)) + (1 - share) * np.eye(size)
        return centre + share * frame @ white.mean(axis=1), frame @ np.linalg.cholesky(cov)
