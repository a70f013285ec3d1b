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
# Beyond this many runs the Gaussian process takes most of a window's time. It then gets half the
# draws, and one round of runs stands for so many.
_HEAVY_RUNS, _HEAVY_ROUND = 60, 3
# With fewer distinct draws, a 5% point rests on less than two. So many times more are then drawn.
FEW_DRAWS, _RETRY = 40, 4
# In SEIRS years, further rounds left the emulator's error where it was.
_ROUNDS = 6
# An error below this many times the allowed one is usually gone after one more round.
_NEARLY_SURE = 1.5
# The emulator is checked on so many draws. Each stands for a few per cent of the posterior, so it
# may be missed by this many times the allowed error.
_WITNESSES, _AT_THE_EDGE = 3, 5.0
# The draws of a Gaussian span about 3 times as much as four of them do. This is twice that.
_BEYOND = 6.0
# While runs are being added anyway, the peak is not sought on the model unless the emulator's error
# there is this many times the allowed one.
_PATIENCE = 10.0
# Kept from window to window, for each unknown.
_KEPT = 8
# Laplace's approximation is taken over draws that have less than this share of its deviation, if
# that is below this share of the prior's. A wider one may only mean that the peak is flat on top.
_SHRUNK, _NARROW = 0.5, 0.3
# An unknown that keeps this share of its prior's deviation has lost under a fifth of its variance.
_UNINFORMED = 0.9
# A run this many deviations beyond the posterior strays further with each packet, and then swamps
# the emulator's estimate of its error.
_FAR = 10.0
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
    errors, rounds, misled, failed = list[float](), 0, False, False
    rough = solution.fit.trained
    while True:
        fit, heavy = solution.fit, _is_heavy(solution.fit, work)
        count = int(np.clip(work.settings.members or 1, _DRAWS, _MOST_DRAWS)) // (1 + heavy)
        rough = rough and not heavy and rounds < _ROUNDS
        posterior = sample(solution, _ROUGH_DRAWS if rough else count, work)
        if not (failed or fit.irregular) and _has_shrunk(solution, posterior, work):
            plain = solve(replace(fit, sloppy=True), work)
            if plain.fit.spread[:-1].max() < _UNINFORMED:
                return refine(plain, work)
            # The model's own Jacobian is flat where the emulator's is steep: that is a cliff.
            failed = True
        errors.append(posterior.error)
        # An error that is tolerable, and that two rounds have not halved, is left to the
        # likelihood.
        if rounds >= _ROUNDS or (len(errors) > 2 and errors[-3] / 2 < errors[-1] < TOLERABLE):
            break
        rounds += _HEAVY_ROUND if heavy else 1
        # Its own estimate of its error is trusted only once it has enough runs, and foretold the
        # last.
        few = len(fit.training) < 2 * (fit.free.sum() + 1) and _is_curved(solution, posterior)
        if posterior.error <= 1 and not (few or misled):
            runs = _witnesses(solution, posterior, work)
            allowed = _AT_THE_EDGE * allowed_error(fit, solution.laplace.likelihood)
            if (_misses(solution, runs[runs.ok]) <= allowed).all() and runs.ok.all():
                solution = replace(solution, fit=replace(fit, design=fit.design + runs))
                break
        elif runs := _further_runs(solution, posterior, rounds, work):
            misled = _was_misled(solution, runs[runs.ok])
        else:
            break
        failed, rough = failed or not runs.ok.all(), posterior.error >= _NEARLY_SURE
        solution = solve(replace(fit, design=fit.design + runs[runs.ok]), work, _PATIENCE)
    # The emulator knows nothing of where the model fails, and a cliff outlasts one window.
    doubtful = posterior.error > TOLERABLE or failed or not posterior.distinct
    doubtful |= fit.irregular and len(errors) > 1
    # The kept runs may know only one arm of a wide, bent ridge. A stored ensemble's runs are free.
    doubtful |= bool(
        work.traits.stored and len(fit.segment.packets) > 1 and fit.spread[:-1].max() > _NARROW
    )
    solution = replace(solution, fit=replace(solution.fit, irregular=failed))
    if doubtful and (exact := _on_model(solution, work)):
        return exact
    if rough:
        posterior = sample(solution, count, work)
    if 0 < posterior.distinct < FEW_DRAWS:
        posterior = sample(solution, _RETRY * count, work)
    return Refined(solution, posterior, peak_of(solution, posterior, work))


def _has_shrunk(solution: Solution, posterior: Posterior, work: Work) -> bool:
    """Whether the draws cover only a small part of a narrow peak's Laplace approximation.

    A ridge may bend by thousands of its own widths. The emulator then knows only its middle, and
    the draws keep to that. Such bending hardly changes the marginals, so Laplace's serve better.

    Bates and Watts (1980), Relative curvature measures of nonlinearity, JRSS B 42.
    """
    fit = solution.fit
    if fit.changes or not posterior.emulator.process or fit.spread[:-1].max() > _NARROW:
        return False
    if ((found := posterior.draws.deviation) > _SHRUNK * fit.spread[:-1]).all():
        return False
    # The prior's bounds may be what narrows them.
    plain = sample(replace(solution, fit=replace(fit, sloppy=True)), _ROUGH_DRAWS, work)
    return bool((found < _SHRUNK * plain.draws.deviation).any())


def _is_curved(solution: Solution, posterior: Posterior) -> bool:
    """Whether the emulator leaves its linearisation, over the draws, by more than is allowed."""
    if not posterior.emulator.process:
        return False
    laplace = solution.laplace
    draws = posterior.draws.even(_CANDIDATES, np.random.default_rng(0))
    bend = solution.emulator(draws.points, draws.dates) - laplace.linear(draws.points, draws.dates)
    squares = (laplace.likelihood.whiten(bend) ** 2).sum(axis=1)
    return bool(squares.mean() > allowed_error(solution.fit, laplace.likelihood))


def _is_heavy(fit: Fit, work: Work) -> bool:
    return len(fit.training) > _HEAVY_RUNS and work.width < _DRAWS


def _further_runs(solution: Solution, posterior: Posterior, rounds: int, work: Work) -> Design:
    """Of the draws that teach the emulator most. There are none if the budget is spent."""
    fit, unchecked = solution.fit, posterior.error == np.inf
    jacobians = 1 + (rounds > 2 and posterior.error > TOLERABLE)
    if _is_heavy(fit, work):
        jacobians = _HEAVY_ROUND if posterior.error > _NEARLY_SURE else 1
    wanted = max(FEWEST_RUNS if unchecked else jacobians * (int(fit.free.sum()) + 1), work.width)
    if not (room := min(wanted, work.room(fit, essential=unchecked))):
        if posterior.error > 1:
            work.budget.drop(EMULATOR)
        return fit.design[:0]
    work.announce("training the emulator", fit, 2 * room)
    work.did("add_members")
    draws = posterior.draws.even(max(_CANDIDATES, room), work.rng)
    if room < _CANDIDATES / 2:
        draws = draws[solution.emulator.next_runs(draws.points, draws.dates, room)]
    return work.replay(fit, draws.points[:room], draws.dates[:room])


def _witnesses(solution: Solution, posterior: Posterior, work: Work) -> Design:
    """Runs at the edge of the posterior, where the emulator may be wrong without knowing it.

    Such an error moves that edge, and the emulator's own estimate of its error comes from runs
    further in. None are needed where the runs span the draws and a plane fits them.
    """
    fit, emulator = solution.fit, solution.emulator
    if not (emulator.process and is_curved_fit_possible(fit)) or len(fit.training) > _HEAVY_RUNS:
        return fit.design[:0]
    draws = posterior.draws.even(_ROUGH_DRAWS, work.rng)
    points, dates = draws.points, draws.dates
    known = (fit.training + fit.stencil[:1]).points
    beyond = fit.free & (np.ptp(points, axis=0) > _BEYOND * np.ptp(known, axis=0))
    if (unsure := beyond | (fit.irregular & fit.free)).any():
        chosen = np.union1d(points.argmin(axis=0)[unsure], points.argmax(axis=0)[unsure])
    elif _is_curved(solution, posterior):
        chosen = emulator.next_runs(points, dates, _WITNESSES, extreme=True)
    else:
        return fit.design[:0]
    chosen = chosen[: work.room(fit, essential=False)]
    work.announce("checking the emulator", fit, len(chosen))
    return work.replay(fit, points[chosen], dates[chosen])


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
    fit = replace(fit, design=fit.design + kept[kept.ok], converged=True, irregular=True)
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
    excess = excess_misfit(runs, likelihood, size)
    order = newest[np.argsort(excess[newest], kind="stable")]
    count = min(count, max(int((excess < _FAR).sum()), 2 * (size + 1)))
    design = fit.design[fit.design.role != Role.TRAINING] + runs[np.sort(order[:count])]
    return replace(fit, design=design, trained="add_members" in work.controls)


def mixed(parts: list[Draws], shares: Floats) -> Draws:
    """The draws of several peaks as one sample."""
    scaled = [
        replace(part, weights=share * part.weights, peak=part.peak + i)
        for i, (part, share) in enumerate(zip(parts, shares, strict=True))
    ]
    return Draws(*map(np.concatenate, zip(*(vars(part).values() for part in scaled), strict=True)))
