"""Runs are added where the emulator is least sure, until its error no longer matters."""

from dataclasses import dataclass, replace

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.inference.emulator.local import FEWEST_RUNS
from smud_ray.inference.pooled.design import Design, Role
from smud_ray.inference.pooled.fit import Fit, Work
from smud_ray.inference.pooled.posterior import Draws, Posterior, peak_of, sample, sample_on_model
from smud_ray.inference.pooled.solution import (
    Solution,
    allowed_error,
    excess_misfit,
    is_curved_fit_possible,
    solve,
)

EMULATOR = "runs that would have made the emulator surer"
# With 1,000 draws, a 5% point errs by 2% of the interval's width. Fewer serve to place new runs.
_DRAWS, _MOST_DRAWS, _ROUGH_DRAWS, _CANDIDATES = 1000, 20_000, 300, 150
# Beyond this many runs the Gaussian process takes most of a window's time, and gets half the draws.
_HEAVY_RUNS = 60
# With fewer distinct draws, a 5% point rests on less than two. So many times more are then drawn.
FEW_DRAWS, _RETRY = 40, 4
_ROUNDS = 6
# The emulator is checked on so many draws. Each stands for a few per cent of the posterior, so it
# may be missed by this many times the allowed error.
_WITNESSES, _AT_THE_EDGE = 3, 5.0
# While runs are being added anyway, the peak is not sought on the model unless the emulator's error
# there is this many times the allowed one.
_PATIENCE = 10.0
# Kept from window to window, for each unknown.
_KEPT = 8
# An error up to this many times the allowed one widens an interval by less than a half.
TOLERABLE = 10.0
# The model itself is sampled only with so few unknowns, by so many particles and moves a stage.
_FEW_UNKNOWNS, _PARTICLES, _MOVES = 4, 400, 15
# So many stages reach a posterior a thousand times narrower than the prior.
_STAGES = 6


@dataclass(frozen=True)
class Refined:
    """`point` is the MUD point, (d,)."""

    solution: Solution
    posterior: Posterior
    point: Floats


def refine(solution: Solution, work: Work) -> Refined:
    count, failed = int(np.clip(work.width, _DRAWS, _MOST_DRAWS)), 0.0
    if len(solution.fit.training) > _HEAVY_RUNS and work.width < _DRAWS:
        count //= 2
    enough = _ROUGH_DRAWS if solution.fit.trained else count
    errors, misled = list[float](), False
    for attempt in range(_ROUNDS + 1):
        fit, posterior = solution.fit, sample(solution, enough, work)
        errors.append(posterior.error)
        # An error that is tolerable, and that two rounds have not halved, is left to the
        # likelihood.
        stalled = len(errors) > 2 and errors[-3] / 2 < errors[-1] < TOLERABLE
        # Its own estimate of its error is trusted only once it has enough runs, and foretold the
        # last.
        few = (
            len(fit.training) < 2 * (fit.free.sum() + 1) and posterior.emulator.process is not None
        )
        if stalled or attempt == _ROUNDS:
            break
        if posterior.error <= 1 and not (few or misled):
            runs = _witnesses(solution, posterior, work)
            fit = replace(fit, design=fit.design + runs)
            allowed = _AT_THE_EDGE * allowed_error(fit, solution.laplace.likelihood)
            if (_misses(solution, runs) <= allowed).all():
                solution = replace(solution, fit=fit)
                break
            solution, enough = solve(fit, work, _PATIENCE), _ROUGH_DRAWS
            continue
        wanted = _batch(fit, posterior, attempt, work)
        if not (room := min(wanted, work.room(fit, essential=posterior.error == np.inf))):
            if posterior.error > 1:
                work.budget.drop(EMULATOR)
            break
        work.announce("training the emulator", fit, 2 * room)
        work.did("add_members")
        candidates = posterior.draws.even(max(_CANDIDATES, room), work.rng)
        chosen = candidates[:room]
        if room < _CANDIDATES / 2:
            chosen = candidates[
                solution.emulator.next_runs(candidates.points, candidates.dates, room)
            ]
        runs = work.replay(fit, chosen.points, chosen.dates)
        misled = _was_misled(solution, runs[runs.ok])
        failed = max(failed, 1 - runs.ok.mean())
        solution = solve(replace(fit, design=fit.design + runs[runs.ok]), work, _PATIENCE)
        enough = count if posterior.error < 1.5 else _ROUGH_DRAWS
    # The emulator knows nothing of where the model fails.
    doubtful = posterior.error > TOLERABLE or failed or not posterior.distinct
    if doubtful and (exact := _on_model(solution, work)):
        return exact
    if enough < count:
        posterior = sample(solution, count, work)
    if 0 < posterior.distinct < FEW_DRAWS:
        posterior = sample(solution, _RETRY * count, work)
    return Refined(solution, posterior, peak_of(solution, posterior, work))


def _witnesses(solution: Solution, posterior: Posterior, work: Work) -> Design:
    """Runs of the draws that the emulator knows least, if the model is curved over the draws.

    An emulator that is wrong at the edge of the posterior moves that edge, and its own estimate of
    its error, from a few runs further in, does not show it.
    """
    fit, emulator, likelihood = solution.fit, solution.emulator, solution.laplace.likelihood
    near = (excess_misfit(fit.training, likelihood, len(fit.unknowns)) == 0).sum()
    count = min(_WITNESSES, work.room(fit, essential=False))
    if not (posterior.emulator.process and count) or near > 2 * _KEPT * len(fit.unknowns):
        return fit.design[:0]
    draws = posterior.draws.even(_ROUGH_DRAWS, work.rng)
    curvature = emulator(draws.points, draws.dates) - solution.laplace.linear(
        draws.points, draws.dates
    )
    if (likelihood.whiten(curvature) ** 2).sum(axis=1).mean() < allowed_error(fit, likelihood):
        return fit.design[:0]
    work.announce("checking the emulator", fit, count)
    chosen = draws[emulator.next_runs(draws.points, draws.dates, count, extreme=True)]
    runs = work.replay(fit, chosen.points, chosen.dates)
    return runs[runs.ok]


def _misses(solution: Solution, runs: Design) -> Floats:
    """(k,) the emulator's squared errors on new runs, in units of the noise."""
    if not len(runs):
        return np.zeros(0)
    errors = runs.outputs - solution.emulator(runs.points, runs.dates)
    return np.asarray((solution.laplace.likelihood.whiten(errors) ** 2).sum(axis=1))


def _was_misled(solution: Solution, runs: Design) -> bool:
    """Whether the emulator missed these new runs by much, and by far more than it had expected."""
    emulator, likelihood = solution.emulator, solution.laplace.likelihood
    if not (emulator.process and len(runs) and is_curved_fit_possible(solution.fit)):
        return False
    missed = _misses(solution, runs).mean()
    doubt = emulator.remainder(runs.points, runs.dates)[1].mean()
    expected = doubt * (likelihood.whiten(emulator.errors) ** 2).sum()
    return bool(missed > TOLERABLE * max(expected, allowed_error(solution.fit, likelihood) / 3))


def _batch(fit: Fit, posterior: Posterior, attempt: int, work: Work) -> int:
    if posterior.error == np.inf:
        return max(FEWEST_RUNS, work.width)
    size = int(fit.free.sum()) + 1
    return max(size * (2 if attempt > 1 and posterior.error > TOLERABLE else 1), work.width)


def _on_model(solution: Solution, work: Work) -> Refined | None:
    fit = solution.fit
    cost = _PARTICLES * _MOVES * _STAGES // 3
    if fit.free.sum() > _FEW_UNKNOWNS or fit.changes or work.room(fit, essential=False) < cost:
        return None
    work.announce("sampling on the model itself", fit, cost)
    work.did("sample_model")
    posterior = sample_on_model(solution, _PARTICLES, _MOVES, work)
    if not posterior.distinct:
        return None
    draws = posterior.draws.even(_CANDIDATES, work.rng)
    runs = work.replay(fit, np.vstack([fit.peak, draws.points]))
    laplace = solution.laplace
    misfits = laplace.likelihood.misfit(runs.outputs) + laplace.prior.misfit(runs.points, fit.free)
    point = runs.points[np.where(runs.ok, misfits, np.inf).argmin()]
    kept = runs[1 : 1 + _KEPT * len(point)]
    fit = replace(fit, design=fit.design + kept[kept.ok], converged=True)
    return Refined(replace(solution, fit=fit), posterior, point)


def pruned(refined: Refined, work: Work) -> Fit:
    """With the runs that are worth advancing: the nearest, and few where a plane will do."""
    solution = refined.solution
    fit, likelihood, size = solution.fit, solution.laplace.likelihood, len(solution.fit.unknowns)
    runs, linear = fit.training, solution.emulator.linear
    misses = (likelihood.whiten(runs.outputs - linear(runs.points, runs.dates)) ** 2).sum(axis=1)
    curved = is_curved_fit_possible(fit) and misses.max(initial=0) > allowed_error(fit, likelihood)
    count = max(_KEPT * size if curved else FEWEST_RUNS, work.width - size - 1)
    if fit.unknowns.span.any():
        count = 0
    # Advancing them must leave later windows something to spend.
    if budget := work.settings.budget:
        count = min(count, max(int((budget - work.engine.spent) / 20), FEWEST_RUNS))
    newest = np.arange(len(runs))[::-1]
    order = newest[np.argsort(excess_misfit(runs, likelihood, size)[newest], kind="stable")]
    design = fit.design[fit.design.role != Role.TRAINING] + runs[np.sort(order[:count])]
    return replace(fit, design=design, trained="add_members" in work.controls)


def mixed(parts: list[Draws], shares: Floats) -> Draws:
    """The draws of several peaks as one sample."""
    scaled = [
        replace(part, weights=share * part.weights, peak=part.peak + i)
        for i, (part, share) in enumerate(zip(parts, shares, strict=True))
    ]
    return Draws(*map(np.concatenate, zip(*(vars(part).values() for part in scaled), strict=True)))
