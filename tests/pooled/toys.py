"""Small models, and studies of them that run in this process."""

import numpy as np
import pandas as pd

import smud_ray as smud

RISE = {"top": {"uniform": [1.0, 5.0]}, "pace": {"uniform": [0.05, 1.0]}}
LEVEL = {"level": {"normal": [0.0, 2.0]}}


def curve(formula):
    """A batched model with no state, from `formula(times, **parameters)`."""

    def advance(params, state, t0, times):
        columns = {name: value.reshape(len(value), -1) for name, value in params.items()}
        return {"y": formula(times, **columns)}, None

    return advance


def rise(t, top, pace):
    return top * (1 - np.exp(-pace * t))


def level(t, level):
    return level + 0 * t


def noisy(values, sigma, seed=0):
    return np.random.default_rng(seed).normal(values, sigma)


def study(formula, priors, data, sigma, window=8, times=None, noise="auto", **method):
    times = np.arange(1, len(data) + 1) if times is None else times
    table = pd.DataFrame({"time": times, "y": data})
    observations = {"file": table, "time": "time", "window": window, "sigma": sigma}
    observations["noise"] = noise
    return smud.Study({"python": curve(formula), "batched": True}, priors, observations, method)


def fit(*arguments, seed=0, **more):
    return smud.run(study(*arguments, **more), seed=seed, address="inline")


def last(result, name):
    return result.estimates.query("parameter == @name").iloc[-1]


def holds(result, name, truth, slack=1.0):
    """Whether the last interval, this many times as wide, holds the truth."""
    found = last(result, name)
    return abs(truth - (found.low + found.high) / 2) <= slack * (found.high - found.low) / 2


def warnings(result):
    return {each["kind"]: each["message"] for each in result.to_dict()["warnings"]}


def changes(result):
    return result.to_dict()["changes"]
