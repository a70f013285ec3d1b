"""History matching in waves, which ends with a check on the model.

Each wave is at once the test of the emulator and its next training.

Vernon, Goldstein and Bower (2010), Galaxy formation: a Bayesian uncertainty analysis, Bayesian
Analysis 5.
"""

from dataclasses import dataclass, replace

import numpy as np

from smud_ray.arrays import Bools, Floats
from smud_ray.inference.contract import Verification
from smud_ray.inference.pooled.constants import WAVES
from smud_ray.inference.pooled.context import Context
from smud_ray.inference.pooled.fit.mud_point import Height
from smud_ray.inference.pooled.fit.solution import Solution, solve
from smud_ray.inference.pooled.runs.design import Design
from smud_ray.inference.pooled.waves.failures import fails_at_random, fails_nearby
from smud_ray.inference.pooled.waves.far_search import searched_afar
from smud_ray.inference.pooled.waves.propose import open_peaks, wave_points
from smud_ray.inference.pooled.waves.relinearise import dated, searched
from smud_ray.inference.pooled.waves.sample import Posterior, even, sample

EMULATOR = "runs that would have made the emulator surer"


@dataclass(frozen=True)
class WaveResult:
    """
    Attributes:
        error: The larger of the last check's error, and that which the emulator expects.
        rough: The posterior has served only to place runs, since the emulator did not settle.
        runs: Those at the posterior's draws, if the model itself was sampled.
    """

    solution: Solution
    posterior: Posterior
    error: float
    rough: bool
    runs: Design | None = None


def converge(solution: Solution, context: Context) -> WaveResult:
    outcome = _waves(solution, context)
    found = searched_afar(outcome.solution, context)
    return _waves(found, context) if found else outcome


def _waves(solution: Solution, context: Context) -> WaveResult:
    errors: list[float] = []
    last = solution.fit.verification
    failed = bool(last and (last.on_model or last.error > WAVES.tolerable))
    # An emulator that failed in the window before gets a shorter try.
    most, sampled = WAVES.patience if failed else WAVES.most, bool(last and last.on_model)
    while True:
        solution = searched(solution, len(errors) + WAVES.patience * failed, context)
        solution = dated(solution, context)
        rough = bool(errors or failed or not last or solution.unsure)
        posterior = sample(solution, context, rough=rough)
        if rough and _is_settled(solution, posterior, errors):
            posterior, rough = sample(solution, context, rough=False), False
        hopeless = len(errors) >= most or (sampled and max(errors, default=0) > 1)
        if hopeless or _is_settled(solution, posterior, errors):
            break
        if not (checked := _wave(solution, posterior, context)):
            context.budget.drop(EMULATOR)
            break
        solution, last = checked
        errors.append(last.error)
        # Of many tries one passes by luck. So after several failures, the worse of two counts.
        if failed or len(errors) > WAVES.patience:
            last = replace(last, error=max([WAVES.worst, *errors][-2:]))
            solution = replace(solution, fit=replace(solution.fit, verification=last))
    error = max(_expected(solution, posterior), last.error if last else np.inf)
    return WaveResult(solution, posterior, error, rough)


def _expected(solution: Solution, posterior: Posterior) -> float:
    errors = solution.error(posterior.draws.values[:300]).clip(max=WAVES.worst)
    return float(np.average(errors, weights=posterior.draws.weights[:300]))


def _is_settled(solution: Solution, posterior: Posterior, errors: list[float]) -> bool:
    """`errors` are those of this window's checks."""
    expected, last = _expected(solution, posterior), solution.fit.verification
    if not last or last.on_model or max(last.error, expected) > WAVES.tolerable:
        return False
    # Outputs that are rough leave an error that further runs do not lower.
    if len(errors) > 2 and min(errors[-1], expected) > max(max(errors[-3:-1]) / 2, 1):
        return True
    if not errors:
        accurate = expected <= (WAVES.trusted if last.error <= 1 else 1.5 * last.error)
        # The emulator's error says nothing of where the model fails.
        accurate &= not fails_nearby(solution.fit, 4 * len(solution.fit.peak))
    else:
        accurate = max(last.error, expected) <= 1
    twice = len(errors) > 1 and errors[-2] <= 1
    return accurate and (twice or not len(open_peaks(solution)))


def _wave(
    solution: Solution, posterior: Posterior, context: Context
) -> tuple[Solution, Verification] | None:
    """The solution after one more wave, with its check. None if the budget allows none."""
    fit, emulator = solution.fit, solution.emulator
    sure = (
        _expected(solution, posterior) < WAVES.sure
        and not len(open_peaks(solution))
        and fit.design.ok.all()
    )
    count = max(WAVES.fewest if sure else context.wave(fit), context.workers(fit))
    first = 0 if fit.verification else min(context.room(fit, essential=True), WAVES.fewest)
    room = max(context.room(fit, essential=False), first)
    if (count := min(count, room)) < 2:
        return None
    context.announce("checking the emulator", fit, count)
    context.did("add_members")
    points, weights = wave_points(solution, posterior, count - 1, context.rng)
    points = np.vstack([mud_point(solution, posterior, fit.design[:0], context), points])
    runs = context.replay(fit, points)
    # The draws come last, so that they count as the newest runs.
    after = solve(replace(fit, design=fit.design + runs[::-1]), context)
    checked = runs[: 1 + len(weights)]
    misses = after.likelihood.whiten(checked.outputs - emulator.outputs(checked.points))
    errors = ((misses**2).sum(axis=1) / after.allowed).clip(max=WAVES.worst)
    # A draw that fails counts as a miss, unless the model is known to fail at random.
    weights = (
        np.append(1.0, weights) * (checked.ok | (not fails_at_random(after.fit.design))) + 1e-9
    )
    error = float(np.average(np.where(checked.ok, errors, WAVES.failure), weights=weights))
    check = Verification(fit.segment.window, len(checked), error)
    return replace(after, fit=replace(after.fit, verification=check)), check


def mud_point(solution: Solution, posterior: Posterior, runs: Design, context: Context) -> Floats:
    """The emulator's, or the best of the `runs` if that is about as high."""
    height, latent = Height(solution.target, solution.peaks), solution.latent

    def own(points: Floats) -> Bools:
        same = (latent.free(points) == height.free).all(axis=1)
        return np.asarray(same & (points[:, -1] == solution.fit.peak[-1]))

    draws = even(posterior.draws, 100, context.rng)
    z = height.highest(latent.z(draws[own(draws)]))
    if len(runs := runs[own(runs.points)]):
        with np.errstate(over="ignore", invalid="ignore"):
            heights = height(latent.z(runs.points), solution.likelihood.misfit(runs.outputs))
        if heights.max() > height(z)[0] - solution.allowed * (
            1 + solution.error(height.points(z))[0]
        ):
            return np.asarray(runs.points[heights.argmax()])
    return np.asarray(height.points(z)[0])
