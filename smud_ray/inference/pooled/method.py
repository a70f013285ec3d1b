"""One window of `pooled`. docs/pooled.md tells the same in words, with the equations."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from smud_ray.inference.contract import Aim, Band, Engine, Gains, Traits, Update
from smud_ray.inference.noise.learning import plain_noise
from smud_ray.inference.pooled import prediction, search
from smud_ray.inference.pooled.advance import advance, walking
from smud_ray.inference.pooled.budget import Budget, expected_cost
from smud_ray.inference.pooled.changepoint import surprise, with_change
from smud_ray.inference.pooled.far_jumps import with_far_jumps
from smud_ray.inference.pooled.fit import Discrepancy, Fit, Work
from smud_ray.inference.pooled.folding import folded
from smud_ray.inference.pooled.prediction import Prediction
from smud_ray.inference.pooled.refinement import refine
from smud_ray.inference.pooled.reporting import PooledState, concluded, skipped
from smud_ray.inference.pooled.rivals import with_rivals
from smud_ray.inference.pooled.segmentation import with_hidden_changes
from smud_ray.inference.pooled.settings import PooledSettings
from smud_ray.inference.pooled.solution import PEAK, Solution, from_best_run, solve
from smud_ray.inference.pooled.walk import steps_over
from smud_ray.study.packets import Packet
from smud_ray.study.priors import Prior

# A large packet may hold several changes. Those beyond this many wait for the next window.
_MOST_CHANGES = 4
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

    def step(
        self, state: PooledState | None, packet: Packet, engine: Engine, rng: np.random.Generator
    ) -> tuple[PooledState, Update]:
        work = self._work(state, packet, engine, rng)
        if state is None:
            beginning = search.begin(packet, work)
            predicted = prediction.from_prior(beginning, work)
            solution = solve(walking(search.search(beginning.fit, work), work), work)
        else:
            # 1. Advance the kept runs, and forecast the packet before its data are seen.
            fit = advance(state.fit, packet, work) if state.time == packet.t0 else None
            if fit is None:
                return skipped(state, packet, work)
            predicted = prediction.from_posterior(fit, state.draws, work)
            # 2. Find the peak and the noise, and a change if the data call for one.
            fit = replace(fit, noise=plain_noise(fit.segment.record, fit.level, fit.noise))
            solution = _assimilated(folded(fit, work), work)
        # 3. Sample on the emulator, and add runs until it is sure enough.
        return concluded(state, refine(solution, work), predicted, work)

    def forecast(
        self,
        state: PooledState | None,
        packet: Packet,
        engine: Engine,
        rng: np.random.Generator,
        held: Mapping[int, float] | None = None,
    ) -> Band:
        work = self._unbounded(engine, rng)
        return self._predict(state, packet, work, held or {}).band(rng)

    def advise(
        self,
        state: PooledState | None,
        packet: Packet,
        engine: Engine,
        rng: np.random.Generator,
        aim: Aim,
    ) -> Gains:
        work = self._unbounded(engine, rng)
        return prediction.gains(self._predict(state, packet, work, {}), aim, work)

    def cost(self, packets: int, *, restart: bool, curved: bool) -> tuple[float, float]:
        size, gradual = len(self.prior), int(self.prior.gradual.sum())
        low, high = expected_cost(
            size, gradual, self.settings.members or 0, packets, restart=restart, curved=curved
        )
        high = min(
            high, self.settings.budget or high, (self.settings.window_budget or high) * packets
        )
        return min(low, high), high

    def _predict(
        self, state: PooledState | None, packet: Packet, work: Work, held: Mapping[int, float]
    ) -> Prediction:
        if state is None:
            count = _BATCHED_PRIOR_RUNS if self.traits.batched else _PRIOR_RUNS
            return prediction.from_prior(search.begin(packet, work, count), work)
        packet = replace(packet, t0=state.time)
        fit = advance(state.fit, packet, work, steps_over(packet, state.fit), held)
        assert fit is not None  # No budget binds a forecast.
        return prediction.checked(fit, state.draws, work, held)

    def _work(
        self, state: PooledState | None, packet: Packet, engine: Engine, rng: np.random.Generator
    ) -> Work:
        windows = 1 + (len(state.fit.segment.packets) if state else 0)
        replay = (len(self.prior) + 1) * (windows if self.traits.restart else packet.index)
        budget = Budget.of(self.settings, engine, replay, batched=self.traits.batched)
        readings = max(len(packet) + (len(state.fit.level) if state else 0), 1)
        return replace(self._unbounded(engine, rng), budget=budget, readings=readings)

    def _unbounded(self, engine: Engine, rng: np.random.Generator) -> Work:
        budget = Budget(engine)
        return Work(self.prior, self.settings, self.traits, engine, rng, budget, self.discrepancy)


def _assimilated(fit: Fit, work: Work) -> Solution:
    # The fit with no further change must leave runs for one with it. One with no Jacobian cannot.
    thrifty = replace(work, budget=work.budget.leaving_most()) if len(fit.stencil) else work
    solution = with_rivals(solve(from_best_run(fit, thrifty), thrifty), thrifty)
    solution = with_far_jumps(solution, thrifty)
    surprised = surprise(solution, fit.noise, work) < search.POOR
    # A packet that fits badly may only show that the earlier ones had led to the wrong peak.
    if search.is_due(solution.fit, fit.noise, surprised=surprised):
        solution = solve(search.search(solution.fit, thrifty), thrifty)
        surprised = surprise(solution, fit.noise, work) < search.POOR
    calm, changed = (
        solution,
        with_change(solution, fit, work, surprised=True) if surprised else None,
    )
    for _ in range(_MOST_CHANGES):
        solution = with_far_jumps(changed, work) if changed else solution
        if not (changed := with_change(solution, fit, work, surprised=False)):
            break
    solution = with_hidden_changes(solution, work) or solution
    if solution is calm and PEAK in thrifty.budget.dropped:
        return solve(solution.fit, work)
    if solution is calm and search.SEARCH in thrifty.budget.dropped:
        work.budget.drop(search.SEARCH)
    return solution
