"""Jumps that a linearisation cannot see.

A rate that has done its work has no effect to first order, yet a large drop in it may be the very
change. So for a few windows after a flag, each parameter whose jump seems to do little is run near
both ends of its prior. If the response could explain the data, that jump is fitted on its own.
"""

from dataclasses import replace

import numpy as np

from smud_ray.arrays import Bools, Floats, Ints
from smud_ray.inference.emulator.linear import Linear
from smud_ray.inference.noise.likelihood import Likelihood
from smud_ray.inference.pooled.design import Role
from smud_ray.inference.pooled.fit import Work
from smud_ray.inference.pooled.gauss_newton import Quadratic
from smud_ray.inference.pooled.search import RIVAL_MISFIT
from smud_ray.inference.pooled.solution import Solution, centred, climb_from, completion, solve

# The flag's own window, and so many after it.
_WINDOWS = 2
# A jump does little if the data would narrow its prior by less than this factor.
_WEAK = 30.0
# The scores of the prior's 3% and 97% points, and the shares of their responses that are tried.
_ENDS, _SHARES = np.array([-1.88, 1.88]), np.linspace(0.1, 1.3, 25)
_MOST_PARAMETERS = 4


def with_far_jumps(solution: Solution, work: Work) -> Solution:
    fit, likelihood = solution.fit, solution.laplace.likelihood
    if not fit.changes or fit.segment.packets[-1].index - fit.changes[-1].window > _WINDOWS:
        return solution
    jumps = _unseen(solution)
    room = work.room(fit, essential=False)
    if not len(jumps) or fit.discrepant or room < completion(fit) + 6 * len(fit.peak):
        return solution
    latest = np.isin(np.arange(len(fit.peak)), fit.unknowns.latest)
    base = np.where(latest, 0.0, fit.peak)
    work.announce("trying large jumps", fit, 1 + 2 * len(jumps))
    runs = work.replay(fit, np.vstack([base, _to_the_ends(solution, base, jumps)]))
    if not runs.ok[0]:
        return solution
    unchanged, ends = runs.outputs[0], runs[1:][runs.ok[1:]]
    with np.errstate(over="ignore", invalid="ignore"):
        misfits = [
            np.nan_to_num(likelihood.misfit(unchanged + np.outer(_SHARES, each)), nan=np.inf).min()
            for each in ends.outputs - unchanged
        ]
    if min(misfits, default=np.inf) > likelihood.residual @ likelihood.residual + RIVAL_MISFIT:
        return solution
    start = ends[np.array([np.argmin(misfits)])]
    free = fit.free & ~latest | (start.points[0] != base)
    trial = replace(fit, free=free, peak=start.points[0], design=start.serving(Role.TRAINING))
    if not (peak := climb_from(trial, trial.peak, likelihood, work)):
        return solution
    slopes = Linear.through(peak.stencil.points, peak.stencil.outputs).jacobian
    other = _score(solution, peak.best.points[0], peak.best.outputs[0], free, slopes, likelihood)
    own = _score(
        solution, fit.peak, fit.level, fit.free, solution.laplace.linear.jacobian, likelihood
    )
    if other > own + RIVAL_MISFIT:
        return solution
    if other < own:
        return solve(centred(replace(trial, design=fit.design), peak, work), work)
    known = peak.best.serving(Role.TRAINING)
    return solve(replace(fit, design=fit.design + known), work)


def _unseen(solution: Solution) -> Ints:
    """The weak jumps of the latest change, save those that already count on their own."""
    fit, mixture, prior = solution.fit, solution.mixture, solution.laplace.prior
    jumps = fit.unknowns.latest
    alone = mixture.free[:, jumps] & (mixture.free[:, jumps].sum(axis=1, keepdims=True) == 1)
    effects = np.linalg.norm(solution.laplace.rows[1:][jumps], axis=1)
    weak = (effects < _WEAK) & (mixture.weights @ alone < 0.05) & prior.valued[jumps]
    return np.asarray(jumps[weak][:_MOST_PARAMETERS])


def _to_the_ends(solution: Solution, base: Floats, jumps: Ints) -> Floats:
    """Two points for each jump, in which it alone takes its parameter to an end of the prior."""
    path = solution.laplace.prior
    prior, own = path.prior, path.unknowns.parameter[jumps]
    ends = prior.to_standard(prior.from_scores(np.outer(_ENDS, np.ones(len(prior)))))
    sizes = ends[:, own] - (path.sums @ base)[jumps]
    return np.asarray(base + (sizes[:, :, None] * np.eye(len(base))[jumps]).reshape(-1, len(base)))


def _score(
    solution: Solution,
    point: Floats,
    outputs: Floats,
    free: Bools,
    jacobian: Floats,
    likelihood: Likelihood,
) -> float:
    """−2 log of a hypothesis' probability, by Laplace's approximation, less a constant."""
    prior = solution.laplace.prior
    volume = np.linalg.slogdet(Quadratic(prior, free, jacobian, likelihood).hessian)[1]
    misfit = likelihood.misfit(outputs[None])[0] + prior.misfit(point, free)
    return float(misfit + volume - 2 * prior.log_probability(free[None])[0])
