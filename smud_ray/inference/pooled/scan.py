"""Date a shift with a few members: try a step in each parameter at a few times, and home in."""

from dataclasses import dataclass, replace

import numpy as np

from smud_ray.arrays import Floats, Ints
from smud_ray.inference.contract import INTERVAL, Change, Paths, States
from smud_ray.inference.dci.mud import from_logs
from smud_ray.inference.pooled.likelihood import joined, noise_at
from smud_ray.inference.pooled.linear import Linear, outlook_of
from smud_ray.inference.pooled.outlook import Outlook
from smud_ray.inference.pooled.response import Line
from smud_ray.inference.pooled.segment import Shift, log_chance, times_of
from smud_ray.inference.pooled.work import SEARCH, Work
from smud_ray.study.packets import Packet

_TIMES_A_ROUND, _ROUNDS = 6, 4
# A parameter with this chance of having moved is set free, though it may not be named.
_FREED = 0.05


@dataclass(frozen=True)
class _Trial:
    """The log evidence for a shift at one time, and each parameter's chance (s,) and step (s,)."""

    evidence: float
    chances: Floats
    steps: Floats


def scan(
    before: Linear, packets: tuple[Packet, ...], work: Work
) -> tuple[Linear, Outlook, Change] | None:
    """Fit a shift within `packets`, which follow `before`. None if the runs cannot be had."""
    prior, size = work.prior, int(work.prior.shifts.sum())
    stretch = (*before.packets, *packets)
    if not work.affords(2 * len(before) + size * _TIMES_A_ROUND, stretch):
        work.gave_up(SEARCH)
        return None
    before = before.folded(work) if len(before.course.moved) else before
    course, shift = before.course.plus(packets), Shift(packets[-1].index, times_of(packets))
    design = Linear.begin(before.course, work, (before.mean, before.root)).design
    keep = [packets[0].t0] if before.packets else []
    runs = course.replay(np.vstack([before.mean, design]), work, keep)
    if len(course.moved) or not runs.ok[0] or runs.ok[1:].sum() < len(prior) + 2:
        return None
    start = runs.kept[0][:1] if keep else course.start
    readings = joined(packets)
    outputs = runs.outputs[:, -len(readings) :]
    sigma = np.nan_to_num(
        noise_at(readings, readings.value, before.sigma), nan=np.inf, posinf=np.inf
    )
    line = Line.through(design, outputs[1:], runs.ok[1:]).coefficients
    line[-1] -= readings.value
    known = np.vstack([before.density.data, np.eye(len(prior), len(prior) + 1), (line / sigma).T])

    trials: dict[int, _Trial] = {}
    low, high = 0, len(shift.times) - 2
    for _ in range(_ROUNDS):
        dates = np.setdiff1d(np.linspace(low, high, _TIMES_A_ROUND).round().astype(int), [*trials])
        if not len(dates) or (
            trials and not work.affords(size * len(dates) + 4 * len(before), stretch)
        ):
            break
        effects = _effects(before.mean, shift.times[dates], start, outputs[0], packets, work)
        for date, effect in zip(dates.tolist(), effects, strict=True):
            trials[date] = _weigh(known, (effect / sigma).T, before.mean[prior.shifts])
        tried = np.array(sorted(trials))
        top = int(np.argmax([trials[date].evidence for date in tried]))
        low, high = tried[max(top - 1, 0)], tried[min(top + 1, len(tried) - 1)]
    tried = np.array(sorted(trials))
    evidence = np.array([trials[date].evidence for date in tried])
    chances = from_logs(np.interp(np.arange(len(shift.times) - 1), tried, evidence))
    dates = np.searchsorted(np.cumsum(chances), [INTERVAL[0], 0.5, INTERVAL[1]])
    date = int(tried[evidence.argmax()])
    best, dates[1] = trials[date], date

    freed = best.chances >= min(_FREED, best.chances.max())
    moved = np.flatnonzero(prior.shifts)[freed]
    course = replace(course, knot=float(shift.times[date]), moved=moved)
    mean = np.append(before.mean, before.mean[moved] + best.steps[freed])
    root = np.diag(np.linalg.norm(before.root, axis=1)[course.columns])
    fit, found = Linear.begin(course, work, (mean, root)).settled(None, work)
    if found is None:
        return None
    change = shift.change(np.sort(dates), best.chances, prior)
    return fit, outlook_of(fit, found, packets[-1].readings, work), change


def _effects(
    mean: Floats,
    knots: Floats,
    start: States | None,
    outputs: Floats,
    packets: tuple[Packet, ...],
    work: Work,
) -> Floats:
    """(knots, s, n) the slope of the outputs for a step in each parameter after each knot."""
    prior, shifts = work.prior, np.flatnonzero(work.prior.shifts)
    middle = prior.to_standard(prior.from_scores(np.zeros(len(prior))))
    steps = np.where(mean < middle, 0.5, -0.5) * np.eye(len(prior))[shifts]
    steps = prior.to_standard(prior.from_standard(mean + steps)) - mean
    later = np.arange(len(knots) + 1) > np.arange(len(knots))[:, None]
    values = mean + later[:, None, :, None] * steps[None, :, None, :]
    values = values.reshape(-1, len(knots) + 1, len(prior))
    starts = None if start is None else start[np.zeros(len(values), dtype=np.intp)]
    runs = work.engine.simulate(Paths(prior.from_standard(values), knots), starts, packets)
    effects = ((runs.outputs - outputs) * runs.ok[:, None]).reshape(len(knots), len(shifts), -1)
    return np.asarray(effects / steps[np.arange(len(shifts)), shifts][:, None])


def _weigh(known: Floats, effect: Floats, old: Floats) -> _Trial:
    """Find the parameters that best explain the data, adding or dropping one at a time.

    Args:
        known: (r, p + 1) the rows of all that is known with no shift, the new data last.
        effect: (n, s) of each step on the new data, in σ.
        old: (s,) a step leads from here to a fresh draw from the prior.
    """
    size, count = effect.shape[1], known.shape[1] - 1
    effect = np.vstack([np.zeros((len(known) - len(effect), size)), effect])
    # What is left of the rows once the parameters before the shift are integrated out.
    rows = np.linalg.qr(np.hstack([known[:, :-1], effect, known[:, -1:]]), mode="r")[count:, count:]
    odds = log_chance(np.arange(size + 1), size)

    def evidence(chosen: Ints) -> tuple[float, Floats]:
        system = np.vstack([rows[:, chosen], np.eye(len(chosen))])
        target = np.append(-rows[:, -1], -old[chosen])
        basis, upper = np.linalg.qr(system)
        steps = np.linalg.solve(upper, target @ basis)
        left = ((system @ steps - target) ** 2).sum()
        return odds[len(chosen)] - left / 2 - np.log(np.abs(np.diag(upper))).sum(), steps

    chosen, best = np.zeros(0, dtype=np.intp), -np.inf
    while True:
        others = [np.setxor1d(chosen, [j]) for j in range(size)]
        flipped = np.array([evidence(each)[0] if len(each) else -np.inf for each in others])
        if flipped.max() <= best:
            break
        chosen, best = others[flipped.argmax()], float(flipped.max())
    other_way = np.exp(flipped - best) / (1 + np.exp(flipped - best))
    steps = np.zeros(size)
    steps[chosen] = evidence(chosen)[1]
    return _Trial(best, np.where(np.isin(np.arange(size), chosen), 1 - other_way, other_way), steps)
