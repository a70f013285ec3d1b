"""The first runs, and how the kept ones are carried over a new packet."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from smud_ray.arrays import Bools, Floats
from smud_ray.errors import InputError
from smud_ray.inference.engine import Paths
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
from smud_ray.inference.pooled.model.dates import stepped
from smud_ray.inference.pooled.model.known import with_packet
from smud_ray.inference.pooled.model.latent import Latent
from smud_ray.inference.pooled.model.outputs import with_outputs
from smud_ray.inference.pooled.model.segment import Segment
from smud_ray.inference.pooled.model.terms import Initial, Terms
from smud_ray.inference.pooled.runs.budget import first_draws
from smud_ray.inference.pooled.runs.design import Design, Role
from smud_ray.inference.pooled.state import Fit
from smud_ray.study.packets import Packet

# A slope takes up to so many steps for each step of a walk. The model is called once for each.
_GRID = 4


def begin(packet: Packet, context: Context, count: int = 0) -> Fit:
    """Runs a stencil at the guess or the prior's centre, and `count` or more prior draws."""
    prior, kinds = context.prior, context.traits.noise
    walk, evidence = first_walk(prior, packet)
    trends, segment = np.flatnonzero(prior.trend), Segment.of(kinds, packet)
    initial = Initial(np.zeros(len(prior) + len(trends)), sloping=trends, rate=walk.rate)
    initial = initial.with_correlations(prior)
    terms = with_packet(
        Terms(initial, walk), packet, segment, context.traits, _GRID * STEPS_A_WINDOW
    )
    latent = Latent(prior, terms)
    size, z = len(latent), np.zeros((1, len(latent)))
    guess = np.where(np.isnan(prior.guess), prior.from_scores(prior.score_mean), prior.guess)
    z[0, : len(prior)] = prior.to_scores(guess)
    z = (z - latent.mean) @ latent.inverse_root if prior.correlated else z
    [start] = latent.points(z, np.ones(z.shape, dtype=bool), np.zeros(1))
    fit = Fit(
        segment=segment,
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
    fit = lengthened(fit, packet, context, steps)
    segment = fit.segment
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
        carried = replace(carried, response=np.hstack([carried.response, response]))
        segment = replace(segment, origin=replace(origin, probes=runs.states[count:]))
    terms = replace(fit.terms, carried=carried)
    outputs = Latent(context.prior, terms).observed(design.points, outputs, packet.readings)
    design = replace(
        design, outputs=np.hstack([design.outputs, outputs]), states=runs.states[:count]
    )
    return replace(
        fit,
        segment=segment,
        terms=terms,
        design=design,
        fitted=np.append(fit.fitted, outputs[_nearest(design, fit)]),
        walk=next_window(fit.walk),
    )


def lengthened(fit: Fit, packet: Packet, context: Context, steps: int) -> Fit:
    """With the packet in its segment and its terms. The runs have not yet been over it."""
    fit = with_outputs(fit, context.traits.noise)
    segment, walk = (
        fit.segment.plus(packet),
        with_steps(fit.terms.walk, context.prior, packet, steps),
    )
    terms = with_packet(
        replace(fit.terms, walk=walk), packet, segment, context.traits, _GRID * steps
    )
    return replace(_with_new_unknowns(fit, terms, packet.t0, context), segment=segment)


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


def begun_after(time: float, latent: Latent) -> Bools:
    """(d,) true for the unknowns that a packet from this time on has added."""
    return np.asarray((latent.starts >= time) & ~latent.optional)


def extended(points: Floats, new: Bools, latent: Latent, z: Floats | None = None) -> Floats:
    """Points with the `new` unknowns put in: at 0, or as draws of their prior with this `z`."""
    found = np.zeros((len(points), len(latent) + 1))
    found[:, np.append(~new, True)] = points
    if z is not None:
        whole = latent.z(found)
        whole[:, new] = z
        drawn = latent.points(whole, latent.free(found), found[:, -1])
        found[:, :-1][:, new] = drawn[:, :-1][:, new]
        found[:, :-1] += latent.damping(
            found[:, :-1], latent.starts[new].min(), latent.terms.walk.persistence
        )
    return found


def _with_new_unknowns(fit: Fit, terms: Terms, time: float, context: Context) -> Fit:
    """With the steps of the walks and the known changes after that time. They need no replay.

    Each training run takes a draw of them, and the run nearest the peak branches into one for each.
    No check has seen them.
    """
    latent, design = Latent(context.prior, terms), fit.design
    if len(latent) == len(fit.peak) - 1:
        return replace(fit, terms=terms)
    new, nearest = begun_after(time, latent), _nearest(design, fit)
    points, z = (
        extended(design.points, new, latent),
        context.rng.standard_normal((len(design), new.sum())),
    )
    drawn = (design.role == Role.TRAINING) & (np.arange(len(design)) != nearest)
    points[drawn] = extended(design.points[drawn], new, latent, z[drawn])
    branches = replace(
        design[np.full(new.sum(), nearest)],
        points=stepped(latent, points[nearest], np.flatnonzero(new)),
    )
    [peak], [spread] = (extended(each[None], new, latent) for each in (fit.peak, fit.spread))
    spread[:-1][new] = np.diagonal(latent.root)[new]
    design = replace(design, points=points) + branches.serving(Role.STENCIL)
    fit = replace(fit, terms=terms, design=design, peak=peak, spread=spread)
    return replace(fit, verification=None, suspected=None)
