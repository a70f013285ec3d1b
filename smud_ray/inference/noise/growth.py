"""Noise whose size grows with the model's output."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from smud_ray.arrays import Floats

# The growing part's share of the mean variance. The floor falls tenfold from each to the next.
_SHARES = (0.5, 0.9, 0.99, 0.999)
# The variance of a count grows as its mean, and that of a relative error as its square.
_POWERS = (1.0, 2.0)


@dataclass(frozen=True)
class Growth:
    """The variance is proportional to (1 − share) + share · (|f| / reference)^power.

    >>> Growth(share=0.75, power=2.0, reference=1.0).size(np.array([0.0, 1.0]))
    array([0.5, 1. ])
    """

    share: float = 0.0
    power: float = 2.0
    reference: float = 1.0

    def size(self, f: Floats) -> Floats:
        """The factor on the deviation."""
        grown = (np.abs(f) / self.reference) ** self.power if self.share else np.zeros_like(f)
        return np.asarray(np.sqrt(1 - self.share + self.share * grown))

    @classmethod
    def candidates(cls, f: Floats) -> list[Self]:
        """No growth, then each kind of it, scaled to leave the mean variance over `f` as it is."""
        found = [cls()]
        for power in _POWERS:
            if (reference := float(np.mean(np.abs(f) ** power) ** (1 / power))) > 0:
                found += [cls(share, power, reference) for share in _SHARES]
        return found
