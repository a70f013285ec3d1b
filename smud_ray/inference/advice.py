"""How much further readings would narrow the parameters.

If a parameter λ and an output f are jointly Gaussian, a reading of f with noise of variance σ²
removes the share cov(λ, f)² / (var λ · (var f + σ²)) of λ's variance, whatever value it shows.
Otherwise that is the share which the best linear update removes, and a lower bound on the expected
share.

A set of readings is chosen greedily. After each choice, the draws are narrowed as that reading
would narrow them, by the update of an ensemble square-root filter. So the next choice is the one
that adds the most to those before it.
"""

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.inference.contract import Gains

# A direction this much shorter than the longest is rounding: the draws do not span it.
_FLAT = 1e-10


def with_covariance(values: Floats, outputs: Floats, cov: Floats) -> tuple[Floats, Floats]:
    """Equally likely draws (k, p) and (k, n), moved so that the values have the covariance `cov`.

    This is a control variate. The outputs follow their regression on the values, so only what is
    not linear in them keeps the sampling error of few draws. With fewer than two draws for each
    parameter, the regression would take that part for linear too, so nothing is moved.

    >>> values = np.array([[-1.0], [1.0]])
    >>> with_covariance(values, 3 * values, np.array([[4.0]]))[1].round(9).ravel()
    array([-6.,  6.])
    """
    if len(values) < 2 * values.shape[1]:
        return values, outputs
    centred = values - values.mean(axis=0)
    basis, lengths, axes = np.linalg.svd(centred / np.sqrt(len(values)), full_matrices=False)
    spanned = lengths > _FLAT * lengths[0]
    basis, lengths, axes = basis[:, spanned], lengths[spanned], axes[spanned]
    # The wanted covariance, in coordinates where that of the draws is the identity.
    scales, turns = np.linalg.eigh(axes @ cov @ axes.T / np.outer(lengths, lengths))
    moves = basis @ (turns * (np.sqrt(scales.clip(0)) - 1)) @ turns.T
    return values + moves @ (basis.T @ values), outputs + moves @ (basis.T @ outputs)


def variance_removed(
    values: Floats, outputs: Floats, noise: Floats, weights: Floats, count: int
) -> Gains:
    """The shares, averaged over the parameters, with a set of at most `count` readings.

    Args:
        values, outputs: (k, p) and (k, n), joint draws with `weights` (k,) that sum to 1.
        noise: (n,) the variance of each reading's noise.

    >>> draws = np.array([[-1.0], [1.0]])
    >>> found = variance_removed(draws, draws * [0, 1, 3], np.ones(3), np.full(2, 0.5), 2)
    >>> found.alone.round(9), found.chosen, found.added.sum().round(3)  # 1 - 1 / (1 + 9 + 1)
    (array([0. , 0.5, 0.9]), array([2, 1]), np.float64(0.909))
    """
    root = np.sqrt(weights)[:, None]
    values, outputs = root * (values - weights @ values), root * (outputs - weights @ outputs)
    before = (values**2).sum(axis=0)

    def shares() -> Floats:
        cov, variances = values.T @ outputs, np.outer(before, (outputs**2).sum(axis=0) + noise)
        found = np.divide(cov**2, variances, out=np.zeros_like(cov), where=variances > 0)
        return np.asarray(found.mean(axis=0))

    alone = left = shares()
    chosen, added = np.zeros(size := min(count, len(noise)), np.intp), np.zeros(size)
    for i in range(size):
        chosen[i], added[i] = (best := left.argmax()), left.max()
        if added[i] > 0:
            reading = outputs[:, best].copy()
            total = reading @ reading + noise[best]
            step = reading / (total + np.sqrt(total * noise[best]))
            values -= np.outer(step, reading @ values)
            outputs -= np.outer(step, reading @ outputs)
        left = shares()
        left[chosen[: i + 1]] = -1
    return Gains(alone, chosen, added)
