"""The linear mixed model that joins the experiments, solved in time linear in their number.

An experiment's unknowns are u = A g + D ε. All depend on g, and ε is their own; both are normal.
The diagonal D is 0 for a shared parameter, the spread for one of a population, and else the prior's
deviation. Given g the experiments are independent, so each ε is integrated out by itself, and what
is left is one small system in g.

Laird and Ware (1982), Random-effects models for longitudinal data, Biometrics 38.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from smud_ray.arrays import Floats, Ints
from smud_ray.inference.experiments.context import ExperimentContext
from smud_ray.inference.experiments.state import ExperimentFit

# A jump is as large as the difference of two draws of the prior.
JUMP_VARIANCE = 2.0
# A spread has an exponential prior (Simpson and others, 2017, Penalising model component
# complexity, Statistical Science 32). With this mean, in deviations of the parameter's prior, it is
# below 0.03 of that deviation one time in twenty, and above 1.5 as often.
MEAN_SPREAD = 0.5


@dataclass(frozen=True)
class Hierarchy:
    """The prior of E experiments, whose unknowns are padded to d.

    Attributes:
        loading: (E, d, g) A.
        deviations: (E, d) D, with 0 in place of each spread.
        population: Where the spreads belong.
        variances: (g,) of the prior of g.
        sizes: (E,) the unknowns that each has.
    """

    loading: Floats
    deviations: Floats
    population: Ints
    variances: Floats
    sizes: Ints

    @classmethod
    def of(cls, fit: ExperimentFit, context: ExperimentContext) -> Self:
        size, common, count = len(context.prior), context.variation.common, len(fit.experiments)
        to_all = sum(len(each.parameters) for each in fit.shifts if each.experiment is None)
        sizes = np.full(count, size + to_all)
        for shift in (each for each in fit.shifts if each.experiment is not None):
            sizes[shift.experiment] += len(shift.parameters)
        loading = np.zeros((count, sizes.max(), len(common) + to_all))
        loading[:, common, np.arange(len(common))] = 1
        deviations = np.zeros(loading.shape[:2])
        deviations[:, np.setdiff1d(np.arange(size), common)] = 1
        places, column = np.full(count, size), len(common)
        for shift in fit.shifts:
            for _ in shift.parameters:
                if (own := shift.experiment) is None:
                    loading[np.arange(count), places, column] = 1
                    places, column = places + 1, column + 1
                else:
                    deviations[own, places[own]] = np.sqrt(JUMP_VARIANCE)
                    places[own] += 1
        variances = np.repeat([1.0, JUMP_VARIANCE], [len(common), to_all])
        return cls(loading, deviations, context.variation.population, variances, sizes)

    def scales(self, spreads: Floats) -> Floats:
        """(..., E, d) D under the spreads (..., h)."""
        found = np.tile(self.deviations, (*spreads.shape[:-1], 1, 1))
        found[..., self.population] = spreads[..., None, :]
        return found

    def scattered(self, common: Floats, spreads: Floats, normal: Floats) -> Floats:
        """(k, E, d) for draws of g (k, g), of the spreads (k, h), and of ε."""
        return np.asarray(apply(self.loading, common[:, None]) + self.scales(spreads) * normal)


@dataclass(frozen=True)
class Sites:
    """Each experiment's −2 log L(centre + s) = square − 2 gradient · s + s · hessian · s.

    Attributes:
        centre, gradient, hessian, square: (E, d), (E, d), (E, d, d) and (E,).
    """

    centre: Floats
    gradient: Floats
    hessian: Floats
    square: Floats

    def misfit(self, points: Floats) -> Floats:
        """(..., E) at (..., E, d)."""
        moves = points - self.centre
        slopes = apply(self.hessian, moves) - 2 * self.gradient
        return np.asarray(self.square + (slopes * moves).sum(axis=-1))


class ExperimentPosterior:
    """The Gaussian of g and u. Leading axes of `spreads` and `precision` lead all its arrays.

    Args:
        spreads: (..., h).
        precision: (...) a factor on that of the noise.

    Attributes:
        common, common_covariance: (..., g) and (..., g, g).
        local_covariance: (..., E, d, d) of u, if g were known.
        response: (..., E, d, g) how the mean of u then moves with g.
        effects, mean: (..., E, d) the means of ε and of u.
    """

    def __init__(
        self, hierarchy: Hierarchy, sites: Sites, spreads: Floats, precision: Floats | float = 1.0
    ) -> None:
        self.hierarchy, self.sites, self._precision = hierarchy, sites, np.asarray(precision)
        loading, factor = hierarchy.loading, self._precision[..., None, None]
        self._scales = scales = hierarchy.scales(spreads)
        hessian = factor[..., None] * sites.hessian
        pull = factor * (sites.gradient + apply(sites.hessian, sites.centre))
        outer = scales[..., None] * scales[..., None, :]
        self._information = np.eye(scales.shape[-1]) + outer * hessian
        self._inverse = np.linalg.inv(self._information)
        self.local_covariance = outer * self._inverse
        coupling = hessian @ loading
        self._effect_response = -self._inverse @ (scales[..., None] * coupling)
        self.response = loading + scales[..., None] * self._effect_response
        gram = (coupling.swapaxes(-1, -2) @ self.response).sum(axis=-3)
        self._common_information = np.diag(1 / hierarchy.variances) + (
            (gram + gram.swapaxes(-1, -2)) / 2
        )
        self.common_covariance = np.linalg.inv(self._common_information)
        gathered = apply(self.response.swapaxes(-1, -2), pull).sum(axis=-2)
        self.common = apply(self.common_covariance, gathered)
        common = self.common[..., None, :]
        self.effects = apply(self._inverse, scales * (pull - apply(coupling, common)))
        self.mean = apply(loading, common) + scales * self.effects

    @cached_property
    def covariance(self) -> Floats:
        """(..., E, d, d) of each u."""
        return self.local_covariance + self._through_common(self.response)

    @property
    def effect_variances(self) -> Floats:
        """(..., E, d) of ε."""
        covariance = self._inverse + self._through_common(self._effect_response)
        return np.asarray(np.einsum("...ii->...i", covariance))

    @property
    def square(self) -> Floats:
        """(...) the least of −2 log L plus the prior's squares."""
        prior = (self.common**2 / self.hierarchy.variances).sum(axis=-1)
        misfit = self._precision * self.sites.misfit(self.mean).sum(axis=-1)
        return np.asarray(misfit + (self.effects**2).sum(axis=(-1, -2)) + prior)

    @property
    def log_evidence(self) -> Floats:
        """(...) less the noise's constant."""
        volume = np.linalg.slogdet(self._information)[1].sum(axis=-1)
        volume += np.linalg.slogdet(self._common_information)[1]
        return np.asarray(-(self.square + volume + np.log(self.hierarchy.variances).sum()) / 2)

    def offsets(self, common: Floats, own: Floats) -> tuple[Floats, Floats]:
        """From the means of g and u, for standard normal draws (..., g) and (..., E, d)."""
        moved = apply(root_of(self.common_covariance), common)
        local = self._scales * apply(root_of(self._inverse), own)
        return moved, apply(self.response, moved[..., None, :]) + local

    def _through_common(self, response: Floats) -> Floats:
        return response @ self.common_covariance[..., None, :, :] @ response.swapaxes(-1, -2)


def apply(matrices: Floats, vectors: Floats) -> Floats:
    return np.asarray((matrices @ vectors[..., None])[..., 0])


def root_of(covariances: Floats) -> Floats:
    """R with R Rᵀ the covariance. Rounding may have made that indefinite."""
    try:
        return np.asarray(np.linalg.cholesky(covariances), dtype=float)
    except np.linalg.LinAlgError:
        variances, axes = np.linalg.eigh(covariances)
        return np.asarray(axes * np.sqrt(variances.clip(0))[..., None, :])
