"""One window of `pooled`. docs/pooled.md tells the same in words, with the equations."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from smud_ray.inference.contract import Aim, Gains, Trajectories, Update
from smud_ray.inference.engine import Engine, Traits
from smud_ray.inference.pooled.changes.select import with_changes
from smud_ray.inference.pooled.changes.stuck import without_stuck
from smud_ray.inference.pooled.context import Context, Discrepancy
from smud_ray.inference.pooled.fit.solution import solve
from smud_ray.inference.pooled.fixed_lag import with_later_origin
from smud_ray.inference.pooled.output.forecast import (
    Prediction,
    from_posterior,
    from_prior,
    over_packet,
)
from smud_ray.inference.pooled.output.update import concluded, skipped
from smud_ray.inference.pooled.runs.advance import advance, begin
from smud_ray.inference.pooled.runs.budget import Budget, expected_cost
from smud_ray.inference.pooled.state import PooledState
from smud_ray.inference.pooled.waves.importance import advanced_sample, carried, is_enough
from smud_ray.inference.pooled.waves.loop import converge
from smud_ray.inference.pooled.waves.verify import verified
from smud_ray.settings.pooled import PooledSettings
from smud_ray.study.packets import Packet, Readings
from smud_ray.study.priors import Prior

# A forecast before any data runs so many draws of the prior, or more of a batched model.
_PRIOR_RUNS, _BATCHED_PRIOR_RUNS = 40, 1000


@dataclass(frozen=True)
class Pooled:
    """Implements `Method`. `discrepancy` is for an engine that only approximates the model."""

    prior: Prior
    settings: PooledSettings
    traits: Traits = field(default_factory=Traits)
    discrepancy: Discrepancy | None = None
    state_type: ClassVar[type[PooledState]] = PooledState
    takes_more_outputs: ClassVar[bool] = True

    def step(
        self, state: PooledState | None, packet: Packet, engine: Engine, rng: np.random.Generator
    ) -> tuple[PooledState, Update]:
        windows = 1 + (len(state.fit.segment) if state else 0)
        replay = (len(self.prior) + 1) * (windows if self.traits.restart else packet.index)
        budget = Budget.of(self.settings, engine, replay, batched=self.traits.batched)
        context = self.context(engine, rng, budget)
        # 1. Advance the kept runs, and forecast the packet before its data are seen.
        if state is None:
            fit = begin(packet, context)
            predicted, sampled = from_prior(fit, context), None
        elif state.time == packet.t0 and (advanced := advance(state.fit, packet, context)):
            sampled = advanced_sample(state, packet, context)
            fit, predicted = from_posterior(advanced, state.draws, sampled, context)
            fit = with_later_origin(without_stuck(fit, context), state.draws, context)
        else:
            return skipped(state, packet, context)
        # 2. Sample on the emulator, and run waves until the draws come out as it foretold. Draws of
        # the model itself need neither, for as long as enough of them fit.
        solution = solve(fit, context)
        earlier = carried(solution, state, sampled, context) if state and sampled else None
        outcome = (
            earlier if earlier and is_enough(earlier.posterior) else converge(solution, context)
        )
        # 3. Test for a change, and do the same for each that is found.
        if state:
            outcome = with_changes(outcome, fit, context)
        # 4. Where the check has failed, sample on the model itself if that can be afforded.
        return concluded(state, *verified(outcome, state, earlier, context), predicted, context)

    def trajectories(
        self,
        state: PooledState | None,
        packet: Packet,
        engine: Engine,
        rng: np.random.Generator,
        count: int,
        held: Mapping[int, float] | None = None,
    ) -> Trajectories:
        context = self.context(engine, rng)
        return self._predict(state, packet, context, held or {}).trajectories(count, rng)

    def advise(
        self,
        state: PooledState | None,
        packet: Packet,
        engine: Engine,
        rng: np.random.Generator,
        aim: Aim,
    ) -> Gains:
        context = self.context(engine, rng)
        return self._predict(state, packet, context, {}).gains(aim, self.prior)

    def cost(self, packets: int, *, restart: bool, curved: bool) -> tuple[float, float]:
        size, gradual = len(self.prior), int(self.prior.gradual.sum())
        low, high = expected_cost(
            size, gradual, self.settings.members or 0, packets, restart=restart, curved=curved
        )
        high = min(
            high, self.settings.budget or high, (self.settings.window_budget or high) * packets
        )
        return min(low, high), high

    def replayed(
        self, state: PooledState, readings: Readings, engine: Engine, rng: np.random.Generator
    ) -> PooledState:
        """With its runs made again, by an engine that has changed, for readings with other σ."""
        segment = replace(state.fit.segment, readings=readings)
        fit = replace(state.fit, segment=segment, verification=None)
        runs = self.context(engine, rng).replay(fit, np.vstack([fit.design.points, fit.peak]))
        design = replace(runs[:-1], role=fit.design.role)
        fitted = runs.outputs[-1] if runs.ok[-1] else fit.fitted
        noise = fit.noise.as_stated(segment.record)
        return replace(
            state, fit=replace(fit, design=design, fitted=fitted, noise=noise), sampled=None
        )

    def context(
        self, engine: Engine, rng: np.random.Generator, budget: Budget | None = None
    ) -> Context:
        budget = budget or Budget(engine)
        return Context(
            self.prior, self.settings, self.traits, engine, rng, budget, self.discrepancy
        )

    def _predict(
        self, state: PooledState | None, packet: Packet, context: Context, held: Mapping[int, float]
    ) -> Prediction:
        if state is None:
            count = _BATCHED_PRIOR_RUNS if self.traits.batched else _PRIOR_RUNS
            return from_prior(begin(packet, context, count), context)
        return over_packet(state, replace(packet, t0=state.time), context, held)
