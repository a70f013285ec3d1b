"""Tests for a jump in one block, and dates it.

The response to a jump is first guessed from the stencil: that of the block's initial values, from
the date on. That costs no runs. If it gives cause, the response is measured, and the jump fitted.
With no change, a Bayes factor exceeds 1 / α with a probability of at most α (Markov's inequality).
"""

from dataclasses import dataclass, replace

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.inference.contract import INTERVAL, Change
from smud_ray.inference.noise.likelihood import Likelihood
from smud_ray.inference.noise.model import Noise
from smud_ray.inference.noise.outliers import log_outlier_density
from smud_ray.inference.pooled.context import Context
from smud_ray.inference.pooled.ensemble.centre import at_peak, relinearised, with_noise
from smud_ray.inference.pooled.ensemble.gain import is_saturated
from smud_ray.inference.pooled.ensemble.runs import WHOLE_CHANGE, affords, replay, with_jump
from smud_ray.inference.pooled.ensemble.state import EnsembleState, Replays
from smud_ray.inference.pooled.fit.linear_gaussian import LinearGaussian, gram_of
from smud_ray.inference.summaries import log_sum

# A jump's deviation is one of these multiples of the prior's, each as likely as the others.
_SIZES = WHOLE_CHANGE / np.array([1, 3, 9])
# A change is sought over so many last windows, first on so many dates, and dated among so many.
_WINDOWS, _SCANNED, _DATES = 12, 12, 48
_MOST_CHANGES, _MOST_NAMES = 3, 5
_TESTING = "testing for a change"


@dataclass(frozen=True)
class _Proposal:
    """`log_share` turns the factor of this block, size and date into that of all together."""

    block: int
    size: float
    date: float
    log_factor: float
    log_share: float


def with_changes(state: EnsembleState, before: Noise, context: Context) -> EnsembleState:
    """`before` is the noise as it was known before the last packet."""
    rate = context.settings.false_alarm_rate
    for _ in range(_MOST_CHANGES if rate else 0):
        # A jump's further directions would take up what too few have left, whatever its cause.
        if is_saturated(state, context) or not (proposal := _scan(state, before, context)):
            break
        # The response was only guessed, so half the evidence is cause enough.
        if proposal.log_factor + proposal.log_share < -np.log(rate) / 2:
            break
        if not (changed := _fitted(state, proposal, before, context)):
            break
        if _log_bayes_factor(changed, state) + proposal.log_share < -np.log(rate):
            break
        state = _named(changed, context)
        before = state.noise
    return state


def _dates(state: EnsembleState, most: int) -> Floats:
    """Evenly spaced times of data, with the last window's start and the last time but one."""
    segment = state.segment
    first = segment.ends[max(len(segment) - _WINDOWS, 0)]
    times = segment.times[:-1][(segment.times[:-1] >= first) & (segment.times[:-1] > 0)]
    if len(times) <= most:
        return np.asarray(times)
    return np.union1d(times[np.linspace(0, len(times) - 1, most).astype(int)], segment.ends[-2])


def _guessed(state: EnsembleState, block: int, date: float) -> Floats:
    return state.jacobian[state.basis.slices[block]] * (state.segment.readings.time > date)


def _scan(state: EnsembleState, noise: Noise, context: Context) -> _Proposal | None:
    basis, tangent, dates = state.basis, state.tangent, _dates(state, _SCANNED)
    able = [i for i in basis.initial if context.prior.shifts[basis.blocks[i].parameters].any()]
    if not able or not len(dates):
        return None
    record = replace(state.segment, wild=0 * state.segment.wild).record
    likelihood = Likelihood(record, noise, tangent.level)
    design = likelihood.whiten(tangent.jacobian)
    residual = (likelihood.residual + tangent.position @ design) * state.segment.record.used
    explaining = LinearGaussian.of(tangent, likelihood).root @ design
    logs = np.empty((len(able), len(dates), len(_SIZES)))
    for i, j in np.ndindex(logs.shape[:2]):
        rows = np.vstack([residual, likelihood.whiten(_guessed(state, able[i], float(dates[j])))])
        # The present unknowns are integrated out, which leaves a problem in the jump alone.
        explained = rows @ explaining.T
        gram = rows @ rows.T - explained @ explained.T
        scales = np.column_stack([np.ones(len(_SIZES)), np.outer(_SIZES, np.ones(len(rows) - 1))])
        jumps = LinearGaussian(gram * scales[:, None] * scales[..., None], 0 * scales[:, 1:])
        logs[i, j] = jumps.log_evidence() + gram[0, 0] / 2
    block, date, size = np.unravel_index(logs.argmax(), logs.shape)
    log_share = log_sum(logs) - logs.max() - np.log(logs.size)
    return _Proposal(able[block], _SIZES[size], dates[date], logs.max(), log_share)


def _fitted(
    calm: EnsembleState, proposal: _Proposal, noise: Noise, context: Context
) -> EnsembleState | None:
    block, date, size = calm.basis.blocks[proposal.block], proposal.date, len(calm.basis)
    if not affords(len(block) + _DATES + 2 * len(calm.points), _TESTING, calm, context):
        return None
    context.did("test_change")
    report = Change(calm.segment.window, date, date, date, (block.name,))
    movable = np.flatnonzero(context.prior.shifts)
    jump = block.jump(movable, proposal.size, report, date, len(calm.basis.blocks))
    state = with_jump(replace(calm, noise=noise), jump, context)
    added = np.arange(size, len(state.basis)) + 1
    runs = replay(state.basis, state.segment, 0 * added, state.stencil.points[added], context)
    state = replace(state, stencil=state.stencil.replaced(added, runs), fresh=state.rows > 0)
    state = at_peak(state.with_runs(state.rows[:1], state.runs[:1]), context)
    dated = _dated(state, proposal, context)
    if dated.basis.blocks[-1].date == date:
        return dated
    moved = relinearised(dated, context)
    return at_peak(moved, context) if moved else None


def _dated(state: EnsembleState, proposal: _Proposal, context: Context) -> EnsembleState:
    """The centre is run with its jump on each date, and refitted along the tangent."""
    basis, segment, dates = state.basis, state.segment, _dates(state, _DATES)
    *earlier, jump = basis.blocks
    nearest = np.argsort(np.abs(segment.times[:-1] - jump.date), kind="stable")[:_SCANNED]
    dates = np.union1d(dates, segment.times[nearest][segment.times[nearest] > 0])
    if not affords(len(dates), "dating a change", state, context):
        return state
    centre = state.runs.points[:1]
    paths = basis.paths(context.prior, state.rows[:1], centre, segment.t0)
    knots, own = np.union1d(paths.knots, dates), basis.slices[-1]
    calm = replace(basis, blocks=(*earlier, replace(jump, date=np.inf)))
    ends = np.append(knots, np.inf)
    scores = np.vstack([calm.scores(state.rows[:1], centre, end) for end in ends])
    added = np.zeros(len(context.prior))
    added[jump.parameters] = centre[0, own] @ jump.directions
    without, with_it = (context.prior.from_scores(each) for each in (scores, scores + added))
    values = np.where((dates[:, None] < ends)[..., None], with_it, without)
    runs = context.engine.simulate(
        replace(paths, values=values, knots=knots), None, segment.packets
    )
    logs, likelihood = np.full(len(dates), -np.inf), state.likelihood
    for i in np.flatnonzero(runs.ok):
        jacobian = state.tangent.jacobian.copy()
        between = _guessed(state, proposal.block, dates[i]) - _guessed(
            state, proposal.block, jump.date
        )
        jacobian[own] = (jacobian[own] + proposal.size * between) * (
            segment.readings.time > dates[i]
        )
        gram = gram_of(likelihood.residuals(runs.outputs[[i]])[0], likelihood.whiten(jacobian))
        logs[i] = LinearGaussian(gram, state.tangent.position).log_evidence()
    if not runs.ok.any():
        return state
    best, weights = int(logs.argmax()), np.exp(logs - logs.max())
    low, high = np.quantile(dates, INTERVAL, weights=weights, method="inverted_cdf").tolist()
    date = float(dates[best])
    report = Change(segment.window, date, min(low, date), max(high, date), (jump.name,))
    basis = replace(basis, blocks=(*earlier, replace(jump, date=date, report=report)))
    run = Replays(centre, runs.outputs[[best]], runs.states[best : best + 1])
    return replace(state, basis=basis).with_runs(state.rows[:1], run)


def _log_bayes_factor(changed: EnsembleState, calm: EnsembleState) -> float:
    """The lesser of two: with each fit under its own noise, and with both under the change's."""

    def log_evidence(state: EnsembleState, likelihood: Likelihood) -> float:
        found = LinearGaussian.of(state.tangent, likelihood).log_evidence(likelihood.marginal)
        return float(found) + likelihood.log_constant + log_outlier_density(likelihood)

    own = [log_evidence(s, s.likelihood) + with_noise(s)[1].log_weight for s in (changed, calm)]
    shared = [log_evidence(s, changed.likelihood.at(s.tangent.level)) for s in (changed, calm)]
    return min(own[0] - own[1], shared[0] - shared[1])


def _named(state: EnsembleState, context: Context) -> EnsembleState:
    """A block of several lines names the parameters that have moved most."""
    *earlier, jump = state.basis.blocks
    if jump.name or not jump.report:
        return state
    moves = np.abs(state.runs.points[0, state.basis.slices[-1]] @ jump.directions)
    largest = np.argsort(-moves, kind="stable")[:_MOST_NAMES]
    own = jump.parameters[largest[moves[largest] > moves.max() / 2]]
    report = replace(jump.report, parameters=tuple(context.prior.names[i] for i in own))
    blocks = (*earlier, replace(jump, report=report))
    return replace(state, basis=replace(state.basis, blocks=blocks))
