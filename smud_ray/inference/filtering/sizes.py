"""Learns the sizes of the process noise, and of any unknown σ, from the filter's innovations.

With e an innovation and S its variance, −2 log L = Σ e² / S + log S. Fisher scoring finds its peak
in the logarithms of the sizes, at fixed parameters. Each step runs one member for each size.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from smud_ray.arrays import Bools, Floats
from smud_ray.inference.filtering.engine import Filtered
from smud_ray.inference.filtering.measurements import Measurements, Sizes

# A factor lies between a tenth and ten. Its prior has the deviation of one that is flat there.
_WIDEST = float(np.log(10))
_PRIOR = _WIDEST / np.sqrt(3)
# The step of a difference, which stands clear of the roughness of a stochastic model.
_STEP = 0.3
# The search ends once a step is below this share of a standard error, or after so many.
_TOLERANCE, _ITERATIONS = 0.3, 8
# Before counts have told their dispersion: a deviation of about a third of the mean.
_FIRST_SCATTER = 0.3
# An innovation counts as if it were at most so many deviations, so that no one reading sets a size.
_FAR = 5.0


def first_sizes(sources: int, measurements: Measurements) -> Sizes:
    """The stated sizes. An unknown σ starts from the differences of neighbouring readings."""
    logs = np.full(len(measurements.kinds), np.log(_FIRST_SCATTER))
    for output in np.flatnonzero(_unknown_sigma(measurements)):
        own = measurements.used & (measurements.readings.output == output)
        order = np.argsort(measurements.readings.channel[own], kind="stable")
        values = measurements.value[own][order]
        guesses = np.abs(np.diff(values)) / 2, np.abs(values) / 10, np.ones(1)
        logs[output] = np.log(next(np.median(g[g > 0]) for g in guesses if (g > 0).any()))
    return Sizes(np.append(np.zeros(sources), logs), np.zeros(sources + len(logs)))


def learn_sizes(
    sizes: Sizes, measurements: Measurements, run: Callable[[Floats], Filtered], unknowns: int
) -> Sizes:
    """
    Args:
        run: Filters the measurements under each row of logarithms (k, q).
        unknowns: So many were fitted to the readings, and have taken up a part of the noise.
    """
    sources, used = len(sizes.logs) - len(measurements.kinds), measurements.used
    counted = np.array(measurements.kinds) == "negative_binomial"
    free = np.flatnonzero(np.append(np.ones(sources, bool), _unknown_sigma(measurements) | counted))
    if not (len(free) and used.any()):
        return replace(sizes, readings=len(used))
    # A factor's prior is centred on 1. That of a σ is centred on where it stands.
    centre, logs = np.where(free < sources, 0.0, sizes.logs[free]), sizes.logs.copy()
    errors, spare = sizes.errors.copy(), max(1 - unknowns / used.sum(), 0.25)
    for _ in range(_ITERATIONS):
        found = run(logs + _STEP * np.vstack([0 * logs, np.eye(len(logs))[free]]))
        if not found.ok.all():
            break
        e = (measurements.value - measurements.link(found.outputs))[:, used]
        log_s = np.log(prediction_variance(found, measurements))[:, used]
        deviation = np.exp(log_s[0] / 2)
        z = (e[0] / deviation).clip(-_FAR, _FAR)
        moves, rises = (e[1:] - e[0]) / deviation / _STEP, (log_s[1:] - log_s[0]) / _STEP
        moves *= np.abs(z) < _FAR
        score = rises @ (z**2 - spare) / 2 - moves @ z - (logs[free] - centre) / _PRIOR**2
        fisher = moves @ moves.T + rises @ rises.T * spare / 2 + np.eye(len(free)) / _PRIOR**2
        step, before = np.linalg.solve(fisher, score), logs[free]
        logs[free] += step / max(np.abs(step).max(), 1.0)
        logs[:sources] = logs[:sources].clip(-_WIDEST, _WIDEST)
        errors[free] = np.sqrt(np.linalg.inv(fisher).diagonal())
        if (np.abs(logs[free] - before) < _TOLERANCE * errors[free]).all():
            break
    return Sizes(logs, errors, len(used))


def prediction_variance(found: Filtered, measurements: Measurements) -> Floats:
    """(k, n). The replicas get no kick before time 0's step, so its spread is that of the next."""
    readings, spread = measurements.readings, found.spread.copy()
    if not spread[:, readings.time == readings.time[0]].any():
        later = np.flatnonzero(readings.time > readings.time[0])
        channels, firsts = np.unique(readings.channel[later], return_index=True)
        own = np.flatnonzero(
            (readings.time == readings.time[0]) & np.isin(readings.channel, channels)
        )
        spread[:, own] = spread[:, later[firsts[np.searchsorted(channels, readings.channel[own])]]]
    return np.asarray(spread + found.noise)


def _unknown_sigma(measurements: Measurements) -> Bools:
    readings, kinds = measurements.readings, np.array(measurements.kinds)
    unknown = np.bincount(readings.output, np.isnan(readings.floor), len(kinds)) > 0
    return np.asarray(unknown & ~np.isin(kinds, ("poisson", "negative_binomial")))
