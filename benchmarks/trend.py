"""Italy's hospital beds a week ahead: `python -m benchmarks.trend --data DIR [DRIFT ...]`."""

import argparse
import logging
from pathlib import Path

import numpy as np
import pandas as pd

import smud_ray
from models.hospital.model import advance

COLUMNS = ("totale_ospedalizzati", "ricoverati_con_sintomi", "terapia_intensiva")
DAYS, WEEK, FIRST_SCORED = 308, 7, 3


def errors(beds: np.ndarray, drifts: str, noise: str) -> tuple[float, ...]:
    """The errors of our mean, of our median and of last week's trend, and the share in our band."""
    parameters = {
        "rate": {"normal": [0.0, 0.15], "drifts": drifts},
        "initial_beds": {"loguniform": [10, 100_000], "drifts": False},
    }
    table = pd.DataFrame({"time": np.arange(1, DAYS + 1), "beds": beds[1:]})
    sigma = {"relative": 0.03, "floor": 1}
    observations = {"sigma": sigma, "noise": noise}
    study = smud_ray.Study({"python": advance, "batched": True}, parameters, observations)
    weeks, days, medians = beds[1:].reshape(-1, WEEK), np.arange(WEEK), []
    with smud_ray.Estimator(study, address="inline") as estimator:
        for first in range(0, DAYS, WEEK):
            if first:
                medians.append(estimator.forecast(first + 1 + days)["median"])
            estimator.assimilate(table[first : first + WEEK])
    windows = estimator.result.to_dict()["windows"]
    ours, low, high = (
        np.array([each["forecast"]["beds"][key] for each in windows])[1:]
        for key in ("mean", "low", "high")
    )
    slope, level = np.polyfit(days, np.log(weeks[:-1].T), 1)
    theirs = np.exp(level[:, None] + slope[:, None] * (days + WEEK))
    scores = (
        np.abs(ours / weeks[1:] - 1),
        np.abs(np.array(medians) / weeks[1:] - 1),
        np.abs(theirs / weeks[1:] - 1),
        (low <= weeks[1:]) & (weeks[1:] <= high),
    )
    return tuple(each[FIRST_SCORED - 1 :].mean() for each in scores)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("drifts", nargs="*", metavar="DRIFT", default=["trend", "gradual"])
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--periods", type=int, default=5, help=f"of {DAYS} days, one after another")
    parser.add_argument("--noise", choices=["auto", "independent"], default="auto")
    given = parser.parse_args()
    logging.disable(logging.WARNING)
    table = pd.read_csv(given.data / "italy/dpc-covid19-ita-andamento-nazionale.csv")
    for drifts in given.drifts:
        for first in range(0, given.periods * DAYS, DAYS):
            for column in COLUMNS:
                beds = table[column].to_numpy()[first : first + DAYS + 1]
                mean, median, theirs, inside = errors(beds, drifts, given.noise)
                since = table["data"][first][:10]
                print(
                    f"{drifts}, {column} from {since}: mean {mean:.2%}, median {median:.2%}, "
                    f"beside {theirs:.2%}; {inside:.0%} in the band",
                    flush=True,
                )


if __name__ == "__main__":
    main()
