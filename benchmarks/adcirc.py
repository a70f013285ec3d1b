"""Accuracy on 100 real ADCIRC runs of Shinnecock Inlet, as a stored ensemble.

python -m benchmarks.adcirc --data FOLDER [--truths 30] [--seed 1000]
"""

import argparse
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import smud_ray
from benchmarks.measure import report

BOX = {"wind_drag_slope": (0.0335, 0.1005), "wind_drag_cap": (0.00125, 0.00375)}
TRUE_CAP, SIGMA = 0.002568, 0.05
WINDOWS = {"all at once": 15 * 3600, "five windows": 3 * 3600}
# With 100 runs E(r) is near 0.7, so `windowed` needs a loose threshold.
METHODS: dict[str, dict[str, Any]] = {
    "pooled": {},
    "windowed": {"name": "windowed", "components": 2, "eps_pred": 0.5},
}


def estimate(
    folder: Path, table: Path, data: Any, window: float, method: str, seed: int, sigma: Any = SIGMA
) -> dict[str, Any]:
    """The summary of a study on the runs that `table` lists."""
    study = smud_ray.Study(
        {"ensemble": table, "outputs": "runs/{run}.csv"},
        {name: {"uniform": span} for name, span in BOX.items()},
        {"file": data, "time": "time", "window": window, "sigma": sigma},
        METHODS[method],
        folder=folder,
    )
    return smud_ray.run(study, seed=seed, address="inline").to_dict()


def left_out(
    folder: Path, count: int, window: float, method: str, seed: int, sigma: Any = SIGMA
) -> pd.DataFrame:
    """A row for each run that was left out and, with noise added, taken as the data."""
    runs = pd.read_csv(folder / "parameters.csv", dtype={"run": str})
    rng, rows = np.random.default_rng(seed), []
    with tempfile.TemporaryDirectory() as scratch:
        table = Path(scratch) / "parameters.csv"
        for index in rng.permutation(len(runs))[:count]:
            truth = runs.iloc[index]
            runs.drop(index).to_csv(table, index=False)
            data = pd.read_csv(folder / "runs" / f"{truth['run']}.csv")
            data["station_1"] += rng.normal(0, SIGMA, len(data))
            summary = estimate(folder, table, data, window, method, seed, sigma)
            row = {"run": truth["run"], "changes": len(summary["changes"])}
            for name, (low, high) in BOX.items():
                found = summary["windows"][-1]["parameters"][name]
                row[f"covers {name}"] = found["low"] <= truth[name] <= found["high"]
                row[f"width {name}"] = (found["high"] - found["low"]) / (high - low)
            rows.append(row)
    return pd.DataFrame(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="holds the folder adcirc")
    parser.add_argument("--truths", type=int, default=30)
    parser.add_argument("--seed", type=int, default=1000)
    given = parser.parse_args()
    folder = given.data.absolute() / "adcirc"
    for method in METHODS:
        for cut, window in WINDOWS.items():
            name, table = f"ADCIRC, {method}, {cut}", folder / "parameters.csv"
            last = estimate(folder, table, "observations.csv", window, method, given.seed)
            cap = last["windows"][-1]["parameters"]["wind_drag_cap"]["mud"]
            report(f"{name}: error of the cap, %", [100 * abs(cap / TRUE_CAP - 1)])

            rows = left_out(folder, given.truths, window, method, given.seed)
            covered = 100 * rows.filter(like="covers").to_numpy().mean()
            widths = 100 * rows[rows.filter(like="width").median().idxmin()]
            report(f"{name}: left-out truths covered, %", [covered])
            report(f"{name}: better-known interval, % of prior", list(widths))
            report(f"{name}: false alarms", [rows["changes"].sum()])


if __name__ == "__main__":
    main()
