"""Warnings in plain words. Each says what is wrong, and ends with what to try."""

from collections.abc import Iterator
from dataclasses import astuple, replace

import numpy as np
from scipy.special import chdtrc, ndtri

from smud_ray.arrays import Bools, Floats
from smud_ray.inference.contract import Band, Notice, Sample
from smud_ray.inference.engine import Traits
from smud_ray.inference.noise.likelihood import Likelihood
from smud_ray.inference.pooled.constants import CHANGES, WAVES
from smud_ray.inference.pooled.context import Context
from smud_ray.inference.pooled.model.segment import Segment
from smud_ray.inference.pooled.runs.budget import CAP
from smud_ray.inference.pooled.state import Fit, Track
from smud_ray.inference.pooled.waves.far_search import is_lost, is_unexplored
from smud_ray.inference.pooled.waves.importance import FEW_DRAWS
from smud_ray.inference.pooled.waves.loop import WaveResult
from smud_ray.study.packets import Readings
from smud_ray.study.priors import Prior

# Intervals that are too narrow by less than this factor are not worth a warning.
_NOTABLE = 1.25
# A sign in the residuals counts if noise would show it this rarely.
_RARE = 1e-3
# Residuals as correlated as this are no instrument's noise, but the model's own error.
_PATTERN = 0.97
# Nothing was learned of a parameter if its interval has this share of the prior's width, and its
# distribution differs by less than this from the prior's at these quantiles.
_UNINFORMED, _UNMOVED, _MARKS = 0.85, 0.13, np.linspace(0.1, 0.9, 9)
# Beyond this score lies 0.1% of a prior.
_TAIL = 3.1
# The record of forecasts and changes counts this much less with each window: about 20 windows
# count.
_FADING, _REMEMBERED = 0.95, 20
# A window with fewer times than this counts as a part of one. Misses come in spells, and a few
# days of them are no fault where nine readings in ten are inside.
_TIMES_A_WINDOW = 5
# Forecasts fail if they hold less than this share, over at least so many windows.
_FAR_TOO_FEW, _FEWEST_WINDOWS = 0.7, 4.0
# Changes are too frequent at one in so many windows, once there are about so many.
_WINDOWS_A_CHANGE, _FEWEST_CHANGES = 6.0, 3.0
# Kicks are suspected at this correlation of neighbouring residuals, or at a share of it beside
# changes; and at more than so many changes.
_KICKED, _MANY = 0.7, 2
# Jeffreys calls these odds substantial.
_SUBSTANTIAL = 3.0
_LISTED = 6


def tracked(track: Track, band: Band, readings: Readings, changes: int, chance: float) -> Track:
    """With one more window. One with a change is not held against the forecast.

    `chance` is the p-value of its misfit, under the noise as it was known before.
    """
    value, side = readings.value, readings.censored
    inside = ((value >= band.low) | (side > 0)) & ((value <= band.high) | (side < 0))
    foretold = int(np.isfinite(band.mean).sum())
    counts = track.windows > 0 and not changes and foretold > 0
    weight = min(len(np.unique(readings.time)) / _TIMES_A_WINDOW, 1.0)
    added = (
        weight,
        weight * counts * inside.sum() / max(foretold, 1),
        weight * counts,
        changes,
        chance < _RARE,
    )
    # A change that is flagged late explains the packets that fitted badly before it.
    pairs = zip(astuple(replace(track, unexplained=0.0) if changes else track), added, strict=True)
    return Track(*(float(_FADING**weight * old + new) for old, new in pairs))


def about_track(track: Track) -> Iterator[Notice]:
    # The standard error is that of one reading a window, since a window's readings miss together.
    doubt = 2 * np.sqrt(0.9 * 0.1 / max(track.forecasts, 1))
    share = track.inside / max(track.forecasts, 1e-9)
    if track.forecasts >= _FEWEST_WINDOWS and share < min(_FAR_TOO_FEW, 0.9 - doubt):
        yield Notice(
            "forecast_misses",
            f"Only {share:.0%} of the recent readings fell inside their 90% forecast, so the "
            "intervals are likely too narrow as well. Add what the model leaves out, or let a "
            'parameter wander with drifts = "gradual".',
        )
    if track.unexplained > _FADING**_REMEMBERED:
        yield Notice(
            "unexplained_misfit",
            "A recent packet fitted far worse than the noise before it allows, and no change was "
            "found that explains it. If the instrument has become noisier, the intervals allow for "
            "that. If the system has changed, they may be far off: declare it under [[changes]].",
        )
    if track.changes >= max(_FEWEST_CHANGES, track.windows / _WINDOWS_A_CHANGE):
        yield Notice(
            "frequent_changes",
            f"About {track.changes:.0f} changes have been flagged of late. A fault in the model is "
            "a likelier cause than so many real changes. Add what it leaves out, give it "
            '`state_noise`, or let a parameter wander with drifts = "gradual".',
        )


def about_suspected(fit: Fit) -> Iterator[Notice]:
    if fit.suspected and fit.suspected.log_factor > np.log(_SUBSTANTIAL):
        yield Notice(
            "possible_change",
            f"The data favour a change near time {fit.suspected.peak[-1]:g}, but not yet clearly "
            "enough to flag it. If it is real, the intervals may be far off. Wait for more data, "
            "or declare it under [[changes]].",
        )
    for jump in fit.terms.jumps[-1:]:
        if jump.rival > -np.log(CHANGES.refuted_odds):
            yield Notice(
                "uncertain_kind",
                f"The change near time {jump.report.time:g} is taken as a {jump.report.kind}, but "
                "another kind fits nearly as well. The intervals do not allow for that. Wait for "
                'more data, or mark a parameter that moves steadily with drifts = "trend".',
            )


def about_outliers(wild: Floats, readings: Readings) -> Iterator[Notice]:
    if wild.any():
        worst = np.abs(wild).argmax()
        yield Notice(
            "outlier",
            f"{np.count_nonzero(wild)} wild reading(s) were left out as outliers. The worst, "
            f"{readings.value[worst]:.6g} at time {readings.time[worst]:g}, is "
            f"{abs(wild[worst]):.0f} σ off. Check the instrument or the file at that time.",
        )


def about_stuck(last: Segment, traits: Traits) -> Iterator[Notice]:
    for channel in np.unique(last.readings.channel[last.stuck])[:_LISTED]:
        value = last.readings.value[last.stuck & (last.readings.channel == channel)][-1]
        yield Notice(
            "stuck_sensor",
            f"The column {traits.columns[channel]!r} is stuck at {value:.6g}, so its repeats are "
            "left out until it moves again. Check the instrument.",
        )


def about_kicks(fit: Fit, context: Context) -> Iterator[Notice]:
    """A kick to the state lasts. So kicks pass for noise that is rough and slow, or for changes."""
    spacing = float(np.median(np.diff(fit.segment.ends[:1], append=fit.segment.times)))
    processes = [each.correlation for each in fit.noise.patterns]
    memory = max(each.at(spacing) for each in processes)
    changes = sum(not each.sensor for each in fit.terms.jumps)
    if context.traits.filtered or not (memory > _KICKED / (1 + changes) or changes > _MANY):
        return
    if context.traits.restart and context.engine.has_state(fit.design.states):
        finding = "The residuals wander" + ", also with the changes that were flagged" * bool(
            changes
        )
        yield Notice(
            "process_noise" if changes else "process_noise_hint",
            f"{finding if memory else 'Several changes were flagged'}. A system does that when "
            "it is kicked by things that the model lacks, and such a kick passes for a change. If "
            "that may be so, give `state_noise` or `stochastic = true` under [model], or `error` "
            "under [forcing].",
        )


def about_budget(dropped: tuple[str, ...], *, capped: bool) -> Iterator[Notice]:
    if dropped:
        cause = "The budget of model runs has bound"
        if capped:
            cause = f"A window has reached its cap of {CAP} replays for each parameter, plus one"
        yield Notice(
            "budget",
            f"{cause}. Given up: {'; '.join(dropped)}. "
            "Raise `budget` or `window_budget` under [method].",
        )


def about_convergence(outcome: WaveResult, context: Context) -> Iterator[Notice]:
    cure = "Raise `members` or `budget` under [method], give a `guess`, or narrow the priors"
    if not outcome.solution.fit.verification:
        finding = "No runs were left to check the estimate on the model"
    elif outcome.error > WAVES.tolerable:
        finding = "The model is too curved, or too rough, for the runs that were made"
    elif outcome.posterior.effective < FEW_DRAWS:
        finding = "The sampler did not mix"
    elif is_lost(outcome.solution.fit) and is_unexplored(outcome.solution, context):
        finding = "No good fit was found, and one may lie where no run has been"
    else:
        return
    yield Notice(
        "not_converged", f"{finding}, so the estimate and its intervals may be far off. {cure}."
    )


def about_residuals(likelihood: Likelihood, traits: Traits) -> Iterator[Notice]:
    """At most one warning of each kind, for the first output that earns it."""
    record, found = likelihood.record, dict[str, str]()
    unit = Likelihood(record, likelihood.noise.as_stated(record), likelihood.level)
    rows, gaps = record.arranged(record.used)
    z, output = (unit.z * unit.information_root)[rows], record.readings.output[rows]

    def total(values: Floats) -> Floats:
        return np.asarray(np.bincount(output, values, len(record.kinds)), dtype=float)

    count = np.maximum(total(np.ones(len(z))), 1)
    mean, square = total(z) / count, np.maximum(total(z**2) / count, 1e-300)
    lagged = total(z * np.roll(z, 1) * np.isfinite(gaps)) / count / square
    data = record.readings.value[rows] * unit.slope[rows]
    scatter = total(data**2) / count - (total(data) / count) ** 2
    stated = total(record.estimated[rows].astype(float)) == 0
    large = stated & (square > _NOTABLE**2) & (chdtrc(count, count * square) < _RARE)
    one_sided = mean**2 / square > np.maximum(0.64, ndtri(_RARE) ** 2 / (count + 4))
    lost = np.where(
        stated,
        large & (square > 9) & (one_sided | (lagged > 0.5) & (square > scatter / 2)),
        one_sided & (square > np.maximum(scatter, 1e-12 * total(data**2) / count)),
    )
    for i in np.flatnonzero(lost | large | (lagged * np.sqrt(count) > -ndtri(_RARE))):
        of, kind = f" of {traits.label(int(i))}" if len(count) > 1 else "", record.kinds[i]
        allowed = kind != "independent"
        if lost[i]:
            how = (
                f"keep {'above' if mean[i] > 0 else 'below'}"
                if one_sided[i]
                else "follow another curve than"
            )
            found.setdefault(
                "unreachable",
                f"The readings{of} {how} the best fit, so the model cannot reach them. Check the "
                "units and the initial state, or widen the priors.",
            )
        elif large[i] and (likelihood.noise.scale[i] > _NOTABLE or not allowed):
            effect = (
                "The intervals allow for that"
                if allowed
                else "The intervals are too narrow by that factor"
            )
            cure = (
                'Set noise = "negative_binomial"'
                if kind == "poisson"
                else 'Raise `sigma` or set it to "estimate"'
            )
            found.setdefault(
                "large_residuals",
                f"The residuals{of} are {np.sqrt(square[i]):.1f} times the stated noise. {effect}. "
                f"{cure}, or improve the model.",
            )
        narrow = np.sqrt((1 + lagged[i]) / max(1 - lagged[i], 1e-6))
        shown = not lost[i] and square[i] > 0.25 and lagged[i] * np.sqrt(count[i]) > -ndtri(_RARE)
        if shown and (lagged[i] > _PATTERN if allowed else narrow > _NOTABLE):
            effect = f"The intervals are about {narrow:.1f} times too narrow. Remove `noise`"
            if allowed:
                effect = "The intervals allow for that, and are wide. Add what the model leaves out"
            found.setdefault(
                "correlated_residuals",
                f"Each residual{of} resembles the one before (correlation "
                f"{min(lagged[i], 0.99):.2f}), so the model misses a pattern. {effect}, or let a "
                'parameter wander with drifts = "gradual".',
            )
    return (Notice(kind, message) for kind, message in found.items())


def about_parameters(point: Floats, found: Band, members: Sample, prior: Prior) -> Iterator[Notice]:
    low, peak, high = prior.to_scores(np.array([found.low, point, found.high]))
    ends = prior.from_scores(np.outer([-1, 1], np.full(len(prior), 1.645)))
    spans = [
        np.diff(prior.to_standard(np.array(pair)), axis=0)[0]
        for pair in (ends, (found.low, found.high))
    ]
    share = spans[1] / spans[0]
    below = prior.from_scores(np.outer(ndtri(_MARKS), np.ones(len(prior))))[:, None]
    held = members.weights @ (members.values < below)
    unseen = (share > _UNINFORMED) & (np.abs(held.T - _MARKS).max(axis=1) < _UNMOVED)
    # Against a bound, the interval's near end is much closer to it than the interval is wide.
    gap = np.minimum(found.low - prior.low, prior.high - found.high) / (
        found.high - found.low + 1e-300
    )
    edge = (gap < 0.1) & (share < 0.35) & (np.maximum(-low, high) > 2)
    edge |= (low > _TAIL) | (high < -_TAIL) | (np.abs(peak) > 1.5 * _TAIL) & (share < 0.35)
    if edge.any():
        yield Notice(
            "prior_edge",
            f"The estimate of {_names(edge, prior)} sits at the edge of its prior, and the best "
            "value may lie beyond it. Widen that prior under [parameters].",
        )
    if unseen.any():
        yield Notice(
            "uninformed",
            f"The data say nothing about {_names(unseen, prior)} so far: the interval is still "
            "the prior's. Wait for more data, observe an output that depends on it, or make it "
            "a constant.",
        )


def _names(chosen: Bools, prior: Prior) -> str:
    names = [prior.names[i] for i in np.flatnonzero(chosen)]
    more = f" and {len(names) - _LISTED} more" if len(names) > _LISTED else ""
    return ", ".join(names[:_LISTED]) + more
