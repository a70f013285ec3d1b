"""Where the model fails. The target density is 0 there."""

import numpy as np
from scipy.optimize import linprog

from smud_ray.arrays import Floats
from smud_ray.inference.pooled.runs.design import Design
from smud_ray.inference.pooled.state import Fit

# With fewer failed runs, one that lies among the others may still mark an edge that is bent.
_FEWEST = 6


def failure_edge(design: Design) -> Floats | None:
    """A plane (d + 2,) that parts the failed runs from the others with the widest margin, if any.

    The model fails where [point, 1] · plane is positive. The margin is measured along the axes, so
    an edge in one parameter is preferred.
    """
    if design.ok.all() or not design.ok.any():
        return None
    rows = np.column_stack([design.points, np.ones(len(design))]) * (2 * design.ok - 1)[:, None]
    costs = np.tile(np.append(np.ones(rows.shape[1] - 1), 0.0), 2)
    found = linprog(costs, np.hstack([rows, -rows]), -np.ones(len(rows)))
    return np.subtract(*np.split(np.asarray(found.x), 2)) if found.success else None


def fails_at_random(design: Design) -> bool:
    return bool((~design.ok).sum() >= _FEWEST and failure_edge(design) is None)


def fails_nearby(fit: Fit, count: int) -> bool:
    """Whether one of so many runs nearest the peak has failed, and not at random."""
    nearest = (((fit.design.points - fit.peak) / fit.spread) ** 2).sum(axis=1).argsort()[:count]
    return not (fit.design.ok[nearest].all() or fails_at_random(fit.design))
