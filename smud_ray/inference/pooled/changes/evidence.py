"""The Bayes factor of a change.

It sums over the date, the parameters that moved, their new values and the settings of the noise.
Among those settings is noise that has grown on some date.

Kass and Raftery (1995), Bayes factors, JASA 90.
"""

import numpy as np

from smud_ray.inference.noise.likelihood import Likelihood
from smud_ray.inference.noise.outliers import log_outlier_density
from smud_ray.inference.pooled.changes.scan import candidate_dates
from smud_ray.inference.pooled.constants import CHANGES
from smud_ray.inference.pooled.context import Context
from smud_ray.inference.pooled.fit.hypotheses import Hypotheses
from smud_ray.inference.pooled.fit.linear_gaussian import LinearGaussian
from smud_ray.inference.pooled.fit.solution import Solution, tangent_at
from smud_ray.inference.pooled.model.dates import log_date_prior, thinned
from smud_ray.inference.summaries import log_sum

# Noise may grow by any of these factors, each as likely.
_NOISE_FACTORS = 2.0 ** np.arange(1, 4)


def log_bayes_factor(changed: Solution, calm: Solution, context: Context) -> float:
    """The lesser of two: with each fit under its own noise, and with both under the change's.

    So a change gains nothing just by suiting another noise, or just by improving least squares.
    """
    noise = changed.likelihood
    own = _under_own_noise(changed, context, False) - _under_own_noise(calm, context, True)
    shared = _log_evidence(changed, noise, False) - _log_evidence(calm, noise, True)
    shared += _log_louder(changed, noise) - _log_louder(calm, noise)
    # Fits that are held to least squares lie far from the peaks under their own noises.
    return (
        shared if changed.fit.noise.discrepant and calm.fit.noise.discrepant else min(own, shared)
    )


def log_kind_factor(other: Solution, changed: Solution, context: Context) -> float:
    """For another kind of change in the place of the latest.

    A tempered likelihood is no density of the data, so it compares fits only under one noise. Each
    fit's own favours it, so the mean of the two counts.
    """
    if other.fit.noise.tempering > 1:
        noises = other.likelihood, changed.likelihood
        return (
            sum(_log_evidence(other, n, False) - _log_evidence(changed, n, False) for n in noises)
            / 2
        )
    return _under_own_noise(other, context, False) - _under_own_noise(changed, context, False)


def _under_own_noise(solution: Solution, context: Context, fixed: bool) -> float:
    found = _log_evidence(solution, context.likelihood(solution.fit), fixed)
    return found + solution.learned.log_weight


def _log_evidence(solution: Solution, likelihood: Likelihood, fixed: bool) -> float:
    """By Laplace's approximation. If `fixed`, the latest change keeps its date."""
    fit, latent, times = solution.fit, solution.latent, solution.fit.segment.times
    surface, free = solution.emulator.under(likelihood), latent.free(fit.peak[None])
    found = Hypotheses.about(fit.peak, free, latent, surface, likelihood.marginal, times)
    log_weights, dates = found.log_weights, surface.effect.dates
    if fixed and latent.jumps:
        own = surface.effect.index(fit.peak[-1:])[0]
        log_weights = log_weights[own :: len(dates)] - log_date_prior(dates, times)[own]
    # A sensor's offset shares its prior with those of the other sensors.
    sensors = np.log(len(np.unique(fit.segment.readings.channel)))
    log_weights = log_weights - sensors * sum(bool(each.sensor) for each in fit.terms.jumps)
    return log_sum(log_weights) + likelihood.log_constant + log_outlier_density(likelihood)


def _log_louder(solution: Solution, likelihood: Likelihood) -> float:
    """What the log evidence gains if the noise may have grown on any date that is searched."""
    fit, segment = solution.fit, solution.fit.segment
    if not len(dates := candidate_dates(fit)):
        return 0.0
    tangent = tangent_at(fit.peak, solution.emulator, solution.latent)
    rows = np.vstack(
        [likelihood.residuals(tangent.level[None]), likelihood.whiten(tangent.jacobian)]
    )
    firsts = np.searchsorted(segment.readings.time, thinned(dates, len(rows) ** 2), side="right")
    whole, late = rows @ rows.T, np.array([rows[:, i:] @ rows[:, i:].T for i in firsts])
    grams = whole - np.multiply.outer(1 - _NOISE_FACTORS**-2, late)
    counts = np.array([likelihood.record.used[i:].sum() for i in firsts]) / likelihood.tempering
    logs = LinearGaussian(grams, tangent.position).log_evidence(likelihood.marginal)
    logs -= LinearGaussian(whole, tangent.position).log_evidence(likelihood.marginal)
    logs += np.log(CHANGES.louder_odds / logs.size) - np.outer(np.log(_NOISE_FACTORS), counts)
    return float(np.logaddexp(0, log_sum(logs)))
