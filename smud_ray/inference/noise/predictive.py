"""What coming readings would show, given draws of the model's outputs and the latest residuals."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtri

from smud_ray.arrays import Floats
from smud_ray.inference.contract import INTERVAL, Band
from smud_ray.inference.noise.correlation import Filter
from smud_ray.inference.noise.families import NegativeBinomial, inverse_mills
from smud_ray.inference.noise.model import Noise
from smud_ray.inference.noise.record import Record
from smud_ray.inference.summaries import latin_shares, winsorised_mean

# A count follows the Poisson or negative binomial law that has its mean and variance. Below this
# dispersion the two agree.
_LEAST_DISPERSION = 1e-9
# A count takes its variance from the draws, and so many tell it within a tenth.
_FEWEST = 200


def predictive_band(
    record: Record, noise: Noise, outputs: Floats, seen: int, rng: np.random.Generator
) -> Band:
    """The mean and the central 90% of the readings after the first `seen`, noise included.

    Args:
        outputs: (k, n) equally likely draws, for all readings of the record.
    """
    count = len(outputs)
    # Evenly spaced quantiles in a random order, so that white noise adds no sampling error.
    shares = rng.permutation((np.arange(count) + 0.5) / count)
    innovations = np.empty((count, len(record) - seen))
    innovations[:] = ndtri(shares)[:, None]
    for pattern, (rows, _) in zip(noise.patterns, record.series, strict=True):
        own = rows[rows >= seen] - seen
        if pattern.tails.heavy:
            innovations[:, own] = pattern.tails.quantile(shares)[:, None]
        if pattern.correlation.share:
            innovations[:, own] = rng.permuted(innovations[:, own], axis=0)
    coming = _Coming.of(record, noise, outputs, innovations)
    # Only log-normal noise moves the mean.
    skewed = record.of_kind("lognormal")[seen:]
    mean = winsorised_mean(np.where(skewed, coming.readings, coming.centre))
    edges = _edges(coming.readings)
    if (counted := record.counted[seen:]).any():
        centre, scatter = coming.centre[:, counted], (coming.unit * coming.scores)[:, counted]
        variance = centre.var(axis=0) + (scatter**2).mean(axis=0)
        edges[:, counted] = _count_quantiles(
            np.array(INTERVAL)[:, None], centre.mean(axis=0), variance
        )
    return Band(mean, *edges)


def predictive_readings(
    record: Record, noise: Noise, outputs: Floats, seen: int, rng: np.random.Generator
) -> Floats:
    """A draw of those readings for each draw of the outputs, correlated in time and over sensors.

    Counts keep their own law, and take their correlation from a copula.
    """
    if record.counted.any() and len(outputs) < _FEWEST:
        more = np.tile(outputs, (_FEWEST, 1))[:_FEWEST]
        return predictive_readings(record, noise, more, seen, rng)[: len(outputs)]
    shares = latin_shares(len(outputs), len(record) - seen, rng)
    innovations = ndtri(shares)
    for pattern, (rows, _) in zip(noise.patterns, record.series, strict=True):
        if pattern.tails.heavy:
            own = rows[rows >= seen] - seen
            innovations[:, own] = pattern.tails.quantile(shares[:, own])
    if len(noise.factors):
        innovations = _with_common_factors(innovations, record, noise, rng)
    coming = _Coming.of(record, noise, outputs, innovations)
    if (counted := record.counted[seen:]).any():
        scores, centre = coming.scores[:, counted], coming.centre[:, counted]
        ranks = scores.argsort(axis=0).argsort(axis=0)
        even = np.take_along_axis(np.sort(shares[:, counted], axis=0), ranks, axis=0)
        variance = coming.unit[:, counted] ** 2 * (scores**2).mean(axis=0)
        coming.readings[:, counted] = _count_quantiles(even, centre, variance)
    return coming.readings


@dataclass(frozen=True)
class _Coming:
    """k draws of the m coming readings.

    Attributes:
        centre: (k, m) each, if it had only the noise that its draw's past residuals foretell.
        scores: (k, m) the rest of the noise, in deviations.
        unit: (k, m) one such deviation, on the scale of the link, or for a count in counts.
        readings: (k, m) with both. Those of counts are still to be drawn.
    """

    centre: Floats
    scores: Floats
    unit: Floats
    readings: Floats

    @classmethod
    def of(cls, record: Record, noise: Noise, outputs: Floats, innovations: Floats) -> Self:
        seen, sigma = len(record) - innovations.shape[1], noise.sigma(record, outputs)
        spread, z, centre, readings = np.empty((4, *outputs.shape))
        for family, rows in record.families:
            spread[:, rows] = family.spread(outputs[:, rows], sigma[:, rows])
            z[:, rows] = family.residual(record.readings.value[rows], outputs[:, rows])
        spread *= np.where(record.counted, np.fmax(noise.scale, 1.0)[record.readings.output], 1.0)
        z[:, :seen] /= np.maximum(spread[:, :seen], 1e-300)
        cut = np.flatnonzero(side := record.readings.censored[:seen])
        z[:, cut] = side[cut] * inverse_mills(-side[cut] * z[:, cut])
        expected, scores = np.zeros_like(z), np.pad(innovations, ((0, 0), (seen, 0)))
        for pattern, (series, gaps) in zip(noise.patterns, record.series, strict=True):
            if pattern.correlation.share and len(series):
                process, past = Filter([pattern.correlation], gaps), series < seen
                known = process.whiten(np.where(past, z[:, series], 0.0))[:, 0] * past
                expected[:, series] = process.colour(known)
                scores[:, series] = process.colour(scores[:, series])
        for family, rows in record.families:
            f, deviation = outputs[:, rows], spread[:, rows]
            if record.counted[rows].any():
                readings[:, rows] = np.maximum(f * (1 + deviation * expected[:, rows]), 0)
                centre[:, rows], spread[:, rows] = readings[:, rows], np.abs(f) * deviation
            else:
                linked = family.link(f) + deviation * expected[:, rows]
                centre[:, rows] = family.inverse_link(linked)
                readings[:, rows] = family.inverse_link(linked + deviation * scores[:, rows])
        return cls(*(each[:, seen:] for each in (centre, scores, spread, readings)))


def _with_common_factors(
    innovations: Floats, record: Record, noise: Noise, rng: np.random.Generator
) -> Floats:
    """For the last readings of the record. Each keeps the variance 1, as in the band."""
    ahead, known = slice(len(record) - innovations.shape[1], None), noise.factors.loadings
    sensor, instant = record.sensor[ahead], record.instant[ahead] - record.instant[ahead][0]
    active = (sensor < len(known)) & record.patterned[ahead]
    loadings = known[sensor * active] * active[:, None]
    for loading in loadings.T:
        factor = rng.standard_normal((len(innovations), instant[-1] + 1))
        innovations = innovations + factor[:, instant] * loading
    return np.asarray(innovations / np.sqrt(1 + (loadings**2).sum(axis=1)))


def _edges(draws: Floats) -> Floats:
    """The 5% and 95% points (2, n) of draws (k, n), each halfway between its two neighbours."""
    ordered = np.sort(draws.T, axis=1)
    ranks = np.clip(np.rint(np.multiply(INTERVAL, len(draws))).astype(int), 1, len(draws) - 1)
    return np.asarray((ordered[:, ranks - 1] + ordered[:, ranks]).T / 2)


def _count_quantiles(shares: Floats, mean: Floats, variance: Floats) -> Floats:
    dispersion = np.maximum((variance - mean) / np.maximum(mean, 1e-100) ** 2, _LEAST_DISPERSION)
    return NegativeBinomial().quantile(shares, mean, dispersion)
