"""The first runs, and how the kept ones are carried over a new packet."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from smud_ray.arrays import Floats
from smud_ray.errors import InputError
from smud_ray.inference.contract import Paths
from smud_ray.inference.noise.learning import plain_noise
from smud_ray.inference.noise.model import Noise
from smud_ray.inference.pooled.context import Context
from smud_ray.inference.pooled.fit.solution import NoRuns
from smud_ray.inference.pooled.fit.step_deviation import (
    STEPS_A_WINDOW,
    first_walk,
    next_window,
    with_steps,
)
from smud_ray.inference.pooled.model.dates import STEP, stepped
from smud_ray.inference.pooled.model.latent import Latent
from smud_ray.inference.pooled.model.segment import Segment
from smud_ray.inference.pooled.model.terms import Initial, Terms
from smud_ray.inference.pooled.runs.budget import first_draws
from smud_ray.inference.pooled.runs.design import Design, Role
from smud_ray.inference.pooled.state import Fit
from smud_ray.study.packets import Packet


def begin(packet: Packet, context: Context, count: int = 0) -> Fit:
    """Runs a stencil at the guess or the prior's centre, and `count` or more prior draws."""
    prior, kinds = context.prior, context.traits.noise
    walk, evidence = first_walk(prior, packet)
    latent = Latent(prior, Terms(Initial(np.zeros(len(prior))), walk))
    size, z = len(latent), np.zeros((1, len(latent)))
    guess = np.where(np.isnan(prior.guess), prior.from_scores(np.zeros(len(prior))), prior.guess)
    z[0, : len(prior)] = prior.to_scores(guess)
    [start] = latent.points(z, np.ones(z.shape, dtype=bool), np.zeros(1))
    fit = Fit(
        segment=Segment.of(kinds, packet),
        terms=latent.terms,
        design=Design.empty(size, len(packet)),
        peak=start,
        fitted=np.zeros(len(packet)),
        spread=np.ones(size + 1),
        noise=Noise.plain(kinds),
        walk=evidence,
    )
    if (room := context.budget.limit - context.engine.spent) <= size:
        raise InputError(
            f"The budget of model runs is too small for one window: it allows {int(room)}, and "
            f"{len(prior)} parameters need {size + 1}. Raise `budget` or `window_budget` under "
            "[method]."
        )
    stencil = np.vstack([start, stepped(latent, start, np.arange(size))])
    # Three runs beyond the stencil are the fewest that tell the emulator's error.
    room = max(context.room(fit, essential=False), min(context.room(fit, essential=True), size + 4))
    count = min(max(count, first_draws(len(prior), context.workers(fit))), int(room) - len(stencil))
    width = context.wave(fit)
    context.announce("trying the prior", fit, len(stencil) + count)
    runs = context.replay(fit, np.vstack([stencil, prior_points(latent, count, context)]))
    design = runs[: len(stencil)].serving(Role.STENCIL) + runs[len(stencil) :]
    while (
        design.ok.sum() < size + 3
        and not design.ok.all()
        and context.room(fit, essential=True) >= width
    ):
        design += context.replay(fit, prior_points(latent, width, context))
    if not len(sound := design[design.ok]):
        raise NoRuns
    fit, record = (
        replace(fit, design=design, fitted=np.median(sound.outputs, axis=0)),
        fit.segment.record,
    )
    with np.errstate(over="ignore", invalid="ignore"):
        misfits = context.likelihood(fit, plain_noise(record, fit.fitted)).misfit(sound.outputs)
    best = np.nan_to_num(misfits, nan=np.inf).argmin()
    return replace(fit, peak=sound.points[best], fitted=sound.outputs[best])


def prior_points(latent: Latent, count: int, context: Context) -> Floats:
    """A Latin hypercube of the prior, with the latest change on its own date."""
    shape, rng = (max(count, 0), len(latent)), context.rng
    shares = (rng.random(shape).argsort(axis=0) + rng.random(shape)) / max(count, 1)
    dates = np.full(shape[0], latent.terms.jumps[-1].date if latent.jumps else 0.0)
    return latent.points(ndtri(shares.clip(1e-9, 1 - 1e-9)), np.ones(shape, dtype=bool), dates)


def advance(
    fit: Fit,
    packet: Packet,
    context: Context,
    steps: int = STEPS_A_WINDOW,
    held: Mapping[int, float] | None = None,
) -> Fit | None:
    """The fit with the packet in its segment, and nothing learned. None if that is too dear.

    Args:
        steps: How many a gradual parameter takes.
        held: Values that parameters have from now on, by position.
    """
    fit, segment = _walking(fit, packet, steps, context), fit.segment.plus(packet)
    origin, carried, design = fit.segment.origin, fit.terms.carried, fit.design
    probes = origin.probes if origin and len(carried.offset) else design.states[:0]
    left = (context.budget.limit - context.engine.spent) / context.cost(segment[-1:]) + 1e-9
    if (extra := design.ok.sum() + len(probes) - left) > 0:
        training = np.flatnonzero(design.ok & (design.role == Role.TRAINING))
        if extra > len(training) or extra > design.ok.sum() - 2:
            return None
        design = design[np.delete(np.arange(len(design)), training[: int(np.ceil(extra))])]
        context.budget.drop("some of the runs that train the emulator")
    points, count = np.vstack([design.points, np.tile(fit.peak, (len(probes), 1))]), len(design)
    context.engine.announce("advancing the members", len(points))
    paths = holding(context.latent(fit).paths(points, packet.t0), held)
    runs = context.engine.simulate(paths, design.states + probes, [packet])
    outputs = runs.outputs[:count]
    if origin and len(probes):
        sound = runs.ok[count + 1 :] & runs.ok[count]
        response = (runs.outputs[count + 1 :] - runs.outputs[count]) * sound[:, None]
        outputs = outputs + carried.coefficients(design.points) @ response
        carried = replace(carried, response=np.hstack([carried.response, response]))
        segment = replace(segment, origin=replace(origin, probes=runs.states[count:]))
    design = replace(
        design, outputs=np.hstack([design.outputs, outputs]), states=runs.states[:count]
    )
    return replace(
        fit,
        segment=segment,
        terms=replace(fit.terms, carried=carried),
        design=design,
        fitted=np.append(fit.fitted, outputs[_nearest(design, fit)]),
        walk=next_window(fit.walk),
    )


def holding(paths: Paths, held: Mapping[int, float] | None) -> Paths:
    values = paths.values.copy()
    for parameter, value in (held or {}).items():
        values[:, :, parameter] = value
    return replace(paths, values=values)


def widened(points: Floats, at: int, columns: Floats) -> Floats:
    """With further unknowns (k, b) before the one at that place."""
    return np.concatenate([points[..., :at], columns, points[..., at:]], axis=-1)


def _nearest(design: Design, fit: Fit) -> int:
    distances = (((design.points - fit.peak) / fit.spread) ** 2).sum(axis=1)
    return int(np.where(design.ok, distances, np.inf).argmin())


def _walking(fit: Fit, packet: Packet, count: int, context: Context) -> Fit:
    """With the steps that the gradual parameters take over the packet. They need no replay.

    Each training run takes a draw of them, and the run nearest the peak branches into one for each.
    No check has seen them.
    """
    walk, at = (
        with_steps(fit.terms.walk, context.prior, packet, count),
        context.latent(fit).steps.stop,
    )
    deviations, design = walk.deviations[len(fit.terms.walk) :], fit.design
    if not len(deviations):
        return fit
    drawn = context.rng.standard_normal((len(design), len(deviations))) * deviations
    nearest = _nearest(design, fit)
    drawn *= ((design.role == Role.TRAINING) & (np.arange(len(design)) != nearest))[:, None]
    branches = design[np.full(len(deviations), nearest)]
    branches = replace(
        branches, points=widened(branches.points, at, STEP * np.eye(len(deviations)))
    )
    design = replace(design, points=widened(design.points, at, drawn))
    return replace(
        fit,
        terms=replace(fit.terms, walk=walk),
        design=design + branches.serving(Role.STENCIL),
        peak=widened(fit.peak, at, 0 * deviations),
        spread=widened(fit.spread, at, deviations),
        verification=None,
    )
