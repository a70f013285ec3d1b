"""The members of `windowed`, and the initial densities that they are drawn from."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from smud_ray.arrays import Bools, Floats, Ints
from smud_ray.errors import InputError
from smud_ray.inference.contract import Sample
from smud_ray.inference.dci.kde.density import KernelDensity, SingularError
from smud_ray.inference.dci.mud import from_logs
from smud_ray.inference.dci.sampling_density import CLEAR_GAIN, log_sampling_density
from smud_ray.inference.engine import States
from smud_ray.inference.summaries import effective_size, resample
from smud_ray.study.priors import Prior

# Each resampling widens the directions that no data inform. Without an edge they would grow
# until they overflow, so draws stay where the prior has all but 1e-15 of its mass.
_WIDEST_SCORE = 8.0
_REJECTION_ROUNDS = 30
_EPSILON_MACHINE = 1e-16
# The share of a typical member's weight that the MUD point must have.
_COMPETING = 0.05


@dataclass(frozen=True)
class Members:
    """k weighted members.

    Attributes:
        values: (k, p).
        log_weights: (k,) up to a constant; -inf for a member that failed.
        log_source: (k,) the density that they were drawn from. Times the weights, it is π_init.
        states: None at time 0.
    """

    values: Floats
    log_weights: Floats
    log_source: Floats
    states: States | None

    @classmethod
    def stored(cls, values: Floats, prior: Prior) -> Self:
        """The runs of a stored ensemble, weighted to the prior if they plainly follow another."""
        log_prior, inside = prior.log_density(values), prior.contains(values)
        if not np.isfinite(log_prior).any():
            raise InputError(
                "No run of the stored ensemble lies inside the priors under [parameters]. "
                "Widen them to cover the runs."
            )
        inside &= np.isfinite(log_prior)
        log_source = log_sampling_density(values)
        count, size = values[inside].shape
        # Unequal weights measure the log-likelihood that the fitted density gains on the prior.
        logs = (log_prior - log_source)[inside]
        gain = count * (np.log(np.exp(logs - logs.max()).mean()) + logs.max() - logs.mean())
        if gain < CLEAR_GAIN + size * (size + 3) / 2:
            log_source = np.where(inside, log_prior, 0.0)
        return cls(values, log_prior - log_source, log_source, None)

    @property
    def has_weight(self) -> bool:
        return bool(np.isfinite(self.log_weights).any())

    @property
    def weights(self) -> Floats:
        """(k,) that sum to 1. They are equal if no member has any."""
        return from_logs(self.log_weights if self.has_weight else np.zeros(len(self.values)))

    @property
    def effective_fraction(self) -> float:
        """The paper's k_eff / k."""
        return float((self.weights > _EPSILON_MACHINE).mean())

    @property
    def sample(self) -> Sample:
        return Sample(self.values, self.weights)

    @property
    def most_likely(self) -> Floats:
        """(p,) the member at which the density that the weights stand for is largest.

        Members with next to no weight do not compete. They lie where the wKDE has nothing to go
        on, so their ratios are huge and mean nothing.
        """
        weights = self.weights
        competing = np.flatnonzero(weights >= _COMPETING * (weights @ weights))
        log_density = self.log_source[competing] + np.log(weights[competing])
        return np.array(self.values[competing[np.argmax(log_density)]])

    def without_failed(self, ok: Bools) -> Self:
        return replace(self, log_weights=np.where(ok, self.log_weights, -np.inf))

    def updated(self, log_ratios: Floats) -> Self:
        log_weights = self.log_weights + log_ratios
        return replace(self, log_weights=log_weights - log_weights.max())

    def reweighted(self, density: "InitialDensity") -> Self:
        return replace(self, log_weights=density.log_density(self.values) - self.log_source)

    def joined(self, drawn: Self, density: "InitialDensity") -> Self:
        """These members, and others drawn from `density`, which stands for the same π_init.

        Each group counts by its effective size.
        """
        with np.errstate(divide="ignore"):
            own = np.log(self.weights * effective_size(self.weights) * self.has_weight)
        source = density.log_density(self.values) - np.where(np.isfinite(own), own, 0.0)
        return type(self)(
            np.concatenate([self.values, drawn.values]),
            np.concatenate([own, drawn.log_weights]),
            np.concatenate([np.where(np.isfinite(source), source, 0.0), drawn.log_source]),
            None if self.states is None or drawn.states is None else self.states + drawn.states,
        )


@dataclass(frozen=True)
class InitialDensity:
    """An explicit π_init: the prior for the `reset` (p,) parameters, and a wKDE for the others.

    The wKDE is of `parents`, on the logarithm where the prior is. A new member inherits the model
    state of its parent. Before any member has run there are no parents, and all are reset.
    """

    prior: Prior
    reset: Bools
    parents: Members | None = None

    def draw(self, count: int, rng: np.random.Generator) -> Members:
        values, states = self.prior.draw(count, rng), None
        if self.parents is not None:
            if self.reset.all():
                chosen = resample(self.parents.weights, count, rng)
            else:
                standard = np.zeros_like(values)
                chosen, standard[:, ~self.reset] = self._draw_kernels(count, rng)
                values = np.where(self.reset, values, self.prior.from_standard(standard))
            states = None if self.parents.states is None else self.parents.states[chosen]
        return Members(values, np.zeros(count), self.log_density(values), states)

    def log_density(self, values: Floats) -> Floats:
        """(k,) up to a constant."""
        median = self.prior.from_scores(np.zeros(len(self.prior)))
        log_density = self.prior.log_density(np.where(self.reset, values, median))
        if not self.reset.all():
            inside = np.where(self.prior.contains(values)[:, None], values, median)
            log_density += self._kernels.log_density(self._standard(inside))
            log_density -= np.log(inside[:, self.prior.logarithmic & ~self.reset]).sum(axis=1)
        return np.where(self.prior.contains(values), log_density, -np.inf)

    def _standard(self, values: Floats) -> Floats:
        inside = np.clip(values, *self._edges)
        return self.prior.to_standard(inside)[:, ~self.reset]

    @cached_property
    def _edges(self) -> Floats:
        """(2, p) the lowest and highest values to draw."""
        return self.prior.from_scores(np.outer([-1, 1], np.full(len(self.prior), _WIDEST_SCORE)))

    @cached_property
    def _kernels(self) -> KernelDensity:
        assert self.parents is not None
        points, weights = self._standard(self.parents.values), self.parents.weights
        try:
            return KernelDensity.fit(points, weights)
        except SingularError:
            # Too few members hold weight to give a shape. Each then covers the gap to its
            # neighbours, which is as finely as the ensemble could see.
            gap = np.maximum(points.std(axis=0), 1e-12) * len(points) ** (-1 / points.shape[1])
            return KernelDensity(points, weights, np.diag(gap))

    def _draw_kernels(self, count: int, rng: np.random.Generator) -> tuple[Ints, Floats]:
        """Parents (count,), and points in standard coordinates inside the bounds."""
        kernels, (low, high) = self._kernels, self._standard(self._edges)
        chosen, points = np.zeros(count, dtype=np.intp), np.empty((count, len(low)))
        wanted = np.arange(count)
        for _ in range(_REJECTION_ROUNDS):
            chosen[wanted] = resample(kernels.weights, len(wanted), rng)
            steps = rng.standard_normal((len(wanted), len(low))) @ kernels.root.T
            points[wanted] = kernels.points[chosen[wanted]] + steps
            wanted = np.flatnonzero(((points < low) | (points > high)).any(axis=1))
            if not len(wanted):
                break
        # With many bounded parameters nearly every draw breaks some bound: mirror what is left.
        width = high - low
        points[wanted] = high - np.abs((points[wanted] - low) % (2 * width) - width)
        return chosen, points
