"""Carries the kept runs over a new packet."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from smud_ray.inference.contract import Paths
from smud_ray.inference.pooled import dating
from smud_ray.inference.pooled.design import Design, Role
from smud_ray.inference.pooled.fit import Fit, Work
from smud_ray.inference.pooled.gauss_newton import LONGEST_STEP
from smud_ray.inference.pooled.unknowns import Unknowns
from smud_ray.inference.pooled.walk import STEPS_A_WINDOW, next_window, with_steps
from smud_ray.study.packets import Packet


def advance(
    fit: Fit,
    packet: Packet,
    work: Work,
    steps: int = STEPS_A_WINDOW,
    held: Mapping[int, float] | None = None,
) -> Fit | None:
    """The fit with the packet in its segment, and nothing learned from it. None if that is too
    dear.

    Args:
        steps: How many a gradual parameter takes.
        held: Values that parameters have from now on, by position.
    """
    # A new step's column of the Jacobian branches off the centre, and needs no replay.
    fit = _widened(fit, with_steps(fit.unknowns, work.prior, packet, steps))
    origin, unknowns, design, peak = fit.segment.origin, fit.unknowns, fit.design, fit.peak
    probes = origin.probes if origin and len(origin.response) else design.states[:0]
    room = (work.budget.limit - work.engine.spent) / work.cost([packet]) - len(probes) + 1e-9
    for role in (Role.RIVAL, Role.TRAINING, Role.ANCHOR):
        if len(design) > room:
            design = design[np.minimum(design.role, Role.RIVAL) != role]
            work.budget.drop("the runs that check the linearisation")
    if len(design) > room:
        return None
    points = np.vstack([design.points, np.tile(peak, (len(probes), 1))])
    dates = np.append(design.dates, np.full(len(probes), fit.date))
    work.engine.announce("advancing the members", len(points))
    paths = holding(unknowns.paths(work.prior, points, dates, packet.t0), held)
    runs = work.engine.simulate(paths, design.states + probes, [packet])
    outputs, count = runs.outputs[: len(design)], len(design)
    if origin:
        response = (runs.outputs[count + 1 :] - runs.outputs[count : count + 1]) * (
            runs.ok[count + 1 :] & runs.ok[count : count + 1]
        )[:, None]
        outputs = outputs + origin.coefficients(design.points) @ response
        origin = replace(
            origin, probes=runs.states[count:], response=np.hstack([origin.response, response])
        )
    design = replace(
        design, outputs=np.hstack([design.outputs, outputs]), states=runs.states[:count]
    )
    design = _survivors(design, len(unknowns.latest))
    centre = design.of(Role.STENCIL) + design
    ahead = centre.outputs[0, len(fit.level) :] if len(centre) else np.zeros(len(packet))
    segment = replace(fit.segment.plus(packet), origin=origin)
    return replace(
        fit,
        segment=segment,
        design=design,
        level=np.append(fit.level, ahead),
        walk=next_window(fit.walk),
    )


def walking(fit: Fit, work: Work) -> Fit:
    """The first fit, which was sought with constant parameters, with the steps of its walks."""
    unknowns = with_steps(fit.unknowns, work.prior, fit.segment.packets[0], STEPS_A_WINDOW)
    added = len(unknowns) - len(fit.unknowns)
    if not added or work.room(fit, essential=True) < added:
        return fit
    wider = _widened(fit, unknowns)
    steps = work.replay(wider, wider.design.points[len(fit.design) :])
    design = fit.stencil.widened(added) + steps.serving(Role.STENCIL)
    return replace(wider, design=design) if steps.ok.all() else fit


def _widened(fit: Fit, unknowns: Unknowns) -> Fit:
    """With further steps, and a copy of the centre for each one's column of the Jacobian."""
    known, added = len(fit.unknowns), len(unknowns) - len(fit.unknowns)
    design = fit.design.widened(added)
    centre = design.of(Role.STENCIL)[np.zeros(added * bool(len(fit.stencil)), np.intp)]
    steps = LONGEST_STEP * np.eye(len(unknowns))[known:][: len(centre)]
    deviations = fit.walk.pace[unknowns.parameter] * np.sqrt(unknowns.span)
    return replace(
        fit,
        unknowns=unknowns,
        design=design + replace(centre, points=centre.points + steps),
        peak=np.pad(fit.peak, (0, added)),
        free=np.append(fit.free, np.ones(added, dtype=bool)),
        spread=np.insert(fit.spread, known, deviations[known:]),
    )


def holding(paths: Paths, held: Mapping[int, float] | None) -> Paths:
    values = paths.values.copy()
    for parameter, value in (held or {}).items():
        values[:, :, parameter] = value
    return replace(paths, values=values)


def _survivors(design: Design, jumps: int) -> Design:
    """A stencil that has lost a run is given up, and its other runs are kept as training."""
    if design.ok.all():
        return design
    stencil, anchors = design.of(Role.STENCIL), dating.sound_anchors(design.of(Role.ANCHOR), jumps)
    whole = (
        stencil + anchors if stencil.ok.all() else stencil[stencil.ok][:1].serving(Role.TRAINING)
    )
    training = design[design.ok & (design.role == Role.TRAINING)]
    return sum((each for each in design.rivals if each.ok.all()), whole + training)
