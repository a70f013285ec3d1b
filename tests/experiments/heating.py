"""Heated bodies that cool, each an experiment: dy/dt = gain · power − rate · y, from 0."""

import numpy as np
import pandas as pd

import smud_ray as smud

GAIN, CENTRE, SPREAD, SIGMA = 1.2, 0.3, 0.25, 0.03
PARAMETERS = {
    "rate": {"lognormal": [-1.0, 0.7], "varies": "population"},
    "gain": {"uniform": [0.5, 2.0]},
    "power": {"column": "power"},
}


def advance(params, state, t0, times):
    rate, y = params["rate"][:, None], 0.0 if state is None else state[:, None]
    settled = (params["gain"] * params["power"])[:, None] / rate
    path = settled + (y - settled) * np.exp(-rate * (times - t0))
    return {"y": path}, path[:, -1]


def rate_of(name):
    return CENTRE * np.random.default_rng(list(name.encode())).lognormal(0, SPREAD)


def rows(names="abc", count=8, factors=None, when=6):
    """After the time `when`, the rate of some experiments is multiplied by their `factors`."""
    tables = []
    for name in names:
        rng, times = np.random.default_rng([1, *name.encode()]), np.arange(1.0, count + 1)
        given = {"rate": rate_of(name), "gain": GAIN, "power": round(rng.uniform(0.5, 1), 2)}
        params, state, y = {key: np.array([value]) for key, value in given.items()}, None, []
        for time in times:
            params["rate"] = given["rate"] * np.array([(factors or {}).get(name, 1)]) ** (
                time > when
            )
            state = advance(params, state, time - 1, np.array([time]))[1]
            y.append(round(state[0] + rng.normal(0, SIGMA), 4))
        tables.append(pd.DataFrame({"unit": name, "power": given["power"], "time": times, "y": y}))
    return pd.concat(tables, ignore_index=True)


def study(data, parameters=PARAMETERS, model=None, **tables):
    given = {"file": data, "experiment": "unit", "window": 4, "columns": {"y": "y"}}
    observations = given | tables.pop("observations", {})
    return smud.Study(
        model or {"python": advance, "batched": True}, parameters, observations, **tables
    )


def run(*given, out=None, **tables):
    return smud.run(study(*given, **tables), out, address="inline")


def last(result):
    return result.to_dict()["windows"][-1]["parameters"]


def is_near(estimate, value):
    """Within 3.3 deviations."""
    return abs(estimate["mean"] - value) < estimate["high"] - estimate["low"]
