"""Importance sampling from a mixture of Gaussians q, and then Metropolis moves if they are needed.

A particle is a point z (d,) with a label, which stands for all that is discrete. Two moves take
turns, and both keep the label. One is a Crank-Nicolson step in one of the Gaussians, or a fresh
draw of q. It leaves q unchanged, so it is accepted by the ratio of the importance weights. The
other is differential evolution, which needs no q.

Raftery and Bao (2010), Incremental mixture importance sampling, Biometrics 66.
Cotter, Roberts, Stuart and White (2013), MCMC methods for functions, Statistical Science 28.
ter Braak (2006), A Markov chain Monte Carlo version of differential evolution, Stat. Comput. 16.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from smud_ray.arrays import Floats, Ints
from smud_ray.inference.summaries import effective_size, even_normal, log_sum, resample

# For points (k, d) and labels (k,).
LogDensity = Callable[[Floats, Ints], Floats]

# The best rate of acceptance for a random walk (Roberts, Gelman and Gilks, 1997).
_ACCEPTANCE = 0.234
# Each particle's step is drawn over this range, so that narrow and wide parts both get theirs.
_STEP_RANGE = 30.0
# This share of the mixture is spread evenly, since a Gaussian's weight may be misjudged.
_EVEN_SHARE = 0.1
# A Gaussian this many nats below the heaviest is dropped. With more than so many of them, their
# density takes longer than the target's.
_NEGLIGIBLE, _MOST_GAUSSIANS = 10.0, 40


@dataclass(frozen=True)
class Particles:
    """`effective` is about as many independent draws as they are worth."""

    z: Floats
    labels: Ints
    weights: Floats
    effective: float

    @classmethod
    def weighted(cls, z: Floats, labels: Ints, log_weights: Floats) -> Self:
        if not np.isfinite(log_weights).any():
            return cls(z, labels, np.full(len(z), 1 / len(z)), 0.0)
        weights = np.exp(log_weights - log_sum(log_weights))
        return cls(z, labels, weights / weights.sum(), effective_size(weights))


@dataclass(frozen=True)
class Mixture:
    """c Gaussians, in each of which (z − mean) · whitener is standard normal."""

    means: Floats
    whiteners: Floats
    labels: Ints
    weights: Floats

    @classmethod
    def of(cls, means: Floats, whiteners: Floats, labels: Ints, log_masses: Floats) -> Self:
        """Gaussians that describe the same peak share its mass. Of too many, the first are kept."""
        plausible = np.flatnonzero(log_masses > log_masses.max() - _NEGLIGIBLE)
        firsts = np.unique(labels[plausible], return_index=True)[1]
        kept = np.union1d(plausible[:_MOST_GAUSSIANS], plausible[firsts])
        found = cls(means[kept], whiteners[kept], labels[kept], np.ones(len(kept)))
        logs = found.log_parts(found.means, found.labels)
        log_masses = log_masses[kept] - _log_sums(logs - np.diagonal(logs)[:, None])
        masses = np.exp(log_masses - log_masses.max())
        weights = (1 - _EVEN_SHARE) * masses / masses.sum() + _EVEN_SHARE / len(kept)
        return replace(found, weights=weights)

    @cached_property
    def roots(self) -> Floats:
        return np.linalg.inv(self.whiteners)

    def log_parts(self, z: Floats, labels: Ints) -> Floats:
        """(k, c) each Gaussian's log density times its weight, less a constant."""
        found = np.full((len(z), len(self.means)), -np.inf)
        constants = np.log(self.weights) + np.log(np.einsum("cii->ci", self.whiteners)).sum(axis=1)
        for label in np.unique(labels):
            rows, own = np.flatnonzero(labels == label), np.flatnonzero(self.labels == label)
            whiteners, centre = self.whiteners[own].swapaxes(1, 2), self.means[own[0]]
            white = whiteners @ (z[rows] - centre).T
            white -= whiteners @ (self.means[own] - centre)[:, :, None]
            found[np.ix_(rows, own)] = constants[own] - np.einsum("cdk,cdk->kc", white, white) / 2
        return found

    def scattered(self, normal: Floats, chosen: Ints) -> Floats:
        """Standard normal draws (k, d), as offsets from the means of the `chosen` Gaussians."""
        found = np.empty_like(normal)
        for each in np.unique(chosen):
            found[chosen == each] = normal[chosen == each] @ self.roots[each]
        return found

    def importance(
        self, log_density: LogDensity, count: int, rng: np.random.Generator
    ) -> Particles:
        """If the mixture is one Gaussian and so is the density, their moments are exact."""
        chosen = rng.permutation(resample(self.weights, count // 2 * 2, rng))
        normal, labels = even_normal(count, self.means.shape[1], rng), self.labels[chosen]
        z = self.means[chosen] + self.scattered(normal, chosen)
        log_weights = log_density(z, labels) - _log_sums(self.log_parts(z, labels))
        return Particles.weighted(z, labels, log_weights)


class Metropolis:
    """Moves `count` particles, which start as a resample of the given ones."""

    def __init__(
        self,
        log_density: LogDensity,
        mixture: Mixture,
        start: Particles,
        count: int,
        rng: np.random.Generator,
    ) -> None:
        chosen = rng.permutation(resample(start.weights, count, rng))
        self.log_density, self.mixture, self.rng = log_density, mixture, rng
        self.z, self.labels = start.z[chosen], start.labels[chosen]
        self.logs, self.effective = log_density(self.z, self.labels), start.effective
        self.longest = np.ones(2)

    def run(self, blocks: int, wanted: float) -> Particles:
        """In blocks of four moves, until the particles are worth so many draws."""
        for _ in range(blocks):
            before = self.z.copy()
            parts = self._within_mixture(self.mixture.log_parts(self.z, self.labels), fresh=True)
            self._within_mixture(parts, fresh=False)
            self._evolve()
            self._evolve()
            # The error of the earlier particles remains by the square of their correlation.
            old, new = before - before.mean(axis=0), self.z - self.z.mean(axis=0)
            products = (old**2).sum(axis=0) * (new**2).sum(axis=0)
            kept = float(((old * new).sum(axis=0) ** 2 / np.maximum(products, 1e-300)).max())
            self.effective = 1 / (kept / max(self.effective, 1) + (1 - kept) / len(old))
            if self.effective >= wanted:
                break
        return self.particles

    @property
    def particles(self) -> Particles:
        found = Particles.weighted(self.z, self.labels, np.where(self.logs > -np.inf, 0.0, -np.inf))
        return Particles(self.z, self.labels, found.weights, min(found.effective, self.effective))

    def _within_mixture(self, parts: Floats, *, fresh: bool) -> Floats:
        """`parts` are the mixture's at the particles. Returns them after the move."""
        mixture, own = self.mixture, self.labels[:, None] == self.mixture.labels
        shares = np.cumsum(
            own * mixture.weights if fresh else np.exp(parts - _log_sums(parts)[:, None]), axis=1
        )
        chosen = (shares[:, :-1] <= self.rng.random((len(shares), 1)) * shares[:, -1:]).sum(axis=1)
        steps = 1.0 if fresh else self._steps(0)
        z = mixture.means[chosen] + np.sqrt(1 - steps**2) * (self.z - mixture.means[chosen])
        z += steps * mixture.scattered(self.rng.standard_normal(z.shape), chosen)
        there = mixture.log_parts(z, self.labels)
        taken = self._accept(z, _log_sums(parts) - _log_sums(there))
        if not fresh:
            self._tune(0, taken)
        return np.where(taken[:, None], there, parts)

    def _evolve(self) -> None:
        first, second = self.z[self.rng.integers(len(self.z), size=(2, len(self.z)))]
        self._tune(1, self._accept(self.z + self._steps(1) * (first - second), 0.0))

    def _steps(self, move: int) -> Floats:
        drawn = self.longest[move] * _STEP_RANGE ** -self.rng.random((len(self.z), 1))
        return np.asarray(np.minimum(drawn, 1))

    def _tune(self, move: int, taken: Ints) -> None:
        self.longest[move] = min(self.longest[move] * np.exp(4 * (taken.mean() - _ACCEPTANCE)), 5)

    def _accept(self, z: Floats, log_correction: Floats | float) -> Ints:
        logs = self.log_density(z, self.labels)
        with np.errstate(invalid="ignore"):
            taken = np.log(self.rng.random(len(z))) < logs - self.logs + log_correction
        self.z[taken], self.logs[taken] = z[taken], logs[taken]
        return np.asarray(taken)


def _log_sums(logs: Floats) -> Floats:
    top = logs.max(axis=1)
    return np.asarray(top + np.log(np.exp(np.maximum(logs - top[:, None], -100)).sum(axis=1)))
