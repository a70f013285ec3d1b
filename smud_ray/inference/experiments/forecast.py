"""What an experiment's coming readings would show. One that is new is a draw of the population."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.errors import RunError
from smud_ray.inference.advice import variance_removed, with_covariance
from smud_ray.inference.contract import Aim, Band, Gains, Trajectories
from smud_ray.inference.engine import Runs
from smud_ray.inference.experiments.context import Ask, ExperimentContext
from smud_ray.inference.experiments.hierarchy import Hierarchy
from smud_ray.inference.experiments.sampling import spreads_of
from smud_ray.inference.experiments.state import Draws, Experiment, ExperimentFit
from smud_ray.inference.noise.model import Noise
from smud_ray.inference.noise.predictive import predictive_band, predictive_readings
from smud_ray.inference.noise.record import Record
from smud_ray.inference.summaries import even_normal

# A forecast that is asked for runs so many draws, or all that are kept of a batched model.
_RUNS = 100
# A band sums up at least so many draws. Where there are fewer, each gets several draws of noise.
_BAND_DRAWS = 400


@dataclass(frozen=True)
class ExperimentPrediction:
    """k equally likely draws of an experiment, whose first `seen` readings are in.

    Attributes:
        points, outputs: (k, d) and (k, n).
    """

    experiment: Experiment
    seen: int
    points: Floats
    outputs: Floats

    def band(self, noise: Noise, context: ExperimentContext) -> Band:
        if not len(self.outputs):
            return Band(*np.full((3, len(self.experiment.used) - self.seen), np.nan))
        outputs = np.tile(self.outputs, (-(-_BAND_DRAWS // len(self.outputs)), 1))
        return predictive_band(self._record(context), noise, outputs, self.seen, context.rng)

    def trajectories(
        self, ask: Ask, noise: Noise, count: int, context: ExperimentContext
    ) -> Trajectories:
        """Draws with one number are of one draw of the posterior in every experiment."""
        chosen = np.arange(count) % len(self.outputs)
        outputs, record = self.outputs[chosen], self._record(context)
        readings = predictive_readings(record, noise, outputs, self.seen, context.rng)
        paths = context.paths(ask._replace(points=self.points[chosen]))
        return Trajectories(paths, outputs[:, self.seen :], readings)

    def gains(self, ask: Ask, noise: Noise, aim: Aim, context: ExperimentContext) -> Gains:
        """For the values that the experiment has now, the shared ones among them."""
        record, now = self._record(context), np.array([np.inf])
        every, run = (
            context.scores(each, ask.shifts, now)[:, 0] for each in (ask.points, self.points)
        )
        values, outputs = with_covariance(run, self.outputs, np.atleast_2d(np.cov(every.T)))
        drawn = np.tile(self.outputs, (-(-_BAND_DRAWS // len(outputs)), 1))
        readings = predictive_readings(record, noise, drawn, self.seen, context.rng)
        variances = np.mean((readings - drawn[:, self.seen :]) ** 2, axis=0)
        weights = np.full(len(values), 1 / len(values))
        coming = outputs[:, self.seen :]
        return variance_removed(values[:, aim.parameters], coming, variances, weights, aim.count)

    def _record(self, context: ExperimentContext) -> Record:
        return Record(self.experiment.readings, context.traits.noise, self.experiment.used)


def points_of(fit: ExperimentFit, draws: Draws, context: ExperimentContext) -> dict[int, Floats]:
    """(k, d) for each experiment. Those that are newer than the draws all get the same."""
    hierarchy, known = Hierarchy.of(fit, context), draws.unknowns.shape[1]
    found = {i: draws.unknowns[:, i, : hierarchy.sizes[i]] for i in range(known)}
    if known < len(fit.experiments):
        last = replace(
            hierarchy, loading=hierarchy.loading[-1:], deviations=hierarchy.deviations[-1:]
        )
        normal = _mirrored(len(draws.common), hierarchy.loading.shape[1], context)
        new = last.scattered(draws.common, draws.spreads, normal[:, None])[
            :, 0, : hierarchy.sizes[-1]
        ]
        found |= dict.fromkeys(range(known, len(fit.experiments)), new)
    return found


def from_prior(count: int, context: ExperimentContext) -> Draws:
    """Before any data."""
    variation, size = context.variation, len(context.variation.common)
    normal = _mirrored(count, size + len(variation.population), context)
    return Draws(normal[:, :size], spreads_of(normal[:, size:]), np.zeros((count, 0, 0)))


def _mirrored(count: int, size: int, context: ExperimentContext) -> Floats:
    """Standard normal draws, each followed by its mirror image."""
    normal = even_normal(count, size, context.rng)
    return normal.reshape(2, count // 2, size).swapaxes(0, 1).reshape(count, size)


def of_runs(experiment: Experiment, points: Floats, runs: Runs) -> ExperimentPrediction:
    return ExperimentPrediction(
        experiment, _seen(experiment), points[runs.ok], runs.outputs[runs.ok]
    )


def of_stencil(experiment: Experiment, points: Floats) -> ExperimentPrediction:
    """From runs that were kept, and have been advanced over the last window."""
    stencil = experiment.runs
    outputs = stencil.polynomial(stencil.outputs)(stencil.steps(points))
    return ExperimentPrediction(experiment, _seen(experiment), points, outputs)


def on_model(
    fit: ExperimentFit,
    i: int,
    draws: Draws,
    held: Mapping[int, float] | None,
    context: ExperimentContext,
) -> tuple[ExperimentPrediction, Ask]:
    """Of an experiment's last window. The `Ask` has all the draws, of which the first were run."""
    experiment = fit.experiments[i]
    ask = Ask(experiment, fit.shifts_of(i), points_of(fit, draws, context)[i], held=held)
    points = ask.points if context.traits.batched else ask.points[:_RUNS]
    [runs] = context.run([ask._replace(points=points)], "forecasting")
    if runs.ok.sum() < 2:
        raise RunError(f"Too few runs succeeded in the forecast of {experiment.name!r}.")
    return of_runs(experiment, points, runs), ask


def _seen(experiment: Experiment) -> int:
    return int(experiment.counts[-2]) if len(experiment.counts) > 1 else 0
