"""The end of a window: the state that is kept, and the update that is reported."""

from dataclasses import dataclass, replace

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.inference.contract import Band, Change, Predicted, Sample, Update
from smud_ray.inference.noise.description import describe, deviations
from smud_ray.inference.noise.likelihood import Likelihood
from smud_ray.inference.noise.record import Record
from smud_ray.inference.pooled import notices
from smud_ray.inference.pooled.diagnostics import diagnose
from smud_ray.inference.pooled.estimates import Estimate, hindsight, revised_changes
from smud_ray.inference.pooled.fit import Fit, Work
from smud_ray.inference.pooled.posterior import Draws
from smud_ray.inference.pooled.prediction import Prediction
from smud_ray.inference.pooled.refinement import Refined, pruned
from smud_ray.inference.pooled.rivals import with_rival_draws
from smud_ray.study.packets import Packet


@dataclass(frozen=True)
class PooledState:
    """
    Attributes:
        point: (d,) the MUD point.
        dropped: All that the budget has not allowed so far.
        companions: Changes that were flagged in the same window as one of the fit's.
    """

    fit: Fit
    draws: Draws
    point: Floats
    track: notices.Track
    dropped: tuple[str, ...] = ()
    companions: tuple[Change, ...] = ()

    @property
    def time(self) -> float:
        return float(self.fit.segment.times[-1])


def concluded(
    before: PooledState | None, refined: Refined, predicted: Prediction, work: Work
) -> tuple[PooledState, Update]:
    solution, prior = refined.solution, work.prior
    draws, likelihood = (
        with_rival_draws(solution, refined.posterior.draws, work),
        work.likelihood(solution.fit),
    )
    fit = replace(pruned(refined, work), changes=revised_changes(solution.fit, draws, prior))
    packet, wild = fit.segment.packets[-1], fit.segment.wild[fit.segment.rows[-1]]
    estimate, forecast = Estimate.of(fit, draws, refined.point, prior), predicted.band(work.rng)
    flagged = sum(change.window == packet.index for change in fit.changes)
    track = (before.track if before else notices.Track()).plus(forecast, packet.readings, flagged)
    dropped = tuple(dict.fromkeys([*(before.dropped if before else ()), *work.budget.dropped]))
    # Until the peak is found, large residuals are our fault, and not that of the user's units or σ.
    misfits = list(notices.about_residuals(likelihood)) if fit.converged else []
    fit = replace(fit, unreachable=any(each.kind == "unreachable" for each in misfits))
    state = PooledState(fit, draws, refined.point, track, dropped, _companions(before, fit))

    unread = np.isnan(predicted.noise.scale)
    noise = replace(predicted.noise, scale=np.where(unread, fit.noise.scale, predicted.noise.scale))
    own = Likelihood(Record(packet.readings, work.traits.noise, wild == 0), noise, forecast.mean)
    found = diagnose(predicted.ahead, own, len(prior), work.rng)
    shown = len(found.qoi)
    warnings = [*notices.about_outliers(wild, packet.readings), *notices.about_convergence(refined)]
    warnings += misfits
    # A model that cannot reach the data gets wide intervals, which the data are not to blame for.
    warnings += [
        each
        for each in notices.about_parameters(estimate.point, estimate.band, estimate.members, prior)
        if not (fit.unreachable and each.kind == "uninformed")
    ]
    warnings += [
        *notices.about_track(track),
        *notices.about_budget(dropped, capped=work.budget.capped),
    ]
    estimated = (
        np.bincount(likelihood.record.readings.output, likelihood.record.estimated, len(unread)) > 0
    )
    return state, Update(
        point=estimate.point,
        estimate=estimate.band,
        members=estimate.members,
        predicted=Predicted(
            Sample(predicted.values[:shown], np.full(shown, 1 / shown)),
            predicted.ahead[:shown],
            found.qoi,
        ),
        forecast=forecast,
        components=found.qoi.shape[1],
        expected_ratio=found.expected_ratio,
        kl=found.kl,
        effective_fraction=min(refined.posterior.distinct / len(refined.posterior.draws), 1.0),
        skipped="its readings are outliers" if wild.all() else None,
        drift=bool(flagged),
        controls=tuple(work.controls),
        changes=tuple(
            sorted(state.companions + fit.changes, key=lambda each: (each.window, each.time))
        ),
        notices=tuple(warnings),
        sigma=np.where(estimated, deviations(likelihood), np.nan) if estimated.any() else None,
        noise=describe(likelihood),
        hindsight=hindsight(fit, draws, refined.point, prior),
        fitted=tuple(fit.level[rows] for rows in fit.segment.rows),
    )


def skipped(state: PooledState, packet: Packet, work: Work) -> tuple[PooledState, Update]:
    estimate, nothing = (
        Estimate.of(state.fit, state.draws, state.point, work.prior),
        np.full(len(packet), np.nan),
    )
    dropped = (*state.dropped, f"all data after time {state.time:g}")
    nobody = Sample(estimate.members.values[:0], np.zeros(0))
    return state, Update(
        point=estimate.point,
        estimate=estimate.band,
        members=estimate.members,
        predicted=Predicted(nobody, np.zeros((0, len(packet))), np.zeros((0, 0))),
        forecast=Band(nothing, nothing, nothing),
        components=0,
        expected_ratio=None,
        kl=None,
        effective_fraction=1.0,
        skipped="the budget of model runs is spent",
        notices=tuple(notices.about_budget(dropped, capped=False)),
    )


def _companions(before: PooledState | None, fit: Fit) -> tuple[Change, ...]:
    """The changes of one window are reported together, also once some lie before the origin."""
    windows, origin = {change.window for change in fit.changes}, fit.segment.packets[0].t0
    if not before:
        return ()
    dates = [
        before.fit.unknowns.start[before.fit.unknowns.change == i][0]
        for i in range(len(before.fit.changes))
    ]
    gone = [change for change, date in zip(before.fit.changes, dates, strict=True) if date < origin]
    return tuple(change for change in (*before.companions, *gone) if change.window in windows)
