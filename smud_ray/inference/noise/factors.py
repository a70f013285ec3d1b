"""Noise that sensors share: a few common factors.

At one time, the innovations of the channels have the covariance own · (I + L Lᵀ), where L has a
column for each factor. This is probabilistic PCA.

Tipping and Bishop (1999), Probabilistic principal component analysis, JRSS B 61.
Johnstone (2001), On the distribution of the largest eigenvalue in principal components analysis,
Annals of Statistics 29.
"""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from smud_ray.arrays import Floats, Ints

_MOST_FACTORS = 3
# The 95% point of the Tracy-Widom law, which the largest eigenvalue of independent noise follows.
_TRACY_WIDOM = 0.98
# Fewer times than this say nothing of a covariance. More add little, and cost their square.
_FEWEST_TIMES, _MOST_TIMES = 4, 400
# Sensors that copy one another exactly would leave them no noise of their own.
_LEAST_OWN = 1e-4
# Each step of EM cuts the error in the sensors' own variance by half or more.
_EM_STEPS = 12


@dataclass(frozen=True)
class CommonFactors:
    """`loadings` is L, (channels, factors). `own` keeps the mean variance at 1."""

    loadings: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    own: float = 1.0

    def __len__(self) -> int:
        return int(self.loadings.shape[1])

    @property
    def design_effect(self) -> float:
        """By how much the shared noise inflates the variance of a sum of products over sensors."""
        strengths = 1 + (self.loadings**2).sum(axis=0)
        channels = max(len(self.loadings), 1)
        return float(self.own**2 * ((strengths**2).sum() + channels - len(self)) / channels)

    @property
    def most_inflation(self) -> float:
        """The most by which they inflate the variance of a weighted sum over sensors."""
        return float(self.own * (1 + (self.loadings**2).sum(axis=0).max(initial=0.0)))

    @classmethod
    def learn(
        cls, innovations: Floats, instant: Ints, channel: Ints, channels: int
    ) -> tuple[Self, float]:
        """The factors that stand out from independent noise, and the log Occam factor for them.

        Args:
            innovations, instant, channel: (n,) with the times numbered from 0, increasing.
        """
        recent = instant > instant[-1] - _MOST_TIMES
        instant, channel = instant[recent] - instant[recent][0], channel[recent]
        seen, column = np.unique(channel, return_inverse=True)
        times, count = int(instant[-1]) + 1, len(seen)
        if count < 2 or times < _FEWEST_TIMES:
            return cls(), 0.0
        table, read = np.zeros((2, times, count))
        table[instant, column], read[instant, column] = innovations[recent], 1.0
        # Only correlation counts here, so each sensor is scaled to variance 1.
        table /= np.maximum(np.sqrt((table**2).mean(axis=0)), 1e-100)
        _, singular, axes = np.linalg.svd(table, full_matrices=False)
        variances = singular**2 / times
        a, b = np.sqrt(times - 0.5), np.sqrt(count - 0.5)
        edge = ((a + b) ** 2 + _TRACY_WIDOM * (a + b) * (1 / a + 1 / b) ** (1 / 3)) / times
        found, own = 0, 1.0
        while found < min(_MOST_FACTORS, count - 1, times - 2) and variances[found] > edge * own:
            found += 1
            own = max((count - variances[:found].sum()) / (count - found), _LEAST_OWN)
        loadings = np.zeros((channels, found))
        loadings[seen] = axes[:found].T * np.sqrt(np.maximum(variances[:found] / own - 1, 0))
        if found and not read.all():
            table *= np.sqrt(read.mean(axis=0))
            loadings[seen], own = _despite_gaps(table, read, loadings[seen], own)
        # Chance alone gains this much likelihood, with a factor at the edge.
        return cls(loadings, own), -found * times / 2 * (edge - 1 - np.log(edge))


def _despite_gaps(
    table: Floats, read: Floats, loadings: Floats, own: float
) -> tuple[Floats, float]:
    """L and `own` by EM, since a 0 in place of a missing reading makes sensors look less alike.

    Args:
        table, read: (times, channels) the innovations, and 1 where there is one.
    """
    for _ in range(_EM_STEPS):
        precision = np.tensordot(read, loadings[:, :, None] * loadings[:, None], 1)
        cov = np.linalg.inv(precision + np.eye(loadings.shape[1]))
        scores = np.einsum("tij,tj->ti", cov, table @ loadings) / np.sqrt(own)
        second = np.tensordot(read.T, cov + scores[:, :, None] * scores[:, None], 1)
        pulls = table.T @ scores
        weights = np.linalg.solve(second, pulls[:, :, None])[:, :, 0]
        own = max(float(1 - (weights * pulls).sum() / read.sum()), _LEAST_OWN)
        loadings = weights / np.sqrt(own)
    # EM finds the factors' own size slowly, but the mean variance is known to be 1.
    loadings *= np.sqrt((1 / own - 1) / max((loadings**2).sum(axis=1).mean(), 1e-300))
    return loadings @ np.linalg.svd(loadings, full_matrices=False)[2].T, own


class Decorrelator:
    """Applies (own · (I + L Lᵀ))^(−1/2) at each time, to the channels that were read then.

    Args:
        instant, channel: (n,) as in `CommonFactors.learn`.
        active: (n,) 0 for a reading that takes no part, else 1.
    """

    def __init__(self, factors: CommonFactors, instant: Ints, channel: Ints, active: Floats):
        self._instant, self._starts = instant, np.flatnonzero(np.diff(instant, prepend=-1))
        known = channel < len(factors.loadings)
        self._loadings = factors.loadings[channel * known] * (active * known)[:, None]
        self._scale = np.where(self._loadings.any(axis=1), factors.own**-0.5, 1.0)
        products = self._loadings[:, :, None] * self._loadings[:, None, :]
        strengths, axes = np.linalg.eigh(np.add.reduceat(products, self._starts))
        roots = np.sqrt(1 + np.maximum(strengths, 0))
        self._shrink = (axes / (roots * (1 + roots))[:, None, :]) @ axes.transpose(0, 2, 1)
        self.log_determinant = float(np.log(self._scale).sum() - np.log(roots).sum())

    def whiten(self, innovations: Floats) -> Floats:
        """(k, n) to (k, n)."""
        sums = [
            np.add.reduceat(innovations * each, self._starts, axis=1) for each in self._loadings.T
        ]
        shared = np.einsum("tij,jkt->ikt", self._shrink, np.array(sums))
        for factor, loading in zip(shared, self._loadings.T, strict=True):
            innovations = innovations - factor[:, self._instant] * loading
        return innovations * self._scale
