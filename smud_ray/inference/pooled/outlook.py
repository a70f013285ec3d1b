"""What an ensemble expects of one packet's outputs, in a form that is cheap to test against."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.inference.contract import Engine
from smud_ray.inference.dci.pca import principal_components
from smud_ray.inference.pooled.likelihood import noise_at
from smud_ray.study.packets import Readings

_RANK = 10
# Up to this many numbers, arithmetic costs less than sending it to a worker.
_SMALL = 100_000


@dataclass(frozen=True)
class Outlook:
    """Outputs (k, n) as mean + scores @ factor.T, and independent errors of variance `rest`.

    Attributes:
        mean, rest: (n,).
        factor: (n, r).
        scores: (k, r) of k members, uncorrelated and of variance 1 under `weights` (k,).
        sigma: (n,) the noise of the readings, NaN where nothing is known of it yet.
    """

    mean: Floats
    factor: Floats
    rest: Floats
    scores: Floats
    weights: Floats
    sigma: Floats

    @classmethod
    def of(
        cls, outputs: Floats, weights: Floats, readings: Readings, estimated: Floats, engine: Engine
    ) -> Self:
        mean = weights @ outputs
        sigma = noise_at(readings, mean, estimated)
        calls = [(weights, np.where(np.isfinite(sigma) & (sigma > 0), sigma, _unit(outputs)))]
        if outputs.size > _SMALL:
            [(factor, rest, scores)] = engine.diagnose(reduce, outputs, calls)
        else:
            factor, rest, scores = reduce(outputs, *calls[0])
        return cls(mean, factor, rest, scores, weights, sigma)

    @property
    def variance(self) -> Floats:
        return np.asarray((self.factor**2).sum(axis=1) + self.rest)

    def sure(self) -> Self:
        """Its mean alone."""
        return replace(self, factor=self.factor[:, :0], rest=np.zeros(len(self.rest)))

    def wider(self, times: float) -> Self:
        return replace(self, factor=times * self.factor, rest=times**2 * self.rest)

    def against(self, readings: Readings, sigma: Floats | None = None) -> "Miss":
        """Readings that are left out, or of unknown noise, miss by nothing."""
        sigma = self.sigma if sigma is None else sigma
        unit = np.sqrt(sigma**2 + self.rest)
        unit[np.isinf(readings.floor) | ~(unit > 0)] = np.inf
        axes, spreads, turn = np.linalg.svd(self.factor / unit[:, None], full_matrices=False)
        real = spreads > 1e-9 * spreads.max(initial=0)
        residuals = (readings.value - self.mean) / unit
        return Miss(residuals, unit, axes[:, real], spreads[real], turn[real])


@dataclass(frozen=True)
class Miss:
    """Data less the expected outputs, in `unit`s (n,) of the noise.

    Attributes:
        axes, spreads, turn: (n, r), (r,) and (r, any): the SVD of the factor in those units.
    """

    residuals: Floats
    unit: Floats
    axes: Floats
    spreads: Floats
    turn: Floats

    def scaled(self, factors: Floats) -> Floats:
        """The residuals, with their part along each axis multiplied by its factor."""
        return self.residuals + self.axes @ ((factors - 1) * (self.residuals @ self.axes))


def reduce(outputs: Floats, weights: Floats, unit: Floats) -> tuple[Floats, Floats, Floats]:
    """The factor, rest and scores of an outlook. A task for `Engine.diagnose`."""
    mean = weights @ outputs
    centred = outputs - mean
    if min(outputs.shape) <= 4 * _RANK:
        weighted = centred * np.sqrt(weights)[:, None] / unit
        _, spreads, axes = np.linalg.svd(weighted, full_matrices=False)
        axes = axes[: min(_RANK, int((spreads > 1e-12 * spreads[0]).sum()))].T
    else:
        axes = principal_components(outputs, mean, unit, weights, _RANK).directions
    scores = centred @ (axes / unit[:, None])
    spreads = np.sqrt(weights @ scores**2)
    factor, scores = axes * spreads * unit[:, None], scores / spreads
    centred -= scores @ factor.T
    return factor, weights @ np.square(centred, out=centred), scores


def _unit(outputs: Floats) -> float:
    return float(np.ptp(outputs[:50], axis=0).mean()) or 1.0
