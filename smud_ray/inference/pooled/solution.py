"""The peak of the target, the noise about it, and the Gaussians that approximate it.

These depend on one another, so they are found in turn until none moves. The peak is sought on the
emulator first. The model itself is run only if the emulator is unsure of its outputs there.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.errors import RunError
from smud_ray.inference.emulator.linear import Linear
from smud_ray.inference.emulator.local import Emulator
from smud_ray.inference.noise.learning import Learned
from smud_ray.inference.noise.likelihood import Likelihood
from smud_ray.inference.pooled import dating
from smud_ray.inference.pooled.design import Design, Role
from smud_ray.inference.pooled.fit import Fit, Work
from smud_ray.inference.pooled.gauss_newton import (
    Climb,
    Peak,
    Quadratic,
    difference_steps,
    neighbours,
    side_by_side,
    tolerance,
)
from smud_ray.inference.pooled.laplace import Laplace, Mixture, mixture_of
from smud_ray.inference.pooled.residuals import learn_noise

PEAK = "the search for the peak"
# A Gaussian process needs d² / 2 runs to learn even a quadratic. Beyond this many unknowns that is
# out of reach, and the linearisation stands alone.
MOST_FOR_PROCESS = 16
# Its cost grows as the cube of its runs.
_MOST_TRAINING = 160
_PASSES, _HYPOTHESES = 3, 5
# A hypothesis within this many nats of the best is as good a place to linearise: while its
# change is new, and after that.
_SAME, _SAME_LATER = 1.0, 3.0
# For so many windows after its flag, a poor fit is first put down to the latest change.
_RECENT = 4
# Climbs from one hypothesis to the next are short: in SEIRS years, longer ones were on wrong
# ridges.
_JACOBIANS_A_HYPOTHESIS = 8


@dataclass(frozen=True)
class Solution:
    """`emulator` has its Gaussian process even where only its linearisation is to be used."""

    fit: Fit
    emulator: Emulator
    mixture: Mixture
    learned: Learned

    @property
    def laplace(self) -> Laplace:
        return self.mixture.laplace


def is_curved_fit_possible(fit: Fit) -> bool:
    return len(fit.unknowns) <= MOST_FOR_PROCESS and not (fit.unknowns.span.any() or fit.sloppy)


def solve(fit: Fit, work: Work, patience: float = 1.0) -> Solution:
    """`patience` is how many times the allowed error the emulator may have at the peak."""
    for _ in range(_PASSES):
        fit, emulator, linear, mixture = _best_hypothesis(fit, work, patience)
        # The noise comes last. Learned from a poor fit, it would excuse that fit.
        before = fit
        fit, learned, laplace = learn_noise(fit, linear, work)
        if (
            mixture is None
            or not fit.noise.equals(before.noise)
            or fit.segment is not before.segment
            or fit.walk is not before.walk
            or fit.discrepant != before.discrepant
        ):
            fit, mixture = _weighed(fit, laplace)
        laplace = mixture.laplace
        model = Quadratic(laplace.prior, fit.free, linear.jacobian, laplace.likelihood)
        descent = model.descent(fit.peak, laplace.likelihood.residual)
        gain = model.gain(descent, model.step(fit.peak, descent))
        if fit.discrepant == before.discrepant and (
            not fit.converged or gain <= 2 * allowed_error(fit, laplace.likelihood)
        ):
            break
    assert mixture
    return Solution(fit, emulator, mixture, learned)


def _best_hypothesis(
    fit: Fit, work: Work, patience: float
) -> tuple[Fit, Emulator, Linear, Mixture | None]:
    """Climb, and go on to the jumps and the date that then look best, while that gains."""
    best, height, seen = None, -np.inf, set()
    for _ in range(_HYPOTHESES):
        fit, emulator = _find_peak(fit, work, patience)
        linear = tangent(fit, emulator)
        fit = replace(fit, level=linear.outputs)
        if not fit.changes:
            return fit, emulator, linear, None
        fit, mixture = _weighed(fit, Laplace(work.path_prior(fit), linear, work.objective(fit)))
        own = (linear.dates[mixture.dates] == fit.date) & (mixture.free == fit.free).all(axis=1)
        found = mixture.log_weights[own].max(initial=-np.inf)
        if best and found < height - _SAME:
            break
        best, height = (fit, emulator, linear, mixture), max(found, height)
        seen.add((fit.free.tobytes(), fit.date))
        searching, poor = patience == 1 and _is_recent(fit), _is_poor(mixture.laplace.likelihood)
        if poor and not searching:
            break
        free, date = mixture.free[mixture.best], float(linear.dates[mixture.dates[mixture.best]])
        peak = mixture.laplace.prior.inside(mixture.mean[mixture.best][None], free)[0]
        margin = _SAME if searching else _SAME_LATER * patience
        if mixture.log_weights.max() <= found + margin or (free.tobytes(), date) in seen:
            # A poor fit may need a jump that does nothing to first order.
            free = fit.free | (poor & (fit.unknowns.change == fit.unknowns.changes - 1))
            date, peak = fit.date, fit.peak
        moved = (free.tobytes(), date) not in seen
        fit = replace(fit, unknowns=fit.unknowns.dated(date), free=free, peak=peak)
        affordable = work.room(fit, essential=False) >= completion(fit)
        if patience == 1 and affordable and dating.is_cut_off(fit, mixture):
            fit = completed(fit, work, columns=False)
        elif not moved:
            break
    assert best
    return best


def _weighed(fit: Fit, laplace: Laplace) -> tuple[Fit, Mixture]:
    dates = laplace.linear.dates
    log_dates = dating.log_date_prior(dates, fit.segment.times) * bool(fit.changes)
    mixture = mixture_of(laplace, fit.free, log_dates)
    fit = replace(fit, spread=_floored(mixture.spread, fit))
    if fit.changes:
        fit = dating.possible_dates(fit, dates[mixture.dates], mixture.log_weights)
    return fit, mixture


def _is_poor(likelihood: Likelihood) -> bool:
    """Whether the misfit is 3 deviations above its mean."""
    count = likelihood.expected_misfit
    return bool(likelihood.residual @ likelihood.residual > count + 3 * np.sqrt(2 * count))


def _is_recent(fit: Fit) -> bool:
    """Whether a poor fit may still be the latest change's fault, and not that of a further one."""
    return bool(fit.changes) and fit.segment.packets[-1].index - fit.changes[-1].window <= _RECENT


def from_best_run(fit: Fit, work: Work) -> Fit:
    """New data may favour a run with other jumps, or another date, over the last peak."""
    runs, likelihood, prior = (
        fit.stencil[:1] + fit.training,
        work.objective(fit),
        work.path_prior(fit),
    )
    if not _is_recent(fit) or not len(runs):
        return fit
    free = (runs.points != 0) | (fit.unknowns.change < 0)
    valid = np.isfinite(prior.log_probability(free)) & np.isin(runs.dates, fit.segment.times)
    with np.errstate(over="ignore", invalid="ignore"):
        misfits = likelihood.misfit(runs.outputs) + prior.misfit(runs.points, free)
    best = int(np.where(valid & np.isfinite(misfits), misfits, np.inf).argmin())
    if not _is_poor(likelihood) or not valid[best]:
        return fit
    date = float(runs.dates[best])
    fit = replace(fit, earliest=min(fit.earliest, date), latest=max(fit.latest, date))
    return replace(
        fit,
        unknowns=fit.unknowns.dated(date),
        free=free[best],
        peak=runs.points[best],
        level=runs.outputs[best],
    )


def emulate(fit: Fit, likelihood: Likelihood) -> Emulator:
    stencil, runs = fit.stencil, fit.training
    excess = excess_misfit(runs, likelihood, len(fit.unknowns))
    nearest = np.argsort(excess, kind="stable")[:_MOST_TRAINING]
    steps = np.abs(stencil.points - stencil.points[0]).max(axis=0)
    chosen = runs.points[nearest], runs.dates[nearest], runs.outputs[nearest]
    linear, date = dating.linearisation(fit), float(stencil.dates[0])
    return Emulator.fit(linear, date, steps, fit.spread, chosen, likelihood.whiten, excess[nearest])


def tangent(fit: Fit, emulator: Emulator) -> Linear:
    """The linearisation at the fit's peak."""
    used = emulator if is_curved_fit_possible(fit) else emulator.straight()
    return used.tangent(fit.peak, fit.date)


def excess_misfit(runs: Design, likelihood: Likelihood, size: int) -> Floats:
    """(k,) how far each run is beyond the posterior's reach, in deviations of the noise."""
    with np.errstate(over="ignore", invalid="ignore"):
        extra = likelihood.misfit(runs.outputs) - likelihood.residual @ likelihood.residual
    # A draw of the posterior has an extra misfit that is about χ² with `size` degrees of freedom.
    beyond = np.sqrt(np.clip(np.nan_to_num(extra, nan=np.inf), 0, 1e200)) - np.sqrt(size) - 3
    return np.asarray(np.maximum(beyond, 0))


def allowed_error(fit: Fit, likelihood: Likelihood) -> float:
    """The emulator's squared error that does not matter, in units of the noise."""
    square = float(likelihood.residual @ likelihood.residual) / likelihood.expected_misfit
    return tolerance(int(fit.free.sum())) * max(square, 1.0)


def runner(fit: Fit, work: Work, reserve: int = 0) -> Callable[[Floats], Design | None]:
    """Replays members while the budget leaves room for `reserve` more."""

    def run(points: Floats) -> Design | None:
        if work.room(fit, essential=True) < len(points) + reserve:
            return None
        return work.replay(fit, points)

    return run


def completion(fit: Fit) -> int:
    """The runs that a stencil of the free unknowns still needs."""
    dates = len(dating.anchor_dates(fit))
    return int((~fit.free).sum()) + bool(dates) + dates * (1 + len(fit.unknowns.latest))


def centred(fit: Fit, peak: Peak, work: Work) -> Fit:
    """The fit that has moved to this peak, with its stencil completed and its anchors run."""
    fit = replace(
        fit, peak=peak.best.points[0], level=peak.best.outputs[0], converged=peak.converged
    )
    old = fit.stencil
    tried = peak.tried[(peak.tried.points != peak.stencil.points[0]).any(axis=1)]
    if (
        len(old)
        and np.array_equal(old.points[0], peak.stencil.points[0])
        and old.dates[0] == fit.date
    ):
        return replace(fit, design=fit.design + _new(tried, fit.design))
    work.did("relinearise")
    kept = fit.training + old[:1].serving(Role.TRAINING)
    kept = kept[(kept.points != peak.stencil.points[0]).any(axis=1)]
    rivals = fit.design[fit.design.role >= Role.RIVAL]
    design = peak.stencil.serving(Role.STENCIL) + kept + _new(tried, kept) + rivals
    return completed(replace(fit, design=design), work, columns=True)


def completed(fit: Fit, work: Work, *, columns: bool) -> Fit:
    """With fresh anchors, and with `columns` for the jumps that are not free."""
    if not fit.changes:
        return fit
    prior, centre, everything = work.path_prior(fit), fit.stencil.points[0], np.ones_like(fit.free)
    # A jump acts as its parameter's first value does, but for a shorter time.
    first = Linear.through(fit.stencil.points, fit.stencil.outputs).jacobian[: len(work.prior)]
    steps = difference_steps(work.objective(fit).whiten(first), len(first))[fit.unknowns.parameter]
    missing = ~fit.free & columns
    points = neighbours(prior, centre, prior.directions(everything)[missing], steps[missing])
    there = replace(fit, unknowns=fit.unknowns.dated(date := float(fit.stencil.dates[0])))
    anchors, dates = dating.anchor_runs(there, prior, centre, steps[fit.unknowns.latest])
    runs = work.replay(
        fit, np.vstack([points, anchors]), np.append(np.full(len(points), date), dates)
    )
    added = runs[: len(points)].serving(Role.STENCIL)
    anchored = dating.sound_anchors(
        runs[len(points) :].serving(Role.ANCHOR), len(fit.unknowns.latest)
    )
    return replace(
        fit, design=fit.design[fit.design.role != Role.ANCHOR] + added[added.ok] + anchored
    )


def _new(runs: Design, known: Design) -> Design:
    seen = {point.tobytes() for point in known.points}
    return runs[np.array([p.tobytes() not in seen for p in runs.points], dtype=bool)].serving(
        Role.TRAINING
    )


def _find_peak(fit: Fit, work: Work, patience: float) -> tuple[Fit, Emulator]:
    likelihood, emulator, guess = work.objective(fit), None, fit
    if len(fit.stencil):
        emulator = emulate(fit, likelihood)
        if emulator.process:
            guess, error = _emulated_peak(fit, emulator, likelihood, work)
            if error <= patience * allowed_error(fit, work.objective(guess)):
                return replace(guess, converged=True), emulator
            # While runs are being added, those will show whether the emulator's new peak is real.
            if patience > 1 and _error_at(
                fit.peak, fit, emulator, likelihood
            ) <= patience * allowed_error(fit, likelihood):
                return fit, emulator
    if found := climb_from(fit, guess.peak, likelihood, work):
        fit = centred(fit, found, work)
        if not found.converged and work.room(fit, essential=True) <= len(fit.unknowns):
            work.budget.drop(PEAK)
        return fit, emulate(fit, work.objective(fit))
    if emulator is None:
        raise NoLinearisation
    work.budget.drop(PEAK)
    return replace(_emulated_peak(fit, emulator, likelihood, work)[0], converged=False), emulator


class NoLinearisation(RunError):
    """The budget, or failures, have left the window with no Jacobian."""

    def __init__(self) -> None:
        super().__init__(
            "The model fails at and around the best parameters so far, so no estimate can be "
            "made. Mend the model, or narrow the priors to values at which it runs."
        )


def _emulated_peak(
    fit: Fit, emulator: Emulator, likelihood: Likelihood, work: Work
) -> tuple[Fit, float]:
    """The fit at the emulator's peak, and the emulator's squared error there."""
    used = emulator if is_curved_fit_possible(fit) else emulator.straight()

    def run(points: Floats) -> Design:
        dates = np.full(len(points), fit.date)
        return Design.stateless(points, dates, used(points, dates))

    # A stencil is free here, but many steps are not, and they mean that the emulator will not do.
    climb = Climb(work.path_prior(fit), fit.free, likelihood.at, run(fit.peak[None]), precision=0.1)
    [found] = side_by_side([climb(jacobians=6)], run)
    best = found.best if found else climb.here
    error = _error_at(best.points[0], fit, emulator, likelihood)
    return replace(fit, peak=best.points[0], level=best.outputs[0]), error


def _error_at(point: Floats, fit: Fit, emulator: Emulator, likelihood: Likelihood) -> float:
    features, variance = emulator.remainder(point[None], np.array([fit.date]))
    error = variance[0] * (likelihood.whiten(emulator.errors) ** 2).sum()
    if not is_curved_fit_possible(fit):
        error += (likelihood.whiten(features @ emulator.basis) ** 2).sum()
    return float(error)


def climb_from(fit: Fit, guess: Floats, likelihood: Likelihood, work: Work) -> Peak | None:
    """On the model itself, from the best of the runs at hand and of a run at `guess`."""
    prior, run, stencil = work.path_prior(fit), runner(fit, work, completion(fit)), fit.stencil
    work.announce("searching for the peak", fit, 3 * (len(fit.peak) + 2))
    starts = stencil[:1] + fit.training
    starts = starts[(starts.dates == fit.date) & ~starts.points[:, ~fit.free].any(axis=1)]
    # With no process, the guess is only the last peak, from which the stencil's first step does
    # better.
    usable = len(starts) and len(stencil) and np.array_equal(starts.points[0], stencil.points[0])
    if not (starts.points == guess).all(axis=1).any() and (guess is not fit.peak or not usable):
        starts += run(guess[None]) or starts[:0]
    fresh = starts[starts.ok]
    if not len(fresh):
        return None
    with np.errstate(over="ignore", invalid="ignore"):
        misfits = likelihood.misfit(fresh.outputs) + prior.misfit(fresh.points, fit.free)
    best = int(np.nan_to_num(misfits, nan=np.inf).argmin())
    near = stencil if usable and (best == 0 or not is_curved_fit_possible(fit)) else None
    climb = Climb(prior, fit.free, likelihood.at, fresh[best : best + 1], near, work.width)
    [found] = side_by_side([climb(_JACOBIANS_A_HYPOTHESIS) if fit.changes else climb()], run)
    return found and replace(found, tried=found.tried + _new(fresh, found.tried))


def _floored(spread: Floats, fit: Fit) -> Floats:
    """A jump that seems to be 0, or a date that seems sure, still has a scale."""
    spread = np.maximum(spread, 1e-12)
    jumps = fit.unknowns.change >= 0
    spread[:-1][jumps] = np.maximum(spread[:-1][jumps], spread[fit.unknowns.parameter[jumps]] / 2)
    if fit.changes:
        spread[-1] = max(spread[-1], float(np.median(np.diff(fit.segment.times))))
    return spread
