"""One window of a study with several experiments. docs/experiments.md tells the same in words."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, cast

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.inference.contract import Aim, Band, Gains, Trajectories, Update
from smud_ray.inference.engine import Engine, Traits
from smud_ray.inference.experiments import forecast
from smud_ray.inference.experiments.changes import with_changes
from smud_ray.inference.experiments.context import Ask, ExperimentContext, Variation
from smud_ray.inference.experiments.forecast import ExperimentPrediction
from smud_ray.inference.experiments.hierarchy import MEAN_SPREAD
from smud_ray.inference.experiments.peak import at_peak, converged, started
from smud_ray.inference.experiments.sampling import DRAWS
from smud_ray.inference.experiments.search import best_first, draw_count, guessed, restarted
from smud_ray.inference.experiments.state import Draws, Experiment, ExperimentFit, ExperimentsState
from smud_ray.inference.experiments.stencil import offsets
from smud_ray.inference.experiments.update import concluded
from smud_ray.inference.noise.model import Noise
from smud_ray.inference.requests import ConcurrentEngine
from smud_ray.settings.pooled import PooledSettings
from smud_ray.study.packets import Packet
from smud_ray.study.priors import Prior

# The state keeps so many draws, for forecasts.
_KEPT_DRAWS = 400
# Other peaks are sought whenever the record has grown by this factor.
# While one is known, that is done twice as often.
_GROWTH = 2


@dataclass(frozen=True)
class Experiments:
    """Implements `Method`, for packets that have `experiments`. A forecast's packet has one."""

    prior: Prior
    settings: PooledSettings
    traits: Traits
    variation: Variation
    totals: bool
    state_type: ClassVar[type[ExperimentsState]] = ExperimentsState

    def step(
        self,
        state: ExperimentsState | None,
        packet: Packet,
        engine: Engine,
        rng: np.random.Generator,
    ) -> tuple[ExperimentsState, Update]:
        context = self._context(engine, rng)
        # 1. Advance the kept runs, or run a new experiment, and forecast before the data are seen.
        fit, draws, active = self._plus(state, packet, context)
        fit, band = _advanced(fit, draws, active, context)
        # 2. Bring each experiment to the peak, and now and then look for another.
        solution = at_peak(fit, context)
        searched, ambiguous = (state.searched, state.ambiguous) if state else (0, False)
        if len(solution.record) >= searched * (_GROWTH**0.5 if ambiguous else _GROWTH):
            everyone = range(len(fit.experiments))
            solution, ambiguous = restarted(solution, everyone, context)
            searched = len(solution.record)
        solution = converged(solution.with_correlation(), context)
        # 3. Test for outliers and shifts, in one experiment and in all.
        rate = self.settings.false_alarm_rate
        if (changed := with_changes(solution, packet.index, rate, context)) is not solution:
            solution = converged(changed.with_correlation(), context)
        # 4. Sample.
        ends = np.append(state.ends if state else [], packet.end)
        draws, update = concluded(solution, ends, band, ambiguous, context)
        return ExperimentsState(
            solution.fit, draws[:_KEPT_DRAWS], ends, searched, ambiguous
        ), update

    def trajectories(
        self,
        state: ExperimentsState | None,
        packet: Packet,
        engine: Engine,
        rng: np.random.Generator,
        count: int,
        held: Mapping[int, float] | None = None,
    ) -> Trajectories:
        context = self._context(engine, rng)
        prediction, ask, noise = self._predict(state, packet, held, context)
        return prediction.trajectories(ask, noise, count, context)

    def advise(
        self,
        state: ExperimentsState | None,
        packet: Packet,
        engine: Engine,
        rng: np.random.Generator,
        aim: Aim,
    ) -> Gains:
        context = self._context(engine, rng)
        prediction, ask, noise = self._predict(state, packet, None, context)
        return prediction.gains(ask, noise, aim, context)

    def cost(self, packets: int, *, restart: bool, curved: bool) -> tuple[float, float]:
        """Of one experiment with so many windows.

        At least, it is fitted once and its runs are then advanced. At most, each window takes four
        steps and two stencils, and every doubling of the record a search of some twenty steps.
        """
        step, stencil = len(self.prior) + 1, len(offsets(len(self.prior), quadratic=True))
        replays = packets * (packets + 1) / 2
        fewest = draw_count(self.traits) + 2 * step + stencil * (packets if restart else replays)
        search = 2 * packets * (draw_count(self.traits) + 20 * step)
        return fewest, fewest + search + (4 * step + 2 * stencil) * replays

    def _context(self, engine: Engine, rng: np.random.Generator) -> ExperimentContext:
        concurrent = cast(ConcurrentEngine, engine)
        return ExperimentContext(
            self.prior, self.variation, self.traits, self.totals, concurrent, rng
        )

    def _plus(
        self, state: ExperimentsState | None, packet: Packet, context: ExperimentContext
    ) -> tuple[ExperimentFit, Draws, list[int]]:
        """The fit with the packet's readings, the draws before them, and whose they are."""
        spreads = np.full(len(self.variation.population), MEAN_SPREAD)
        fit = state.fit if state else ExperimentFit((), (), Noise.plain(self.traits.noise), spreads)
        experiments = {each.name: each for each in fit.experiments}
        for place, part in enumerate(packet.experiments):
            if known := experiments.get(part.name):
                experiments[part.name] = known.plus(part.packet, packet.index, place)
            else:
                experiments[part.name] = Experiment.of(part, packet.index, place)
        places = {name: i for i, name in enumerate(experiments)}
        return (
            replace(fit, experiments=tuple(experiments.values())),
            state.draws if state else forecast.from_prior(DRAWS, context),
            [places[part.name] for part in packet.experiments],
        )

    def _predict(
        self,
        state: ExperimentsState | None,
        packet: Packet,
        held: Mapping[int, float] | None,
        context: ExperimentContext,
    ) -> tuple[ExperimentPrediction, Ask, Noise]:
        fit, draws, [i] = self._plus(state, packet, context)
        return *forecast.on_model(fit, i, draws, held, context), fit.noise


def _advanced(
    fit: ExperimentFit, draws: Draws, active: list[int], context: ExperimentContext
) -> tuple[ExperimentFit, Band]:
    """With runs over the last window of each `active` experiment, and the forecast of those."""
    points, count = forecast.points_of(fit, draws, context), draw_count(context.traits)
    kept = {i: stencil for i in active if (stencil := fit.experiments[i].stencil)}
    asks = [Ask(fit.experiments[i], fit.shifts_of(i), s.points, s.states) for i, s in kept.items()]
    advanced = {
        i: replace(old, outputs=np.hstack([old.outputs, runs.outputs]), states=runs.states)
        for (i, old), runs in zip(kept.items(), context.run(asks, "advancing"), strict=True)
        if runs.ok.all()
    }
    fit = fit.with_stencils(advanced)
    predictions = {i: forecast.of_stencil(fit.experiments[i], points[i]) for i in advanced}
    # The others are new, or a kept run of theirs has failed.
    if fresh := {i: points[i][:count] for i in active if i not in advanced}:
        if not draws.unknowns.size:
            fresh = {i: guessed(own, context.prior) for i, own in fresh.items()}
        asks = [Ask(fit.experiments[i], fit.shifts_of(i), own) for i, own in fresh.items()]
        runs = dict(zip(fresh, context.run(asks, "running new experiments"), strict=True))
        predictions |= {i: forecast.of_runs(fit.experiments[i], fresh[i], runs[i]) for i in fresh}
        fit = started(fit, best_first(fit, fresh, runs, context), context)
    bands = [vars(predictions[i].band(fit.noise, context)).values() for i in active]
    columns: list[Floats] = [np.concatenate(parts) for parts in zip(*bands, strict=True)]
    return fit, Band(*columns)
