"""Brings each experiment's stencil to the peak of the posterior, and measures the curvature there.

The search is Levenberg-Marquardt with a damping for each experiment. So one that is hard to fit
holds no other back, and one whose linearisation still holds is not run at all.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from smud_ray.arrays import Bools, Floats
from smud_ray.errors import RunError
from smud_ray.inference.experiments.context import ExperimentContext
from smud_ray.inference.experiments.hierarchy import ExperimentPosterior, apply
from smud_ray.inference.experiments.solution import ExperimentSolution
from smud_ray.inference.experiments.state import ExperimentFit
from smud_ray.inference.experiments.stencil import Stencil
from smud_ray.inference.summaries import even_normal

_PASSES, _STEPS = 3, 40
# A difference steps this many deviations of the posterior, and at most so many of the prior.
_DIFFERENCE, _LONGEST_DIFFERENCE = 0.3, 0.02
# With its points at √3 deviations, a quadratic stencil is the Gauss-Hermite rule along each axis.
_REACH = np.sqrt(3)
# A stencil is narrowed by this factor at a time.
_NARROWING = 0.3
# The search takes steps of up to so many deviations of the prior, and gives up at this one.
_LONGEST_STEP, _SHORTEST_STEP = 1.5, 1e-6
# A kept stencil holds up to so many of its steps from its centre, and while it is at most as many
# times too wide. Its quadratic part must stay below this share of the noise, or of its linear part.
_EXTENT, _SMALL = 2.5, 0.2
# The curvature may move a parameter by this share of its deviation, as a root mean square.
_ALLOWED_MOVE = 0.5


@dataclass(frozen=True)
class Curvature:
    """
    Attributes:
        common, unknowns: (g,) and (E, d) how far it moves their means.
        error: (E,) how much it matters, as a multiple of what would not.
    """

    common: Floats
    unknowns: Floats
    error: Floats


def started(
    fit: ExperimentFit, starts: Mapping[int, Floats], context: ExperimentContext
) -> ExperimentFit:
    """With a stencil for each of these experiments, at the first of its starts (k, d) that runs."""
    waiting = {i: [(start, sign) for start in own for sign in (1, -1)] for i, own in starts.items()}
    while waiting:
        for i in (i for i, own in waiting.items() if not own):
            raise RunError(
                f"The model failed at or next to every start in the experiment "
                f"{fit.experiments[i].name!r}. Check its constants and forcing, or give a `guess`."
            )
        tried = {i: own.pop(0) for i, own in waiting.items()}
        places = {
            i: (start, sign * _LONGEST_DIFFERENCE * np.eye(len(start)))
            for i, (start, sign) in tried.items()
        }
        found = context.stencils(fit, places, quadratic=False)
        fit, waiting = fit.with_stencils(found), {i: waiting[i] for i in waiting if i not in found}
    return fit


def at_peak(fit: ExperimentFit, context: ExperimentContext) -> ExperimentSolution:
    """Each experiment ends within a deviation of the peak, or with a stencil that holds there."""
    solution = ExperimentSolution.of(fit, context).learned()
    damping = np.zeros(len(fit.experiments))
    given_up = np.zeros(len(damping), dtype=bool)
    for _ in range(_STEPS):
        moving = (_distances(solution) > 1) & ~_holding(solution) & ~given_up
        if not moving.any():
            break
        context.did("relinearise")
        solution, damping, lengths = _stepped(solution, moving, damping, context)
        given_up |= moving & (lengths < _SHORTEST_STEP)
    return solution


def converged(solution: ExperimentSolution, context: ExperimentContext) -> ExperimentSolution:
    """At the peak, with a quadratic stencil over each experiment's posterior."""
    for number in range(_PASSES):
        if number or not _holding(solution).all():
            solution = at_peak(solution.fit, context)
        if not len(stale := np.flatnonzero(~_holding(solution)).tolist()):
            break
        context.did("add_members")
        near, places = _distances(solution) <= 1, {}
        for i in stale:
            mean, axes = _gaussian(solution, solution.posterior, i)
            centre = mean if near[i] else solution.fit.experiments[i].runs.centre
            places[i] = centre, _REACH * axes
        solution = _with_quadratics(solution, places, context).learned()
        if _holding(solution).all():
            break
    return solution


def _with_quadratics(
    solution: ExperimentSolution,
    places: Mapping[int, tuple[Floats, Floats]],
    context: ExperimentContext,
) -> ExperimentSolution:
    """Differences over a strong bend give a poor slope. So a stencil that is bent is narrowed, as
    is one that fails. If that does not straighten it, the outputs are rough, and the wider is kept.
    """
    bends = dict.fromkeys(places, np.inf)
    for _ in range(_PASSES):
        found = context.stencils(solution.fit, places, quadratic=True)
        trial = ExperimentSolution.of(solution.fit.with_stencils(found), context)
        now = {i: float(_bends(trial, i).max()) for i in found}
        better = {i: found[i] for i in found if now[i] < 2 * _NARROWING * bends[i]}
        solution = ExperimentSolution.of(solution.fit.with_stencils(better), context)
        bends |= {i: now[i] for i in better}
        places = {
            i: (centre, _NARROWING * axes)
            for i, (centre, axes) in places.items()
            if bends[i] > _SMALL and (i in better or i not in found)
        }
        if not places:
            break
    return solution


def _bends(solution: ExperimentSolution, i: int) -> Floats:
    """(d,) the quadratic part at the end of each axis, over the linear part or the noise."""
    white = solution.polynomial(i)
    bends = np.linalg.norm(np.einsum("iin->in", white.curvature), axis=1) / 2
    return np.asarray(bends / np.maximum(np.linalg.norm(white.slope, axis=1), 1))


def curvature_of(solution: ExperimentSolution) -> Curvature:
    """To first order, which gives the skew of each experiment's posterior its effect on the mean.

    Without that, the experiments' small biases would add up in the shared values and the centres.
    """
    posterior, fit = solution.posterior, solution.fit
    gradient, error = np.zeros(posterior.mean.shape), np.full(len(fit.experiments), np.inf)
    for i, (rows, experiment) in enumerate(zip(fit.rows, fit.experiments, strict=True)):
        if not (stencil := experiment.runs).quadratic:
            continue
        mean, axes = _gaussian(solution, posterior, i)
        size, covariance = len(mean), axes.T @ axes
        normal = even_normal(8 * size + 16, size, np.random.default_rng(0))
        steps = stencil.steps(mean + normal @ axes)
        white = solution.polynomial(i)
        bends, jacobian = white.bend(steps), solution.jacobian[:size, rows]
        products = steps.T @ (white.level + steps @ white.slope) / len(steps)
        turning = stencil.inverse @ np.einsum("ijn,jn->i", white.curvature, products)
        gradient[i, :size] = jacobian @ bends.mean(axis=0) - turning
        moves, deviations = bends @ jacobian.T @ covariance, np.sqrt(np.diag(covariance))
        moved = np.mean((moves / deviations) ** 2, axis=0).max() / _ALLOWED_MOVE**2
        error[i] = max(moved, np.mean(((bends - moves @ jacobian) ** 2).sum(axis=1)) / size)

    def moved_by(more: Floats) -> ExperimentPosterior:
        sites = replace(solution.sites, gradient=solution.sites.gradient + more)
        return ExperimentPosterior(solution.hierarchy, sites, fit.spreads)

    # A first-order correction is not trusted beyond one deviation.
    deviations = np.sqrt(np.einsum("eii->ei", posterior.covariance).clip(1e-300))
    sizes = np.abs((moved_by(gradient).mean - posterior.mean) / deviations).max(axis=1, initial=1)
    skewed = moved_by(gradient / sizes[:, None])
    return Curvature(skewed.common - posterior.common, skewed.mean - posterior.mean, error)


def _gaussian(
    solution: ExperimentSolution, posterior: ExperimentPosterior, i: int
) -> tuple[Floats, Floats]:
    """An experiment's mean (d,), and its axes (d, d) of one deviation each, the widest first."""
    size = solution.hierarchy.sizes[i]
    variances, axes = np.linalg.eigh(posterior.covariance[i, :size, :size])
    deviations = np.sqrt(np.maximum(variances, 1e-16 * variances[-1] + 1e-24))
    return posterior.mean[i, :size], (axes * deviations).T[::-1]


def _gains(solution: ExperimentSolution, posterior: ExperimentPosterior) -> Floats:
    """(E,) the square of the way from each stencil's centre to the mean, in deviations."""
    steps = posterior.mean - solution.sites.centre
    variances, axes = np.linalg.eigh(posterior.covariance)
    along = apply(axes.swapaxes(1, 2), steps)
    return np.asarray((along**2 / np.maximum(variances, 1e-24)).sum(axis=1))


def _distances(solution: ExperimentSolution) -> Floats:
    """(E,) the same, in the deviations that each experiment's own data and prior leave.

    Many experiments know a shared value far better than the linearisation of one needs it.
    """
    sites, scales = solution.sites, solution.hierarchy.scales(solution.fit.spreads)
    steps = solution.posterior.mean - sites.centre
    squares = steps * apply(sites.hessian, steps) + (steps / np.where(scales > 0, scales, 1)) ** 2
    return np.asarray(squares.sum(axis=1))


def _holding(solution: ExperimentSolution) -> Bools:
    """(E,) true where a quadratic stencil describes the model over the posterior."""
    fit, near = solution.fit, _distances(solution) <= 1
    found = np.zeros(len(near), dtype=bool)
    for i, experiment in enumerate(fit.experiments):
        if not (stencil := experiment.runs).quadratic:
            continue
        mean, axes = _gaussian(solution, solution.posterior, i)
        steps = stencil.steps(mean[None])
        white = solution.polynomial(i)
        inside = np.abs(steps).max() <= _EXTENT and np.linalg.norm(white.bend(steps)) <= _SMALL
        wide = np.linalg.norm(stencil.axes @ np.linalg.inv(axes), axis=1) > _EXTENT * _REACH
        found[i] = (near[i] or inside) and not (wide.any() and (_bends(solution, i) > _SMALL).any())
    return found


def _stepped(
    solution: ExperimentSolution, moving: Bools, damping: Floats, context: ExperimentContext
) -> tuple[ExperimentSolution, Floats, Floats]:
    """One round: the next solution, the next damping (E,), and the lengths (E,) of the steps."""
    fit, sites = solution.fit, solution.sites
    identity = np.eye(sites.centre.shape[1])
    while True:
        hessian = sites.hessian + (damping * moving)[:, None, None] * identity
        damped = ExperimentPosterior(
            solution.hierarchy, replace(sites, hessian=hessian), fit.spreads
        )
        lengths = np.linalg.norm(damped.mean - sites.centre, axis=1)
        # Centres that disagree on a shared value cannot all be reached by short steps.
        if not (long := moving & (lengths > _LONGEST_STEP) & (damping < 1e6)).any():
            break
        damping = np.where(long, 4 * damping + 1, damping)
    places = {}
    for i in np.flatnonzero(moving).tolist():
        mean, axes = _gaussian(solution, solution.posterior, i)
        widths = np.linalg.norm(axes, axis=1, keepdims=True)
        axes = axes * np.minimum(_DIFFERENCE, _LONGEST_DIFFERENCE / widths)
        places[i] = damped.mean[i, : len(mean)], axes
    tried = context.stencils(fit, places, quadratic=False)
    expected = _gains(solution, damped) + damping * lengths**2
    excess = _misfits(solution, tried) - sites.misfit(damped.mean)
    # The ratio of the gain to what the linear model had foretold steers the damping.
    ratio = 1 - excess / np.maximum(expected, 1e-300)
    halving = expected / np.maximum(lengths**2, 1e-300)
    raised = np.where(ratio > 0.75, damping / 5, damping + np.where(ratio > 0.25, 0, halving))
    taken = {i: stencil for i, stencil in tried.items() if ratio[i] > 0}
    following = (
        ExperimentSolution.of(fit.with_stencils(taken), context).learned() if taken else solution
    )
    # The damping is in units of the noise, which may just have been revised.
    scale = np.nanmean((fit.noise.scale / following.fit.noise.scale) ** 2)
    return following, np.where(moving, raised, damping) * scale, lengths


def _misfits(solution: ExperimentSolution, stencils: Mapping[int, Stencil]) -> Floats:
    """(E,) at the centres of these stencils, and infinite for the other experiments."""
    outputs, tried = solution.outputs[0].copy(), np.zeros(len(solution.fit.rows), dtype=bool)
    for i, stencil in stencils.items():
        outputs[solution.fit.rows[i]], tried[i] = stencil.outputs[0], True
    return np.where(
        tried, solution.sums(solution.likelihood.residuals(outputs[None])[0] ** 2), np.inf
    )
