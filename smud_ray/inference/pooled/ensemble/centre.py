"""The peak: Levenberg-Marquardt on the model, with the stencil's Jacobian, and the noise there."""

from dataclasses import replace

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.inference.noise.learning import Learned, learn
from smud_ray.inference.noise.likelihood import Likelihood
from smud_ray.inference.noise.outliers import find_outliers
from smud_ray.inference.pooled.context import Context
from smud_ray.inference.pooled.ensemble.constants import ENSEMBLE
from smud_ray.inference.pooled.ensemble.gain import Gain
from smud_ray.inference.pooled.ensemble.runs import affords, replay, stencil_about
from smud_ray.inference.pooled.ensemble.state import EnsembleState

# One round tries these shares of the step, and then steps that are damped by these powers of the
# greatest precision.
_SHARES, _POWERS = np.array([1, 0.5]), np.array([0.2, 0.4, 0.6, 0.8, 1.0])
# The noise and the fit depend on each other. They are learned in turn until σ moves by less than
# this share, at most so many times.
_SETTLED, _TURNS = 0.02, 8
# With fewer of its runs left, the stencil is run again before half have failed, which is warned of.
_SOUND = 0.75
_CENTRE = np.zeros(1, np.intp)


def at_peak(state: EnsembleState, context: Context) -> EnsembleState:
    """Outliers are judged only there, since far from it a curved model makes false ones."""
    state = _followed(state, context)
    segment, tangent, recent = state.segment, state.tangent, state.segment.rows[-2:]
    wild = np.where(np.arange(len(segment.wild)) < recent[0].start, segment.wild, 0.0)
    record = replace(segment, wild=wild).record
    wild += find_outliers(Likelihood(record, state.noise, tangent.level), tangent, recent)
    if np.array_equal(wild != 0, segment.wild != 0):
        return state
    return _followed(replace(state, segment=replace(segment, wild=wild)), context)


def _followed(state: EnsembleState, context: Context) -> EnsembleState:
    """The stencil follows the centre for as long as that moves far on a curved model."""
    for left in reversed(range(ENSEMBLE.stencils)):
        state = _descended(with_noise(state)[0], context)
        if not (left and _is_stale(state, context)):
            break
        state = _nearer(state, context)
        if not (again := relinearised(state, context)):
            break
        state = again
    return state


def _nearer(state: EnsembleState, context: Context) -> EnsembleState:
    """Descends with only the first modes run again, so that the stencil is spent near the peak."""
    basis, centre = state.basis, state.runs[:1]
    pairs = zip(basis.blocks, basis.slices, strict=True)
    leading = np.concatenate([own.start + np.arange(min(b.exact, len(b) // 3)) for b, own in pairs])
    count = len(leading) + len(basis) + 2 * len(state.points)
    if not len(leading) or not affords(count, "linearising", state, context):
        return state
    points = stencil_about(centre.points[0])[1 + leading]
    runs = replay(basis, state.segment, 0 * leading, points, context)
    change = np.zeros_like(state.jacobian)
    change[leading] = (runs.outputs - centre.outputs) / ENSEMBLE.step - state.jacobian[leading]
    change[leading[~runs.ok]] = 0
    return _descended(state, context, np.linalg.solve(basis.whitener, change))


def relinearised(state: EnsembleState, context: Context) -> EnsembleState | None:
    """With the stencil about the centre, unless that would leave no runs for the members."""
    if not affords(len(state.basis) + 2 * len(state.points), "linearising", state, context):
        return None
    context.did("relinearise")
    points = stencil_about(state.runs.points[0])[1:]
    runs = replay(state.basis, state.segment, np.zeros(len(points), np.intp), points, context)
    return replace(state, stencil=state.runs[:1] + runs)


def with_noise(state: EnsembleState) -> tuple[EnsembleState, Learned]:
    """It is learned from plain noise on, so that no poorer fit has a say."""
    segment, tangent = state.segment, state.tangent
    noise = state.noise.as_stated(segment.record)
    for _ in range(_TURNS):
        before, learned = noise, learn(segment.record, tangent, noise)
        noise = learned.noise
        if np.allclose(noise.scale, before.scale, _SETTLED, 0, equal_nan=True):
            break
    return replace(state, noise=noise), learned


def _descended(
    state: EnsembleState, context: Context, correction: Floats | float = 0.0
) -> EnsembleState:
    """Each step adds to the tangent's `correction`, by Broyden's rule.

    Far from the peak, a misfit passes for noise. So the noise is learned again after each step, or
    the search would end at the peak of a far wider posterior.
    """
    for _ in range(ENSEMBLE.centre_rounds):
        gain, centre = Gain.of(state, context, correction), state.runs[:1]
        step = gain.steps(_CENTRE, centre)
        if gain.squares(step)[0] <= gain.allowed:
            break
        damped = gain.steps(_CENTRE, centre, gain.precisions.max() ** _POWERS)
        steps = np.vstack([_SHARES[:, None] * step, damped])
        # The members' first round is worth more than any of these.
        if not affords(len(steps) + int(state.fresh.sum()), "seeking the peak", state, context):
            break
        rows = np.zeros(len(steps), np.intp)
        runs = replay(state.basis, state.segment, rows, centre.points + steps, context)
        objectives = gain.objective(centre + runs)
        if (best := int(objectives.argmin()) - 1) < 0:
            break
        taken = steps[best] @ state.basis.whitener
        foretold = taken @ (state.tangent.jacobian + correction)
        miss = runs.outputs[best] - centre.outputs[0] - foretold
        correction = correction + np.outer(taken, miss) / (taken @ taken)
        state = with_noise(state.with_runs(_CENTRE, runs[best : best + 1]))[0]
    return state


def _is_stale(state: EnsembleState, context: Context) -> bool:
    """Whether the centre is both far from the stencil and off its tangent, or that is depleted."""
    move = state.runs.points[:1] - state.stencil.points[:1]
    if state.stencil.ok.mean() < _SOUND:
        return bool(move.any())
    miss = state.runs.outputs[:1] - state.stencil.outputs[:1] - move @ state.jacobian
    pairs = zip(state.basis.blocks, state.basis.slices, strict=True)
    distance = max(np.mean((move[:, own] @ block.directions) ** 2) for block, own in pairs)
    curved = (state.likelihood.whiten(miss) ** 2).sum() > Gain.of(state, context).allowed
    return bool(curved and distance > ENSEMBLE.moved**2)
