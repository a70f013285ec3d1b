"""Wild readings, and whether a shift explains more than one of them."""

from dataclasses import replace

import numpy as np
from scipy.special import chdtrc, chdtri

from smud_ray.arrays import Floats
from smud_ray.inference.experiments.scan import ExperimentScan, chance_of
from smud_ray.inference.experiments.solution import ExperimentSolution
from smud_ray.inference.experiments.state import ExperimentFit

# The probability that any reading of the study is taken for an outlier when none is.
_OUTLIER_RATE = 1e-3
# The scatter at one stage is taken from so many readings, which tell its deviation to a sixth.
_NEIGHBOURS = 18
# A shift must explain more than its worst reading does, by what chance gives this rarely.
_BEYOND_OUTLIER = 0.01


def outlier_squares(solution: ExperimentSolution) -> Floats:
    """(n,) of each reading's miss of what all the others foretell. Counts have heavier tails."""
    judged = solution.record.measured & ~solution.record.counted & (solution.freedom > 1e-6)
    return np.where(judged, solution.residual**2 / np.maximum(solution.freedom, 1e-6), 0.0)


def worst_outlier(solution: ExperimentSolution, squares: Floats) -> int | None:
    """The worst outlier, if there is one.

    It must also stand out from the readings at the same stage of all experiments, since a model may
    fit some stage less well than the others.
    """
    times = np.concatenate([each.readings.time for each in solution.fit.experiments])
    outputs, level = solution.record.readings.output, _OUTLIER_RATE / len(squares)
    far = np.flatnonzero(chance_of(squares, 1, solution) < level)
    for row in far[np.argsort(-squares[far], kind="stable")].tolist():
        others = np.flatnonzero((outputs == outputs[row]) & (squares > 0))
        others = others[~np.isin(others, far)]
        near = others[np.argsort(np.abs(times[others] - times[row]), kind="stable")[:_NEIGHBOURS]]
        # Both means are without the far readings, which inflate the noise and the misses near them.
        excess = np.mean(squares[near]) / np.mean(squares[others]) if len(others) else 1.0
        degrees = max(float(solution.freedom.sum()) - 1, 1.0)
        left = max(1 - squares[row] / (degrees + 1), 1e-12) if solution.learns_noise else 1.0
        if chdtrc(1, squares[row] / left / max(excess, 1)) < level:
            return int(row)
    return None


def outweighs(scan: ExperimentScan, outliers: Floats, fit: ExperimentFit) -> bool:
    own = outliers if scan.experiment is None else outliers[fit.rows[scan.experiment]]
    margins = chdtri([len(each) for each in scan.sets], _BEYOND_OUTLIER)
    return bool((scan.statistics - margins).max() > own.max())


def without_reading(fit: ExperimentFit, reading: int) -> ExperimentFit:
    i = next(i for i, rows in enumerate(fit.rows) if reading < rows.stop)
    used = fit.experiments[i].used.copy()
    used[reading - fit.rows[i].start] = False
    return fit.having({i: replace(fit.experiments[i], used=used)})
