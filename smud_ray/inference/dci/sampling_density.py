"""The density behind samples that someone else drew."""

import numpy as np

from smud_ray.arrays import Floats

# A rival density must gain this much log-likelihood, which chance does 1 time in 3,000.
CLEAR_GAIN = 8.0
_ROUNDING = 1e-12


def log_sampling_density(samples: Floats) -> Floats:
    """(k,) the log density that (k, p) samples seem to come from, up to a constant.

    A kernel estimate would sag at the edges of a box, and is noisy in many dimensions. So each
    column takes its likeliest family, and the normal ones share a full covariance.
    """
    log_density, normal = np.zeros(len(samples)), []
    for column in samples.T:
        if np.ptp(column) <= _ROUNDING * np.abs(column).max():
            continue
        fit, flat = _flat_or_normal(column)
        if column.min() > 0:
            logs = np.log(column)
            log_fit, log_flat = _flat_or_normal(logs)
            if log_fit - logs.sum() > fit + CLEAR_GAIN:
                column, flat = logs, log_flat
                log_density -= logs
        if not flat:
            normal.append((column - column.mean()) / column.std())
    if normal:
        scores = np.array(normal)
        precision = np.linalg.pinv(scores @ scores.T / len(samples), _ROUNDING, hermitian=True)
        log_density -= (precision @ scores * scores).sum(axis=0) / 2
    return log_density


def _flat_or_normal(column: Floats) -> tuple[float, bool]:
    """The better log-likelihood of a uniform and a normal fit, and whether it is the uniform's."""
    flat, normal = np.ptp(column), np.sqrt(2 * np.pi * np.e) * column.std()
    return float(-len(column) * np.log(min(flat, normal))), bool(flat <= normal)
