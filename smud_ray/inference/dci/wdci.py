"""Algorithm 1 of the paper: weighted data-consistent inversion."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from smud_ray.arrays import Floats
from smud_ray.errors import InputError
from smud_ray.inference.dci.checks import densities, finite_array, normal_weights
from smud_ray.inference.dci.kde.density import KernelDensity, SingularError

# Only a member with next to no weight can have a larger ratio, and it would overflow.
_LARGEST_LOG_RATIO = 700.0


@dataclass(frozen=True)
class Inversion:
    """The update of k weighted members.

    Attributes:
        predicted: (k,) π_pred at each member's QoI.
        ratios: (k,) r = π_obs / π_pred.
        expected_ratio: E(r) = Σ w r, near 1 if the members can predict the data.
        kl: The information gain, Σ w r log r.
    """

    predicted: Floats
    ratios: Floats
    expected_ratio: float
    kl: float


def wdci(
    qoi: ArrayLike,
    weights: ArrayLike | None = None,
    observed: ArrayLike | Callable[[Floats], ArrayLike] | None = None,
) -> Inversion:
    """Weighted data-consistent inversion (Algorithm 1).

    Args:
        qoi: (k, q) each member's quantities of interest.
        weights: (k,) on any scale. Equal unless given.
        observed: π_obs, as its (k,) values at `qoi` or a function that gives them, such as the
            `pdf` of a scipy distribution. N(0, I) unless given.

    >>> qoi = np.random.default_rng(0).normal(0, 3, (2000, 1))
    >>> round(wdci(qoi).expected_ratio, 1)
    1.0
    """
    points = finite_array(qoi, "wdci: qoi", ("k", "q"))
    shares = normal_weights(weights, "wdci: weights", len(points))
    log_observed = None
    if observed is not None:
        function = getattr(observed, "pdf", observed)
        values = function(points) if callable(function) else function
        if np.shape(values) == (len(points), 1):
            values = np.ravel(values)
        with np.errstate(divide="ignore"):
            log_observed = np.log(densities(values, "wdci: observed", len(points)))
    try:
        return invert(points, shares, log_observed)[0]
    except SingularError as error:
        raise InputError(
            f"wdci: qoi is singular: {error}. Give fewer components, or more members."
        ) from None


def invert(
    qoi: Floats, weights: Floats, log_observed: Floats | None = None
) -> tuple[Inversion, Floats]:
    """`wdci` on checked arrays, with log r (k,), which stays finite where r rounds to 0.

    The weights sum to 1. Raises SingularError if the QoI have no density.
    """
    if log_observed is None:
        log_observed = -(np.einsum("ij,ij->i", qoi, qoi) + qoi.shape[1] * np.log(2 * np.pi)) / 2
    log_predicted = KernelDensity.fit(qoi, weights).log_density()
    log_ratios = np.minimum(log_observed - log_predicted, _LARGEST_LOG_RATIO)
    ratios = np.exp(log_ratios)
    updated = weights * ratios
    kl = updated @ np.where(updated > 0, log_ratios, 0.0)
    return Inversion(np.exp(log_predicted), ratios, float(updated.sum()), float(kl)), log_ratios
