"""How well each correlation in time explains the residuals, by its marginal likelihood.

For a correlation matrix C and a scale s, with the unknowns u ~ N(0, I) integrated out,

    −2 log Z = n log s² + log det C + Σ log(1 + λᵢ / s²) + min_u (‖z − A u‖²_C / s² + ‖u‖²),

where λᵢ are the eigenvalues of Aᵀ C⁻¹ A. This is restricted maximum likelihood with a proper
prior. The scale is then integrated out by Laplace's method.

Patterson and Thompson (1971), Recovery of inter-block information, Biometrika 58.
MacKay (1992), Bayesian interpolation, Neural Computation 4.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from smud_ray.arrays import Floats, Ints
from smud_ray.inference.noise.correlation import Correlation, Filter
from smud_ray.inference.noise.record import Series

# A longer record is judged by so many stretches of so many readings, spread evenly over it.
_STRETCHES, _STRETCH = 30, 50
# Only the unknowns that the data inform best are integrated out. Each costs a pass of the filter.
_MOST_UNKNOWNS = 40
# A stated σ is right with probability ½. If not, the truth lies within a factor of 100 of it.
_LOG_RANGE = 2 * np.log(100.0)
# Very smooth residuals are likeliest as a small stretch of a huge, slow process. Where no fit can
# have taken up the rest of it, its variance is at most this many times their mean square.
MOST_VARIANCE = 6.0
# Prior weights, beside a rough process's 1. A weak one, which the data tell least, counts twice. A
# smooth one is rare in instruments, and needs no help where it is real.
_SMOOTH = 0.1
# MacKay's update of the scale converges in a few steps where the data outnumber the unknowns.
_ITERATIONS = 6
# Residuals are plainly white if, at every block length, neighbouring blocks correlate by less than
# one standard error. Odds of 3 for a process need about two.
_QUIET, _FEWEST_FOR_QUIET = 1.0, 60


@dataclass(frozen=True)
class Evidence:
    """For g correlations, of which the first is white noise. Each array is (g,).

    Attributes:
        log_joint: log (prior × Z), with the scale integrated out.
        log_fit: log Z at `scale`.
        scale: The likeliest, as a factor on that of the residuals.
        log_volume: That of the unknowns' posterior, to put the correlations in order by.
    """

    correlations: tuple[Correlation, ...]
    log_joint: Floats
    log_fit: Floats
    scale: Floats
    log_volume: Floats


def weigh_correlations(
    series: Series,
    times: Floats,
    z: Floats,
    design: Floats,
    position: Floats,
    *,
    stated: bool,
    slowest: float = np.inf,
) -> Evidence:
    """
    Args:
        times, z: (n,) for the whole record.
        design: (d, n) A, transposed.
        stated: z is in units of a σ that the study gives.
    """
    rows, gaps = _sample(series, times)
    z, design = z[rows], design[:, rows]
    if len(design) > _MOST_UNKNOWNS:
        axes = np.linalg.eigh(design @ design.T)[1][:, -_MOST_UNKNOWNS:].T
        design, position = axes @ design, axes @ position
    correlations, process = _grid(gaps.tobytes(), slowest)
    white = process.whiten(np.vstack([design, z])).transpose(1, 0, 2)
    strengths, axes = np.linalg.eigh(white[:, :-1] @ white[:, :-1].transpose(0, 2, 1))
    strengths, offset = np.maximum(strengths, 0), position @ axes
    pull = np.einsum("gij,gi->gj", axes, np.einsum("gin,gn->gi", white[:, :-1], white[:, -1]))
    total, log_det = (white[:, -1] ** 2).sum(axis=1), 2 * np.log(process.deviation).sum(axis=1)

    def fit(variance: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """log Z, the sum of squares that is left, its degrees of freedom, and the log volume."""
        precision = strengths + variance[:, None]
        step = (pull - variance[:, None] * offset) / precision
        squares = np.maximum(
            total - (step * (2 * pull - step * strengths)).sum(axis=1), 1e-12 * total
        )
        volume = -np.log(precision / variance[:, None]).sum(axis=1) / 2
        misfit = squares / variance + ((offset + step) ** 2).sum(axis=1)
        log_z = volume - (len(z) * np.log(variance) + log_det + misfit) / 2
        return log_z, squares, np.maximum(len(z) - (strengths / precision).sum(axis=1), 1), volume

    variance = np.ones(len(correlations))
    at_one = fit(variance)
    for _ in range(_ITERATIONS):
        _, squares, dof, _ = fit(variance)
        variance = np.maximum(squares / dof, 1e-12)
    log_fit, _, dof, volume = fit(variance)
    log_joint = log_fit
    if stated:
        free = log_fit + np.log(np.sqrt(np.pi / dof) / _LOG_RANGE)
        log_joint, right = np.logaddexp(at_one[0], free) - np.log(2), at_one[0] >= free
        log_fit, volume = np.where(right, at_one[0], log_fit), np.where(right, at_one[3], volume)
        variance = np.where(right, 1.0, variance)
    if not len(design):
        log_joint = np.where(variance <= MOST_VARIANCE * variance[0], log_joint, -np.inf)
    # White noise has half the prior, so that clean data pay next to nothing.
    prior = np.array(
        [_SMOOTH if each.smooth else 1 + (each.share < 0.3) for each in correlations[1:]]
    )
    prior = np.append(0.5, 0.5 * prior / prior.sum())
    return Evidence(correlations, log_joint + np.log(prior), log_fit, np.sqrt(variance), volume)


def is_plainly_white(series: Series, z: Floats) -> bool:
    """A quick look, at every timescale, that spares most windows of clean data the grid."""
    blocks = z[series.rows] / max(float(np.sqrt(np.mean(z[series.rows] ** 2))), 1e-300)
    while len(blocks) >= 4:
        if blocks[1:] @ blocks[:-1] > _QUIET * np.sqrt(len(blocks)):
            return False
        blocks = (blocks[1::2] + blocks[: len(blocks) - 1 : 2]) / np.sqrt(2)
    return len(series.rows) >= _FEWEST_FOR_QUIET


def _sample(series: Series, times: Floats) -> tuple[Ints, Floats]:
    if len(series.rows) <= _STRETCHES * _STRETCH:
        return series
    firsts = np.linspace(0, len(series.rows) - _STRETCH, _STRETCHES).astype(int)
    chosen = (firsts[:, None] + np.arange(_STRETCH)).ravel()
    number, rows = np.cumsum(np.isinf(series.gaps))[chosen], series.rows[chosen]
    return rows, np.where(np.diff(number, prepend=0) == 0, np.diff(times[rows], prepend=0), np.inf)


@lru_cache(maxsize=8)
def _grid(packed: bytes, slowest: float) -> tuple[tuple[Correlation, ...], Filter]:
    """A window asks for the same gaps several times."""
    gaps = np.frombuffer(packed)
    inner = np.isfinite(gaps)
    span = np.bincount(np.cumsum(~inner), np.where(inner, gaps, 0)).max()
    correlations = Correlation.candidates(
        float(np.median(gaps[inner])), min(float(span), 2 * slowest)
    )
    return tuple(correlations), Filter(correlations, gaps)
