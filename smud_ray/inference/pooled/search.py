"""The search for the highest peak, from several starts, and the other peaks that it turns up.

Gauss-Newton starts from `guess`, or the prior's centre, and from the best of some prior draws. It
stops once enough starts have ended equally high. A model that is nearly linear needs only one.

Boender and Rinnooy Kan (1987), Bayesian stopping rules for multistart global optimization methods.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc, ndtri

from smud_ray.arrays import Floats
from smud_ray.errors import InputError
from smud_ray.inference.emulator.linear import Linear
from smud_ray.inference.emulator.local import FEWEST_RUNS
from smud_ray.inference.noise.learning import plain_noise
from smud_ray.inference.noise.likelihood import Likelihood
from smud_ray.inference.noise.model import Noise
from smud_ray.inference.pooled.design import Design, Role
from smud_ray.inference.pooled.fit import Fit, Work
from smud_ray.inference.pooled.gauss_newton import (
    Climb,
    Peak,
    Quadratic,
    difference_steps,
    differences,
    neighbours,
    side_by_side,
)
from smud_ray.inference.pooled.segment import Segment
from smud_ray.inference.pooled.solution import MOST_FOR_PROCESS, NoLinearisation, centred, runner
from smud_ray.inference.pooled.unknowns import Unknowns
from smud_ray.inference.pooled.walk import first_walk
from smud_ray.study.packets import Packet

SEARCH = "the search for other peaks"
# A model is nearly linear if a plane leaves less than this share of its variance over the prior.
_NEARLY_LINEAR = 0.05
# Starts are picked from this many prior draws for each unknown, plus one.
_DRAWS = 3
# So many starts must end on the best peak: if it fits a stated σ; if σ is unknown; if it fits
# poorly.
_AGREEING, _MOST_STARTS = (2, 3, 4), 12
# A fit is poor if noise would leave one so bad this rarely.
POOR = 1e-3
# A search is repeated once the record has grown by these factors: where a packet surprises a fit
# that has shown several peaks; where only one of those holds; and where neither does, or the
# model is known to be wrong. So all searches together cost a few times the last.
_GROWN = (1.2, 1.5, 3.0)
# It is repeated at once if one packet has made the noise so many times as large.
_WORSE = 2.0
# A peak wider than this share of the prior may still split into several, as the periods of a cycle
# do once the record holds more than one of them.
_VAGUE = 0.3
# With this few unknowns, ever more draws can find a narrow peak among many.
_FEW_UNKNOWNS, _MOST_DRAWS = 3, 20_000
# Another peak is followed while it is within this much misfit of the best: odds of 1 to 3,000.
RIVAL_MISFIT, MOST_RIVALS = 16.0, 2


@dataclass(frozen=True)
class Beginning:
    """The first fit, and the prior draws that were run. `linear` is there if it matches them."""

    fit: Fit
    draws: Design
    linear: Linear | None


@dataclass(frozen=True)
class _Summit:
    peak: Peak
    score: float
    hessian: Floats

    @property
    def is_flat(self) -> bool:
        """Whether some unknown does nothing here."""
        return bool(
            (self.peak.stencil.outputs[1:] == self.peak.stencil.outputs[0]).all(axis=1).any()
        )

    def holds(self, point: Floats) -> bool:
        """Whether a point lies within the peak's own scatter."""
        offset = point - self.peak.best.points[0]
        return bool(offset @ self.hessian @ offset < len(point) + 2)


def begin(packet: Packet, work: Work, count: int = 0) -> Beginning:
    """Run a stencil at the start, and `count` prior draws or as many as seem needed."""
    prior, size, kinds = work.prior, len(work.prior), work.traits.noise
    guess = np.where(np.isnan(prior.guess), prior.from_scores(np.zeros(size)), prior.guess)
    start, unknowns = _unknowns_of(guess, work), Unknowns.first(size)
    fit = Fit(
        segment=Segment(kinds).plus(packet),
        unknowns=unknowns,
        design=Design.empty(size, len(packet)),
        peak=start,
        free=np.ones(size, dtype=bool),
        level=np.zeros(len(packet)),
        spread=np.ones(size + 1),
        noise=Noise.plain(kinds),
        walk=first_walk(size, packet),
    )
    if (
        room := int(work.budget.limit - work.engine.spent)
        if work.budget.limit < np.inf
        else size + 1
    ) <= size:
        raise InputError(
            f"The budget of model runs is too small for one window: it allows {room}, and "
            f"{size} parameters need {size + 1}. Raise `budget` or `window_budget` under [method]."
        )
    points = neighbours(work.path_prior(fit), start, np.eye(size), difference_steps(None, size))
    count = min(
        max(count, work.width - size - 1, FEWEST_RUNS), work.room(fit, essential=True) - size - 1
    )
    work.engine.announce("trying the prior", size + 1 + count)
    runs = work.replay(fit, np.vstack([start, points, prior_points(max(count, 0), work)]))
    stencil, draws = runs[: size + 1], runs[size + 1 :]
    if stencil.ok[0] and not stencil.ok.all():
        again = differences(work.path_prior(fit), stencil[:1], stencil.points[~stencil.ok])
        stencil = stencil[stencil.ok] + (side_by_side([again], runner(fit, work))[0] or stencil[:0])
    stencil = stencil[stencil.ok & stencil.ok[0]].serving(Role.STENCIL)
    draws = draws[draws.ok]
    linear = _plane(stencil, draws) if len(stencil) > size else None
    if linear is None:
        wanted = min(
            _DRAWS * (min(size, MOST_FOR_PROCESS) + 1) - len(draws), work.room(fit, essential=False)
        )
        more = work.replay(fit, prior_points(max(wanted, 0), work))
        draws += more[more.ok]
    while not len(draws) + len(stencil) and (
        more_runs := runner(fit, work)(prior_points(20, work))
    ):
        draws = more_runs[more_runs.ok]
    if not len(draws) + len(stencil):
        raise NoLinearisation
    design = stencil + draws
    return Beginning(
        replace(fit, design=design, level=design.outputs[0], linear=bool(linear)), draws, linear
    )


def is_due(fit: Fit, before: Noise, *, surprised: bool) -> bool:
    """Whether to search again. With σ unknown, a wrong peak may pass for noise, and no surprise."""
    if fit.changes or fit.segment.origin or fit.unknowns.span.any() or _is_linear(fit):
        return False
    record = fit.segment.record
    if fit.rugged and (fit.noise.scale > _WORSE * before.scale).any():
        return True
    doubted = surprised or ((fit.rugged or fit.vague) and bool(record.estimated.any()))
    rarely = fit.discrepant or not (surprised or fit.rugged)
    grown = _GROWN[2 if rarely else 0 if surprised and fit.rugged else 1]
    return doubted and len(record) >= grown * fit.searched


def search(fit: Fit, work: Work) -> Fit:
    """The fit at the highest peak that is found. It has no changes, and begins at time 0."""
    prior, size, record = work.path_prior(fit), len(fit.unknowns), fit.segment.record
    run, first, linear = runner(fit, work), not fit.searched, _is_linear(fit)

    def plain(level: Floats) -> Likelihood:
        return Likelihood(record, plain_noise(record, level), level, work.error(fit))

    def summit(peak: Peak) -> _Summit:
        likelihood = plain(peak.best.outputs[0])
        jacobian = Linear.through(peak.stencil.points, peak.stencil.outputs).jacobian
        score = likelihood.residual @ likelihood.residual - 2 * likelihood.log_constant
        score += prior.misfit(peak.best.points[0], fit.free)
        hessian = Quadratic(prior, fit.free, jacobian, likelihood).hessian
        return _Summit(peak, float(np.nan_to_num(score, nan=np.inf)), hessian)

    def climb(start: Design, stencil: Design | None, share: int) -> Climb:
        known = list(summits)
        width = work.width // share
        return Climb(
            prior,
            fit.free,
            plain,
            start,
            stencil,
            width,
            done=lambda x: any(s.holds(x) for s in known),
            careful=not linear,
        )

    # A peak that has foretold as many readings as it was found from is not lost among others.
    proven = (
        not (first or record.estimated.any()) and fit.segment.rows[-1].start >= 2 * fit.searched
    )
    narrow_peaks = not (linear or proven) and size <= _FEW_UNKNOWNS
    summits: list[_Summit] = []
    pool, started = fit.training, np.zeros((0, size))
    stencils = [each for each in (fit.stencil, *fit.design.rivals) if len(each)]
    guessed = first and not np.isnan(work.prior.guess).any()
    wanted, drawn = 1 if linear or guessed or size > MOST_FOR_PROCESS else _AGREEING[0], len(pool)
    if not first:
        drawn = min(_DRAWS * (size + 1), work.room(fit, essential=False))
        more = work.replay(fit, prior_points(drawn, work, size))
        pool, wanted = more[more.ok], len(stencils) + 1
    work.announce("searching for the peak", fit, 6 * wanted * (size + 2))
    while wanted > 0 and len(started) < _MOST_STARTS:
        wanted = max(wanted, min(work.width // (4 * (size + 1)), 4))
        starts = _best_apart(pool, wanted - len(stencils), started, fit, plain)
        share = max(len(stencils) + len(starts), 1)
        climbs = [climb(each[:1], each, share) for each in stencils]
        climbs += [climb(starts[i : i + 1], None, share) for i in range(len(starts))]
        started = np.vstack([started, *(each.here.points for each in climbs)])
        found, stencils = (
            [peak for peak in side_by_side([each() for each in climbs], run) if peak],
            [],
        )
        summits = sorted([*summits, *map(summit, found)], key=lambda each: each.score)
        if not summits:
            raise NoLinearisation
        likelihood = plain(summits[0].peak.best.outputs[0])
        poor, lost = _is_poor(likelihood)
        agreeing = sum(
            each.score < summits[0].score + 2 + size / 2
            or summits[0].holds(each.peak.best.points[0])
            for each in summits
        )
        needed = _AGREEING[2 if poor else int(likelihood.record.estimated.any())]
        # A poor fit after good ones, in a model that has shown only one peak, is likelier a change.
        if not (first or fit.rugged) and agreeing == len(summits):
            needed = _AGREEING[int(likelihood.record.estimated.any())]
        if linear or size > MOST_FOR_PROCESS or guessed:
            needed = 1 if linear or not poor else _AGREEING[0]
        wanted = min(needed - agreeing, 3)
        # Many peaks, or a plateau on which no slope shows the way.
        blind = summits[-1].score > summits[0].score + RIVAL_MISFIT or summits[0].is_flat
        if lost and blind and narrow_peaks and drawn < _MOST_DRAWS:
            wanted, count = 3, min(4 * drawn + 4, work.room(fit, essential=False))
            started, drawn = started[: _MOST_STARTS // 2] if count else started, drawn + count
        else:
            count = min(_DRAWS * (size + 1), work.room(fit, essential=False)) * (
                wanted > 0 and len(started) > drawn / _DRAWS
            )
            drawn += count
        if wanted > 0 and (not found or work.room(fit, essential=False) < 6 * (size + 2)):
            if work.room(fit, essential=False) < 6 * (size + 2):
                work.budget.drop(SEARCH)
            break
        more = work.replay(fit, prior_points(count, work, size))
        pool += more[more.ok]
    if len(summits) > 1:
        work.did("search")
    return _settled(fit, summits, pool if first else fit.training, work)


def _settled(fit: Fit, summits: list[_Summit], training: Design, work: Work) -> Fit:
    best, *others = _distinct(summits)
    near = [
        each for each in others if each.peak.converged and each.score < best.score + RIVAL_MISFIT
    ]
    rivals = [
        each.peak.stencil.serving(Role.RIVAL + i) for i, each in enumerate(near[:MOST_RIVALS])
    ]
    stayed = not fit.searched or best.holds(fit.peak)
    level, record = best.peak.best.outputs[0], fit.segment.record
    spread = np.sqrt(np.diagonal(np.linalg.pinv(best.hessian))).clip(1e-12)
    fit = replace(
        fit,
        design=sum(rivals, fit.stencil + training),
        noise=plain_noise(record, level, fit.noise if stayed or fit.discrepant else None),
        spread=np.append(spread, 1.0),
        vague=bool(spread.max() > _VAGUE),
        rugged=fit.rugged
        or any(each.score > best.score + RIVAL_MISFIT for each in others)
        or bool(near),
        searched=len(record),
    )
    return centred(fit, best.peak, work)


def _distinct(summits: list[_Summit]) -> list[_Summit]:
    """Two are one if they lie within each other's marginal deviations, as on one curved ridge."""
    found: list[_Summit] = []
    for each in summits:
        gaps = [np.abs(each.peak.best.points[0] - other.peak.best.points[0]) for other in found]
        reach = [3 * np.sqrt(np.abs(np.diagonal(np.linalg.pinv(other.hessian)))) for other in found]
        if not any((gap < far).all() for gap, far in zip(gaps, reach, strict=True)):
            found.append(each)
    return found


def _is_poor(likelihood: Likelihood) -> tuple[bool, bool]:
    """Whether the residuals are too large or follow a pattern; and whether little is explained."""
    record, z = likelihood.record, likelihood.z * likelihood.information_root
    rows, gaps = record.arranged(record.used)
    total, follows = float(z @ z), np.isfinite(gaps[1:])
    lagged = (z[rows[1:]] * z[rows[:-1]]) @ follows / max(total, 1e-300)
    patterned = lagged * np.sqrt(follows.sum()) > -ndtri(POOR) and total > likelihood.count / 4
    large = chdtrc(max(likelihood.count, 1), total) < POOR
    scatter = np.var(record.readings.value * likelihood.slope) * len(z)
    return bool(patterned or large), bool(large or (record.estimated.any() and total > scatter / 2))


def _best_apart(
    pool: Design, count: int, started: Floats, fit: Fit, plain: Callable[[Floats], Likelihood]
) -> Design:
    """The best-fitting runs that are not near one another, or near an earlier start."""
    if count <= 0 or not len(pool):
        return pool[:0]
    with np.errstate(over="ignore", invalid="ignore"):
        misfits = plain(np.median(pool.outputs, axis=0)).misfit(pool.outputs)
    # Half the usual distance between neighbouring draws of the prior.
    apart, chosen = 1.7 * len(pool) ** (-1 / len(fit.peak)), list[int]()
    for i in np.argsort(np.nan_to_num(misfits, nan=np.inf), kind="stable").tolist():
        taken = np.vstack([started, pool.points[chosen]])
        if len(chosen) < count and (np.linalg.norm(taken - pool.points[i], axis=1) > apart).all():
            chosen.append(i)
        if len(chosen) == count:
            break
    return pool[np.array(chosen, dtype=np.intp)]


def _is_linear(fit: Fit) -> bool:
    """It was over the prior, and the runs that were kept still agree."""
    return fit.linear and len(fit.stencil) > 0 and _plane(fit.stencil, fit.training) is not None


def _plane(stencil: Design, draws: Design) -> Linear | None:
    """The stencil's linearisation, if it holds over the prior."""
    linear = Linear.through(stencil.points, stencil.outputs)
    with np.errstate(over="ignore", invalid="ignore"):
        missed = ((draws.outputs - linear(draws.points, draws.dates)) ** 2).sum()
        varied = ((draws.outputs - linear.outputs) ** 2).sum()
    return linear if len(draws) and missed < _NEARLY_LINEAR * varied < np.inf else None


def prior_points(count: int, work: Work, size: int = 0) -> Floats:
    """A Latin hypercube of the prior, with any further unknowns at 0."""
    shape = (count, len(work.prior))
    shares = (work.rng.random(shape).argsort(axis=0) + work.rng.random(shape)) / max(count, 1)
    points = _unknowns_of(work.prior.from_scores(ndtri(shares.clip(1e-9, 1 - 1e-9))), work)
    return np.pad(points, ((0, 0), (0, max(size - shape[1], 0))))


def _unknowns_of(values: Floats, work: Work) -> Floats:
    prior = work.prior
    return np.where(prior.gradual, prior.to_scores(values), prior.to_standard(values))
