"""Accuracy, cost and honesty on problems with known answers, and on real records.

`python -m benchmarks.accuracy --data FOLDER [PART ...] [--method NAME] [--seed N] [--share S]`

The real ADCIRC runs are in `benchmarks.adcirc`.
"""

import argparse
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import accuracy_cases as cases
from benchmarks import costly_cases as costly
from benchmarks import noise_cases as noisy
from benchmarks.measure import report, spread


@dataclass(frozen=True)
class Trial:
    method: Any
    seed: int
    share: float
    data: Path | None

    def scores(self, case: Callable[..., Any], count: int, **more: Any) -> pd.DataFrame:
        seeds = range(self.seed, self.seed + max(1, round(self.share * count)))
        return pd.DataFrame([case(self.method, seed, **more) for seed in seeds]).astype(float)

    def show(self, what: str, values: float | Iterable[float]) -> None:
        report(f"{self.method}, {what}", np.atleast_1d(values).tolist())

    def summary(self, name: str, found: pd.DataFrame, shares: str, figures: str = "") -> None:
        """The mean of each of `shares`, in per cent, and the median and range of each of
        `figures`.
        """
        means = ", ".join(
            f"{key} {100 * found[key].mean():.0f}%" for key in shares.split(",") if key
        )
        ranges = "; ".join(
            f"{key} {spread(found[key].dropna().tolist())}" for key in figures.split(",") if key
        )
        score = f"; mean interval score {found['score'].mean():.3g}" if "score" in found else ""
        print(f"{self.method}, {name}, {len(found)} runs: {means}; {ranges}{score}", flush=True)


def linear(trial: Trial) -> None:
    trial.summary(
        "deviations from linear_mud", trial.scores(cases.linear, 10), "", "point,covariance"
    )


def calibration(trial: Trial) -> None:
    for sigma in (0.1, "estimate")[: 2 if trial.method == "pooled" else 1]:
        trial.summary(
            f"oscillator, sigma {sigma}",
            trial.scores(cases.calibration, 100, sigma=sigma),
            "covered",
        )


def shifting(trial: Trial) -> None:
    trial.summary("shifts from the prior", trial.scores(cases.shifting, 100), "flagged,covered")


def seirs(trial: Trial) -> None:
    shares = "found 1,dated 1,named 1,found 2,dated 2,named 2,beta,gamma,KL peaks"
    trial.summary(
        "SEIRS", trial.scores(cases.seirs, 20), shares, "alarms,dated,R0 error,forecast,work"
    )


def calm(trial: Trial) -> None:
    for outlier in (False, True):
        found = trial.scores(cases.seirs, 20, shifts=False, outlier=outlier)
        name = f"SEIRS with no shift{', and a 10 σ outlier' * outlier}"
        trial.summary(name, found, "beta,gamma", "work")
        trial.show(f"{name}: false alarms in all", found["alarms"].sum())


def heat(trial: Trial) -> None:
    found = trial.scores(cases.heat, 10)
    found["error / least squares'"] = found["error"] / found["least squares"]
    trial.summary("heat", found, "covered", "error / least squares',work")


def flu(trial: Trial) -> None:
    trial.summary("flu", trial.scores(cases.flu, 10, folder=trial.data), "", "edge,work")


def italy(trial: Trial) -> None:
    trial.summary(
        "Italian beds", trial.scores(cases.italy, 5, folder=trial.data), "covered", "error"
    )


def tclab(trial: Trial) -> None:
    """`windowed` cannot estimate σ, so it is given that of the least-squares fit."""
    sigma = "estimate" if trial.method == "pooled" else 0.647
    found = trial.scores(cases.tclab, 5, folder=trial.data, sigma=sigma)
    trial.summary("TCLab step", found, "warned", "error,alarms")


def stream(trial: Trial) -> None:
    short, long = (trial.scores(cases.stream, 3, changes=count) for count in (2, 20))
    long["work / a tenth's"] = long["work"] / short["work"]
    trial.summary("a stream with 20 changes", long, "covered", "work,work / a tenth's,dated,alarms")


def aquifer(trial: Trial) -> None:
    trial.summary("aquifer", trial.scores(costly.wells, 10), "covered,alarms", "work,rounds")
    for shift in costly.AQUIFER_SHIFTS:
        found = trial.scores(costly.wells, 10, shift=shift)
        trial.summary(f"aquifer, shift {shift}", found, "right,covered,KL peaks", "work")
    wide = replace(trial, method={"members": 200})
    wide.summary("aquifer", wide.scores(costly.wells, 5), "covered", "rounds,work")


def budgets(trial: Trial) -> None:
    for budget in (300, 600, 1500, 20_000):
        tight = replace(trial, method={"budget": budget})
        found = tight.scores(costly.wells, 10, shift=costly.AQUIFER_SHIFTS[0])
        tight.summary("aquifer with its shift", found, "right,covered,cut", "work")


def nist(trial: Trial) -> None:
    for name, windows in product(costly.NIST, (1, 5)):
        found = trial.scores(costly.nist, 5, folder=trial.data, name=name, windows=windows)
        trial.summary(f"{name} in {windows} window(s)", found, "held,silent,unconverged", "runs")


def darcy(trial: Trial) -> None:
    for size in (20, 50, 200):
        found = trial.scores(costly.field, 10, size=size)
        trial.summary(
            f"Darcy flow, {size} modes, beside Gauss-Newton", found, "covered,warned", "error,runs"
        )


def predators(trial: Trial) -> None:
    trial.summary("predator and prey", trial.scores(costly.predators, 20), "right,covered", "work")


def trends(trial: Trial) -> None:
    for column, first in (
        ("totale_ospedalizzati", 308),
        ("totale_ospedalizzati", 616),
        ("terapia_intensiva", 0),
        ("totale_positivi", 308),
    ):
        found = trial.scores(noisy.beside_trend, 1, folder=trial.data, column=column, first=first)
        trial.summary(f"{column} from row {first}", found, "", "error,trend,changes,work")


def twins(trial: Trial) -> None:
    """The seeds take turns at the two models, with σ given and estimated."""

    def mixed(method: Any, seed: int, **more: Any) -> Any:
        return noisy.twin(method, seed, list(noisy.TWINS)[seed % 2], given=seed % 4 < 2, **more)

    for noise in (*noisy.NOISES, *noisy.KINDS):
        found = trial.scores(mixed, 30, noise=noise)
        if noise == "white":
            found["width"] /= trial.scores(mixed, 30, noise=noise, kind="independent")["width"]
        trial.summary(
            f"twins, {noise}",
            found,
            "alarm,covered,inside",
            "width" if noise == "white" else "lowest",
        )
    for noise in ("white", "AR(1) 0.8"):
        found = trial.scores(mixed, 30, noise=noise, shift=3)
        trial.summary(f"twins, {noise} and a shift of 3 σ", found, "once and dated,covered")


def steps(trial: Trial) -> None:
    trial.summary("nine steps", trial.scores(noisy.staircase, 10), "found", "false")


def records(trial: Trial) -> None:
    for case in (noisy.daily_cases, noisy.heater_sine, noisy.tide_gauge):
        found = trial.scores(case, 1, folder=trial.data)
        trial.summary(case.__name__, found, "inside", ",".join(found.columns[1:]))
    for noise in ("auto", "lognormal"):
        found = trial.scores(noisy.catchment, 1, folder=trial.data, noise=noise)
        trial.summary(f"hymod, {noise}", found, "inside", "NSE,changes,lowest,work")


def main() -> None:
    both = (linear, calibration, seirs, calm, heat, flu, italy, tclab, stream)
    real = (flu, italy, tclab, nist, trends, records)
    parts = {
        f.__name__: f
        for f in (*both, shifting, aquifer, budgets, darcy, predators, twins, steps, *real)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument("--data", type=Path, help="the folder of public data files")
    parser.add_argument("--method", choices=["pooled", "windowed"], help="both unless given")
    parser.add_argument("--seed", type=int, default=9000, help="the first of the seeds")
    parser.add_argument("--share", type=float, default=1, help="of the seeds, for a quick look")
    given = parser.parse_args()
    if unknown := set(given.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()}. Choose from {', '.join(parts)}")
    for name in given.parts or parts:
        if parts[name] in real and not given.data:
            print(f"{name}: not measured, since it needs --data")
            continue
        for method in ("pooled", "windowed")[: 1 + (parts[name] in both)]:
            if given.method in (None, method):
                parts[name](
                    Trial(method, given.seed, given.share, given.data and given.data.absolute())
                )


if __name__ == "__main__":
    main()
