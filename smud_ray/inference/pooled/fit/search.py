"""The search for the peak on the model itself, and the runs that linearise it there."""

from dataclasses import replace

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.inference.noise.likelihood import Likelihood
from smud_ray.inference.pooled.constants import CHANGES, SEARCH
from smud_ray.inference.pooled.context import Context
from smud_ray.inference.pooled.fit.levenberg_marquardt import LevenbergMarquardt
from smud_ray.inference.pooled.fit.on_model import OnModel
from smud_ray.inference.pooled.fit.peaks import Searches
from smud_ray.inference.pooled.model.dates import anchor_points, stepped
from smud_ray.inference.pooled.model.latent import Latent
from smud_ray.inference.pooled.runs.budget import Unaffordable
from smud_ray.inference.pooled.runs.design import Design, Role
from smud_ray.inference.pooled.state import Fit

PEAK = "the search for the peak"
# The hardest of NIST's certified regressions takes about so many Jacobians.
_ITERATIONS = 40


def allowed_error(size: int, misfit: float, likelihood: Likelihood) -> float:
    """The squared error of the outputs, in units of the noise, that does not matter.

    At 1 it moves the log likelihood by about 1. With more than ten unknowns it is shared among
    them, and moves each by a third of a deviation. A misfit above its mean counts as more noise.
    """
    return max(size / 10, 1.0) * max(misfit / likelihood.expected_misfit, 1.0)


def search(fit: Fit, starts: Floats, likelihood: Likelihood, context: Context) -> Fit:
    """With the trial runs of searches from the points `starts`.

    If one ends higher than any run before, the fit moves there, and takes its stencil.
    """
    latent, rounds = context.latent(fit), list[Design]()
    surface = OnModel(fit, likelihood, context, SEARCH.effect, essential=True, runs=rounds)
    starts = starts[: max(context.room(fit, essential=True) // (3 * len(fit.peak) + 6), 1)]
    searches = Searches(latent, surface, latent.free(starts), starts[:, -1])
    context.announce("searching for the peak", fit, 4 * starts.size)
    try:
        solver = LevenbergMarquardt(searches, z := latent.z(starts) * searches.free, 0 * z)
    except Unaffordable:
        context.budget.drop(PEAK)
        return fit
    context.did("search" if len(starts) > 1 else "relinearise")
    least = float(np.fmin(solver.misfits.min(), likelihood.residual @ likelihood.residual))
    tolerance = allowed_error(len(latent), least, likelihood)
    solver.run(CHANGES.iterations if latent.jumps else _ITERATIONS, tolerance)
    best, runs = int(solver.misfits.argmin()), sum(rounds[1:], rounds[0])
    if solver.gain[best] > tolerance and context.room(fit, essential=True) < len(fit.peak):
        context.budget.drop(PEAK)
    trials, stencils = runs.of(Role.TRAINING), runs.of(Role.STENCIL)
    if not solver.misfits[best] <= _least_misfit(fit, likelihood, latent) + tolerance:
        return replace(fit, design=fit.design + trials)
    own = np.abs(trials.points - searches.points(solver.z)[best]).max(axis=1).argmin()
    centre, others = trials[own : own + 1], trials[np.arange(len(trials)) != own]
    # A stencil's runs differ from its centre in one coordinate of z.
    moved = np.abs(latent.z(stencils.points) - solver.z[best]) * searches.free[best] > 1e-9
    stencil = stencils[(moved.sum(axis=1) <= 1) & (stencils.points[:, -1] == searches.dates[best])]
    design = fit.design + others + centre
    if len(stencil):
        design = (
            fit.design.without(Role.STENCIL) + others + (centre + stencil).serving(Role.STENCIL)
        )
    terms = fit.terms.dated(float(searches.dates[best]))
    return replace(fit, terms=terms, design=design, peak=centre.points[0], fitted=centre.outputs[0])


def _least_misfit(fit: Fit, likelihood: Likelihood, latent: Latent) -> float:
    """Of the runs at hand, as a search counts it."""
    runs = fit.design[fit.design.ok]
    z = latent.z(runs.points) * latent.free(runs.points)
    with np.errstate(over="ignore", invalid="ignore"):
        misfits = (likelihood.residuals(runs.outputs) ** 2).sum(axis=1) + (z**2).sum(axis=1)
    return float(np.fmin.reduce(misfits, initial=1e300))


def anchored(fit: Fit, dates: Floats, context: Context) -> Fit | None:
    """With the latest change run on these dates, and a step in each jump that the stencil lacks.

    None if the budget does not allow it.
    """
    latent, stencil = context.latent(fit), fit.design.of(Role.STENCIL)
    lacking = latent.optional & ~latent.dating & ~stencil.points[:, :-1].any(axis=0)
    lacking[latent.latest] = False
    steps = stepped(latent, fit.peak, np.flatnonzero(lacking))
    points = np.vstack([steps, anchor_points(latent, fit.peak, dates)])
    if context.room(fit, essential=True) < len(points):
        return None
    context.announce("dating a change", fit, len(points))
    runs = context.replay(fit, points, Role.ANCHOR)
    added = runs[: len(steps)].serving(Role.STENCIL) + runs[len(steps) :]
    return replace(fit, design=fit.design.without(Role.ANCHOR) + added)
