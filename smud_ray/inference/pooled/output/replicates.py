"""What each draw of the posterior says of the readings that were fitted. It runs no model."""

from dataclasses import dataclass
from typing import Self, cast

import numpy as np

from smud_ray.arrays import Floats, Ints
from smud_ray.inference.engine import Engine, Traits
from smud_ray.inference.noise.predictive import predictive_readings
from smud_ray.inference.pooled.context import Context
from smud_ray.inference.pooled.output.extrapolation import in_window
from smud_ray.inference.pooled.runs.budget import Budget
from smud_ray.inference.pooled.state import PooledState
from smud_ray.inference.pooled.waves.emulator import Emulator
from smud_ray.settings.pooled import PooledSettings
from smud_ray.study.priors import Prior


@dataclass(frozen=True)
class Replicates:
    """For k draws, and the last n readings of the record.

    Attributes:
        readings: (k, n) as they might have come out, with fresh noise.
        log_likelihood: (k, n) of each real reading, given the earlier ones.
        error: The emulator's, as a share of the readings' variance.
    """

    readings: Floats
    log_likelihood: Floats
    error: float

    @classmethod
    def of(cls, state: PooledState, chosen: Ints, rng: np.random.Generator) -> Self:
        # Training an emulator needs neither the model nor the priors.
        fit, prior, engine = state.fit, cast(Prior, None), cast(Engine, None)
        context = Context(prior, PooledSettings(), Traits(), engine, rng, Budget(engine))
        likelihood, record = context.likelihood(fit), fit.segment.record
        emulator, points = Emulator.train(fit, likelihood, context), state.draws.values[chosen]
        found = in_window(fit, emulator, likelihood, points, record, context)
        return cls(
            predictive_readings(record, fit.noise, found.outputs, 0, rng),
            likelihood.pointwise(found.outputs),
            float((found.error / (found.variance + 1e-300)).mean()),
        )
