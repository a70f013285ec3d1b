"""GR4J with degree-day snow, a day at a time, for many members at once.

Perrin, Michel and Andréassian (2003), Improvement of a parsimonious model for streamflow
simulation, Journal of Hydrology 279.
"""

from typing import Any

import numpy as np
from numba import njit
from numpy.typing import NDArray

Array = NDArray[np.float64]

NAMES = ("x1", "x2", "x3", "x4", "melt", "threshold")
# The longer unit hydrograph lasts 2 x4 days.
LAGS = 10


def advance(
    params: dict[str, Any],
    state: dict[str, Array] | None,
    t0: float,
    times: Array,
    forcing: dict[str, Array],
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Run from t0 to times[-1]. A row of forcing holds the weather of the day that ends there."""
    values = np.column_stack([params[name] for name in NAMES])
    if state is None:
        state = {
            "snow": np.zeros(len(values)),
            "soil": 0.5 * params["x1"],
            "routing": 0.5 * params["x3"],
            "pending": np.zeros((len(values), 2, LAGS)),
        }
    days = np.arange(np.floor(t0) + 1, np.ceil(times[-1]) + 1)
    weather = [np.interp(days, forcing["time"], forcing[key]) for key in ("rain", "air", "pet")]
    flow = _simulate(
        values, *(state[key] for key in ("snow", "soil", "routing", "pending")), *weather
    )
    return {"flow": flow[:, np.searchsorted(days, times)]}, state


@njit  # type: ignore[untyped-decorator]
def _simulate(
    values: Array,
    snow: Array,
    soil: Array,
    routing: Array,
    pending: Array,
    rain: Array,
    air: Array,
    pet: Array,
) -> Array:
    """Each member's flow on each day, in mm. The stores are changed in place."""
    flow, slow, quick = np.empty((len(values), len(rain))), np.empty(LAGS), np.empty(LAGS)
    for i in range(len(values)):
        x1, x2, x3, x4, melt, threshold = values[i]
        for lag in range(LAGS):
            young, old = lag / x4, (lag + 1) / x4
            slow[lag] = 0.9 * (_curve(old) - _curve(young))
            quick[lag] = 0.05 * (_curve(old) - _curve(young) + _curve(2 - young) - _curve(2 - old))
        for day in range(len(rain)):
            snowfall = rain[day] * (air[day] < threshold)
            melted = min(snow[i] + snowfall, melt * max(air[day] - threshold, 0.0))
            snow[i] += snowfall - melted
            net, full = rain[day] - snowfall + melted - pet[day], min(soil[i] / x1, 1.0)
            share = np.tanh(abs(net) / x1)
            if net > 0:
                taken = x1 * (1 - full**2) * share / (1 + full * share)
            else:
                taken = -soil[i] * (2 - full) * share / (1 + (1 - full) * share)
            soil[i] += taken
            percolation = soil[i] * (1 - _root(1 + (4 / 9 * soil[i] / x1) ** 4))
            soil[i] -= percolation
            routed = percolation + (net - taken if net > 0 else 0.0)
            to_store, direct = (
                pending[i, 0, 0] + routed * slow[0],
                pending[i, 1, 0] + routed * quick[0],
            )
            for lag in range(1, LAGS):
                pending[i, 0, lag - 1] = pending[i, 0, lag] + routed * slow[lag]
                pending[i, 1, lag - 1] = pending[i, 1, lag] + routed * quick[lag]
            level = max(routing[i], 0.0) / x3
            exchange = x2 * level**3 * np.sqrt(level)
            routing[i] = max(routing[i] + to_store + exchange, 0.0)
            outflow = routing[i] * (1 - _root(1 + (routing[i] / x3) ** 4))
            routing[i] -= outflow
            flow[i, day] = outflow + max(direct + exchange, 0.0)
    return flow


@njit  # type: ignore[untyped-decorator]
def _curve(age: float) -> float:
    """The S-curve of the shorter unit hydrograph. The longer one adds its mirror image."""
    age = min(max(age, 0.0), 1.0)
    return float(age * age * np.sqrt(age))


@njit  # type: ignore[untyped-decorator]
def _root(value: float) -> float:
    """To the power of −1/4."""
    return float(1 / np.sqrt(np.sqrt(value)))
