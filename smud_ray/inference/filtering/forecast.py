"""A forecast under process noise: corrected replicas run on, each with its own draw and kicks."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from smud_ray.arrays import over_arrays
from smud_ray.errors import RunError
from smud_ray.inference.engine import REPLICAS, Paths, States
from smud_ray.inference.filtering.engine import FilterEngine
from smud_ray.inference.noise.record import Record
from smud_ray.inference.pooled.fit.step_deviation import steps_over
from smud_ray.inference.pooled.method import Pooled
from smud_ray.inference.pooled.output.forecast import Prediction, posterior_points
from smud_ray.inference.pooled.runs.advance import holding, lengthened
from smud_ray.inference.pooled.state import PooledState
from smud_ray.inference.summaries import even_normal
from smud_ray.study.packets import Packet

# So many members' worth of replicas make a forecast: the most that stay under a hundred runs.
_MEMBERS = 6


def predict(
    method: Pooled,
    state: PooledState | None,
    packet: Packet,
    filters: FilterEngine,
    rng: np.random.Generator,
    held: Mapping[int, float],
) -> Prediction:
    count, measurements = _MEMBERS * REPLICAS, filters.measurements.of(packet)
    blank = replace(measurements, value=np.full(len(packet), np.nan))
    filters = replace(filters, measurements=blank, seed=int(rng.integers(2**40)))
    if state is None:
        scores = even_normal(count, len(method.prior), rng)
        paths, states = Paths.constant(method.prior.from_scores(scores)), None
    else:
        context, runs = method.context(filters, rng), state.fit.design[state.fit.design.ok]
        fit = lengthened(state.fit, packet, context, steps_over(packet, state.fit))
        points, latent = posterior_points(fit, state.draws, count, context), context.latent(fit)
        paths = holding(latent.paths(points, packet.t0), held)
        # The readings tie a corrected state down, so the nearest run's state serves for a draw.
        own = fit.design[fit.design.ok][: len(runs)].points
        nearest = cdist(points / fit.spread, own / fit.spread).argmin(axis=1)
        inner, history = filters.engine.fetch(runs.states[nearest])
        picks = np.arange(count).reshape(_MEMBERS, REPLICAS)
        inner = over_arrays(lambda each: each[picks, picks % REPLICAS], inner)
        states = States.of((inner, history[::REPLICAS]), np.ones(_MEMBERS, dtype=bool))
    found = filters.filtered(paths, states, [packet], members=_MEMBERS)
    ok, outputs = found.ok.repeat(REPLICAS), found.replicas.reshape(count, -1)
    if state is not None:
        outputs = latent.with_offsets(points, outputs, packet.readings)
    if not ok.any():
        raise RunError("The model fails in most replicas of the forecast. Narrow the priors.")
    readings = replace(
        packet.readings,
        value=np.abs(outputs[ok].mean(axis=0)),
        censored=0 * packet.readings.censored,
    )
    record = Record(readings, blank.kinds, np.ones(len(packet), dtype=bool))
    noise, paths = filters.sizes.noise(blank.kinds, record), Paths(paths.values[ok], paths.knots)
    return Prediction(paths.values[:, 0], record, 0, outputs[ok], noise, paths=paths)
