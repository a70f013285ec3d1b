"""Moves the origin of replays forward, so that a window's work does not grow with the record.

The early windows are linearised once more. Their data become a Gaussian prior of the parameters at
the new origin. The stencil's model states there show how the state depends on the early unknowns,
and the few of them that still matter to later outputs are kept as probes. This is a fixed-lag
smoother, in the span of those states.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import qr

from smud_ray.arrays import Floats, Ints
from smud_ray.inference.contract import Sample
from smud_ray.inference.engine import States
from smud_ray.inference.noise.record import join
from smud_ray.inference.noise.regression import Tangent
from smud_ray.inference.pooled.context import Context
from smud_ray.inference.pooled.fit.linear_gaussian import LinearGaussian
from smud_ray.inference.pooled.fit.search import anchored
from smud_ray.inference.pooled.fit.solution import tangent_at
from smud_ray.inference.pooled.fit.step_deviation import remembering
from smud_ray.inference.pooled.model.dates import STEP, stepped
from smud_ray.inference.pooled.model.latent import Latent
from smud_ray.inference.pooled.model.segment import Origin
from smud_ray.inference.pooled.model.terms import CarriedState, Initial, Terms
from smud_ray.inference.pooled.runs.design import Design, Role
from smud_ray.inference.pooled.state import Fit
from smud_ray.inference.pooled.waves.emulator import Emulator

# A segment is halved at this many windows. A gradual parameter adds unknowns with each.
_MOST_WINDOWS, _MOST_GRADUAL_WINDOWS, _FEWEST_WINDOWS = 48, 8, 4
# The half that is given up keeps the noise as it is known then. Correlation needs about a hundred
# readings to show, and once it has, the two halves are only independent if they are long.
_FEWEST_READINGS, _FEWEST_CORRELATED = 200, 2000
# Dating a change takes replays, so a stream that keeps changing is halved sooner.
_MOST_RESTLESS_WINDOWS = 16
# Older changes are given up to the origin once all have this many jumps between them.
_MOST_JUMPS = 8
# Draws of a Gaussian have a mean squared distance of d. A posterior may have so many times that.
_GAUSSIAN = 3.0
# An effect on the later outputs below this, in deviations of the noise, is dropped.
_NEGLIGIBLE = 0.03
# So many earlier readings are kept to learn the noise from.
_REMEMBERED = 1000


def with_later_origin(fit: Fit, draws: Sample, context: Context) -> Fit:
    """The fit itself while its segment is short, or if the move cannot be made."""
    cut, forced = _cut(fit, draws, context)
    if not cut or context.room(fit, essential=True) < 4 * len(fit.peak) + len(
        fit.design.of(Role.ANCHOR)
    ):
        return fit
    latent, segment = context.latent(fit), fit.segment
    tangent = tangent_at(fit.peak, Emulator.train(fit, context.objective(fit), context), latent)
    likelihood = context.objective(fit)
    linear = LinearGaussian.of(tangent, likelihood)
    if not (forced or _is_gaussian(fit, draws, latent, tangent, context)):
        return fit
    time, split = float(segment.ends[cut]), segment.edges[cut]
    before, early = _early_part(fit, cut, latent), latent.starts < time
    context.announce("moving the origin of replays", fit, 3 * len(fit.peak))

    # 1. A stencil of the early unknowns, and the old probes, up to the new origin.
    own, old = context.latent(before), fit.terms.carried
    free, centre = own.free(before.peak), tangent.position[early]
    slopes = np.sqrt(np.diagonal(linear.gram)[1:][early][free] / likelihood.count)
    steps = np.clip(0.3 / np.maximum(slopes, 1e-300), 1e-8, STEP)
    z = centre + np.vstack([0 * centre, steps[:, None] * np.eye(len(own))[free]])
    points = own.points(z, np.tile(free, (len(z), 1)), np.full(len(z), before.peak[-1]))
    runs = context.replay(before, points)
    # The state's coefficient on each run is `offset + (z − centre) · loading`.
    states, loading, offset = runs.states, np.eye(len(own))[:, free] / steps, 0 * steps
    if segment.origin and len(old.offset):
        paths = own.paths(np.tile(before.peak, (len(old.offset), 1)), segment.t0)
        states += context.engine.simulate(
            paths, segment.origin.start[1:], before.segment.packets
        ).states
        moves = own.slopes(z[:1], free[None])[0][:, : len(old.loading)] @ old.loading
        loading, offset = (
            np.hstack([loading, moves]),
            np.append(offset, old.coefficients(points[:1])),
        )

    # 2. All those states, with the same later parameters.
    paths = latent.paths(np.tile(fit.peak, (len(states), 1)), time)
    later = context.engine.simulate(paths, states, segment[cut:].packets)
    if not later.ok.all():
        return fit
    responses = later.outputs[1:] - later.outputs[0]
    white = likelihood.whiten(np.pad(responses, ((0, 0), (split, 0))))

    # 3. The early data's Gaussian, turned so that its first coordinates set the new `Initial`.
    jacobian = loading[:, : len(steps)] @ (runs.outputs[1:] - runs.outputs[0])
    before = replace(before, fitted=runs.outputs[0])
    found = LinearGaussian.of(Tangent(before.fitted, jacobian, centre), context.objective(before))
    initial, values, picks = _at_origin(own, before.peak, time)
    basis, triangle = np.linalg.qr(found.root @ own.root @ picks, mode="complete")
    size, scores, later_terms = len(initial), initial.mean, fit.terms.parted(time)[1]
    stretch = Latent(context.prior, Terms(initial, later_terms.walk[later_terms.walk.starts < 0]))
    stretch = stretch.slopes(np.zeros((1, size)), np.ones((1, size), dtype=bool))[0]
    mean = scores + (found.mean - centre) @ own.root @ picks
    initial = replace(initial, mean=mean, root=triangle[:size])
    turned = basis.T @ found.root @ loading
    axes, sizes, _ = np.linalg.svd(turned[size:] @ white, full_matrices=False)
    rest = axes[:, sizes > _NEGLIGIBLE].T @ turned[size:]
    # The coefficients as linear in the initial values x, about the peak's.
    by_scores = np.linalg.solve(triangle[:size], turned[:size])
    by_values = by_scores / np.maximum(np.diagonal(stretch), 1e-12)[:, None]
    at_peak = offset + (found.mean - centre) @ loading + (scores - initial.mean) @ by_scores
    reach = np.abs(at_peak) + 3 * np.linalg.norm(np.vstack([turned[:size], rest]), axis=0)
    probes, combined = _fewest(white, reach)
    carried = CarriedState(
        size=len(rest),
        offset=(at_peak - values @ by_values) @ combined,
        loading=np.vstack([by_values, rest]) @ combined,
        response=responses[probes],
    )

    # 4. The later part, with a stencil of its own.
    context.did("move_origin")
    kept, jumps = np.append(0, 1 + probes), later_terms.jumps
    faults = tuple(each for each in segment.faults if each.time >= time)
    origin = _origin(fit, before, latent, states[kept], later.states[kept])
    date = jumps[-1].date if jumps else 0.0

    def moved(point: Floats, first: Floats, state: float, last: float) -> Floats:
        return np.concatenate([first, np.full(len(rest), state), point[:-1][~early], [last]])

    after = replace(
        fit,
        segment=replace(segment[cut:], origin=origin, faults=faults),
        terms=replace(later_terms, initial=initial, carried=carried),
        peak=moved(fit.peak, values, 0.0, date),
        fitted=fit.fitted[split:],
        spread=moved(
            fit.spread, np.linalg.norm(triangle[:size] @ stretch, axis=0), 1.0, fit.spread[-1]
        ),
        walk=remembering(fit, linear, latent.steps, time),
        verification=None,
        suspected=None,
    )
    return _with_runs(after, fit.design.of(Role.ANCHOR), context) or fit


def _cut(fit: Fit, draws: Sample, context: Context) -> tuple[int, bool]:
    """How many windows to give up, and whether that must be done to bound the unknowns."""
    segment, jumps, gradual = fit.segment, fit.terms.jumps, bool(context.prior.gradual.any())
    dates, ends = np.sort([each.date for each in jumps]), segment.ends[1:]
    correlated = any(each.correlation.share for each in fit.noise.patterns)
    short = len(segment.wild) < (_FEWEST_CORRELATED if correlated else _FEWEST_READINGS)
    most = np.inf if short else _MOST_WINDOWS
    if len(dates) > (0 if segment.origin else 2) and not correlated:
        most = _MOST_RESTLESS_WINDOWS
    bound = _MOST_GRADUAL_WINDOWS if gradual else np.inf
    if allowed := context.settings.window_budget:
        # A window must be able to afford a few waves.
        bound = min(bound, max(allowed // (3 * context.wave(fit)), _FEWEST_WINDOWS))
    forced, most = len(segment) >= bound, min(most, bound)
    cut = len(segment) // 2 * (len(segment) >= most)
    if len(dates) > 2 and sum(map(len, jumps)) > _MOST_JUMPS:
        # A window lies between the origin and the changes on either side, where there is room.
        first, last = np.searchsorted(ends, dates[-3:-1], side="right")
        cut, forced = max(cut, min((first + last + 1) // 2 + 1, last) * (last > first)), True
    # No origin falls among the dates that the latest change may yet take.
    possible = np.append(fit.design.of(Role.ANCHOR).points[:, -1], draws.values[:, -1])
    while (
        cut
        and jumps
        and possible.min() <= ends[cut - 1] <= possible.max()
        and len(segment) < 1.5 * most
    ):
        cut -= 1
    while cut and ends[cut - 1] in dates:
        cut -= 1
    return int(cut) if cut >= 2 else 0, forced


def _is_gaussian(
    fit: Fit, draws: Sample, latent: Latent, tangent: Tangent, context: Context
) -> bool:
    """Whether the last draws with the peak's jumps lie in its Gaussian. A bent ridge's don't."""
    last = replace(fit, segment=fit.segment[:-1], fitted=fit.fitted[: fit.segment.edges[-2]])
    jacobian, free = tangent.jacobian[:, : len(last.fitted)], latent.free(fit.peak)
    linear = LinearGaussian.of(
        Tangent(last.fitted, jacobian, tangent.position), context.objective(last)
    )
    own = (latent.free(draws.values) == free).all(axis=1)
    if not own.any():
        return False
    z, weights = latent.z(draws.values[own]) * free, draws.weights[own]
    offsets = (z - np.average(z, axis=0, weights=weights)) @ linear.whitener
    return bool(np.average((offsets**2).sum(axis=1), weights=weights) < _GAUSSIAN * free.sum())


def _early_part(fit: Fit, cut: int, latent: Latent) -> Fit:
    """The fit of the first so many windows alone."""
    terms, time, split = fit.terms, fit.segment.ends[cut], fit.segment.edges[cut]
    carried = replace(terms.carried, response=terms.carried.response[:, :split])
    terms, early = replace(terms.parted(time)[0], carried=carried), latent.starts < time
    jumps = terms.jumps
    return replace(
        fit,
        segment=fit.segment[:cut],
        terms=terms,
        peak=np.append(fit.peak[:-1][early], jumps[-1].date if jumps else 0.0),
        fitted=fit.fitted[:split],
        spread=fit.spread[np.append(early, True)],
    )


def _at_origin(latent: Latent, peak: Floats, time: float) -> tuple[Initial, Floats, Floats]:
    """What holds at that time: the term with the peak's scores for its mean, the peak's unknowns
    (i,), and the matrix (d, i) by which those scores move with the present ones.
    """
    prior, free, rate = latent.prior, latent.free(peak), latent.terms.walk.rate
    acts, slope = latent.acts * free[:, None], latent.rates[:, None]
    levels = acts * latent.shares(latent.starts, latent.rates, np.array([time])).T
    sloping = np.flatnonzero((acts * slope).any(axis=0))
    sensors = {sensor.channel: sensor for sensor, own in latent.sensors if free[own]}
    offsets = np.zeros((len(latent), len(sensors)))
    for sensor, own in (pair for pair in latent.sensors if free[pair[1]]):
        offsets[own, list(sensors).index(sensor.channel)] = (
            sensor.scale / sensors[sensor.channel].scale
        )
    picks = np.hstack([levels, (acts * slope / rate)[:, sloping], offsets])
    values = peak[:-1] @ picks
    # A parameter that takes values has the score of its last one, moved by its ramps.
    starts = np.where(acts * (slope == 0), np.nan_to_num(latent.starts, neginf=-1.0)[:, None], -2)
    last, ramps = 1.0 * (starts == starts.max(axis=0)), levels * (slope > 0)
    now = latent.scores(latent.z(peak[None]))[0] @ last
    now = np.where(ramps.any(axis=0), prior.scores_of(values[: len(prior)]).clip(-4, 4), now)
    stretch = (prior.standard_of(now + STEP) - prior.standard_of(now)) / STEP
    valued, scores = np.flatnonzero(~prior.gradual), values.copy()
    scores[valued], picks[:, valued] = now[valued], (last + ramps / stretch.clip(1e-12))[:, valued]
    return Initial(scores, None, sloping, time, rate, tuple(sensors.values())), values, picks


def _fewest(white: Floats, reach: Floats) -> tuple[Ints, Floats]:
    """Which responses (k, n) span the others, and the matrix (k, q) that gives each from those.

    Args:
        reach: (k,) how large each one's coefficient may be.
    """
    triangle, order = qr((white * reach[:, None]).T, mode="r", pivoting=True)
    chosen = order[: int((np.abs(np.diagonal(triangle)) > _NEGLIGIBLE).sum())]
    return chosen.astype(np.intp), np.linalg.lstsq(white[chosen].T, white.T)[0].T


def _origin(fit: Fit, before: Fit, latent: Latent, start: States, probes: States) -> Origin:
    segment, old, used = before.segment, fit.segment.origin, before.segment.record.used
    readings = join([*([old.readings] if old else []), segment.readings[used]])
    fitted = np.append(old.fitted if old else [], before.fitted[used])
    since = old.since.copy() if old else np.ones(len(latent.prior), np.intp)
    moves = latent.free(fit.peak) & np.isfinite(latent.starts) & (latent.starts < segment.ends[-1])
    moves &= latent.acts.any(axis=1)
    windows = np.searchsorted(segment.ends[1:], latent.starts[moves], side="right")
    windows = np.where((latent.optional & (latent.rates == 0))[moves], windows, len(segment))
    np.maximum.at(since, latent.acts.argmax(axis=1)[moves], segment.first + windows)
    time, faults = segment.ends[-1], fit.segment.faults
    gone = (
        *(old.changes if old else ()),
        *before.terms.reports,
        *(f for f in faults if f.time < time),
    )
    later = (*fit.terms.parted(time)[1].reports, *(f for f in faults if f.time >= time))
    flagged = {each.window for each in later}
    changes = tuple(each for each in gone if each.window in flagged)
    return Origin(start, probes, readings[-_REMEMBERED:], fitted[-_REMEMBERED:], since, changes)


def _with_runs(fit: Fit, anchors: Design, context: Context) -> Fit | None:
    """With a stencil, and anchors where the old ones were. None if a run fails."""
    latent = context.latent(fit)
    points = np.vstack([fit.peak, stepped(latent, fit.peak, np.flatnonzero(latent.free(fit.peak)))])
    fit = replace(fit, design=context.replay(fit, points, Role.STENCIL))
    if not (fit.design.ok.all() and latent.jumps):
        return fit if fit.design.ok.all() else None
    dates = np.union1d(anchors.points[:, -1], fit.peak[-1:])
    return anchored(fit, dates[dates > fit.segment.t0], context)
