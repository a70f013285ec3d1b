"""Forecasts as draws: `python -m benchmarks.forecasts [peaks] [river --data DIR]`."""

import argparse
import logging
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import smud_ray as smud
from benchmarks import river

SEEN, LAST, SIGMA, MEMORY = 24, 60, 0.1, 0.6
WAVE = {"height": {"uniform": [2, 6]}, "when": {"uniform": [28, 38]}, "width": {"uniform": [8, 14]}}


def wave(params: Any, state: Any, t0: float, times: np.ndarray) -> Any:
    """A flood wave, of which only the rise has been read."""
    height, when, width = (params[name][:, None] for name in WAVE)
    return {"y": height * np.exp(-(((times - when) / width) ** 2))}, None


def peaks(seed: int, memory: float) -> list[bool]:
    """Whether the 90% intervals hold the highest coming reading, and the time at which the readings
    fall below 1 after it. The truth is a draw of the prior, and the noise has this `memory`.
    """
    rng, times = np.random.default_rng(seed), np.arange(0.5, LAST + 0.5, 0.5)
    truth = {name: rng.uniform(*line["uniform"], 1) for name, line in WAVE.items()}
    root = np.linalg.cholesky(memory ** np.abs(np.subtract.outer(*[np.arange(len(times))] * 2)))
    y = wave(truth, None, 0, times)[0]["y"][0] + SIGMA * root @ rng.standard_normal(len(times))
    method, seen = {"update": "bayesian", "false_alarm_rate": 0}, times <= SEEN
    study = smud.Study({"python": wave, "batched": True}, WAVE, {"sigma": SIGMA}, method)
    with smud.Estimator(study, seed, address="inline") as estimator:
        estimator.assimilate(pd.DataFrame({"time": times[seen], "y": y[seen]}))
        draws = estimator.trajectories(times[~seen], 1000)["reading"].to_numpy()
    paths = np.vstack([y[~seen], draws.reshape(1000, -1)])
    fallen = (paths < 1) & (np.arange(paths.shape[1]) > paths.argmax(axis=1)[:, None])
    # Times are on a grid, so ties are broken at random.
    passed = np.where(fallen.any(axis=1), fallen.argmax(axis=1), 1e3) + rng.random(len(paths))
    return [0.05 <= (each[1:] < each[0]).mean() <= 0.95 for each in (paths.max(axis=1), passed)]


def river_cost(folder: Path, set_up: str, first: int, days: int) -> str:
    """The runs that start at the last reading or before it, in each day's forecast of a week."""
    table, calls, counts = river.record(folder), [], []

    def counting(params: Any, state: Any, t0: float, times: np.ndarray, forcing: Any) -> Any:
        calls.append((t0, len(params["x1"])))
        return river.advance(params, state, t0, times, forcing)

    model, noise = river.SET_UPS[set_up]
    study = smud.Study(
        {"python": counting, "batched": True} | model,
        river.STUDY["parameters"],
        {"columns": {"flow": "flow"}, "noise": noise},
        forcing={"file": table.drop(columns="flow")} | river.STUDY["forcing"],
    )
    data, before = table[["time", "flow"]], np.arange(river.WARM_UP, first) + 1
    with smud.Estimator(study, address="inline") as estimator:
        for rows in np.array_split(before, len(before) // 91):
            estimator.assimilate(data.iloc[rows])
        for day in range(first, first + days):
            calls.clear()
            estimator.forecast(range(day + 1, day + river.WEEK + 1))
            starts, sizes = np.array(calls).T
            counts.append([sizes[starts == day].sum(), (starts < day).any()])
            estimator.assimilate(data.iloc[[day + 1]])
    runs, replayed = np.array(counts).T
    return (
        f"a median of {np.median(runs):g} runs and at most {runs.max():g}; "
        f"replays on {replayed.sum():g} of {days} days"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=["peaks", "river"])
    parser.add_argument("--truths", type=int, default=150)
    parser.add_argument("--data", type=Path)
    parser.add_argument("--set-up", choices=river.SET_UPS, default="default")
    parser.add_argument("--first", type=int, default=1095, help="the day of the first forecast")
    parser.add_argument("--days", type=int, default=20)
    given = parser.parse_args()
    logging.disable(logging.WARNING)
    if given.case == "river":
        print(river_cost(given.data, given.set_up, given.first, given.days))
        return
    for memory in (0.0, MEMORY):
        peak, passed = np.mean([peaks(seed, memory) for seed in range(given.truths)], axis=0)
        print(f"lag-1 correlation {memory}: the peak {peak:.0%}, the time {passed:.0%}", flush=True)


if __name__ == "__main__":
    main()
