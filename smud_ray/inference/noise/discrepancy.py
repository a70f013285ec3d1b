"""Noise that is the model's own error.

A slow, large process can stand in for the model itself. The fit that is likeliest under it then
leaves the data, and its parameters mean nothing. Once that happens, the estimate is held to least
squares for as long as the noise is correlated. Forecasts go on using the noise that was learned.

Either way, a wrong model's readings tell less than the likelihood says. So its logarithm is divided
by a factor, the tempering, which gives the estimate about the sandwich covariance.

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
from smud_ray.inference.noise.model import Noise, Pattern
from smud_ray.inference.noise.regression import JITTER, Tangent, leftover

# A fit has left the data at this many times the squared residuals of least squares. Where the noise
# is what it seems, the ratio is about 1 + p / (the effective number of readings).
_WORSE = 1.5
# Under noise with a lag-1 correlation of 0.9, fewer readings than this give such ratios by chance.
# The ratio that is needed then grows as one over their number.
_FEWEST = 50
_MOST_DIRECTIONS = 40
# Least squares is weighted from so many readings on. A shorter record may hold a single peak, whose
# misfit passes for noise that grows with the output.
_FEWEST_WEIGHTED = 200


def has_left_the_data(likelihood: Likelihood, tangent: Tangent, *, before: bool) -> bool:
    """`before`: it was last found to have."""
    # Raising σ would move the peak of a censored record, and not just widen it.
    if not likelihood.filters or likelihood.record.is_often_censored(likelihood.record.used):
        return False
    if before:
        return True
    plain = _plain(likelihood)
    squares = (leftover(plain, tangent).z ** 2).sum()
    weighted = leftover(likelihood, tangent).z * likelihood.spread / plain.spread
    # So it has if the noise is said to be far larger than the residuals are.
    unseen = ((likelihood.spread / plain.spread) ** 2).sum() > MOST_VARIANCE * squares
    needed = _WORSE * max(_FEWEST / likelihood.count, 1)
    return bool(unseen or (weighted**2).sum() > needed * squares)


def objective(likelihood: Likelihood) -> Likelihood:
    """What the estimate follows, under the noise that was learned."""
    noise = likelihood.noise
    if noise.tempering == 1 and not noise.discrepant:
        return likelihood
    own = _plain(likelihood).noise if noise.discrepant else noise
    return Likelihood(likelihood.record, own, likelihood.level, likelihood.error, noise.tempering)


def tempered(likelihood: Likelihood, tangent: Tangent, *, discrepant: bool) -> Noise:
    """Its noise, with the tempering that gives the estimate the sandwich covariance."""
    noise = replace(likelihood.noise, discrepant=discrepant, tempering=1.0)
    if not (likelihood.filters and tangent.jacobian.any()):
        return replace(noise, discrepant=False)
    if discrepant:
        expected = _least_squares_inflation(likelihood, tangent.jacobian)
        return replace(noise, tempering=max(expected, _overdispersion(_plain(likelihood), tangent)))
    return replace(noise, tempering=_overdispersion(likelihood, tangent))


def _least_squares_inflation(likelihood: Likelihood, jacobian: Floats) -> float:
    """The largest eigenvalue of Q C Qᵀ, for the noise C and the directions Q of the outputs."""
    plain = _plain(likelihood)
    _, sizes, axes = np.linalg.svd(jacobian * plain.slope, full_matrices=False)
    axes = axes[sizes > 1e-9 * sizes[0]][:_MOST_DIRECTIONS]
    relative = likelihood.spread / plain.spread
    loadings = axes * relative / max(float(np.sqrt(np.mean(relative**2))), 1.0)
    for rows, process in likelihood.filters:
        loadings[:, rows] = process.loadings(loadings[:, rows])
    largest = np.linalg.eigvalsh(loadings @ loadings.T).max(initial=0.0)
    return max(float(largest) * likelihood.noise.factors.most_inflation, 1.0)


def _overdispersion(likelihood: Likelihood, tangent: Tangent) -> float:
    """How many times more the record's batches disagree on the unknowns than the noise explains.

    The n times are cut into √n batches (Jones, Haran, Caffo and Neath, 2006). The ratio is that of
    their squared scores to what the likelihood expects, less two of its standard errors.
    """
    design, instant = likelihood.whiten(tangent.jacobian), likelihood.record.instant
    root = np.linalg.cholesky(
        design @ design.T * (1 + JITTER * np.eye(len(design))) + np.eye(len(design))
    )
    design, prior = np.linalg.solve(root, design), np.linalg.solve(root, tangent.position)
    residual = likelihood.residual - (design @ likelihood.residual - prior) @ design
    batch = ((instant - instant[0]) / np.sqrt(instant[-1] - instant[0] + 1)).astype(int)
    found, expected = 0.0, []
    for rows in np.split(np.arange(len(batch)), 1 + np.flatnonzero(np.diff(batch))):
        found += float(((design[:, rows] @ residual[rows]) ** 2).sum())
        shares = np.linalg.eigvalsh(design[:, rows] @ design[:, rows].T)
        expected += (shares * (1 - shares)).tolist()
    return max(
        found / (sum(expected) + 2 * np.sqrt(2) * float(np.linalg.norm(expected)) + 1e-9), 1.0
    )


def _plain(likelihood: Likelihood) -> Likelihood:
    """With independent noise, which is as large as the residuals are.

    Its growth has half of the learned power. With none the largest outputs would rule the fit, and
    with all of it the smallest. Hydrologists fit the root of a flow for that reason (Oudin et al.,
    2006, Water Resources Research 42).
    """
    record, noise = likelihood.record, likelihood.noise.as_stated(likelihood.record)
    growths = [each.growth for each in likelihood.noise.patterns]
    patterns = tuple(Pattern(growth=replace(each, power=each.power / 2)) for each in growths)
    noise = replace(noise, patterns=patterns) if likelihood.count >= _FEWEST_WEIGHTED else noise
    z, output = Likelihood(record, noise, likelihood.level).z, record.readings.output
    count = np.maximum(np.bincount(output, record.used, len(noise.scale)), 1)
    size = np.sqrt(np.bincount(output, z**2, len(count)) / count)
    return Likelihood(
        record, replace(noise, scale=noise.scale * np.maximum(size, 1e-6)), likelihood.level
    )
