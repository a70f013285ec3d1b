"""The kicks to the replicas' states. Every member gets the same, so outputs stay smooth."""

from functools import lru_cache

import numpy as np
from scipy.linalg import helmert

from smud_ray.arrays import Floats
from smud_ray.inference.engine import REPLICAS


def patterns(seed: int, first: int, count: int) -> Floats:
    """(replicas, count) columns of an endless table, each with the mean 0 and the variance 1.

    The table is made of orthogonal blocks. So a kick is seldom correlated with the last few by
    chance, and a few replicas give nearly the covariances of the Kalman filter.
    """
    blocks = range(first // (REPLICAS - 1), (first + count) // (REPLICAS - 1) + 1)
    table = np.hstack([_block(seed, number) for number in blocks])
    return table[:, first % (REPLICAS - 1) :][:, :count]


@lru_cache(maxsize=4096)
def _block(seed: int, number: int) -> Floats:
    drawn = np.random.default_rng([seed, number]).standard_normal((REPLICAS - 1, REPLICAS - 1))
    turn, triangle = np.linalg.qr(drawn)
    return np.asarray(
        helmert(REPLICAS).T @ turn * np.sign(triangle.diagonal()) * np.sqrt(REPLICAS - 1)
    )
