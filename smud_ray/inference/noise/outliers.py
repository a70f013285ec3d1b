"""Outliers: readings far from what the model and all other readings say, and alone in that."""

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri, stdtrit

from smud_ray.arrays import Bools, Floats
from smud_ray.inference.noise.likelihood import Likelihood
from smud_ray.inference.noise.regression import Tangent, leftover

# An outlier is this many deviations off, or more in a large packet: Gaussian noise then shows one
# in one packet of a thousand.
DEVIATIONS, _PACKET_RATE = 4.0, 1e-3
# More than one reading plus this share of a packet are no outliers, but a fault of the model.
_MOST_SHARE = 0.05
# It stands out from both its neighbours by this share of its own size. The start of a step does
# not.
_APART = 0.6
# The median of |z| for standard normal z, and the efficiency of a scale that is estimated by it.
_MEDIAN, _EFFICIENCY = 0.6745, 0.37


def find_outliers(likelihood: Likelihood, tangent: Tangent, packets: list[slice]) -> Floats:
    """(n,) how many deviations off each outlier of these packets is, and 0 for other readings.

    `likelihood` has all their readings in use.
    """
    record, left = likelihood.record, leftover(likelihood, tangent)
    off, found = left.studentised, np.zeros(len(record))
    if np.abs(off[packets[0].start :]).max() < DEVIATIONS and not record.estimated.any():
        return found
    telling = record.measured & (left.leverage < 0.99)
    for packet in packets:
        size = packet.stop - packet.start
        bar = max(DEVIATIONS, -ndtri(_PACKET_RATE / 2 / size))
        wild = np.zeros(len(record), dtype=bool)
        for output in np.unique(record.readings.output[packet]):
            own = telling & (record.readings.output == output)
            if own[packet].any():
                scale = _scale(
                    off[own], 1 - left.leverage[own], bar, known=not record.estimated[own].any()
                )
                # Under heavy tails, a reading must be as rare as that to be an outlier.
                far = max(bar, -likelihood.noise.pattern(output).tails.quantile(ndtr([-bar]))[0])
                wild[packet] |= own[packet] & (np.abs(off[packet]) > far * scale)
                off = np.where(own, off / scale, off)
        if wild.any():
            wild &= _is_alone(likelihood, left.z, left.innovation) & _is_rare(likelihood, bar)
            # A reading that pulls the fit makes the others look wrong too.
            wild &= np.abs(off) > _APART * np.abs(off[wild]).max(initial=0) * (
                left.leverage.max() > 0.1
            )
            found += np.where(wild & (wild.sum() <= 1 + _MOST_SHARE * size), off, 0.0)
    return found


def log_outlier_density(likelihood: Likelihood) -> float:
    """That of the readings which were left out: each as if it lay just where outliers begin."""
    spread = likelihood.spread[~likelihood.record.used]
    return float(-(np.log(spread * np.sqrt(2 * np.pi)) + DEVIATIONS**2 / 2).sum())


def _scale(off: Floats, free: Floats, bar: float, *, known: bool) -> float:
    """A scale that outliers do not inflate. One that rests on few readings is raised to suit.

    It is the median's, or that of a fit without the worst reading, which may have pulled the
    others.
    """
    robust, dof = float(np.median(np.abs(off))) / _MEDIAN, max(float(free.sum()) - 1, 1.0)
    rest = np.sqrt(max(float(off**2 @ free - (off**2).max()), 0.0) / dof)
    if known:
        return max(min(robust, rest if len(off) > 3 else 1.0), 1.0)
    doubts = stdtrit([max(_EFFICIENCY * len(off), 1), dof], ndtr(bar)) / bar
    return max(min(robust * doubts[0], rest * doubts[1]), 1e-3) if len(off) > 3 else np.inf


def _is_alone(likelihood: Likelihood, z: Floats, innovation: Floats) -> Bools:
    record = likelihood.record
    rows, gaps = record.arranged(record.measured)
    jump = np.abs(innovation)
    for series, process in likelihood.filters:
        jump[series] *= process.deviation[0]
    z, sign, jump = z[rows], np.sign(innovation[rows]), _APART * jump[rows]
    first = np.isinf(gaps)
    alone = np.zeros(len(record), dtype=bool)
    alone[rows] = (first | (sign * (z - np.roll(z, 1)) > jump)) & (
        np.roll(first, -1) | (sign * (z - np.roll(z, -1)) > jump)
    )
    return alone


def _is_rare(likelihood: Likelihood, bar: float) -> Bools:
    """A small count is skewed, so it may be many deviations off and still be no rarity."""
    record, rare = likelihood.record, np.ones(len(likelihood.z), dtype=bool)
    side = np.where(likelihood.z > 0, 1, -1)
    limit = record.readings.value - side
    for family, rows in record.families:
        if record.counted[rows].any():
            level, sigma = likelihood.level[rows], likelihood.sigma[rows]
            rare[rows] = family.log_beyond(limit[rows], side[rows], level, sigma) < log_ndtr(-bar)
    return rare
