"""Gradual drift: a random walk of a parameter's score, whose pace is learned.

One pace maximises the evidence. Its fixed point is Σ step² / span over Σ γ, where γ is the share
of a step's prior variance that the data have removed.

That pace is right if the noise is. A σ that is stated too large makes it lag, and a weekly cycle
makes it chase the cycle. So it is multiplied by the factor that would have forecast the past
windows best. Where the noise is right, that factor stays near 1.

MacKay (1992), Bayesian interpolation, Neural Computation 4.
Tiao and Xu (1993), Robustness of maximum likelihood estimates for multi-step predictions,
Biometrika 80.
"""

from dataclasses import replace

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.inference.emulator.linear import Linear
from smud_ray.inference.noise.likelihood import Likelihood
from smud_ray.inference.noise.regression import JITTER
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
# The share of the evidence on the pace that outlasts a move of the origin.
_MEMORY = 0.75
# The logarithms of the candidate factors, from 1/8 to 8. Their prior has a deviation of log 2.
_LOG_FACTORS = np.log(2) * np.linspace(-3, 3, 13)
# A forecast errs mainly in level and slope, so a window weighs as two readings. Its weight fades by
# this factor a window.
_FADING = 0.97


def first_walk(size: int, packet: Packet) -> Walk:
    pace = np.full(size, _FIRST_PACE / np.sqrt(packet.times[-1] - packet.t0 or 1.0))
    none = np.zeros(len(_LOG_FACTORS))
    return Walk(pace, _FIRST_WEIGHT * pace**2, np.full(size, _FIRST_WEIGHT), 1.0, none, none)


def next_window(walk: Walk) -> Walk:
    return replace(walk, earlier=_FADING * (walk.earlier + walk.latest), latest=0 * walk.latest)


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
    walk, pace = fit.walk, fit.walk.pace / fit.walk.factor
    laplace = Laplace(PathPrior(prior, fit.unknowns, pace, fit.segment.summary), linear, likelihood)
    for _ in range(_ITERATIONS):
        squares, count = _evidence_of_steps(fit, laplace)
        pace = np.sqrt((walk.squares + squares) / (walk.count + count))
        laplace.prior = replace(laplace.prior, pace=pace)
    if len(fit.segment.packets) > 1:
        priors = [replace(laplace.prior, pace=pace * each) for each in np.exp(_LOG_FACTORS)]
        walk = replace(walk, latest=np.array([_forecast_error(fit, laplace, p) for p in priors]))
    windows = (1 - _FADING ** (fit.segment.packets[-1].index - 1)) / (1 - _FADING)
    loss = 2 * windows * np.log(walk.earlier + walk.latest + 1e-300)
    loss += (_LOG_FACTORS / np.log(2)) ** 2 / 2
    factor = float(np.exp(np.average(_LOG_FACTORS, weights=np.exp(loss.min() - loss))))
    # The noise is never less than a stated σ, so a cycle cannot then have made the pace too fast.
    factor = factor if likelihood.record.estimated.any() else max(factor, 1.0)
    return replace(walk, pace=pace * factor, factor=factor)


def remembering(fit: Fit, laplace: Laplace, before: float) -> Walk:
    """With the evidence of the steps before that time, which are about to be given up."""
    walk = fit.walk
    prior = replace(laplace.prior, pace=walk.pace / walk.factor)
    squares, count = _evidence_of_steps(
        fit, Laplace(prior, laplace.linear, laplace.likelihood), before
    )
    return replace(
        walk, squares=_MEMORY * walk.squares + squares, count=_MEMORY * walk.count + count
    )


def _forecast_error(fit: Fit, laplace: Laplace, prior: PathPrior) -> float:
    """The mean absolute residual of the last window, after a fit to those before it."""
    first, free, likelihood = fit.segment.rows[-1].start, fit.free, laplace.likelihood
    design, residual = laplace.rows[1:][free, :first], laplace.rows[0, :first]
    precision, pull = prior.normal_equations(free)
    hessian = design @ design.T + precision[np.ix_(free, free)]
    descent = design @ residual + (pull - precision @ laplace.linear.centre)[free]
    step = np.linalg.solve(hessian + np.diag(JITTER * np.diagonal(hessian)), descent)
    missed = likelihood.z - step @ laplace.linear.jacobian[free] * likelihood.slope
    return float(np.abs(missed[first:]).mean())


def _evidence_of_steps(fit: Fit, laplace: Laplace, before: float = np.inf) -> tuple[Floats, Floats]:
    """Σ step² / span and Σ γ of each parameter, over the steps before that time."""
    unknowns, size = fit.unknowns, len(laplace.prior.prior)
    found = laplace.solve(laplace.linear.index(np.array([fit.date])), fit.free[None])
    steps = (unknowns.span > 0) & (unknowns.start < before)
    left = np.diagonal(np.linalg.inv(found.hessian[0]))[steps] / laplace.prior.deviation[steps] ** 2
    squares = found.mean[0, steps] ** 2 / unknowns.span[steps]
    own = unknowns.parameter[steps]
    return np.bincount(own, squares, size) + 0.0, np.bincount(own, 1 - left, size) + 0.0
