"""Corrects the members' steps by what their earlier steps have achieved.

If the shared Jacobian were right, a move s would shorten a member's step by s. It does so by
s · B. The members' moves give B by least squares, as in Broyden's method with many secants.
A step of 0 stays 0, so this changes how fast the members arrive, and not where.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.inference.pooled.ensemble.constants import ENSEMBLE

# Moves achieve next to nothing where the members' noise asks for more than the model can give, and
# longer ones would not help. The longest were 1.1 steps on six Darcy fields, and 16 on Freyberg.
_LONGEST = 2.0


@dataclass(frozen=True)
class Secants:
    """The normal equations `gram` · B = `cross`, both (d, d), in which each move has the length 1.

    Attributes:
        whitener: That of the prior, which measures the lengths.
    """

    whitener: Floats
    gram: Floats
    cross: Floats

    @classmethod
    def none(cls, whitener: Floats) -> Self:
        """B is the identity, with the weight of `trust` moves in each direction."""
        return cls(whitener, ENSEMBLE.trust * whitener.T, ENSEMBLE.trust * whitener.T)

    def plus(self, moves: Floats, achieved: Floats) -> Self:
        """With moves (k, d) that have shortened their members' steps by `achieved` (k, d)."""
        whitened = moves @ self.whitener
        weighted = whitened.T / (whitened**2).sum(axis=1)
        gram, cross = self.gram + weighted @ moves, self.cross + weighted @ achieved
        return type(self)(self.whitener, gram, cross)

    def moves(self, steps: Floats) -> Floats:
        """(k, d) those that are expected to leave nothing of these steps, or else the steps."""
        moves = steps @ np.linalg.solve(self.cross, self.gram)
        plain, corrected = (np.linalg.norm(each @ self.whitener, axis=1) for each in (steps, moves))
        return steps if (corrected > _LONGEST * plain).any() else np.asarray(moves)
