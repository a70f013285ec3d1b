"""What coming readings would show, given draws of the model's outputs and the latest residuals."""

import numpy as np
from scipy.special import ndtri

from smud_ray.arrays import Floats
from smud_ray.inference.contract import INTERVAL, Band
from smud_ray.inference.noise.correlation import Filter
from smud_ray.inference.noise.families import NegativeBinomial, inverse_mills
from smud_ray.inference.noise.model import Noise
from smud_ray.inference.noise.record import Record

# The band of a count is that of the Poisson or negative binomial law with the draws' mean and
# variance. Below this dispersion the two agree.
_LEAST_DISPERSION = 1e-9


def predictive_band(
    record: Record, noise: Noise, outputs: Floats, seen: int, rng: np.random.Generator
) -> Band:
    """The mean and the central 90% of the readings after the first `seen`, noise included.

    For log-normal noise the mean is that of the median reading.

    Args:
        outputs: (k, n) equally likely draws, for all readings of the record.
    """
    count, size = outputs.shape
    sigma = noise.sigma(record, outputs)
    spread, linked, z = np.empty((3, count, size))
    for family, rows in record.families:
        f = outputs[:, rows]
        spread[:, rows], linked[:, rows] = family.spread(f, sigma[:, rows]), family.link(f)
        z[:, rows] = family.residual(record.readings.value[rows], f)
    spread *= np.where(record.counted, np.fmax(noise.scale, 1.0)[record.readings.output], 1.0)
    z[:, :seen] /= np.maximum(spread[:, :seen], 1e-300)
    cut = np.flatnonzero(side := record.readings.censored[:seen])
    z[:, cut] = side[cut] * inverse_mills(-side[cut] * z[:, cut])
    expected, scatter = _coming_residuals(record, noise, z, seen, rng)
    mean, edges = np.empty(size), np.empty((2, size))
    for family, rows in record.families:
        ahead = np.arange(size)[rows]
        ahead = ahead[ahead >= seen]
        f, deviation = outputs[:, ahead], spread[:, ahead]
        if record.counted[ahead].any():
            centre = np.maximum(f * (1 + deviation * expected[:, ahead]), 0)
            variance = centre.var(axis=0) + ((f * deviation * scatter[:, ahead]) ** 2).mean(axis=0)
            mean[ahead] = centre.mean(axis=0)
            edges[:, ahead] = _count_edges(mean[ahead], variance)
        else:
            centre = linked[:, ahead] + deviation * expected[:, ahead]
            mean[ahead] = family.inverse_link(centre).mean(axis=0)
            edges[:, ahead] = family.inverse_link(_edges(centre + deviation * scatter[:, ahead]))
    return Band(mean[seen:], *edges[:, seen:])


def _coming_residuals(
    record: Record, noise: Noise, z: Floats, seen: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Their expectation (k, n) given each draw's residuals so far, and draws of the rest."""
    count = len(z)
    # Evenly spaced quantiles in a random order, so that white noise adds no sampling error.
    shares = rng.permutation((np.arange(count) + 0.5) / count)
    expected, scatter = np.zeros_like(z), np.empty_like(z)
    scatter[:] = ndtri(shares)[:, None]
    for group, pattern in enumerate(noise.patterns):
        if not (pattern.correlation.share or pattern.tails.heavy):
            continue
        rows, gaps = record.series[group]
        innovations = pattern.tails.quantile(shares)
        scatter[:, rows] = innovations[:, None]
        if pattern.correlation.share and len(rows):
            process, past = Filter([pattern.correlation], gaps), rows < seen
            known = process.whiten(np.where(past, z[:, rows], 0.0))[:, 0] * past
            fresh = rng.permuted(scatter[:, rows], axis=0) * ~past
            expected[:, rows], scatter[:, rows] = process.colour(known), process.colour(fresh)
    return expected, scatter


def _edges(draws: Floats) -> Floats:
    """The 5% and 95% points (2, n) of draws (k, n), each halfway between its two neighbours."""
    ordered = np.sort(draws.T, axis=1)
    ranks = np.clip(np.rint(np.multiply(INTERVAL, len(draws))).astype(int), 1, len(draws) - 1)
    return np.asarray((ordered[:, ranks - 1] + ordered[:, ranks]).T / 2)


def _count_edges(mean: Floats, variance: Floats) -> Floats:
    dispersion = np.maximum((variance - mean) / np.maximum(mean, 1e-100) ** 2, _LEAST_DISPERSION)
    return NegativeBinomial().quantile(np.array(INTERVAL)[:, None], mean, dispersion)
