"""Algorithm 2 of the paper, the Maximal Updated Density point, and its closed form."""

from dataclasses import dataclass
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from smud_ray.arrays import Floats
from smud_ray.errors import InputError
from smud_ray.inference.dci.checks import densities, finite_array, normal_weights
from smud_ray.inference.dci.kde.density import SingularError
from smud_ray.inference.dci.pca import principal_components
from smud_ray.inference.dci.sampling_density import log_sampling_density
from smud_ray.inference.dci.wdci import Inversion, invert


@dataclass(frozen=True)
class MudEstimate(Inversion):
    """An inversion with its MUD `point` (p,), and updated `weights` (k,) that sum to 1."""

    point: Floats
    weights: Floats


@dataclass(frozen=True)
class LinearEstimate:
    """The updated Gaussian: its mean, the MUD `point` (p,), and its covariance `cov` (p, p)."""

    point: Floats
    cov: Floats


def mud(
    samples: ArrayLike,
    outputs: ArrayLike,
    data: ArrayLike,
    sigma: ArrayLike,
    components: int = 1,
    weights: ArrayLike | None = None,
    initial: ArrayLike | None = None,
) -> MudEstimate:
    """The sample at which the updated density π_init · r is largest (Algorithm 2).

    Args:
        samples: (k, p) parameter values.
        outputs: (k, n) what each sample predicts for the data.
        data: (n,).
        sigma: The noise's standard deviation: one number, or (n,).
        components: q, the number of principal components in the map Q_PCA.
        weights: (k,) π_init over the density that the samples came from. Equal unless given.
        initial: (k,) π_init at the samples, on any scale. Unless given, it is the weights times
            the uniform, normal, loguniform or lognormal density that fits the samples best.

    >>> samples = np.linspace(0, 4, 401)[:, None]
    >>> mud(samples, samples * [1, 2, 3], [1.5, 3.0, 4.5], sigma=0.1).point
    array([1.5])
    """
    values = finite_array(samples, "mud: samples", ("k", "p"))
    matrix = finite_array(outputs, "mud: outputs", (len(values), "n"))
    observed = finite_array(data, "mud: data", matrix.shape[1:])
    shares = normal_weights(weights, "mud: weights", len(values))
    held = shares > 0
    qoi = _learn(matrix, observed, _noise(sigma, len(observed)), held / held.sum(), components)
    try:
        inversion, log_ratios = invert(qoi, shares)
    except SingularError as error:
        raise InputError(
            f"mud: the QoI is singular: {error}. Ask for fewer components, or give more members."
        ) from None
    with np.errstate(divide="ignore"):
        log_weights = np.log(shares)
        if initial is None:
            log_initial = log_weights + log_sampling_density(values)
        else:
            log_initial = np.log(held * densities(initial, "mud: initial", len(values)))
    if np.isneginf(log_initial).all():
        raise InputError("mud: initial is zero at every sample with weight. Give π_init there.")
    point = values[np.argmax(log_initial + log_ratios)].copy()
    return MudEstimate(**vars(inversion), point=point, weights=from_logs(log_weights + log_ratios))


def linear_mud(A: ArrayLike, b: ArrayLike, mean: ArrayLike, cov: ArrayLike) -> LinearEstimate:
    """The closed form for the map Q = A λ + b, π_init = N(mean, cov) and π_obs = N(0, I).

    Where the rows of A depend on one another, it is the least-squares solution.

    Args:
        A: (q, p).
        b: (q,).
        mean, cov: (p,) and (p, p).

    >>> found = linear_mud([[2.0, 0.0]], [-6.0], [0.0, 1.0], np.eye(2))
    >>> found.point, np.diag(found.cov)
    (array([3., 1.]), array([0.25, 1.  ]))
    """
    centre = finite_array(mean, "linear_mud: mean", ("p",))
    matrix = finite_array(A, "linear_mud: A", ("q", len(centre)))
    offset = finite_array(b, "linear_mud: b", (len(matrix),))
    root = _root(finite_array(cov, "linear_mud: cov", (len(centre), len(centre))))
    # In whitened parameters Σ_pred is never formed, so its condition number is not squared.
    left, spreads, right = np.linalg.svd(matrix @ root, full_matrices=len(matrix) < len(centre))
    rank = int((spreads > spreads[0] * max(matrix.shape) * np.finfo(float).eps).sum())
    informed, free = root @ right[:rank].T / spreads[:rank], root @ right[rank:].T
    point = centre - informed @ (left[:, :rank].T @ (offset + matrix @ centre))
    return LinearEstimate(point, informed @ informed.T + free @ free.T)


def from_logs(log_weights: Floats) -> Floats:
    """Weights that sum to 1, from logarithms of which at least one is finite."""
    weights = np.exp(log_weights - log_weights.max())
    return np.asarray(weights / weights.sum())


def _noise(sigma: ArrayLike, count: int) -> Floats:
    noise = finite_array(sigma, "mud: sigma", (1 if np.isscalar(sigma) else "n",))
    if len(noise) not in (1, count):
        raise InputError(f"mud: sigma has {len(noise)} values. Give one, or {count}: one a datum.")
    if noise.min() <= 0:
        raise InputError(f"mud: sigma holds {noise.min():g}. Give values above 0.")
    return np.broadcast_to(noise, count)


def _learn(outputs: Floats, data: Floats, sigma: Floats, shares: Floats, count: object) -> Floats:
    if not isinstance(count, Integral) or int(count) < 1:
        raise InputError(f"mud: components is {count!r}. Give a whole number, 1 or more.")
    qoi = principal_components(outputs, data, sigma, shares, int(count)).qoi
    if (found := qoi.shape[1]) < int(count):
        cure = f"Ask for {found} at most" if found else "Give outputs that depend on the samples"
        raise InputError(
            f"mud: components is {count}, but the outputs vary in {found} direction(s). {cure}."
        )
    return qoi


def _root(cov: Floats) -> Floats:
    """A matrix whose product with its transpose is `cov`, whatever the parameters' scales."""
    scale = np.sqrt(np.abs(np.diag(cov)))
    scale[scale == 0] = 1.0
    correlation = cov / scale / scale[:, None]
    variances, axes = np.linalg.eigh(correlation)
    if not np.allclose(correlation, correlation.T) or variances[0] < -1e-8:
        raise InputError("linear_mud: cov is no covariance. Give a symmetric, semi-definite one.")
    return np.asarray(scale[:, None] * axes * np.sqrt(np.maximum(variances, 0)))
