"""Draws of the target density, and its peak, from one solution."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
from scipy.special import ndtri

from smud_ray.arrays import Bools, Floats, Ints
from smud_ray.inference.emulator.local import Emulator
from smud_ray.inference.noise.likelihood import Likelihood
from smud_ray.inference.pooled.fit import Fit, Work
from smud_ray.inference.pooled.gauss_newton import Quadratic
from smud_ray.inference.pooled.reference import Reference
from smud_ray.inference.pooled.solution import Solution, allowed_error, is_curved_fit_possible
from smud_ray.inference.pooled.target import (
    Cases,
    EmulatedMisfit,
    Misfit,
    Target,
    informed_directions,
)
from smud_ray.inference.pooled.unknowns import PathPrior
from smud_ray.inference.sampling.moves import CrankNicolson
from smud_ray.inference.sampling.smc import Tempered, even_normal, temper
from smud_ray.inference.summaries import resample

_PILOT, _MOVES = 200, 12
# A Gaussian process with this many runs takes longer to sample than a task's round trip.
_REMOTE_RUNS = 40
# A flat prior pulls the peak to its centre this weakly, to settle ties. In prior deviations, that
# moves it by a hundredth of its variance.
_TIE = 0.01
_NEWTON_STEPS = 8
# An error may be this many times the allowed one, if it adds at most this share to any variance.
_RIDGE, _WIDENING = 10.0, 0.1


@dataclass(frozen=True)
class Draws:
    """k weighted draws of the unknowns.

    Attributes:
        points, free: (k, d).
        dates, weights: (k,).
        peak: (k,) 0, or the number of the further peak that each belongs to.
    """

    points: Floats
    free: Bools
    dates: Floats
    weights: Floats
    peak: Ints

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, chosen: slice | Ints | Bools) -> Self:
        return type(self)(*(each[chosen] for each in vars(self).values()))

    @property
    def deviation(self) -> Floats:
        return np.asarray(np.sqrt(self.weights @ (self.points - self.weights @ self.points) ** 2))

    @property
    def moved(self) -> Floats:
        """(d,) the probability of each unknown's likelier sign."""
        return np.asarray(
            np.maximum(self.weights @ (self.points > 0), self.weights @ (self.points < 0))
        )

    def even(self, count: int, rng: np.random.Generator) -> Self:
        """So many equally likely ones, in a random order."""
        chosen = rng.permutation(resample(self.weights, count, rng))
        return replace(self[chosen], weights=np.full(count, 1 / count))


@dataclass(frozen=True)
class Posterior:
    """
    Attributes:
        error: The emulator's mean squared error over the draws, as a multiple of what is allowed.
        distinct: The draws' effective number. It is 0 if the sampler did not reach the target.
    """

    draws: Draws
    emulator: Emulator
    error: float
    distinct: float


def sample(solution: Solution, count: int, work: Work) -> Posterior:
    """On the emulator."""
    fit, emulator, laplace = solution.fit, solution.emulator, solution.laplace
    likelihoods, reference = _reference(solution, count, work)
    points, case, _ = reference.points(work.rng.standard_normal((_PILOT, len(fit.peak) + 2)))
    dates = reference.cases.dates[case]
    points = _pulled_inside(points, case, reference, solution)
    allowed = allowed_error(fit, laplace.likelihood)
    # A remainder that is a tenth of what does not matter is not worth the sampler's time.
    if (
        is_curved_fit_possible(fit)
        and _misses(emulator, laplace.likelihood, points, dates).mean() > allowed / 10
    ):
        used = replace(emulator, linear=emulator.linear.only(reference.cases.dates))
    else:
        used = replace(emulator.straight(), linear=laplace.linear.only(reference.cases.dates))
    misfits = [EmulatedMisfit.of(used, each, points, dates) for each in likelihoods]
    call = (misfits, laplace.prior, reference, count, int(work.rng.integers(2**62)))
    effects = np.ascontiguousarray(np.hstack([each.effects for each in misfits]))
    if len(used.basis) >= _REMOTE_RUNS:
        light = [replace(each, effects=each.effects[:0]) for each in misfits]
        [(found, reference)] = work.engine.diagnose(_temper, effects, [(light, *call[1:])])
    else:
        found, reference = _temper(effects, *call)
    draws, distinct = _draws(found, reference, solution)
    return Posterior(draws, used, _error(solution, draws), distinct)


def _error(solution: Solution, draws: Draws) -> float:
    """The emulator's error as a multiple of what is allowed.

    Along a narrow ridge, most of an error e only moves the ridge, by H⁻¹ A e, which is little
    beside the ridge's length. So a larger one is allowed while it hardly widens any interval.
    """
    fit, emulator, laplace = solution.fit, solution.emulator, solution.laplace
    if fit.unknowns.span.any():
        return 0.0
    if not emulator.process or not is_curved_fit_possible(fit):
        return 0.0 if emulator.process else np.inf
    doubt = draws.weights @ emulator.remainder(draws.points, draws.dates)[1]
    errors = laplace.likelihood.whiten(emulator.errors) * np.sqrt(doubt)
    whole = float((errors**2).sum()) / allowed_error(fit, laplace.likelihood)
    model = Quadratic(laplace.prior, fit.free, laplace.linear.jacobian, laplace.likelihood)
    moves = np.linalg.solve(
        model.hessian + np.diag(1e-13 * np.diagonal(model.hessian)), model.design @ errors.T
    )
    y = (draws.points @ laplace.prior.sums.T)[:, fit.free]
    variances = draws.weights @ (y - draws.weights @ y) ** 2
    widening = float(((moves**2).sum(axis=1) / np.maximum(variances, 1e-300)).max())
    return min(whole, max(whole / _RIDGE, widening / _WIDENING))


def sample_on_model(solution: Solution, count: int, moves: int, work: Work) -> Posterior:
    """With a run for every proposal, from the prior on."""
    fit, laplace = solution.fit, solution.laplace
    likelihoods, reference = _reference(solution, count, work)
    reference = reference.over_prior(laplace)

    def misfit(likelihood: Likelihood, points: Floats, dates: Floats, variance: Floats) -> Floats:
        if work.room(fit, essential=False) < len(points):
            raise _Unaffordable
        runs = work.replay(fit, points, dates)
        with np.errstate(over="ignore", invalid="ignore"):
            return np.where(runs.ok, likelihood.misfit(runs.outputs) / variance, np.inf)

    target = Target(
        laplace.prior, reference.cases, tuple(partial(misfit, each) for each in likelihoods)
    )
    try:
        latent = _start(count, len(fit.peak), work.rng)
        found = temper(partial(reference.log_ratio, target), latent, CrankNicolson(moves), work.rng)
    except _Unaffordable:
        found = None
    draws, distinct = _draws(found, reference, solution)
    return Posterior(draws, solution.emulator, 0.0, distinct)


class _Unaffordable(Exception):
    pass


def peak_of(solution: Solution, posterior: Posterior, work: Work) -> Floats:
    """The MUD point (d,): where the target is highest, for the likeliest jumps and date.

    It takes Gauss-Newton steps on the emulator, from the best of the draws and the fit's peak.
    """
    laplace, draws = solution.laplace, posterior.draws
    fit = _with_named_jumps(solution.fit, draws)
    prior, size = laplace.prior, len(fit.peak)
    model, informed = (
        Quadratic(prior, fit.free, laplace.linear.jacobian, laplace.likelihood),
        np.zeros((0, size)),
    )
    if work.settings.update == "data_consistent":
        axes = informed_directions(model.hessian, prior.gaussian[fit.free])
        informed = np.zeros((len(axes), size))
        informed[:, fit.free], model.hessian = axes, model.hessian - axes.T @ axes
    flat = (
        prior.valued & ~prior.gaussian & ~np.isin(fit.unknowns.parameter, list(work.prior.others))
    )[fit.free]
    model.hessian += np.diag(flat * (_TIE - 1) + 1e-13 * np.diagonal(model.hessian))
    own = (draws.free == fit.free).all(axis=1) & (draws.dates == fit.date) & (draws.weights > 0)
    points = np.vstack([fit.peak, draws.points[own][:_PILOT]])
    curved = posterior.emulator.process is not None
    emulator = solution.emulator if curved else replace(posterior.emulator, linear=laplace.linear)
    emulator = replace(emulator, linear=emulator.linear.only(date := np.array([fit.date])))
    ranging = np.vstack([points, fit.peak + np.diag(fit.spread[:-1])])
    misfit: Misfit = EmulatedMisfit.of(
        emulator, laplace.likelihood, ranging, date.repeat(len(ranging))
    )
    cases = Cases(fit.free[None], date, np.zeros(1, np.intp), np.ones(1), informed[None])
    target, (low, high) = Target(prior, cases, (misfit,)), prior.bounds

    def height(points: Floats) -> Floats:
        """A point beyond a bound, by rounding or for a difference, has the prior of the bound."""
        y = points @ prior.sums.T
        within = prior.log_densities(np.clip(y, low + 1e-9, high - 1e-9))[:, fit.free]
        tie = _TIE * (y[:, fit.free] ** 2) @ flat / 2
        return np.asarray(
            within.sum(axis=1) - tie + target.log_ratio(points, np.zeros(len(y), np.intp))
        )

    root = np.linalg.cholesky(model.hessian + np.diag(flat * 1.0))
    # Differences of a thousandth of a deviation, along the axes of the Gaussian.
    probes = 1e-3 * np.linalg.inv(root) @ model.directions
    heights = height(points)
    point, top = points[heights.argmax()], heights.max()
    for _ in range(_NEWTON_STEPS):
        up, down = height(point + np.vstack([probes, -probes])).reshape(2, -1)
        descent = root @ np.nan_to_num(up - down, posinf=0, neginf=0) / 2e-3
        step = model.step(point, descent)
        trials = point + np.outer([1, 0.4, 0.1, 0.02], step) @ model.directions
        heights = height(trials)
        gain = heights.max() - top
        if gain >= 0:
            point, top = trials[heights.argmax()], heights.max()
        if not gain > 1e-4:
            break
    return np.asarray(point)


def _with_named_jumps(fit: Fit, draws: Draws) -> Fit:
    """If the fit lacks a jump that the draws name, it takes their likeliest choice that has it."""
    named = draws.moved > 0.5
    holding = draws[draws.free[:, named].all(axis=1)]
    if fit.free[named].all() or not len(holding):
        return fit
    choices, index = np.unique(holding.free, axis=0, return_inverse=True)
    best = np.bincount(index, holding.weights).argmax()
    peak = np.average(holding.points, axis=0, weights=holding.weights * (index == best))
    return replace(fit, free=choices[best], peak=peak)


def _reference(solution: Solution, count: int, work: Work) -> tuple[list[Likelihood], Reference]:
    fit, learned = solution.fit, solution.learned
    likelihoods = [solution.laplace.likelihood]
    if len(learned.alternatives) > 1:
        likelihoods = [work.objective(fit, each) for each in learned.alternatives]
    consistent = work.settings.update == "data_consistent"
    reference = Reference.of(
        solution.mixture, likelihoods, learned.spare, work.rng, consistent=consistent, draws=count
    )
    return likelihoods, reference.within(solution.laplace.prior)


def _pulled_inside(points: Floats, case: Ints, reference: Reference, solution: Solution) -> Floats:
    """Each point, drawn towards the peak until it lies within the bounds."""
    prior, peak = solution.laplace.prior, solution.fit.peak
    (low, high), y, centre = prior.bounds, points @ prior.sums.T, prior.sums @ peak
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = np.where(
            y > high,
            (high - centre) / (y - centre),
            np.where(y < low, (low - centre) / (y - centre), 1),
        )
    return np.asarray(
        peak + np.nan_to_num(shares).clip(0, 1).min(axis=1, keepdims=True) * (points - peak)
    )


def _misses(emulator: Emulator, likelihood: Likelihood, points: Floats, dates: Floats) -> Floats:
    """(k,) the expected square of what the emulator's linearisation misses."""
    features, doubt = emulator.remainder(points, dates)
    white = likelihood.whiten(emulator.basis)
    known = ((features @ (white @ white.T)) * features).sum(axis=1)
    return np.asarray(known + doubt * (likelihood.whiten(emulator.errors) ** 2).sum())


def _start(count: int, size: int, rng: np.random.Generator) -> Floats:
    """Mirrored draws share their case, and the cases come in equal numbers."""
    marks = ndtri((np.arange(count // 2) + 0.5) / (count // 2))
    picks = np.column_stack([marks, rng.permutation(marks)])
    return np.hstack([even_normal(count, size, rng), np.vstack([picks, picks])])


def _temper(
    effects: Floats,
    misfits: list[EmulatedMisfit],
    prior: PathPrior,
    reference: Reference,
    count: int,
    seed: int,
) -> tuple[Tempered | None, Reference]:
    """A task for `Engine.diagnose`. `effects` holds those of all the misfits, side by side."""
    rng, ends = np.random.default_rng(seed), np.cumsum([len(each.residual) for each in misfits])
    parts = np.split(effects, ends[:-1], axis=1)
    whole = [replace(each, effects=part.copy()) for each, part in zip(misfits, parts, strict=True)]
    cases = reference.cases
    target = Target(prior, cases, tuple(whole))

    def residuals(points: Floats, case: Ints) -> Floats:
        found = np.zeros((len(points), 1 + max(len(each.residual) for each in whole)))
        for i, each in enumerate(whole):
            if (own := cases.noise[case] == i).any():
                part = each.residuals(
                    points[own], cases.dates[case[own]], cases.variance[case[own]]
                )
                found[own, : part.shape[1]] = part
        return found

    if whole[0].emulator.process:
        reference = (
            reference.following(target, residuals).within(prior).bent(target, residuals, rng)
        )
    latent = _start(count, reference.mean.shape[1], rng)
    return temper(
        partial(reference.log_ratio, target), latent, CrankNicolson(_MOVES), rng
    ), reference


def _draws(found: Tempered | None, reference: Reference, solution: Solution) -> tuple[Draws, float]:
    fit = solution.fit
    if found is None:
        # The peak is pressed into a corner of the prior, where no Gaussian draw falls.
        latent = _start(_PILOT, len(fit.peak), np.random.default_rng(0))
        points = solution.laplace.prior.inside(
            reference.points(latent)[0] - reference.mean.mean(axis=0) + fit.peak, fit.free
        )
        free, count = np.tile(fit.free, (len(points), 1)), len(points)
        return Draws(
            points,
            free,
            np.full(count, fit.date),
            np.full(count, 1 / count),
            np.zeros(count, np.intp),
        ), 0.0
    held = found.weights > 0
    points, case, _ = reference.points(found.points[held])
    cases = reference.cases
    draws = Draws(points, cases.free[case], cases.dates[case], found.weights[held], 0 * case)
    return draws, found.distinct * (found.exponent == 1)
