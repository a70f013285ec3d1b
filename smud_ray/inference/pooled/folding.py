"""Moves the origin of replays forward, so that a window's work does not grow with the record.

The early windows are linearised once more. Their data become a Gaussian likelihood of the
parameters at the new origin. The stencil's model states there show how the state depends on the
early unknowns, and the few of them that still matter to later outputs are kept as probes. This is a
fixed-lag smoother, in the span of those states.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import qr

from smud_ray.arrays import Bools, Floats, Ints
from smud_ray.inference.emulator.linear import Linear
from smud_ray.inference.noise.record import join
from smud_ray.inference.pooled import dating
from smud_ray.inference.pooled.design import Design, Role
from smud_ray.inference.pooled.fit import Fit, Work
from smud_ray.inference.pooled.gauss_newton import difference_steps, neighbours
from smud_ray.inference.pooled.laplace import Laplace
from smud_ray.inference.pooled.segment import Origin, Segment
from smud_ray.inference.pooled.solution import completed, completion
from smud_ray.inference.pooled.unknowns import Summary, Unknowns
from smud_ray.inference.pooled.walk import remembering

# A segment is halved at this many windows. A gradual parameter adds unknowns with each.
_MOST_WINDOWS, _MOST_GRADUAL_WINDOWS, _FEWEST_WINDOWS = 48, 8, 4
# Dating a change takes replays, so a stream that keeps changing is halved sooner. That is only once
# no unknown has this share of its prior's deviation left, so that a linearisation loses little.
_MOST_RESTLESS_WINDOWS, _NARROW = 16, 0.3
# Older changes are given up to the origin once all have this many jumps between them.
_MOST_JUMPS = 8
# An effect on the later outputs below this, in deviations of the noise, is dropped.
_NEGLIGIBLE = 0.03
# So many earlier readings are kept to learn the noise from.
_REMEMBERED = 1000


def folded(fit: Fit, work: Work) -> Fit:
    """The fit itself while its segment is short, or if the move cannot be made."""
    cut, size = _cut(fit, work), len(work.prior)
    if (
        not cut
        or not len(fit.stencil)
        or work.room(fit, essential=True) < 3 * len(fit.peak) + completion(fit)
    ):
        return fit
    segment, unknowns, old = fit.segment, fit.unknowns, fit.segment.origin
    time, split = segment.packets[cut].t0, segment.rows[cut].start
    early = unknowns.start < time
    likelihood = work.objective(fit)
    laplace = Laplace(work.path_prior(fit), dating.linearisation(fit), likelihood)
    # 1. A stencil of the early unknowns, and the old probes, up to the new origin.
    before = replace(
        fit,
        segment=Segment(
            segment.kinds,
            segment.packets[:cut],
            segment.wild[:split],
            old and replace(old, response=old.response[:, :split]),
        ),
        unknowns=unknowns[early],
    )
    prior, free, centre = work.path_prior(before), fit.free[early], fit.peak[early]
    steps = difference_steps(laplace.rows[1:][early][free], int(free.sum()))
    points = np.vstack([centre, neighbours(prior, centre, prior.directions(free), steps)])
    work.announce("moving the origin of replays", fit, 3 * len(points))
    runs = work.replay(before, points, np.full(len(points), before.date))
    states, loading, offset = (
        runs.states,
        np.linalg.pinv(points[1:] - centre),
        np.zeros(len(points) - 1),
    )
    if old and len(old.response):
        paths = before.unknowns.paths(
            work.prior,
            centre[None].repeat(len(old.offset), 0),
            np.full(len(old.offset), before.date),
            0.0,
        )
        states += work.engine.simulate(paths, old.start[1:], segment.packets[:cut]).states
        loading = np.hstack(
            [loading, np.pad(old.loading, ((0, len(centre) - len(old.loading)), (0, 0)))]
        )
        offset = np.append(offset, old.coefficients(centre[None])[0])
    # 2. All those states, with the same later parameters.
    count = len(states)
    paths = unknowns.paths(
        work.prior, fit.peak[None].repeat(count, 0), np.full(count, fit.date), time
    )
    later = work.engine.simulate(paths, states, segment.packets[cut:])
    if not later.ok.all():
        return fit
    responses = later.outputs[1:] - later.outputs[0]
    white = likelihood.whiten(np.pad(responses, ((0, 0), (split, 0))))
    # 3. The early data's Gaussian, split into the parameters at the origin and the rest.
    own = work.objective(
        replace(
            before,
            design=runs.serving(Role.STENCIL),
            level=runs.outputs[0],
            free=free,
            peak=centre,
            spread=fit.spread[np.append(early, True)],
        )
    )
    found = Laplace(prior, Linear.through(points, runs.outputs), own).solve(
        np.zeros(1, np.intp), free[None]
    )
    root = np.linalg.inv(np.linalg.cholesky(found.hessian[0])) * free
    sums = (before.unknowns.parameter[:, None] == np.arange(size)) * 1.0
    basis, triangle = np.linalg.qr(root @ sums, mode="complete")
    gain = np.linalg.solve(triangle[:size], basis[:, :size].T @ root)
    mean, rest = found.mean[0] @ sums, basis[:, size:].T @ root @ loading
    axes, sizes, _ = np.linalg.svd(rest @ white, full_matrices=False)
    rest = axes[:, sizes > _NEGLIGIBLE].T @ rest
    offset = offset + (found.mean[0] - centre - mean @ gain) @ loading
    loading = np.vstack([gain @ loading, rest])
    reach = np.abs(offset + centre @ sums @ loading[:size]) + 3 * np.linalg.norm(
        np.vstack([triangle[:size] @ loading[:size], rest]), axis=0
    )
    probes, combined = _fewest(white, reach)
    kept = np.append(0, 1 + probes)
    used = before.segment.record.used
    readings = join([*([old.readings] if old else []), before.segment.record.readings[used]])
    fitted = np.append(old.fitted if old else [], fit.level[:split][used])
    origin = Origin(
        start=states[kept],
        probes=later.states[kept],
        offset=offset @ combined,
        loading=loading @ combined,
        response=responses[probes],
        summary=_summary(mean, triangle[:size]),
        readings=readings[-_REMEMBERED:],
        fitted=fitted[-_REMEMBERED:],
        since=_since(fit, early, cut, size),
    )
    work.did("move_origin")
    walk = remembering(fit, laplace, time)
    numbers = np.unique(unknowns.change[~early & (unknowns.change >= 0)])
    late = unknowns[~early]
    late = replace(
        late, change=np.where(late.change >= 0, np.searchsorted(numbers, late.change), -1)
    )
    peak = np.concatenate([centre @ sums, np.zeros(len(rest)), fit.peak[~early]])
    still = fit.changes and numbers.size and numbers[-1] == unknowns.changes - 1
    fit = replace(
        fit,
        segment=Segment(segment.kinds, segment.packets[cut:], segment.wild[split:], origin),
        unknowns=Unknowns.first(size, len(rest)) + late,
        design=Design.empty(len(peak), len(fit.level) - split),
        peak=peak,
        free=np.append(np.ones(size + len(rest), dtype=bool), fit.free[~early]),
        level=fit.level[split:],
        spread=np.concatenate(
            [
                np.linalg.norm(triangle, axis=0),
                np.ones(len(rest)),
                fit.spread[np.append(~early, True)],
            ]
        ),
        walk=walk,
        changes=tuple(fit.changes[number] for number in numbers),
    )
    first = max(fit.earliest, float(fit.segment.times[0]))
    fit = replace(
        fit,
        earliest=min(first, fit.date) if still else fit.date,
        latest=fit.latest if still else fit.date,
    )
    prior = work.path_prior(fit)
    steps = np.concatenate(
        [steps[:size], np.ones(len(rest)), difference_steps(laplace.rows[1:][~early], len(late))]
    )
    stencil = work.replay(
        fit, np.vstack([peak, neighbours(prior, peak, prior.directions(fit.free), steps[fit.free])])
    )
    return (
        completed(replace(fit, design=stencil.serving(Role.STENCIL)), work, columns=True)
        if stencil.ok.all()
        else fit
    )


def _cut(fit: Fit, work: Work) -> int:
    """How many packets to give up."""
    packets, unknowns = fit.segment.packets, fit.unknowns
    most = _MOST_GRADUAL_WINDOWS if work.prior.gradual.any() else _MOST_WINDOWS
    dates = np.unique(unknowns.start[unknowns.change >= 0])
    restless = len(dates) > (0 if fit.segment.origin else 2)
    if restless and fit.spread[:-1][fit.free].max() < _NARROW:
        most = min(most, _MOST_RESTLESS_WINDOWS)
    if allowed := work.settings.window_budget:
        # A window must be able to afford a few Jacobians.
        most = min(most, max(int(allowed / (5 * (len(unknowns) + 1))), _FEWEST_WINDOWS))
    cut, ends = (
        len(packets) // 2 * (len(packets) >= most),
        np.array([each.times[-1] for each in packets]),
    )
    if len(dates) > 2 and (unknowns.change >= 0).sum() > _MOST_JUMPS:
        # A window lies between the origin and the changes on either side, where there is room.
        first, last = np.searchsorted(ends, dates[-3:-1], side="right")
        cut = max(cut, min((first + last + 1) // 2 + 1, last) * (last > first))
    # No origin falls among the dates that the latest change may yet take.
    while (
        cut
        and fit.changes
        and fit.earliest <= ends[cut - 1] <= fit.latest
        and len(packets) < 1.5 * most
    ):
        cut -= 1
    while cut and ends[cut - 1] in dates:
        cut -= 1
    return int(cut) if cut >= 2 else 0


def _fewest(white: Floats, reach: Floats) -> tuple[Ints, Floats]:
    """Which responses (k, n) span the others, and the matrix (k, q) that gives each from those.

    Args:
        reach: (k,) how large each one's coefficient may be.
    """
    triangle, order = qr((white * reach[:, None]).T, mode="r", pivoting=True)
    chosen = order[: int((np.abs(np.diagonal(triangle)) > _NEGLIGIBLE).sum())]
    return chosen.astype(np.intp), np.linalg.lstsq(white[chosen].T, white.T)[0].T


def _summary(mean: Floats, root: Floats) -> Summary:
    """What turns the stand-in N(0, I) into the Gaussian with this mean and the covariance rootᵀ
    root.
    """
    _, deviations, axes = np.linalg.svd(root)
    informed = deviations < 1 - 1e-6
    strengths = np.sqrt(1 / deviations[informed] ** 2 - 1)
    target = (axes[informed] @ mean) / deviations[informed] ** 2 / strengths
    return Summary(strengths[:, None] * axes[informed], target)


def _since(fit: Fit, early: Bools, cut: int, size: int) -> Ints:
    packets, unknowns = fit.segment.packets, fit.unknowns
    since = fit.segment.origin.since.copy() if fit.segment.origin else np.ones(size, np.intp)
    moves = early & fit.free & np.isfinite(unknowns.start)
    window = np.searchsorted(
        [each.times[-1] for each in packets], unknowns.start[moves], side="right"
    )
    window = np.where(unknowns.span[moves] > 0, cut, window)
    np.maximum.at(since, unknowns.parameter[moves], packets[0].index + window)
    return since
