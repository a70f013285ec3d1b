"""A poor fit may be a wrong peak, so the model itself is then searched from far starts.

With σ unknown a wrong peak passes for noise, and shows only as a pattern in the residuals.
"""

from dataclasses import replace

import numpy as np
from scipy.special import chdtrc, ndtri

from smud_ray.arrays import Floats
from smud_ray.inference.noise.learning import plain_noise
from smud_ray.inference.noise.likelihood import Likelihood
from smud_ray.inference.pooled.constants import SEARCH
from smud_ray.inference.pooled.context import Context
from smud_ray.inference.pooled.fit.search import search
from smud_ray.inference.pooled.fit.solution import Solution, solve
from smud_ray.inference.pooled.runs.advance import prior_points
from smud_ray.inference.pooled.runs.design import Design
from smud_ray.inference.pooled.state import Fit
from smud_ray.inference.pooled.waves.emulator import excess_misfit
from smud_ray.inference.pooled.waves.propose import is_open

OTHER_PEAKS = "the search for other peaks"
# A fit is poor if noise would leave one so bad this rarely.
_POOR = 1e-3
# With this few unknowns, ever more draws can find a narrow peak among many.
_FEW_UNKNOWNS, _MOST_DRAWS = 3, 20_000
_PROBES = 200


def is_unexplored(solution: Solution, context: Context) -> bool:
    """Whether the emulator cannot rule out some draws of the prior, and is unsure of them."""
    return solution.explores and bool(
        is_open(prior_points(solution.latent, _PROBES, context), solution).any()
    )


def is_lost(fit: Fit, rows: slice = slice(None), outputs: Floats | None = None) -> bool:
    """Whether the peak, or each of the `outputs` (k, n), explains under half of these readings."""
    plain = _plain(fit)
    outputs = fit.fitted[None] if outputs is None else outputs
    with np.errstate(over="ignore", invalid="ignore"):
        left = np.nanmin((plain.residuals(outputs)[:, rows] ** 2).sum(axis=1))
    readings, weights = fit.segment.readings[rows], plain.slope[rows] ** 2
    values, output = readings.value, readings.channel
    means = np.bincount(output, weights * values) / np.bincount(output, weights).clip(1e-300)
    unexpected = plain.record.estimated.any() or chdtrc(len(values), left) < _POOR
    return bool(unexpected and left > weights @ (values - means[output]) ** 2 / 2)


def searched_afar(solution: Solution, context: Context) -> Solution | None:
    """The solution after that search, or None if there is no cause for one."""
    fit, size = solution.fit, len(solution.latent)
    early = slice(fit.segment.edges[max(len(fit.segment) // 2, 1)])
    due = len(fit.fitted) >= SEARCH.growth * fit.searched and not fit.terms.jumps
    if not due or fit.segment.origin or not solution.explores:
        return None
    if not ((_is_poor(fit) or is_lost(fit)) and is_unexplored(solution, context)):
        return None
    count, started = context.wave(fit), fit.peak[None]
    while True:
        if context.room(fit, essential=False) < count + 6 * (size + 4):
            context.budget.drop(OTHER_PEAKS)
            break
        context.announce("searching for other peaks", fit, count)
        drawn, plain = (
            context.replay(fit, prior_points(solution.latent, count, context)),
            _plain(fit),
        )
        known = drawn[drawn.ok] + solution.emulator.runs
        starts = _best_apart(known, started, plain)
        starts = np.vstack([starts, _most_suggestive(known, solution, plain)])
        drawn = drawn[drawn.thinned(excess_misfit(drawn, plain), context.wave(fit))]
        fit = search(replace(fit, design=fit.design + drawn), starts, plain, context)
        if fit.fitted is not plain.level:
            fit = replace(fit, noise=plain_noise(plain.record, fit.fitted), verification=None)
        count, started = 4 * count, np.vstack([started, starts])
        if (
            size > _FEW_UNKNOWNS
            or count > _MOST_DRAWS
            or not is_lost(fit, early, fit.design.outputs[fit.design.ok])
        ):
            break
    return solve(replace(fit, searched=len(fit.fitted)), context)


def _plain(fit: Fit) -> Likelihood:
    """With independent noise, as stated or as large as the residuals."""
    return Likelihood(fit.segment.record, plain_noise(fit.segment.record, fit.fitted), fit.fitted)


def _is_poor(fit: Fit) -> bool:
    """Whether the residuals are too large, or follow a pattern."""
    plain, record = _plain(fit), fit.segment.record
    z, (rows, gaps) = plain.z * plain.information_root, record.arranged(record.used)
    total, follows = float(z @ z), np.isfinite(gaps[1:])
    lagged = (z[rows[1:]] * z[rows[:-1]]) @ follows / max(total, 1e-300)
    patterned = lagged * np.sqrt(follows.sum()) > -ndtri(_POOR) and total > plain.count / 4
    return bool(patterned or chdtrc(max(plain.count, 1), total) < _POOR)


def _most_suggestive(runs: Design, solution: Solution, plain: Likelihood) -> Floats:
    """(1, d + 1) the run that leaves the peak's tangent most nearly as the data do.

    The best-fitting runs may all lie on one plateau, where some parameter has no effect.
    """
    tangent = plain.whiten(solution.emulator.jacobian(solution.fit.peak))
    _, sizes, axes = np.linalg.svd(tangent, full_matrices=False)
    moves, axes = plain.whiten(runs.outputs - plain.level), axes[sizes > 1]
    moves -= moves @ axes.T @ axes
    along = moves @ plain.residual / (np.linalg.norm(moves, axis=1) + 1)
    return np.asarray(runs.points[along.argmax(keepdims=True)])


def _best_apart(runs: Design, started: Floats, likelihood: Likelihood) -> Floats:
    """The best-fitting runs that are not near one another, or near an earlier start."""
    # This is half the usual distance between neighbouring draws of the prior.
    apart, chosen = 1.7 * len(runs) ** (-1 / (runs.points.shape[1] - 1)), started
    with np.errstate(over="ignore", invalid="ignore"):
        order = np.argsort(likelihood.misfit(runs.outputs), kind="stable")
    for point in runs.points[order]:
        if (np.linalg.norm(chosen - point, axis=1) > apart).all():
            chosen = np.vstack([chosen, point])
        if len(chosen) == len(started) + SEARCH.starts:
            break
    return chosen[len(started) :] if len(chosen) > len(started) else runs.points[order[:1]]
