"""The model's outputs under the posterior, for readings that have no weight.

The waves check the emulator only where the data have weight. A prediction may depend on just the
parameters that those data do not see, so it gets a check of its own.
"""

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.inference.contract import INTERVAL, Band
from smud_ray.inference.pooled.context import MOST_OUTPUTS, Context
from smud_ray.inference.pooled.waves.loop import WaveResult
from smud_ray.inference.pooled.waves.sample import DRAWS, even

_DROPPED = "runs that would have checked the predictions"
# The emulator passes if so many runs miss it by no more than this share of each prediction's
# variance, which changes the width of an interval by 1%.
_CHECKS, _CHECK_SHARE = 6, 0.02
# Where the emulator fails, so many runs give the intervals. The share of the posterior that lies
# in one then errs by √(0.9 × 0.1 / 100), or 3 points.
_RUNS = 100
# With fewer runs, not even the least and the greatest of them hold 90%.
_FEWEST = 19


def predicted_outputs(outcome: WaveResult, context: Context) -> Band | None:
    """For the last packet's readings, with no noise. None if all of those have weight."""
    fit, emulator = outcome.solution.fit, outcome.solution.emulator
    rows = fit.segment.rows[-1]
    if not (wanted := fit.segment.readings.unweighted[rows]).any():
        return None
    count = int(np.clip(MOST_OUTPUTS // len(fit.fitted), _RUNS, DRAWS))
    points = even(outcome.posterior.draws, count, context.rng)
    room = min(context.room(fit, essential=True), count if context.traits.batched else _RUNS)

    def run(chosen: Floats) -> Floats:
        context.announce("predicting", fit, len(chosen))
        runs = context.replay(fit, chosen)
        return np.where(runs.ok[:, None], runs.outputs[:, rows], np.nan)

    emulated, real = emulator.outputs(points, rows), run(points[: min(_CHECKS, room)])
    if len(real) == _CHECKS:
        misses = ((real - emulated[:_CHECKS]) ** 2).mean(axis=0)
        if (misses <= _CHECK_SHARE * emulated.var(axis=0))[wanted].all():
            return _band(emulated)
    real = np.vstack([real, run(points[_CHECKS:room])])
    if len(real := real[np.isfinite(real).all(axis=1)]) >= _FEWEST:
        return _band(real)
    context.budget.drop(_DROPPED)
    return _band(emulated)


def _band(outputs: Floats) -> Band:
    """Weibull's quantiles hold their share of further draws on average, however few there are."""
    return Band(outputs.mean(axis=0), *np.quantile(outputs, INTERVAL, axis=0, method="weibull"))
