"""Gradual drift: a random walk of a parameter's score, whose pace is learned.

The pace maximises the evidence. Its fixed point is Σ step² / span over Σ γ, where γ is the share
of a step's prior variance that the data have removed.

MacKay (1992), Bayesian interpolation, Neural Computation 4.
"""

from dataclasses import replace

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.inference.emulator.linear import Linear
from smud_ray.inference.noise.likelihood import Likelihood
from smud_ray.inference.pooled.fit import Fit, Walk
from smud_ray.inference.pooled.laplace import Laplace
from smud_ray.inference.pooled.unknowns import PathPrior, Unknowns
from smud_ray.study.packets import Packet
from smud_ray.study.priors import Prior

# Before any data, a walk is thought to cover this share of the prior's deviation in a window. The
# belief weighs half as much as one step that was seen exactly.
_FIRST_PACE, _FIRST_WEIGHT = 0.1, 0.5
# Each step is an unknown, and costs a replay in each Jacobian.
STEPS_A_WINDOW = 4
_ITERATIONS = 10


def first_walk(size: int, packet: Packet) -> Walk:
    pace = np.full(size, _FIRST_PACE / np.sqrt(packet.times[-1] - packet.t0 or 1.0))
    return Walk(pace, _FIRST_WEIGHT * pace**2, np.full(size, _FIRST_WEIGHT))


def steps_over(packet: Packet, fit: Fit) -> int:
    """How many steps a forecast takes: as many as the windows that it spans, up to four of them."""
    last = fit.segment.packets[-1]
    windows = (packet.times[-1] - packet.t0) / max(last.times[-1] - last.t0, 1e-300)
    return STEPS_A_WINDOW * int(np.clip(round(min(windows, 4)), 1, 4))


def with_steps(unknowns: Unknowns, prior: Prior, packet: Packet, count: int) -> Unknowns:
    """With the steps that the gradual parameters take over this packet."""
    times = np.append(packet.t0, packet.times[packet.times > packet.t0])
    edges = times[np.unique(np.linspace(0, len(times) - 1, count + 1).round().astype(int))]
    later = edges[:-1] > 0
    return unknowns.with_steps(
        np.flatnonzero(prior.gradual), edges[:-1][later], np.diff(edges)[later]
    )


def learn_pace(fit: Fit, prior: Prior, linear: Linear, likelihood: Likelihood) -> Walk:
    walk = fit.walk
    laplace = Laplace(
        PathPrior(prior, fit.unknowns, walk.pace, fit.segment.summary), linear, likelihood
    )
    for _ in range(_ITERATIONS):
        laplace.prior = replace(laplace.prior, pace=walk.pace)
        squares, count = evidence_of_steps(fit, laplace)
        walk = replace(walk, pace=np.sqrt((walk.squares + squares) / (walk.count + count)))
    return walk


def evidence_of_steps(fit: Fit, laplace: Laplace, before: float = np.inf) -> tuple[Floats, Floats]:
    """Σ step² / span and Σ γ of each parameter, over the steps before that time."""
    unknowns, size = fit.unknowns, len(laplace.prior.prior)
    found = laplace.solve(laplace.linear.index(np.array([fit.date])), fit.free[None])
    steps = (unknowns.span > 0) & (unknowns.start < before)
    left = np.diagonal(np.linalg.inv(found.hessian[0]))[steps] / laplace.prior.deviation[steps] ** 2
    squares = found.mean[0, steps] ** 2 / unknowns.span[steps]
    own = unknowns.parameter[steps]
    return np.bincount(own, squares, size) + 0.0, np.bincount(own, 1 - left, size) + 0.0
