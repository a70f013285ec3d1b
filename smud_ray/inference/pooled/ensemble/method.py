"""One window of `pooled`, linearised by an ensemble."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from smud_ray.inference.contract import Aim, Gains, Trajectories, Update
from smud_ray.inference.engine import Engine, Traits
from smud_ray.inference.noise.learning import plain_noise
from smud_ray.inference.pooled.context import Context
from smud_ray.inference.pooled.ensemble.centre import at_peak
from smud_ray.inference.pooled.ensemble.changes import with_changes
from smud_ray.inference.pooled.ensemble.constants import ENSEMBLE
from smud_ray.inference.pooled.ensemble.members import converged
from smud_ray.inference.pooled.ensemble.output import concluded, prediction, skipped, values_at
from smud_ray.inference.pooled.ensemble.runs import PRIOR_RUNS, advance, begin, sizes
from smud_ray.inference.pooled.ensemble.state import EnsembleState
from smud_ray.inference.pooled.output.forecast import Prediction
from smud_ray.inference.pooled.runs.advance import holding
from smud_ray.inference.pooled.runs.budget import Budget
from smud_ray.settings.pooled import PooledSettings
from smud_ray.study.packets import Packet
from smud_ray.study.priors import Prior


@dataclass(frozen=True)
class PooledEnsemble:
    """Implements `Method`, with no matrix of all the parameters."""

    prior: Prior
    settings: PooledSettings
    traits: Traits
    state_type: ClassVar[type[EnsembleState]] = EnsembleState

    def step(
        self, state: EnsembleState | None, packet: Packet, engine: Engine, rng: np.random.Generator
    ) -> tuple[EnsembleState, Update]:
        budget = Budget.of(self.settings, engine, np.inf, batched=False)
        context = Context(self.prior, self.settings, self.traits, engine, rng, budget)
        # 1. Advance the stencil and the members, and forecast the packet.
        if state is None:
            now, predicted = self._begun(packet, context)
        elif state.time == packet.t0 and (advanced := advance(state, packet, context)):
            noise = plain_noise(advanced.segment.record, advanced.runs.outputs[0], advanced.noise)
            now = replace(advanced, noise=noise)
            predicted = self._predicted(now)
        else:
            return state, skipped(state, packet, context)
        # 2. Find the peak, and learn the noise there.
        now = at_peak(now, context)
        # 3. Test for a change.
        if state:
            now = with_changes(now, predicted.noise, context)
        # 4. Move the members until each fits the data on the model.
        return concluded(converged(now, context), predicted, context)

    def trajectories(
        self,
        state: EnsembleState | None,
        packet: Packet,
        engine: Engine,
        rng: np.random.Generator,
        count: int,
        held: Mapping[int, float] | None = None,
    ) -> Trajectories:
        return self._predict(state, packet, engine, rng, held).trajectories(count, rng)

    def advise(
        self,
        state: EnsembleState | None,
        packet: Packet,
        engine: Engine,
        rng: np.random.Generator,
        aim: Aim,
    ) -> Gains:
        return self._predict(state, packet, engine, rng, None).gains(aim, self.prior)

    def cost(self, packets: int, *, restart: bool, curved: bool) -> tuple[float, float]:
        """A plane needs one stencil and two rounds of members, and then only the pilots."""
        directions, members = sizes(self.settings)
        doubled = not self.prior.correlated and len(self.prior) > 2 * directions
        directions = min(directions * (1 + doubled), len(self.prior))
        low, high = PRIOR_RUNS + members + curved * (directions + members), PRIOR_RUNS + members
        for window in range(1, packets + 1):
            advancing = (directions + members) * (1 if restart else window)
            low += advancing
            # The posterior narrows as the root of the record's length.
            again = directions + 4 * members if window.bit_count() == 1 else members
            high += advancing + (again + ENSEMBLE.pilots) * window
        settings = self.settings
        most = min(high, settings.budget or high, (settings.window_budget or high) * packets)
        return min(low, most), most

    def _begun(self, packet: Packet, context: Context) -> tuple[EnsembleState, Prediction]:
        state, drawn = begin(packet, context)
        rows = 1 + np.flatnonzero(drawn.ok)
        scores = state.basis.scores(rows, drawn.points[drawn.ok], 0.0)
        return state, prediction(state, self.prior.from_scores(scores), drawn.outputs[drawn.ok])

    def _predicted(self, state: EnsembleState) -> Prediction:
        values = values_at(state, self.prior, float(state.segment.ends[-2]))
        return prediction(state, values[1:], state.outputs[1:])

    def _predict(
        self,
        state: EnsembleState | None,
        packet: Packet,
        engine: Engine,
        rng: np.random.Generator,
        held: Mapping[int, float] | None,
    ) -> Prediction:
        context = Context(self.prior, self.settings, self.traits, engine, rng, Budget(engine))
        if state is None:
            return self._begun(packet, context)[1]
        advanced = advance(state, replace(packet, t0=state.time), context, held)
        assert advanced is not None  # No budget binds a forecast.
        paths = advanced.basis.paths(self.prior, advanced.rows[1:], advanced.points[1:], state.time)
        return replace(self._predicted(advanced), paths=holding(paths, held))
