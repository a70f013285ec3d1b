"""The end of a window: the state that is kept, and the update that is reported."""

from dataclasses import replace

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.inference.contract import Band, Notice, Predicted, Sample, Update
from smud_ray.inference.noise.description import describe, deviations
from smud_ray.inference.noise.likelihood import Likelihood
from smud_ray.inference.pooled.changes.detectable import detectable_shifts
from smud_ray.inference.pooled.changes.scan import Linearised, surprise
from smud_ray.inference.pooled.constants import WAVES
from smud_ray.inference.pooled.context import Context
from smud_ray.inference.pooled.fit.solution import Solution
from smud_ray.inference.pooled.output import warnings
from smud_ray.inference.pooled.output.diagnostics import diagnose
from smud_ray.inference.pooled.output.estimates import Estimate, hindsight, revised
from smud_ray.inference.pooled.output.forecast import Prediction
from smud_ray.inference.pooled.output.predictions import predicted_outputs
from smud_ray.inference.pooled.runs.design import Design, Role
from smud_ray.inference.pooled.state import PooledState, Track
from smud_ray.inference.pooled.waves.emulator import MOST_TRAINING, excess_misfit
from smud_ray.inference.pooled.waves.loop import WaveResult
from smud_ray.study.packets import Packet

# Advancing the kept runs may take this share of what is left of `budget`, in each window.
_ADVANCING = 1 / 20


def concluded(
    before: PooledState | None,
    outcome: WaveResult,
    point: Floats,
    predicted: Prediction,
    context: Context,
) -> tuple[PooledState, Update]:
    solution, draws = outcome.solution, outcome.posterior.draws
    terms = revised(solution.latent, draws, solution.fit.terms)
    fit = replace(solution.fit, terms=terms, design=_kept(solution, context))
    segment, latent, likelihood = fit.segment, context.latent(fit), context.likelihood(fit)
    last, forecast = segment[-1:], predicted.band(context.rng)
    changes = [*(segment.origin.changes if segment.origin else ()), *terms.reports, *segment.faults]
    flagged = sum(each.window == segment.window and not each.known for each in changes)
    # No forecast is made of what a stuck sensor shows, or of a reading with no weight.
    untold, outputs = last.stuck | last.readings.unweighted, predicted_outputs(outcome, context)
    shown_band = Band(*(np.where(untold, np.nan, each) for each in vars(forecast).values()))
    view, unread = Linearised.of(fit, solution.emulator, context), np.isnan(predicted.noise.scale)
    noise = replace(predicted.noise, scale=np.where(unread, fit.noise.scale, predicted.noise.scale))
    chance = surprise(view, noise, context) if before and not fit.noise.discrepant else 1.0
    track = warnings.tracked(
        before.track if before else Track(), shown_band, last.readings, flagged, chance
    )
    dropped = tuple(dict.fromkeys([*(before.dropped if before else ()), *context.budget.dropped]))
    sampled = outcome.runs or None
    state = PooledState(fit, draws, point, outcome.posterior.effective, track, dropped, sampled)

    own = Likelihood(last.record, noise, forecast.mean)
    found = diagnose(predicted.ahead, own, len(context.prior), context.rng)
    estimate, shown = Estimate.of(state, latent), len(found.qoi)
    estimated = np.bincount(segment.readings.output, segment.record.estimated, len(unread)) > 0
    return state, Update(
        point=estimate.point,
        estimate=estimate.band,
        members=estimate.members,
        predicted=Predicted(
            Sample(predicted.values[:shown], np.full(shown, 1 / shown)),
            predicted.ahead[:shown],
            found.qoi,
        ),
        forecast=shown_band,
        components=found.qoi.shape[1],
        expected_ratio=found.expected_ratio,
        kl=found.kl,
        effective_fraction=min(outcome.posterior.effective / len(draws.weights), 1.0),
        skipped="its readings are outliers" if last.wild.all() else None,
        drift=bool(flagged),
        controls=tuple(context.controls),
        changes=tuple(sorted(changes, key=lambda each: (each.window, each.time))),
        notices=_notices(state, outcome, estimate, likelihood, context),
        sigma=np.where(estimated, deviations(likelihood), np.nan) if estimated.any() else None,
        noise=describe(likelihood),
        hindsight=hindsight(state, latent),
        fitted=tuple(fit.fitted[rows] for rows in segment.rows),
        verification=fit.verification,
        outputs=outputs,
        detectable=detectable_shifts(view, estimate.point, context),
    )


def skipped(state: PooledState, packet: Packet, context: Context) -> tuple[PooledState, Update]:
    estimate, nothing = Estimate.of(state, context.latent(state.fit)), np.full(len(packet), np.nan)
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
        notices=tuple(warnings.about_budget(dropped, capped=False)),
        verification=state.fit.verification,
    )


def _kept(solution: Solution, context: Context) -> Design:
    """The runs that are worth advancing. Few are, where a plane fits them all."""
    fit, emulator = solution.fit, solution.emulator
    points, outputs = emulator.runs.points[:, :-1], solution.likelihood.whiten(emulator.remainder)
    plane = np.column_stack([np.ones(len(points)), points])
    curved = ((outputs - plane @ np.linalg.lstsq(plane, outputs)[0]) ** 2).sum(axis=1).max()
    waves = WAVES.kept if curved > solution.allowed and solution.explores else 1
    count = min(max(round(waves * context.wave(fit)), context.workers(fit)), MOST_TRAINING)
    if budget := context.settings.budget:
        count = min(count, max(int(_ADVANCING * (budget - context.engine.spent)), 3))
    excess = excess_misfit(fit.design, solution.likelihood)
    kept = fit.design.thinned(excess, count)
    near = (excess[kept] == 0) | (fit.design.role[kept] != Role.TRAINING)
    return fit.design[kept[near | solution.explores]]


def _notices(
    state: PooledState,
    outcome: WaveResult,
    estimate: Estimate,
    likelihood: Likelihood,
    context: Context,
) -> tuple[Notice, ...]:
    last = state.fit.segment[-1:]
    unconverged = list(warnings.about_convergence(outcome, context))
    # Until the fit is checked, large residuals may be our fault, and not that of the data.
    misfits = [] if unconverged else list(warnings.about_residuals(likelihood, context.traits))
    # A model that cannot reach the data gets wide intervals, which the data are not to blame for.
    unreachable = any(each.kind == "unreachable" for each in misfits)
    parameters = warnings.about_parameters(
        estimate.point, estimate.band, estimate.members, context.prior
    )
    return (
        *warnings.about_outliers(last.wild, last.readings),
        *warnings.about_stuck(last, context.traits),
        *unconverged,
        *misfits,
        *(each for each in parameters if not (unreachable and each.kind == "uninformed")),
        *warnings.about_suspected(state.fit),
        *warnings.about_track(state.track),
        *warnings.about_kicks(state.fit, context),
        *warnings.about_budget(state.dropped, capped=context.budget.capped),
    )
