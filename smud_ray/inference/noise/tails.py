"""Heavy tails."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from smud_ray.arrays import Floats

# Equal steps in 1 / dof, which the likelihood resolves evenly. Below 3 the variance is barely
# finite.
DEGREES = (np.inf, 12.0, 6.0, 4.0, 3.0)
_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)


@dataclass(frozen=True)
class StudentT:
    """Innovations ε with variance 1 and the density c · (1 + ε² / (ν − 2))^(−(ν + 1) / 2).

    That is c · exp(−ρ² / 2) for the signed root ρ(ε), so least squares on ρ maximises it.
    With infinite degrees of freedom ν it is the normal density, and ρ = ε.
    """

    dof: float = np.inf

    @property
    def heavy(self) -> bool:
        return bool(np.isfinite(self.dof))

    @property
    def log_constant(self) -> float:
        """log c."""
        if not self.heavy:
            return float(-_LOG_ROOT_TWO_PI)
        return float(-special.betaln(self.dof / 2, 0.5) - 0.5 * np.log(self.dof - 2))

    @property
    def mean_square_root(self) -> float:
        """The mean of ρ², for finite ν."""
        digamma = special.digamma([(self.dof + 1) / 2, self.dof / 2])
        return float((self.dof + 1) * (digamma[0] - digamma[1]))

    def root(self, innovations: Floats) -> Floats:
        """ρ."""
        if not self.heavy:
            return innovations
        squares = (self.dof + 1) * np.log1p(innovations**2 / (self.dof - 2))
        return np.asarray(np.copysign(np.sqrt(squares), innovations))

    def weight(self, innovations: Floats) -> Floats:
        """ρ ρ' / ε: the weight of a reading in iteratively reweighted least squares."""
        if not self.heavy:
            return np.ones_like(innovations)
        return (self.dof + 1) / (self.dof - 2 + innovations**2)

    def slope(self, innovations: Floats) -> Floats:
        """ρ'."""
        away = np.maximum(np.abs(innovations), 1e-8)
        return self.weight(away) * away / self.root(away)

    def quantile(self, shares: Floats) -> Floats:
        if not self.heavy:
            return np.asarray(special.ndtri(shares))
        return np.asarray(special.stdtrit(self.dof, shares) * np.sqrt(1 - 2 / self.dof))
