"""The members, told as a forecast, an estimate and warnings."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import fdtrc

from smud_ray.arrays import Floats
from smud_ray.inference.contract import Band, Notice, Predicted, Sample, Stretch, Update
from smud_ray.inference.noise.description import describe, deviations
from smud_ray.inference.noise.likelihood import Likelihood
from smud_ray.inference.noise.model import Noise
from smud_ray.inference.noise.record import Record
from smud_ray.inference.pooled.constants import WAVES
from smud_ray.inference.pooled.context import Context
from smud_ray.inference.pooled.ensemble.gain import is_saturated
from smud_ray.inference.pooled.ensemble.runs import FEWEST_MEMBERS
from smud_ray.inference.pooled.ensemble.state import EnsembleState
from smud_ray.inference.pooled.output import warnings
from smud_ray.inference.pooled.output.diagnostics import diagnose
from smud_ray.inference.pooled.output.forecast import Prediction
from smud_ray.inference.summaries import band
from smud_ray.study.packets import Packet
from smud_ray.study.priors import Prior


def prediction(state: EnsembleState, values: Floats, outputs: Floats) -> Prediction:
    """Of the last packet, from draws of the values (k, p) and of all outputs (k, n)."""
    record, seen = state.segment.record, int(state.segment.edges[-2])
    coming, level = np.arange(len(record)) >= seen, state.runs.outputs[0]
    level = np.where(record.of_kind("auto", "independent"), level, np.abs(level))
    value = np.where(coming, level, record.readings.value)
    readings = replace(record.readings, value=value, censored=record.readings.censored * ~coming)
    # Earlier residuals tell of the coming ones only where the noise is correlated.
    first = 0 if any(each.correlation.share for each in state.noise.patterns) else seen
    blank = Record(readings[first:], record.kinds, record.used[first:])
    return Prediction(values, blank, seen - first, outputs[:, first:], state.noise)


def values_at(state: EnsembleState, prior: Prior, time: float = np.inf) -> Floats:
    """(rows, p) those that lead up to a time."""
    return prior.from_scores(state.basis.scores(state.rows, state.points, time))


def concluded(
    state: EnsembleState, predicted: Prediction, context: Context
) -> tuple[EnsembleState, Update]:
    segment, outputs, last = state.segment, state.outputs, state.segment[-1:]
    likelihood, forecast = state.likelihood.at(outputs[0]), predicted.band(context.rng)
    changes = tuple(block.report for block in state.basis.blocks if block.report)
    flagged = sum(each.window == segment.window and not each.known for each in changes)
    chance = _chance(state, predicted.noise)
    # No forecast is made of a reading with no weight.
    told = Band(*(np.where(last.readings.unweighted, np.nan, x) for x in vars(forecast).values()))
    state = replace(
        state,
        track=warnings.tracked(state.track, told, last.readings, flagged, chance),
        dropped=tuple(dict.fromkeys([*state.dropped, *context.budget.dropped])),
    )
    own = Likelihood(last.record, predicted.noise, forecast.mean)
    found = diagnose(predicted.ahead, own, len(predicted.ahead) - 1, context.rng)
    known, shown = _known(state, context.prior, len(last.readings)), len(found.qoi)
    output = segment.readings.output
    estimated = np.bincount(output, segment.record.estimated, len(segment.kinds)) > 0
    notices = (
        *warnings.about_outliers(last.wild, last.readings),
        *(
            list(_about_convergence(state, context))
            or warnings.about_residuals(likelihood, context.traits)
        ),
        *_about_parameters(state, known, context),
        *warnings.about_track(state.track),
        *warnings.about_budget(state.dropped, capped=False),
    )
    return state, replace(
        known,
        predicted=Predicted(_even(predicted.values[:shown]), predicted.ahead[:shown], found.qoi),
        forecast=told,
        components=found.qoi.shape[1],
        expected_ratio=found.expected_ratio,
        kl=found.kl,
        drift=bool(flagged),
        controls=tuple(context.controls),
        changes=tuple(sorted(changes, key=lambda each: (each.window, each.time))),
        notices=notices,
        sigma=np.where(estimated, deviations(likelihood), np.nan) if estimated.any() else None,
        noise=describe(likelihood),
        hindsight=tuple(_hindsight(state, context.prior)),
        fitted=tuple(outputs[0, rows] for rows in segment.rows),
        outputs=band(outputs[1:, segment.rows[-1]], known.members.weights),
    )


def skipped(state: EnsembleState, packet: Packet, context: Context) -> Update:
    dropped = (*state.dropped, f"all data after time {state.time:g}")
    return replace(
        _known(state, context.prior, len(packet)),
        skipped="the budget of model runs is spent",
        notices=tuple(warnings.about_budget(dropped, capped=False)),
    )


def _known(state: EnsembleState, prior: Prior, readings: int) -> Update:
    """The estimate, with nothing said of a packet of so many readings."""
    values, nothing = values_at(state, prior), np.full(readings, np.nan)
    members = _even(values[1:])
    return Update(
        point=values[0],
        estimate=band(members.values, members.weights),
        members=members,
        predicted=Predicted(_even(values[:0]), np.zeros((0, readings)), np.zeros((0, 0))),
        forecast=Band(nothing, nothing, nothing),
        components=0,
        expected_ratio=None,
        kl=None,
        effective_fraction=1.0,
        verification=state.verification,
    )


def _chance(state: EnsembleState, noise: Noise) -> float:
    """The p-value of the last packet's misfit at the peak, under the `noise` known before it.

    It errs on the high side: the fit is not counted, and that noise rests on half the readings.
    """
    segment = state.segment
    residual = Likelihood(segment.record, noise, state.outputs[0]).residual[segment.rows[-1]]
    weighted = ~segment.readings.unweighted
    seen, count = weighted[: segment.edges[-2]].sum(), weighted[segment.rows[-1]].sum()
    return float(fdtrc(count, seen / 2, residual @ residual / count)) if seen and count else 1.0


def _even(values: Floats) -> Sample:
    return Sample(values, np.ones(len(values)) / len(values))


def _hindsight(state: EnsembleState, prior: Prior) -> Iterator[Stretch]:
    segment = state.segment
    firsts = np.union1d([1], np.searchsorted(segment.ends, state.basis.knots, "right")).tolist()
    for first, following in zip(firsts, [*firsts[1:], segment.window + 1], strict=True):
        values = values_at(state, prior, float(segment.ends[first]))
        found = band(values[1:], _even(values[1:]).weights)
        rows = np.column_stack([values[0], found.mean, found.low, found.high]).tolist()
        for name, row in zip(prior.names, rows, strict=True):
            yield Stretch(name, first, following - 1, *row)


def _about_convergence(state: EnsembleState, context: Context) -> Iterator[Notice]:
    failed = int((~state.stencil.ok).sum())
    lone = any(
        len(b) == 1 and not state.stencil.ok[own.stop]
        for b, own in zip(state.basis.blocks, state.basis.slices, strict=True)
    )
    if not state.verification or state.verification.error > WAVES.tolerable:
        finding = "The members did not settle in the runs that were made"
        cure = "Raise `budget` under [method] if it has bound, narrow the priors, or check `sigma`"
    elif is_saturated(state, context):
        finding = f"The data tell more than {len(state.basis)} directions can take up"
        cure = f"Set `members` under [method] to {2 * len(state.basis)}, or correlate the priors"
    elif len(state.points) <= FEWEST_MEMBERS or lone or 2 * failed > len(state.stencil):
        finding, cure = "Too many runs have failed", "Mend the model, or narrow the priors"
    else:
        return
    yield Notice(
        "not_converged", f"{finding}, so the estimate and its intervals may be far off. {cure}."
    )


def _about_parameters(state: EnsembleState, known: Update, context: Context) -> Iterator[Notice]:
    """The items of a field are not judged one by one: most are uninformed, and some are extreme."""
    blocks = (state.basis.blocks[i].parameters for i in state.basis.initial)
    own = np.array([each[0] for each in blocks if len(each) == 1], dtype=np.intp)
    if len(own):
        found = Band(*(each[own] for each in vars(known.estimate).values()))
        members = replace(known.members, values=known.members.values[:, own])
        yield from warnings.about_parameters(known.point[own], found, members, context.prior[own])
