"""The rounds of runs: the first, a stencil, and the advance over a packet."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from smud_ray.arrays import Floats, Ints
from smud_ray.errors import InputError, RunError
from smud_ray.inference.contract import Change
from smud_ray.inference.noise.learning import plain_noise
from smud_ray.inference.noise.model import Noise
from smud_ray.inference.pooled.context import Context
from smud_ray.inference.pooled.ensemble.basis import Basis, Block, centred_normal
from smud_ray.inference.pooled.ensemble.constants import ENSEMBLE
from smud_ray.inference.pooled.ensemble.state import EnsembleState, Replays
from smud_ray.inference.pooled.model.outputs import with_outputs
from smud_ray.inference.pooled.model.segment import Segment
from smud_ray.inference.pooled.runs.advance import holding
from smud_ray.settings.pooled import PooledSettings
from smud_ray.study.packets import Packet

# The deviation of the difference of two draws of the prior, which a known change is given.
WHOLE_CHANGE = math.sqrt(2)
# So many members forecast the first packet, if that is at most half of them.
PRIOR_RUNS = 40
# With fewer members than this, the ends of a 90% interval are their least and greatest.
FEWEST_MEMBERS = 20
# A first window usually runs the stencil and the members so many times.
_STENCILS, _ROUNDS = 2, 5
# The stencil's first run is tried again at so many points, a thousandth of a step away.
_TRIES, _NUDGE = 5, 1e-3 * ENSEMBLE.step


def sizes(settings: PooledSettings, room: float = math.inf) -> tuple[int, int]:
    """The directions and the members. They fill rounds of `members`, and shrink to fit the room."""
    width = settings.members or 1
    directions, members = (
        math.ceil(least / width) * width for least in (ENSEMBLE.directions, ENSEMBLE.members)
    )
    share = min(room / (_STENCILS * directions + _ROUNDS * members), 1)
    return int(share * directions) - (width > 1), int(share * members)


def room(segment: Segment, context: Context) -> int:
    """How many runs over the segment the budget allows."""
    left = (context.budget.limit - context.engine.spent) / context.cost(segment)
    return int(min(left + 1e-9, 1e9))


def affords(count: int, what: str, state: EnsembleState, context: Context) -> bool:
    if count > room(state.segment, context):
        context.budget.drop(what)
        return False
    context.engine.announce(what, count * len(state.segment))
    return True


def replay(basis: Basis, segment: Segment, rows: Ints, points: Floats, context: Context) -> Replays:
    paths = basis.paths(context.prior, rows, points, segment.t0)
    runs = context.engine.simulate(paths, None, segment.packets)
    return Replays(points, runs.outputs, runs.states)


def stencil_about(point: Floats) -> Floats:
    return point + ENSEMBLE.step * np.eye(len(point) + 1, len(point), k=-1)


def begin(packet: Packet, context: Context) -> tuple[EnsembleState, Replays]:
    """Runs the stencil at the guess or the prior's centre, and some members as they were drawn."""
    segment, rng = Segment.of(context.traits.noise, packet), context.rng
    basis = first_basis(context, room(segment, context))
    for jump in known_jumps(basis, packet, context):
        basis = basis.plus(jump, rng)
    rows = len(basis.expected)
    drawn = np.arange(1, 1 + min(PRIOR_RUNS, rows // 2))
    if (needed := len(basis) + 1 + len(drawn)) > room(segment, context):
        raise _too_small(needed)
    points = np.vstack([stencil_about(_start(basis, context)), basis.expected[drawn]])
    context.engine.announce("trying the prior", len(points))
    runs = replay(basis, segment, np.pad(drawn, (len(basis) + 1, 0)), points, context)
    stencil = _sound(basis, segment, runs[:1], context) + runs[1 : len(basis) + 1]
    forecast = runs[len(basis) + 1 :]
    if not stencil.ok[0] or not forecast.ok.any():
        where = "at every draw of the prior" if stencil.ok[0] else "where the search begins"
        raise RunError(f"The model fails {where}. Narrow the priors, or give another `guess`.")
    state = EnsembleState(
        basis=basis,
        points=np.tile(points[0], (rows, 1)),
        whitener=basis.whitener,
        segment=segment,
        stencil=stencil,
        runs=stencil[np.zeros(rows, np.intp)],
        fresh=np.arange(rows) > 0,
        errors=centred_normal(rows - 1, len(packet), rng),
        noise=plain_noise(segment.record, stencil.outputs[0], Noise.plain(segment.kinds)),
    )
    return state, forecast


def first_basis(context: Context, room: float) -> Basis:
    if isinstance(carried := context.prior.ensemble, Basis):
        return carried
    directions, members = sizes(context.settings, room)
    if members < FEWEST_MEMBERS:
        raise _too_small(math.ceil(FEWEST_MEMBERS * (room + 1) / max(members, 1)))
    return Basis.of(context.prior, directions, members, context.rng)


def _too_small(needed: int) -> InputError:
    return InputError(
        "The budget of model runs is too small for one window of so many parameters. Raise "
        f"`budget` or `window_budget` under [method] to {needed} at least, and better to 1000."
    )


def _start(basis: Basis, context: Context) -> Floats:
    """The coefficients that come nearest to the guess, without leaving their prior far behind."""
    prior, start = context.prior, np.array(basis.expected[0])
    guessed = ~np.isnan(prior.guess)
    if prior.ensemble is not None or not guessed.any():
        return start
    scores = prior.to_scores(np.where(guessed, prior.guess, prior.from_scores(basis.mean)))
    for i in basis.initial:
        block = basis.blocks[i]
        own = guessed[block.parameters]
        design, wanted = block.directions[:, own], (scores - basis.mean)[block.parameters[own]]
        # The guess is met to within a tenth of the prior's deviation.
        normal = design @ design.T + 0.1**2 * np.eye(len(block))
        start[basis.slices[i]] = np.linalg.solve(normal, design @ wanted)
    return start


def known_jumps(basis: Basis, packet: Packet, context: Context) -> list[Block]:
    jumps, times = list[Block](), packet.times
    for change in (c for c in context.traits.changes if packet.t0 <= c.time < times[-1]):
        date, time = float(times[times <= change.time].max(initial=packet.t0)), change.time
        for block in (basis.blocks[i] for i in basis.initial):
            if len(own := np.intersect1d(block.parameters, change.parameters)):
                whole = block.name and len(own) == len(block.parameters)
                names = (block.name,) if whole else tuple(context.prior.names[i] for i in own)
                report = Change(packet.index, time, time, time, names, known=True)
                turn = len(basis.blocks) + len(jumps)
                jumps.append(block.jump(own, WHOLE_CHANGE, report, date, turn))
    return jumps


def with_jump(state: EnsembleState, jump: Block, context: Context) -> EnsembleState:
    """Every run stays as it is, so that is right only for the data before the jump."""
    basis, size = state.basis.plus(jump, context.rng), len(state.basis)
    drawn, base = basis.expected[:, size:], np.pad(state.stencil.points[0], (0, len(jump)))
    stencil = state.stencil + state.stencil[np.zeros(len(jump), np.intp)]
    return replace(
        state,
        basis=basis,
        points=np.hstack([state.points, drawn]),
        stencil=replace(stencil, points=stencil_about(base)),
        runs=replace(state.runs, points=np.hstack([state.runs.points, drawn])),
    )


def advance(
    state: EnsembleState, packet: Packet, context: Context, held: Mapping[int, float] | None = None
) -> EnsembleState | None:
    """With the packet in its segment, and nothing learned. None if that is too dear."""
    state = with_outputs(state, context.traits.noise)
    for jump in known_jumps(state.basis, packet, context):
        state = with_jump(state, jump, context)
    segment, size, runs = state.segment.plus(packet), len(state.stencil), state.stencil + state.runs
    if len(runs) > room(segment[-1:], context):
        return None
    context.engine.announce("advancing the members", len(runs))
    rows = np.pad(state.rows * ~state.fresh, (size, 0))
    paths = holding(state.basis.paths(context.prior, rows, runs.points, packet.t0), held)
    ahead = context.engine.simulate(paths, runs.states, [packet])
    runs = Replays(runs.points, np.hstack([runs.outputs, ahead.outputs]), ahead.states)
    errors = centred_normal(len(state.points) - 1, len(packet), context.rng)
    state = replace(
        state,
        segment=segment,
        stencil=runs[:size],
        runs=runs[size:],
        errors=np.hstack([state.errors, errors]),
    )
    return _with_sound_runs(state, context)


def _with_sound_runs(state: EnsembleState, context: Context) -> EnsembleState:
    """Members that have failed begin afresh. So does the centre, from the stencil's first run."""
    base = _sound(state.basis, state.segment, state.stencil[:1], context)
    if not base.ok[0]:
        raise RunError("The model fails over the new data near the present estimate.")
    afresh = replace(state, stencil=base + state.stencil[1:], fresh=state.fresh | ~state.runs.ok)
    centre = state.runs[:1] if state.runs.ok[0] else base
    return replace(afresh.with_runs(state.rows[:1], centre), points=state.points)


def _sound(basis: Basis, segment: Segment, run: Replays, context: Context) -> Replays:
    """The stencil's first run, or if that has failed by chance, one right beside it."""
    if run.ok[0] or room(segment, context) < _TRIES:
        return run
    nudges = _NUDGE * context.rng.standard_normal((_TRIES, len(basis)))
    runs = replay(basis, segment, np.zeros(_TRIES, np.intp), run.points + nudges, context)
    return runs[runs.ok.argmax(keepdims=True)]
