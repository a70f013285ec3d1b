"""How much one more reading would narrow the parameters.

If a parameter λ and an output f are jointly Gaussian, a reading of f with noise of variance σ²
removes the share cov(λ, f)² / (var λ · (var f + σ²)) of λ's variance, whatever value it shows.
Otherwise that is the share which the best linear update removes, and a lower bound on the expected
share.
"""

import numpy as np

from smud_ray.arrays import Floats


def variance_removed(values: Floats, outputs: Floats, noise: Floats, weights: Floats) -> Floats:
    """(n,) that share for each reading, averaged over the parameters.

    Args:
        values, outputs: (k, p) and (k, n), joint draws with `weights` (k,) that sum to 1.
        noise: (n,) the variance of each reading's noise.

    >>> draws = np.array([[-1.0], [1.0]])
    >>> variance_removed(draws, draws * [0, 1, 3], np.ones(3), np.full(2, 0.5))
    array([0. , 0.5, 0.9])
    """
    values, outputs = values - weights @ values, outputs - weights @ outputs
    cov = (values.T * weights) @ outputs
    variances = np.outer(weights @ values**2, weights @ outputs**2 + noise)
    shares = np.divide(cov**2, variances, out=np.zeros_like(cov), where=variances > 0)
    return np.asarray(shares.mean(axis=0))
