"""Moves each member until it fits its own data on the model, and checks that it does."""

from dataclasses import replace

import numpy as np

from smud_ray.arrays import Bools, Floats, Ints
from smud_ray.errors import RunError
from smud_ray.inference.contract import Verification
from smud_ray.inference.pooled.context import Context
from smud_ray.inference.pooled.ensemble.centre import relinearised
from smud_ray.inference.pooled.ensemble.constants import ENSEMBLE
from smud_ray.inference.pooled.ensemble.gain import Gain
from smud_ray.inference.pooled.ensemble.runs import affords, replay
from smud_ray.inference.pooled.ensemble.state import EnsembleState

# From the second round on, each must cut the error to this share, or the stencil is run again.
_PROGRESS = 0.5
_MOVING = "moving the members"


def converged(state: EnsembleState, context: Context) -> EnsembleState:
    gain, shares = Gain.of(state, context), np.ones(len(state.points))
    errors: list[float] = []
    for _ in range(ENSEMBLE.member_rounds):
        steps = gain.steps(state.rows, state.runs)
        each, error = _check(state, gain, steps, state.rows[1:])
        if error <= 1:
            break
        if not errors and not state.fresh.any() and (tried := _piloted(state, gain, each, context)):
            state, passed = tried
            if passed:
                return state
            steps = gain.steps(state.rows, state.runs)
        errors.append(error)
        if len(errors) > 2 and error > _PROGRESS * errors[-2]:
            moved = (state.stencil.points[0] != state.runs.points[0]).any()
            if moved and (again := relinearised(state, context)):
                state, gain, shares = again, Gain.of(again, context), np.ones(len(shares))
                steps = gain.steps(state.rows, state.runs)
        rows = state.rows[1:][each > 1]
        if not affords(len(rows), _MOVING, state, context):
            break
        state, taken = _moved(state, gain, rows, shares[rows, None] * steps[rows], context)
        shares[rows] = np.where(taken, np.minimum(2 * shares[rows], 1), shares[rows] / 2)
    return _concluded(state, gain, context)


def _check(state: EnsembleState, gain: Gain, steps: Floats, rows: Ints) -> tuple[Floats, float]:
    """The steps that are left to these members, each and all, as multiples of what is allowed.

    A step counts by how far it moves any parameter, and by how much it improves the fit.
    """
    basis, members = state.basis, state.rows[1:]
    spread = basis.scores(members, state.runs.points[1:] + steps[1:]).std(axis=0)
    moves = (basis.moves(steps[rows]) / (ENSEMBLE.left * spread)) ** 2
    fits = np.where(state.fresh[rows], np.inf, gain.squares(steps[rows]) / gain.allowed)
    error = max(moves.mean(axis=0).max(), np.median(fits))
    return np.maximum(moves.max(axis=1), fits), float(error)


def _moved(
    state: EnsembleState, gain: Gain, rows: Ints, steps: Floats, context: Context
) -> tuple[EnsembleState, Bools]:
    """A step is taken if it leaves a shorter one (Deuflhard, 2004). A member's first always is.

    Length is measured by the prior. On a curved model a good step often worsens the fit, in
    directions that the data fix so firmly that a very short step then mends it.
    """
    context.did("add_members")
    before = state.runs[rows]
    runs = replay(state.basis, state.segment, rows, before.points + steps, context)
    was, now = (((gain.steps(rows, r) @ state.basis.whitener) ** 2).sum(1) for r in (before, runs))
    taken = runs.ok & np.isfinite(now) & (state.fresh[rows] | (now < was))
    return state.with_runs(rows[taken], runs[taken]), taken


def _piloted(
    state: EnsembleState, gain: Gain, errors: Floats, context: Context
) -> tuple[EnsembleState, bool] | None:
    """Runs the members with the longest steps. If they land as foretold, all take theirs unrun."""
    count = max(ENSEMBLE.pilots, context.settings.members or 0)
    if 2 * count > (errors > 1).sum() or not affords(count, _MOVING, state, context):
        return None
    rows = np.sort(1 + np.argsort(-errors, kind="stable")[:count])
    state, _ = _moved(state, gain, rows, gain.steps(rows, state.runs[rows]), context)
    steps = gain.steps(state.rows, state.runs)
    if (error := _check(state, gain, steps, rows)[1]) > 1:
        return state, False
    checked = Verification(state.segment.window, count, error)
    points = state.runs.points + steps
    return replace(state, points=points, whitener=gain.whitener, verification=checked), True


def _concluded(state: EnsembleState, gain: Gain, context: Context) -> EnsembleState:
    """Small steps are taken with no run. A member that never ran is where the model fails."""
    if (~state.fresh).sum() < 3:
        cure = "Raise the budget" if context.budget.dropped else "Narrow the priors"
        raise RunError(f"No member could be run near the estimate. {cure}.")
    state = state.of_rows(np.flatnonzero(~state.fresh))
    gain = replace(gain, state=state)
    steps = gain.steps(state.rows, state.runs)
    each, error = _check(state, gain, steps, state.rows[1:])
    small = np.append(gain.squares(steps[:1]) <= gain.allowed, each <= 1)
    return replace(
        state,
        points=state.runs.points + steps * small[:, None],
        whitener=gain.whitener,
        verification=Verification(state.segment.window, len(each), error),
    )
