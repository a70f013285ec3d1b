"""Hindsight and advice, on problems with known answers. No estimator sees a truth.

`python -m benchmarks.decisions [PART ...] [--seed N] [--share S]`
"""

import argparse
import runpy
import shutil
import tomllib
from itertools import pairwise
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd

import smud_ray
from benchmarks.accuracy_cases import MODELS, basin, run
from benchmarks.costly_cases import AQUIFER, aquifer, aquifer_data
from benchmarks.measure import report


def seirs(seeds: range) -> None:
    """β over the demo's year. A step is a move of a fifth between two windows."""
    demo, scores = runpy.run_path(str(MODELS / "seirs" / "demo.py")), []
    tables = tomllib.loads((MODELS / "seirs" / "study.toml").read_text())
    curve, regimes = demo["curve"](demo["REGIMES"]), pd.DataFrame(demo["REGIMES"]).T
    for seed in seeds:
        infected = np.random.default_rng(seed).normal(curve, demo["SIGMA"])
        data = pd.DataFrame({"day": np.arange(1, len(curve) + 1), "infected": infected})
        tables["observations"]["file"] = data
        result = smud_ray.run(
            smud_ray.Study(**tables, folder=MODELS / "seirs"), None, seed, "inline"
        )
        then, now = (
            table.query("parameter == 'beta'").set_index("end")
            for table in (result.estimates, result.hindsight)
        )
        truth = regimes["beta"].reindex(now.index, method="ffill")
        dates = [c["time"] for c in result.to_dict()["changes"] if "beta" in c["parameters"]]
        steps = now.index[np.log(now["mud"]).diff().abs() > np.log(1.2)].tolist()
        print(f"seed {seed}: changes dated {dates}, steps in the windows that end at {steps}")
        after = now.index[now.index.searchsorted(dates, side="right")].tolist()
        score = {"years that step at the dates found, and only there": 100 * (steps == after)}
        for name, table in (("estimates", then), ("hindsight", now)):
            score[f"{name}, windows covered"] = 100 * _covers(table, truth).mean()
            score[f"{name}, mean error"] = 100 * (table["mud"] / truth - 1).abs().mean()
        scores.append(score)
    for name, values in pd.DataFrame(scores).items():
        report(f"SEIRS, β: {name}, %", [values.mean()])


def coverage(seeds: range) -> None:
    """Ten windows of a basin. Twice, one of its two parameters is drawn anew from its prior."""
    ranges, scores = {"inflow": (0.5, 2.5), "drain": (0.1, 1.0)}, []
    priors = {name: {"uniform": span} for name, span in ranges.items()}
    for seed in seeds:
        rng, state, levels, truths = np.random.default_rng(seed), None, [], []
        truth = {name: rng.uniform(*span, 1) for name, span in ranges.items()}
        edges = [0, rng.integers(10, 36), rng.integers(44, 70), 80]
        for first, last in pairwise(edges):
            outputs, state = basin(truth, state, first, days := np.arange(first, last) + 1)
            levels.append(outputs["level"][0])
            truths.append(pd.DataFrame({name: value[0] for name, value in truth.items()}, days))
            moved = rng.choice(list(ranges))
            truth[moved] = rng.uniform(*ranges[moved], 1)
        data = {"time": np.arange(1, 81), "level": rng.normal(np.concatenate(levels), 0.1)}
        result = run(basin, priors, data, seed, window=8, sigma=0.1)
        then, now = result.estimates, result.hindsight
        true = pd.concat(truths).loc[now["end"].unique()].to_numpy().ravel()
        widths = (now["high"] - now["low"]) / (then["high"] - then["low"])
        scores.append([_covers(now, true).mean(), _covers(then, true).mean(), widths.median()])
    hindsight, estimates, widths = np.transpose(scores)
    report("basin: hindsight covers, % of all windows", [100 * hindsight.mean()])
    report("basin: its standard error", [100 * hindsight.std() / np.sqrt(len(seeds))])
    report("basin: the estimates cover, % of all windows", [100 * estimates.mean()])
    report("basin: width of hindsight / width of the estimate", widths.tolist())


def linear(seeds: range) -> None:
    """The worst gain of a random linear model with 5 parameters, beside the closed form."""
    for sensors in (4, 400):
        misses = [_linear_miss(seed, sensors) for seed in seeds]
        name = f"linear, {20 * sensors:,} readings: worst error, % of the best gain"
        report(name, misses)


def _linear_miss(seed: int, sensors: int) -> float:
    rng, times = np.random.default_rng(seed), np.arange(1, 31)
    matrix = rng.standard_normal((30, sensors, 5)) * np.geomspace(1, 0.2, 5) * times[:, None, None]

    def advance(params: Any, state: None, t0: float, times: np.ndarray) -> Any:
        return {"y": np.einsum("kp,tsp->kts", params["x"], matrix[times.astype(int) - 1])}, None

    columns = [f"y_{i + 1}" for i in range(sensors)]
    data = pd.DataFrame(rng.normal(matrix[:10] @ rng.standard_normal(5), 10), columns=columns)
    study = smud_ray.Study(
        {"python": advance, "batched": True},
        {"x": {"normal": [0, 1], "size": 5, "drifts": False}},
        {"time": "time", "sigma": 10, "noise": "independent"},
        {"update": "bayesian"},
    )
    with smud_ray.Estimator(study, seed, address="inline") as estimator:
        estimator.assimilate(data.assign(time=times[:10]))
        found = estimator.advise(times[10:], "x[4]").set_index(["time", "column"])["gain"]
    seen, coming = matrix[:10].reshape(-1, 5) / 10, matrix[10:].reshape(-1, 5) / 10
    cov = np.linalg.inv(np.eye(5) + seen.T @ seen)
    exact = (coming @ cov[4]) ** 2 / cov[4, 4] / (1 + ((coming @ cov) * coming).sum(axis=1))
    found = found.loc[pd.MultiIndex.from_product([times[10:] * 1.0, columns])]
    return float(100 * np.abs(found - exact).max() / exact.max())


def wells(seeds: range) -> None:
    """After 10 days, five more readings out of the 80 of the next 20 days are taken in."""
    study = smud_ray.Study(
        {"python": aquifer, "batched": True}, AQUIFER, {"time": "time", "sigma": 0.02}
    )
    ratios: dict[str, list[float]] = {"picked together": [], "best alone": []}
    for seed in seeds:
        data, name = aquifer_data(seed)[0], list(AQUIFER)[seed % len(AQUIFER)]
        with TemporaryDirectory() as scratch:
            start = Path(scratch, "start")
            with smud_ray.Estimator(study, seed, out=start, address="inline") as estimator:
                estimator.assimilate(data[:5])
                estimator.assimilate(data[5:10])
                picked = estimator.advise(data["time"][10:], name, pick=5)
                ranked = estimator.advise(data["time"][10:], name)
            *advised, chance = (
                _deviation(study, shutil.copytree(start, Path(scratch, str(i))), data, rows, name)
                for i, rows in enumerate([picked, ranked[:5], ranked.sample(5, random_state=seed)])
            )
        for found, deviation in zip(ratios.values(), advised, strict=True):
            found.append(deviation / chance)
    for way, found in ratios.items():
        report(f"aquifer, the five {way}: deviation / that after five at random", found)
        report("  trials in which it is less, %", [100 * np.less(found, 1).mean()])


def _deviation(study: Any, out: Path, data: pd.DataFrame, rows: pd.DataFrame, name: str) -> float:
    """Of a parameter, once the run in `out` has taken in just these rows of the data."""
    taken = data.melt("time", var_name="column").merge(rows)
    packet = taken.pivot(index="time", columns="column", values="value")
    with smud_ray.Estimator(study, out=out, address="inline") as estimator:
        estimator.assimilate(packet.reindex(columns=data.columns[1:]).reset_index())
        members = estimator.result.members()
    return float(np.sqrt(np.cov(members[name], aweights=members["weight"])))


def _covers(table: pd.DataFrame, truth: Any) -> pd.Series:
    return (table["low"] <= truth) & (truth <= table["high"])


# Each with its number of trials.
PARTS = {
    "seirs": (seirs, 2),
    "coverage": (coverage, 60),
    "linear": (linear, 5),
    "aquifer": (wells, 20),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--seed", type=int, default=9000, help="the first seed")
    parser.add_argument("--share", type=float, default=1.0, help="of the trials to make")
    given = parser.parse_args()
    if unknown := set(given.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()}. Choose from {', '.join(PARTS)}")
    for part, count in map(PARTS.__getitem__, given.parts or PARTS):
        part(range(given.seed, given.seed + max(1, round(given.share * count))))


if __name__ == "__main__":
    main()
