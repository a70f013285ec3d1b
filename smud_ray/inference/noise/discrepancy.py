"""Noise that is the model's own error.

A slow, large process can stand in for the model itself. The fit that is likeliest under it then
leaves the data, and its parameters mean nothing. Once that happens, the estimate is held to least
squares. The noise C is learned from those residuals. Along the orthonormal directions Q in which
the outputs can move, they have the covariance Q C Qᵀ, which gives the sandwich covariance. The
variance of independent noise is raised to its largest eigenvalue, so that fewer readings count in
effect. Forecasts go on using C itself.

Brynjarsdóttir and O'Hagan (2014), Learning about physical parameters: the importance of model
discrepancy, Inverse Problems 30.
Ribatet, Cooley and Davison (2012), Bayesian inference from composite likelihoods, Statistica
Sinica 22.
"""

from dataclasses import replace

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.inference.noise.evidence import MOST_VARIANCE
from smud_ray.inference.noise.likelihood import Likelihood
from smud_ray.inference.noise.regression import Tangent, leftover

# A fit has left the data at this many times the squared residuals of least squares. Where the noise
# is what it seems, the ratio is about 1 + p / (the effective number of readings). It is back only
# at a lower ratio, since each switch moves the peak and costs runs.
_WORSE, _RECOVERED = 1.5, 1.1
# Under noise with a lag-1 correlation of 0.9, fewer readings than this give such ratios by chance.
# The ratio that is needed then grows as one over their number.
_FEWEST = 50
_MOST_DIRECTIONS = 40


def has_left_the_data(likelihood: Likelihood, tangent: Tangent, *, before: bool) -> bool:
    """`before`: it was last found to have."""
    # Raising σ would move the peak of a censored record, and not just widen it.
    if not likelihood.filters or likelihood.record.is_often_censored(likelihood.record.used):
        return False
    plain = _plain(likelihood)
    squares = (leftover(plain, tangent).z ** 2).sum()
    weighted = leftover(likelihood, tangent).z * likelihood.spread / plain.spread
    # So it has if the noise is said to be far larger than the residuals are.
    unseen = ((likelihood.spread / plain.spread) ** 2).sum() > MOST_VARIANCE * squares
    needed = _RECOVERED if before else _WORSE * max(_FEWEST / likelihood.count, 1)
    return bool(unseen or (weighted**2).sum() > needed * squares)


def held_to_least_squares(likelihood: Likelihood, jacobian: Floats) -> Likelihood:
    """A likelihood with the peak of least squares, and at least the sandwich covariance."""
    plain = _plain(likelihood)
    _, sizes, axes = np.linalg.svd(jacobian * plain.slope, full_matrices=False)
    axes = axes[sizes > 1e-9 * sizes[0]][:_MOST_DIRECTIONS]
    relative = likelihood.spread / plain.spread
    loadings = axes * relative / max(float(np.sqrt(np.mean(relative**2))), 1.0)
    for rows, process in likelihood.filters:
        loadings[:, rows] = process.loadings(loadings[:, rows])
    largest = np.linalg.eigvalsh(loadings @ loadings.T).max(initial=0.0)
    inflation = max(float(largest) * likelihood.noise.factors.most_inflation, 1.0)
    noise = replace(plain.noise, scale=plain.noise.scale * np.sqrt(inflation))
    return Likelihood(plain.record, noise, plain.level, likelihood.error, inflation)


def _plain(likelihood: Likelihood) -> Likelihood:
    """With independent noise, which is as large as the residuals are."""
    record, noise = likelihood.record, likelihood.noise.as_stated(likelihood.record)
    z, output = Likelihood(record, noise, likelihood.level).z, record.readings.output
    count = np.maximum(np.bincount(output, record.used, len(noise.scale)), 1)
    size = np.sqrt(np.bincount(output, z**2, len(count)) / count)
    return Likelihood(
        record, replace(noise, scale=noise.scale * np.maximum(size, 1e-6)), likelihood.level
    )
