"""Further peaks. Each keeps a stencil, and counts by Laplace's approximation."""

from dataclasses import replace

import numpy as np

from smud_ray.inference.pooled.design import Design, Role
from smud_ray.inference.pooled.fit import Fit, Work
from smud_ray.inference.pooled.gauss_newton import Climb, side_by_side
from smud_ray.inference.pooled.laplace import Laplace, mixture_of
from smud_ray.inference.pooled.posterior import Draws, sample
from smud_ray.inference.pooled.refinement import mixed
from smud_ray.inference.pooled.search import RIVAL_MISFIT
from smud_ray.inference.pooled.solution import Solution, emulate, runner, solve

# A peak with less weight than this gets no draws.
_LEAST_SHARE = 0.01


def with_rivals(solution: Solution, work: Work) -> Solution:
    """Follow the further peaks to the new data. Drop the hopeless, and change to a higher one."""
    fit, likelihood = solution.fit, solution.laplace.likelihood
    if not (stencils := fit.design.rivals):
        return solution
    own_evidence = solution.mixture.log_evidence
    floor = own_evidence - RIVAL_MISFIT / 2
    hopeful = [
        each
        for each in stencils
        if _at(solution, each, work).mixture.log_evidence > floor - RIVAL_MISFIT
    ]
    climbs = [
        Climb(solution.laplace.prior, fit.free, likelihood.at, each[:1], each) for each in hopeful
    ]
    peaks = side_by_side([each() for each in climbs], runner(fit, work))
    rivals = [_at(solution, peak.stencil, work) for peak in peaks if peak and peak.converged]
    rivals = [
        each for each in rivals if each.mixture.log_evidence > floor and _is_apart(each.fit, fit)
    ]
    rivals.sort(key=lambda each: -each.mixture.log_evidence)
    own, stencils = fit.design[fit.design.role < Role.RIVAL], [each.fit.stencil for each in rivals]
    overtaken = bool(rivals) and rivals[0].mixture.log_evidence > own_evidence + 1
    if overtaken:
        own, stencils[0], fit = stencils[0], fit.stencil, rivals[0].fit
    design = sum((each.serving(Role.RIVAL + i) for i, each in enumerate(stencils)), own)
    fit = replace(fit, design=design)
    return solve(fit, work) if overtaken else replace(solution, fit=fit)


def with_rival_draws(solution: Solution, draws: Draws, work: Work) -> Draws:
    rivals = [_at(solution, each, work) for each in solution.fit.design.rivals]
    evidence = np.array([each.mixture.log_evidence for each in (solution, *rivals)])
    shares = np.exp(evidence - np.logaddexp.reduce(evidence))
    shares[1:] *= shares[1:] >= _LEAST_SHARE
    if not shares[1:].any():
        return draws
    parts = [
        sample(each, 1000, work).draws if share else draws[:0]
        for each, share in zip(rivals, shares[1:], strict=True)
    ]
    return mixed([draws, *parts], shares / shares.sum())


def alone(fit: Fit, stencil: Design) -> Fit:
    """The fit that has just this stencil."""
    return replace(
        fit, design=stencil.serving(Role.STENCIL), peak=stencil.points[0], level=stencil.outputs[0]
    )


def _at(solution: Solution, stencil: Design, work: Work) -> Solution:
    fit = alone(solution.fit, stencil)
    likelihood = work.objective(fit)
    emulator = emulate(fit, likelihood)
    mixture = mixture_of(
        Laplace(solution.laplace.prior, emulator.linear, likelihood), fit.free, np.zeros(1)
    )
    return Solution(
        replace(fit, spread=np.maximum(mixture.spread, 1e-12)), emulator, mixture, solution.learned
    )


def _is_apart(rival: Fit, fit: Fit) -> bool:
    return bool((np.abs(rival.peak - fit.peak) > 3 * fit.spread[:-1]).any())
