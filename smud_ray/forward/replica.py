"""What tells one replica of a member from another: the errors of its forcing, and its own seed.

A replica's paths have further columns after the parameters: its number, and a factor on the error
of each series. So a record of runs knows them, and every worker draws the same errors.
"""

from dataclasses import replace
from functools import lru_cache
from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

from smud_ray.arrays import Floats
from smud_ray.inference.engine import REPLICAS
from smud_ray.settings.process_noise import ProcessNoise, perturbed
from smud_ray.study.timeline import Forcing

_QUANTILES = np.array([NormalDist().inv_cdf((i + 0.5) / REPLICAS) for i in range(REPLICAS)])
_QUANTILES /= _QUANTILES.std(ddof=1)


def seed_of(replica: Floats, t0: float) -> int:
    """For the call that begins at `t0`. It fits a signed 32-bit integer, and is never 0."""
    number = _mixed(np.array([replica[:1].sum()], np.uint64))
    return int(_mixed(np.array([t0 + 0.0]).view(np.uint64) ^ number)[0]) % (2**31 - 1) + 1


def forcing_of(replica: Floats, given: Forcing | None, process: ProcessNoise) -> Forcing | None:
    """Each row's error depends on its time alone, so calls that share a row agree.

    Among the replicas of one member, the errors of a row are evenly spaced quantiles.
    """
    if given is None or len(replica) < 2:
        return given
    (ensemble, own), values = divmod(int(replica[0]), REPLICAS), given.values.copy()
    for (name, error), factor in zip(process.errors, replica[1:], strict=True):
        series = given.names.index(name)
        z = _scores(ensemble, series, (given.time + 0.0).tobytes())[:, own]
        sizes = factor * error.absolute, factor * error.relative
        values[:, series] = perturbed(values[:, series], z, *sizes)
    return replace(given, values=values)


@lru_cache(maxsize=64)
def _scores(ensemble: int, series: int, times: bytes) -> Floats:
    """(rows, replicas)."""
    rows = _mixed(np.frombuffer(times, np.uint64) ^ _mixed(np.array([ensemble], np.uint64)))
    keys = _mixed(rows[:, None] + (series * REPLICAS + np.arange(REPLICAS)).astype(np.uint64))
    return np.asarray(_QUANTILES[keys.argsort(axis=1)])


def _mixed(bits: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """The hash of SplitMix64 (Steele, Lea and Flood, 2014)."""
    bits = bits + np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))
