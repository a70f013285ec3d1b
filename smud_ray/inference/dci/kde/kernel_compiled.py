"""Sums of Gaussian kernels at their own centres, in a loop that Numba turns into vector code.

Each pair is visited once and serves both of its points. The machine code is kept on disk, so a
machine compiles it once for each number of dimensions, and later processes only load it.
"""

import contextlib
import math

import numba
import numpy as np

from smud_ray.arrays import Floats

# Kernels below 2 to this power are raised to it, and weights below it are dropped. Their products
# then never underflow, which is slow on some processors.
_FLOOR = -500
# Those changes are far below the last digit of a sum that is above this.
FAINTEST = 1e-120
# Points at a time: they stay in the processor's nearest cache.
_BLOCK = 512
# 2 to the power -f for f from -1/2 to 1/2, within 6e-11.
_C0, _C1, _C2, _C3, _C4, _C5, _C6, _C7 = (
    np.polynomial.Chebyshev.interpolate(lambda f: 2.0**-f, 7, (-0.5, 0.5))
    .convert(kind=np.polynomial.Polynomial)
    .coef
)
# Added to a whole number n, this leaves the exponent field of 2ⁿ in the last bits of the float.
_EXPONENT = 2.0**52 + 1023


def own_sums(points: Floats, weights: Floats) -> Floats:
    """(k,) Σ_j w_j exp(-|x_i - x_j|² / 2) for (k, d) points, and (k,) weights of at most 1.

    A sum below `FAINTEST` says only that it is that small.
    """
    # In these units a kernel is 2 to the power -|x - y|².
    columns = tuple(column * math.sqrt(0.5 / math.log(2)) for column in points.T)
    weights = np.where(weights > 2.0**_FLOOR, weights, 0.0)
    sums = weights.copy()
    _compiled(columns, weights, sums)
    return sums


def _add_pairs(columns: tuple[Floats, ...], weights: Floats, sums: Floats) -> None:
    count, centre = len(weights), np.empty(len(columns))
    for first in range(0, count, _BLOCK):
        last = min(first + _BLOCK, count)
        for i in range(last):
            for axis in range(len(columns)):
                centre[axis] = columns[axis][i]
            weight, total = weights[i], 0.0
            # Unsigned indices need no test for wrapping around, which would bar vector code.
            for j in range(np.uint64(max(first, i + 1)), np.uint64(last)):
                square = 0.0
                for axis in range(len(columns)):
                    square += (columns[axis][j] - centre[axis]) ** 2
                square = min(square, -_FLOOR)
                whole = np.rint(square)
                f = square - whole
                bits = np.float64(_EXPONENT - whole).view(np.int64) << 52
                rest = _C3 + f * (_C4 + f * (_C5 + f * (_C6 + f * _C7)))
                kernel = (_C0 + f * (_C1 + f * (_C2 + f * rest))) * np.int64(bits).view(np.float64)
                total += kernel * weights[j]
                sums[j] += kernel * weight
            sums[i] += total


_compiled = numba.njit(_add_pairs, nogil=True, error_model="numpy", fastmath=True)
with contextlib.suppress(RuntimeError):  # There is no folder at all that can be written.
    _compiled.enable_caching()
