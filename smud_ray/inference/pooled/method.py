"""The sequential loop of `pooled`."""

from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.inference.contract import Band, Change, Engine, Notice, Predicted, Sample, Update
from smud_ray.inference.pooled import notices
from smud_ray.inference.pooled.changes import Lookback, fit_change
from smud_ray.inference.pooled.choice import Ahead, Fit, absorb, as_cloud, look_ahead, search_again
from smud_ray.inference.pooled.cloud import Cloud
from smud_ray.inference.pooled.drift import DriftTest
from smud_ray.inference.pooled.fit import Estimate, Prospect
from smud_ray.inference.pooled.information import measure
from smud_ray.inference.pooled.likelihood import without
from smud_ray.inference.pooled.linear import LinearAhead
from smud_ray.inference.pooled.outliers import at_the_end, find_wild
from smud_ray.inference.pooled.outlook import Outlook
from smud_ray.inference.pooled.residuals import Residuals, neighbours
from smud_ray.inference.pooled.settings import PooledSettings
from smud_ray.inference.pooled.work import Work
from smud_ray.study.packets import Packet
from smud_ray.study.priors import Prior

# A packet that particles cannot reach in this many redraws is not explained by their tails.
_BENEFIT_OF_DOUBT = 4
# Nor is one that fails the test by far under a forecast this many times as wide.
_TAILS = 3.0
# A change must take away this share of the squared miss, or else bring it down to the noise.
_EXPLAINED = 0.5
# A first fit is poor if chance would leave one so bad this rarely.
_POOR = 1e-4


@dataclass(frozen=True)
class PooledState:
    """
    Attributes:
        means: (windows, outputs) the drift test's memory.
        pending: (channels,) how wild the last readings were, which may be the start of a drift.
        doubted: The last packet with those readings left in, if there are any.
        given_up: All that the budget, or `members`, has not allowed so far.
    """

    fit: Fit | None = None
    lookback: Lookback = field(default_factory=Lookback)
    residuals: Residuals = field(default_factory=Residuals)
    means: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    pending: Floats = field(default_factory=lambda: np.zeros(0))
    doubted: Packet | None = None
    given_up: tuple[str, ...] = ()
    time: float = 0.0
    estimate: Estimate | None = None


@dataclass(frozen=True)
class _Outcome:
    """A packet taken in: the fit, its outputs for the packet, and the change that it needed."""

    fit: Fit
    fitted: Outlook
    means: Floats
    change: Change | None = None


@dataclass(frozen=True)
class Pooled:
    """Implements `Method`."""

    prior: Prior
    settings: PooledSettings
    state_type = cast(type[PooledState], object)

    def cost(self, packets: int) -> tuple[float, float]:
        members = self.settings.members
        low, high = (members or len(self.prior) + 1) * packets, 20 * (members or 1000) * packets
        most = min(self.settings.budget or high, (self.settings.window_budget or high) * packets)
        return min(low, most), min(high, most)

    def step(
        self, state: PooledState | None, packet: Packet, engine: Engine, rng: np.random.Generator
    ) -> tuple[PooledState, Update]:
        state, work = state or PooledState(), Work.of(self.prior, self.settings, engine, rng)
        # 1. Advance the members, and forecast the packet before its data are seen.
        ahead = look_ahead(state.fit, packet, work) if state.time == packet.t0 else None
        if ahead is None:
            return _out_of_budget(state, packet, work)
        prospect = ahead.prospect()
        # 2. Leave out wild readings, and pool the rest: with a change, if they need one.
        wild = find_wild(prospect.outlook, packet.readings, state.residuals, state.pending)
        used = without(packet, wild != 0)
        outcome = _pool(state, ahead, prospect.outlook, used, work)
        # 3. Under a wide forecast, a wild reading shows only once the others are fitted.
        late = find_wild(outcome.fitted.sure(), used.readings, state.residuals, state.pending)
        if late.any() and work.affords(2 * len(outcome.fit), outcome.fit.packets):
            wild = wild + late
            used = without(packet, wild != 0)
            outcome = _pool(state, ahead, prospect.outlook, used, work)
        # 4. Report, and keep what later windows need.
        state = _remember(state, outcome, packet, wild, work)
        return state, _report(state, outcome, prospect, used, wild, work)

    def forecast(
        self, state: PooledState | None, packet: Packet, engine: Engine, rng: np.random.Generator
    ) -> Band:
        state, work = state or PooledState(), Work(self.prior, self.settings, engine, rng)
        packets = (replace(packet, t0=state.time),)
        ahead = (state.fit or Cloud.begin(work)).advance(packets, work)
        if isinstance(ahead, LinearAhead) and ahead.is_bent(0.3):
            few = replace(work, allowance=12.0 * max(200, work.fewest_particles))
            ahead = as_cloud(state.fit, few).advance(packets, few)
        return ahead.prospect().band


def _pool(
    state: PooledState, ahead: Ahead, outlook: Outlook, packet: Packet, work: Work
) -> _Outcome:
    """Flag drift if the packet fails the test, no fit passes it, and a change explains it."""
    rate = work.settings.false_alarm_rate
    test = DriftTest(packet.readings, state.residuals, state.means, len(work.prior))
    verdict = test.of_forecast(outlook)
    if state.fit is None:
        first = absorb(ahead, packet, work)
        # A poor fit may mean that the draws all missed a narrow peak.
        if "particles" in work.controls and test.of_fit(first[1], outlook.sigma).chance < _POOR:
            first = search_again(first, packet, work)
        return _Outcome(*first, verdict.means)
    if verdict.chance >= rate or not work.prior.shifts.any():
        return _Outcome(*absorb(ahead, packet, work), verdict.means)

    # The forecast's tails are known poorly, so a fit that passes with ease acquits the packet.
    calm = None
    if isinstance(ahead, LinearAhead) or test.of_forecast(outlook.wider(_TAILS)).chance >= rate**2:
        calm = absorb(ahead, packet, work, _BENEFIT_OF_DOUBT)
        if isinstance(calm[0], Cloud) and calm[0].power < 1:
            calm = None
        elif (verdict := test.of_fit(calm[1], outlook.sigma)).chance >= rate**0.5:
            return _Outcome(*calm, verdict.means)

    test = replace(test, means=state.means[:0])
    lookback = state.lookback.plus(state.fit, packet, work.prior).restored(state.doubted)
    if found := fit_change(lookback, work):
        left = test.of_fit(found[1].sure(), outlook.sigma)
        if left.chance >= rate or left.square < _EXPLAINED * verdict.square:
            # A change at time 0 is none: the search has only found a better fit.
            return _Outcome(found[0], found[1], test.means, found[2] if found[2].time else None)
    span = (packet.t0, lookback.packets[0].t0, float(packet.times[-1]))
    undated = None if found else Change(packet.index, *span, ())
    return _Outcome(*(calm or absorb(ahead, packet, work)), test.means, undated)


def _remember(
    state: PooledState, outcome: _Outcome, packet: Packet, wild: Floats, work: Work
) -> PooledState:
    used, pending = without(packet, wild != 0), at_the_end(wild, packet.readings)
    followed = neighbours(packet.readings)[1] >= 0
    fit = outcome.fit
    if isinstance(fit, Cloud) and fit.power < 1:
        work.gave_up("part of the weight of some data, so the intervals are wider")
    return PooledState(
        fit=fit,
        lookback=Lookback() if outcome.change else state.lookback.plus(state.fit, used, work.prior),
        residuals=state.residuals.plus(outcome.fitted, used.readings),
        means=outcome.means,
        pending=pending,
        doubted=without(packet, (wild != 0) & followed) if pending.any() else None,
        given_up=tuple(dict.fromkeys([*state.given_up, *work.given_up])),
        time=float(packet.times[-1]),
        estimate=fit.estimate(work),
    )


def _report(
    state: PooledState,
    outcome: _Outcome,
    prospect: Prospect,
    used: Packet,
    wild: Floats,
    work: Work,
) -> Update:
    fit, estimate, readings = outcome.fit, cast(Estimate, state.estimate), used.readings
    sigma = np.where(np.isnan(prospect.outlook.sigma), outcome.fitted.sigma, prospect.outlook.sigma)
    information = measure(prospect.outlook, readings, sigma, work)
    change = outcome.change or fit.change(work.prior)
    warnings: list[Notice] = [
        *notices.about_outliers(wild, readings),
        *notices.about_fit(fit, estimate, state.residuals, work),
        *notices.about_means(state.given_up, work),
    ]
    shown = information.qoi[: len(prospect.outputs)]
    return Update(
        point=estimate.point,
        estimate=estimate.band,
        members=estimate.members,
        predicted=Predicted(prospect.members, prospect.outputs, shown),
        forecast=prospect.band,
        components=shown.shape[1],
        expected_ratio=information.expected_ratio,
        kl=information.kl,
        effective_fraction=estimate.effective_fraction,
        skipped="its readings are outliers" if wild.all() else None,
        drift=outcome.change is not None,
        controls=tuple(work.controls),
        changes=(change,) if change and (change.time or outcome.change) else (),
        notices=tuple(warnings),
        sigma=fit.sigma if len(fit.sigma) else None,
    )


def _out_of_budget(state: PooledState, packet: Packet, work: Work) -> tuple[PooledState, Update]:
    estimate, nothing = cast(Estimate, state.estimate), np.full(len(packet), np.nan)
    given_up = (*state.given_up, f"all data after time {state.time:g}")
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
        effective_fraction=estimate.effective_fraction,
        skipped="the budget of model runs is spent",
        notices=tuple(notices.about_means(given_up, work)),
    )
