"""Gradual drift: a random walk of a parameter's score, whose step deviation is learned.

One deviation maximises the evidence. Its fixed point is Σ step² / span over Σ γ, where γ is the
share of a step's prior variance that the data have removed.

That deviation is right if the noise is. A σ that is stated too large makes it lag, and a weekly
cycle makes it chase the cycle. So it is multiplied by the factor that would have forecast the past
windows best. Where the noise is right, that factor stays near 1.

MacKay (1992), Bayesian interpolation, Neural Computation 4.
Tiao and Xu (1993), Robustness of maximum likelihood estimates for multi-step predictions,
Biometrika 80.
"""

from dataclasses import replace

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.inference.noise.likelihood import Likelihood
from smud_ray.inference.noise.regression import Tangent
from smud_ray.inference.pooled.fit.linear_gaussian import LinearGaussian, gram_of
from smud_ray.inference.pooled.model.latent import Latent
from smud_ray.inference.pooled.model.terms import Walk
from smud_ray.inference.pooled.state import Fit, WalkEvidence
from smud_ray.study.packets import Packet
from smud_ray.study.priors import Prior

# Before any data, a walk is thought to cover this share of the prior's deviation in a window. The
# belief weighs half as much as one step that was seen exactly.
_FIRST_DEVIATION, _FIRST_WEIGHT = 0.1, 0.5
# A trend is thought to cover this share of it in a window. Its walk is that of this slope.
_FIRST_SLOPE = 0.2
# Each step is an unknown, and costs a replay in each Jacobian.
STEPS_A_WINDOW = 4
_ITERATIONS = 10
# The share of the evidence that outlasts a move of the origin.
_MEMORY = 0.75
# The logarithms of the candidate factors, from 1/8 to 8. Their prior has a deviation of log 2.
_LOG_FACTORS = np.log(2) * np.linspace(-3, 3, 13)
# A forecast keeps the whole of a trend's slope, unless the record favours a share of it at odds
# that Jeffreys calls substantial. That is the damped trend of Gardner and McKenzie (1985).
_PERSISTENCES, _ODDS = np.array([1.0, 0.5, 0.0]), 3.0
# A forecast errs mainly in level and slope, so a window weighs as two readings. Its weight fades by
# this factor a window.
_FADING = 0.97


def first_walk(prior: Prior, packet: Packet) -> tuple[Walk, WalkEvidence]:
    span = packet.times[-1] - packet.t0 or 1.0
    deviation = np.full(len(prior), _FIRST_DEVIATION / np.sqrt(span))
    none, count = (
        np.zeros(len(_LOG_FACTORS) + len(_PERSISTENCES)),
        np.full(len(prior), _FIRST_WEIGHT),
    )
    walk = with_steps(Walk(deviation, _FIRST_SLOPE / span), prior, packet, STEPS_A_WINDOW)
    return walk, WalkEvidence(count * deviation**2, count, 1.0, none, none)


def next_window(known: WalkEvidence) -> WalkEvidence:
    return replace(known, earlier=_FADING * (known.earlier + known.latest), latest=0 * known.latest)


def steps_over(packet: Packet, fit: Fit) -> int:
    """How many steps a forecast takes: as many as the windows that it spans, up to four of them."""
    windows = (packet.times[-1] - packet.t0) / max(np.diff(fit.segment.ends)[-1], 1e-300)
    return STEPS_A_WINDOW * int(np.clip(round(min(windows, 4)), 1, 4))


def with_steps(walk: Walk, prior: Prior, packet: Packet, count: int) -> Walk:
    """With the steps that the gradual parameters take over this packet."""
    times = np.append(packet.t0, packet.times[packet.times > packet.t0])
    edges = times[np.unique(np.linspace(0, len(times) - 1, count + 1).round().astype(int))]
    later = edges[:-1] > 0
    return walk.plus(np.flatnonzero(prior.gradual), edges[:-1][later], np.diff(edges)[later])


def learn_step_deviation(
    fit: Fit, tangent: Tangent, likelihood: Likelihood, latent: Latent
) -> tuple[Fit, Tangent]:
    """The fit with that deviation, and the tangent in its z."""
    steps = latent.steps
    walk, known, design = fit.terms.walk, fit.walk, likelihood.whiten(tangent.jacobian)

    def stretch(deviation: Floats) -> Floats:
        found = np.ones(len(design))
        found[steps] = (deviation / walk.step_deviation)[walk.parameters]
        return found

    def fitted(deviation: Floats, rows: slice = slice(None)) -> LinearGaussian:
        gram = gram_of(likelihood.residual[rows], design[:, rows] * stretch(deviation)[:, None])
        return LinearGaussian(gram, tangent.position / stretch(deviation))

    def forecast_error(deviation: Floats, persistence: float) -> float:
        """The mean absolute residual of the last window, after a fit to those before it."""
        first = fit.segment.rows[-1].start
        z = fitted(deviation, slice(first)).mean * stretch(deviation)
        z += (
            latent.damping(latent.scores(z), fit.segment.ends[-2], persistence)
            / latent.root.diagonal()
        )
        step = z - tangent.position
        missed = likelihood.z - step @ tangent.jacobian * likelihood.slope
        return float(np.abs(missed[first:]).mean())

    deviation = walk.step_deviation / known.factor
    for _ in range(_ITERATIONS):
        squares, count = _evidence(
            replace(walk, step_deviation=deviation), fitted(deviation), steps
        )
        deviation = np.sqrt((known.squares + squares) / (known.count + count))
    if len(fit.segment) > 1:
        errors = [forecast_error(deviation * f, walk.persistence) for f in np.exp(_LOG_FACTORS)]
        errors += [forecast_error(deviation * known.factor, each) for each in _PERSISTENCES]
        known = replace(known, latest=np.array(errors))
    windows = (1 - _FADING ** (fit.segment.window - 1)) / (1 - _FADING)
    loss, damped = np.split(
        2 * windows * np.log(known.earlier + known.latest + 1e-300), [len(_LOG_FACTORS)]
    )
    persistence = float(_PERSISTENCES[(damped + np.log(_ODDS) * (_PERSISTENCES < 1)).argmin()])
    loss += (_LOG_FACTORS / np.log(2)) ** 2 / 2
    factor = float(np.exp(np.average(_LOG_FACTORS, weights=np.exp(loss.min() - loss))))
    # The noise is never less than a stated σ, so a cycle cannot then have made the steps too large.
    factor = factor if likelihood.record.estimated.any() else max(factor, 1.0)
    terms = replace(
        fit.terms, walk=replace(walk, step_deviation=deviation * factor, persistence=persistence)
    )
    by = stretch(deviation * factor)
    tangent = Tangent(tangent.level, tangent.jacobian * by[:, None], tangent.position / by)
    return replace(fit, terms=terms, walk=replace(known, factor=factor)), tangent


def remembering(fit: Fit, linear: LinearGaussian, steps: slice, before: float) -> WalkEvidence:
    """With the evidence of the steps before that time, which are about to be given up."""
    walk, known, by = fit.terms.walk, fit.walk, np.ones(len(linear.gram))
    by[1:][steps] = 1 / known.factor
    favoured = LinearGaussian(linear.gram * np.outer(by, by), linear.at / by[1:])
    walk = replace(walk, step_deviation=walk.step_deviation / known.factor)
    squares, count = _evidence(walk, favoured, steps, before)
    return replace(
        known, squares=_MEMORY * known.squares + squares, count=_MEMORY * known.count + count
    )


def _evidence(
    walk: Walk, linear: LinearGaussian, steps: slice, before: float = np.inf
) -> tuple[Floats, Floats]:
    """Σ step² / span and Σ γ of each parameter, over the steps before that time."""
    early, size = walk.starts < before, len(walk.step_deviation)
    squares = (linear.mean[steps] * walk.step_deviation[walk.parameters]) ** 2
    removed = 1 - (linear.root[:, steps] ** 2).sum(axis=0)
    sums = [np.bincount(walk.parameters, each * early, size) + 0.0 for each in (squares, removed)]
    return sums[0], sums[1]
