"""Whether intervals from stored ensembles are honest, on models of 1 to 8 parameters.

python -m benchmarks.stored [--truths 30] [--seed 1000] [--models NAME ...]

Each case stores runs drawn from the prior, and takes further draws, with noise added, as data.
The largest ensembles get a third of the truths.
"""

import argparse
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import smud_ray
from benchmarks.measure import report
from smud_ray.arrays import Floats

TIMES = np.arange(1, 61) / 60
WINDOWS = 3


class Case(NamedTuple):
    """`curve` takes parameters (p, k, 1), each uniform on [0, 1], to outputs (k, times)."""

    size: int
    sigma: float
    runs: tuple[int, ...]
    curve: Callable[[Floats], Floats]


def _epidemic(x: Floats) -> Floats:
    infection, recovery = 15 + 25 * x[0], 3 + 7 * x[1]
    ill = 10 ** (x[2] - 3)
    well, curve = 1 - ill, []
    for _ in TIMES:
        caught = well * -np.expm1(-infection * ill * TIMES[0])
        well, ill = well - caught, ill + caught - recovery * ill * TIMES[0]
        curve.append(ill)
    return np.hstack(curve)


def _capped(x: Floats) -> Floats:
    wind = np.sin(7 * TIMES) ** 2
    return np.asarray(np.minimum(0.3 + (0.5 + x[0]) * wind, 0.6 + x[1]) * wind)


def _ringing(x: Floats) -> Floats:
    return np.asarray(
        (0.5 + x[0]) * np.exp(-(0.5 + 2 * x[1]) * TIMES) * np.sin((12 + 4 * x[2]) * TIMES + x[3])
        + 0.3 * x[4]
    )


def _modes(x: Floats) -> Floats:
    order = np.arange(1, len(x) + 1)[:, None, None]
    return np.asarray(np.exp(((x - 0.5) * np.cos(3 * np.pi * order * TIMES) / order).sum(axis=0)))


CASES = {
    "decay": Case(1, 0.01, (20,), lambda x: np.exp(-(10 ** (2 * x[0] - 0.5)) * TIMES)),
    "capped": Case(2, 0.02, (20, 200), _capped),
    "epidemic": Case(3, 0.01, (30, 300), _epidemic),
    "ringing": Case(5, 0.03, (50, 1000), _ringing),
    "modes": Case(8, 0.03, (20, 100, 1000), _modes),
}


def store(folder: Path, case: Case, values: Floats) -> list[str]:
    """Write a run for each row of `values`, and their table. Returns the parameters' names."""
    names = [f"x{i}" for i in range(case.size)]
    pd.DataFrame(values, columns=names).to_csv(folder / "runs.csv", index_label="run")
    for run, curve in enumerate(case.curve(values.T[:, :, None])):
        rows = np.column_stack([TIMES, curve])
        np.savetxt(folder / f"{run}.csv", rows, delimiter=",", header="time,y", comments="")
    return names


def trials(case: Case, runs: int, truths: int, seed: int) -> pd.DataFrame:
    """A row for each truth and parameter. Lengths are shares of the prior's range."""
    rng, rows = np.random.default_rng(seed), []
    with tempfile.TemporaryDirectory() as folder:
        names = store(Path(folder), case, rng.random((runs, case.size)))
        for number, truth in enumerate(rng.random((truths, case.size))):
            data = case.curve(truth[:, None, None])[0] + rng.normal(0, case.sigma, len(TIMES))
            study = smud_ray.Study(
                {"ensemble": "runs.csv", "outputs": "{run}.csv"},
                {name: {"uniform": [0, 1]} for name in names},
                {
                    "file": pd.DataFrame({"time": TIMES, "y": data}),
                    "time": "time",
                    "window": 1 / WINDOWS,
                    "sigma": case.sigma,
                },
                folder=folder,
            )
            summary = smud_ray.run(study, seed=seed + number, address="inline").to_dict()
            for true, found in zip(
                truth, summary["windows"][-1]["parameters"].values(), strict=True
            ):
                rows.append(
                    {
                        "covered": found["low"] <= true <= found["high"],
                        "width": found["high"] - found["low"],
                        "alarm": bool(summary["changes"]),
                    }
                )
    return pd.DataFrame(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--truths", type=int, default=30)
    parser.add_argument("--seed", type=int, default=1000)
    parser.add_argument("--models", nargs="+", choices=CASES, default=list(CASES))
    given = parser.parse_args()
    for name in given.models:
        case = CASES[name]
        for runs in case.runs:
            rows = trials(case, runs, given.truths // (3 if runs > 500 else 1) or 1, given.seed)
            label = f"stored {name}, {case.size} parameters, {runs:,} runs"
            report(f"{label}: truths covered, %", [100 * rows["covered"].mean()])
            report(f"{label}: interval, % of prior", list(100 * rows["width"]))
            report(f"{label}: studies with a false alarm", [rows["alarm"].sum() / case.size])


if __name__ == "__main__":
    main()
