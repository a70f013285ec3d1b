"""Moves each member until it fits its own data on the model, and checks that it does."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from smud_ray.arrays import Bools, Floats, Ints
from smud_ray.errors import RunError
from smud_ray.inference.contract import Verification
from smud_ray.inference.pooled.constants import WAVES
from smud_ray.inference.pooled.context import Context
from smud_ray.inference.pooled.ensemble.centre import relinearised
from smud_ray.inference.pooled.ensemble.constants import ENSEMBLE
from smud_ray.inference.pooled.ensemble.gain import Gain
from smud_ray.inference.pooled.ensemble.runs import affords, replay
from smud_ray.inference.pooled.ensemble.secants import Secants
from smud_ray.inference.pooled.ensemble.state import EnsembleState

# From the second round on, one that does not cut the error to this share has stalled.
_PROGRESS = 0.5
# A member whose runs fail so often in a window is bound for where the model fails, and is left
# out. A model that fails at random once in ten runs loses 1% of its members so.
_MOST_FAILURES = 3
_MOVING = "moving the members"


@dataclass(frozen=True)
class _Check:
    """The steps that are left to some members, as multiples of what is allowed.

    A step counts by how far it moves any parameter, and by how much it would improve the fit.

    Attributes:
        steps: (rows, d) those of all rows.
        each: (k,) the error of each of the members.
        attainable: The error, if a member need only fit as the posterior's draws or the truth do.
            Its own noise may ask for more than the model can give, as for a flow below 0.
    """

    steps: Floats
    each: Floats
    error: float
    attainable: float

    @classmethod
    def of(cls, state: EnsembleState, gain: Gain, rows: Ints) -> Self:
        basis, steps = state.basis, gain.steps(state.rows, state.runs)
        spread = basis.scores(state.rows[1:], (state.runs.points + steps)[1:]).std(axis=0)
        moves = (basis.moves(steps[rows]) / (ENSEMBLE.left * spread)) ** 2
        misfits, unrun = state.likelihood.misfit(state.runs.outputs), state.fresh[rows]
        expected = state.likelihood.expected_misfit
        usual = max(misfits[0] + gain.shares.sum(), expected + 2 * np.sqrt(2 * expected))
        fits, excess = (
            np.where(unrun, np.inf, each) / gain.allowed
            for each in (gain.squares(steps[rows]), misfits[rows] - usual)
        )
        moved, fit = moves.mean(axis=0).max(), np.median(fits)
        attainable = max(moved, min(fit, np.median(excess)))
        return cls(steps, np.maximum(moves.max(axis=1), fits), max(moved, fit), attainable)


def converged(state: EnsembleState, context: Context) -> EnsembleState:
    gain, errors = Gain.of(state, context), list[float]()
    shares, failures = np.ones(len(state.points)), np.zeros(len(state.points))
    secants = Secants.none(state.basis.whitener)
    for _ in range(ENSEMBLE.member_rounds):
        members = state.rows[1:][failures[1:] < _MOST_FAILURES]
        if len(members) < 2 or (check := _Check.of(state, gain, members)).error <= 1:
            break
        if (
            not errors
            and not state.fresh.any()
            and (tried := _piloted(state, gain, check, context))
        ):
            state, passed = tried
            if passed:
                return state
        errors.append(check.error)
        if len(errors) > 2 and errors[-1] > _PROGRESS * errors[-2]:
            if check.attainable <= WAVES.tolerable:
                break
            moved = (state.stencil.points[0] != state.runs.points[0]).any()
            if moved and (again := relinearised(state, context)):
                state, gain, shares = again, Gain.of(again, context), np.ones(len(shares))
                secants = Secants.none(state.basis.whitener)
        rows = members[check.each > 1]
        if not affords(len(rows), _MOVING, state, context):
            break
        state, secants, taken, failed = _moved(state, gain, secants, rows, shares[rows], context)
        shares[rows] = np.where(taken, np.minimum(2 * shares[rows], 1), shares[rows] / 2)
        failures[rows] += failed
    kept = np.flatnonzero(~state.fresh & (failures < _MOST_FAILURES))
    if len(kept) < 3:
        cure = "Raise the budget" if context.budget.dropped else "Narrow the priors"
        raise RunError(f"No member could be run near the estimate. {cure}.")
    return _concluded(state.of_rows(kept), ((shares < 1) | (failures > 0))[kept], context)


def _moved(
    state: EnsembleState, gain: Gain, secants: Secants, rows: Ints, shares: Floats, context: Context
) -> tuple[EnsembleState, Secants, Bools, Bools]:
    """Runs these shares of the rows' steps. Also tells which were taken, and which have failed.

    A step is taken if it leaves a shorter one, and a member's first always is. Length is measured
    by the prior. On a curved model a good step often worsens the fit, in directions that the data
    fix so firmly that a very short step then mends it.
    """
    context.did("add_members")
    steps = gain.steps(rows, state.runs[rows])
    moves = shares[:, None] * secants.moves(steps)
    runs = replay(state.basis, state.segment, rows, state.runs.points[rows] + moves, context)
    left = gain.steps(rows, runs)
    was, now = (((each @ state.basis.whitener) ** 2).sum(axis=1) for each in (steps, left))
    sound = runs.ok & np.isfinite(now)
    taken = sound & (state.fresh[rows] | (now < was))
    # A first run also adds the member's rest, so it says nothing of the move.
    telling = taken & ~state.fresh[rows]
    secants = secants.plus(moves[telling], (steps - left)[telling])
    return state.with_runs(rows[taken], runs[taken]), secants, taken, ~sound


def _piloted(
    state: EnsembleState, gain: Gain, check: _Check, context: Context
) -> tuple[EnsembleState, bool] | None:
    """Runs the members with the longest steps. If they land as foretold, all take theirs unrun."""
    count = max(ENSEMBLE.pilots, context.settings.members or 0)
    if 2 * count > (check.each > 1).sum() or not affords(count, _MOVING, state, context):
        return None
    rows = np.sort(1 + np.argsort(-check.each, kind="stable")[:count])
    state = _moved(state, gain, Secants.none(state.basis.whitener), rows, np.ones(count), context)[
        0
    ]
    if (check := _Check.of(state, gain, rows)).error > 1:
        return state, False
    checked = Verification(state.segment.window, count, check.error)
    points = state.runs.points + check.steps
    return replace(state, points=points, whitener=gain.whitener, verification=checked), True


def _concluded(state: EnsembleState, refused: Bools, context: Context) -> EnsembleState:
    """Small steps are taken with no run. If the check has passed, so are the others.

    Long steps lead in from the tails, so only a member that was `refused` or has failed then stays.
    """
    gain = Gain.of(state, context)
    check = _Check.of(state, gain, state.rows[1:])
    small = np.append(gain.squares(check.steps[:1]) <= gain.allowed, check.each <= 1)
    small[1:] |= ~refused[1:] & (check.error <= 1)
    error = check.error if check.error <= 1 else check.attainable
    return replace(
        state,
        points=state.runs.points + check.steps * small[:, None],
        whitener=gain.whitener,
        verification=Verification(state.segment.window, len(check.each), error),
    )
