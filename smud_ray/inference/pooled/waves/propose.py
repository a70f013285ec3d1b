"""The runs of one wave: draws that check the emulator, and runs where it cannot rule a fit out."""

import numpy as np

from smud_ray.arrays import Bools, Floats
from smud_ray.inference.pooled.constants import WAVES
from smud_ray.inference.pooled.fit.solution import Solution
from smud_ray.inference.pooled.runs.design import farthest
from smud_ray.inference.pooled.waves.sample import Posterior, even

_CANDIDATES = 600


def open_peaks(solution: Solution) -> Floats:
    """The emulator's further peaks at which it is unsure, and which could match the best."""
    points = solution.peaks.points[1 : None if solution.explores else 1]
    return np.asarray(points[is_open(points, solution)])


def is_open(points: Floats, solution: Solution) -> Bools:
    return np.asarray(_is_possible(points, solution) & (solution.error(points) > 1))


def wave_points(
    solution: Solution, posterior: Posterior, count: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """`count` points, of which the first are draws, and those draws' weights in the check.

    Half are draws, and half of those come from the posterior's edges. Up to a third are open peaks.
    The rest are spread over what is not ruled out.
    """
    checks = max(count // 2, min(count, 4)) if solution.explores else count
    draws, known = (
        even(posterior.draws, max(_CANDIDATES, count), rng),
        solution.emulator.runs.points,
    )
    scale = np.maximum(draws.std(axis=0), solution.fit.spread / 10)

    def spread(points: Floats, candidates: Floats, total: int, scale: Floats) -> Floats:
        wanted, candidates = min(total - len(points), _CANDIDATES // 4), candidates[:_CANDIDATES]
        chosen = farthest(candidates / scale, np.vstack([known, points]) / scale, wanted)
        return np.vstack([points, candidates[chosen]])

    points = draws[: max((checks + 1) // 2, checks - _CANDIDATES // 4)]
    weights = np.where(np.arange(checks) < len(points), 1.0, WAVES.edge_weight)
    points = spread(points, draws[len(points) :], checks, scale)
    points = np.vstack([points, open_peaks(solution)[: min(count // 3, count - checks)]])
    possible = _possible(solution, posterior, draws[:_CANDIDATES], rng)
    points = spread(points, possible, count, np.maximum(possible.std(axis=0), scale))
    return np.vstack([points, draws[::-1][: count - len(points)]]), weights


def _possible(
    solution: Solution, posterior: Posterior, draws: Floats, rng: np.random.Generator
) -> Floats:
    latent = solution.latent
    z, share = (
        latent.z(draws),
        np.minimum(WAVES.nearest ** rng.uniform(-0.3, 1, (len(draws), 1)), 1),
    )
    z += share * (rng.standard_normal(z.shape) - z)
    points = np.vstack([posterior.ends.points, latent.points(z, latent.free(draws), draws[:, -1])])
    return np.vstack([points[_is_possible(points, solution)], draws[:2]])


def _is_possible(points: Floats, solution: Solution) -> Bools:
    """Whether the misfit could be within 3 deviations of a draw's."""
    surface, latent, size = solution.surface, solution.latent, len(solution.latent)
    both = np.vstack([solution.fit.peak, points])
    misfits = surface.least_misfit(both)
    misfits = -2 * solution.target.log_likelihood(misfits)
    misfits -= 2 * latent.log_probability(latent.free(both))
    return np.asarray(misfits[1:] < misfits[0] + size + 3 * np.sqrt(2 * size))
