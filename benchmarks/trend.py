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


def errors(beds: np.ndarray, drifts: str) -> tuple[float, float, float]:
    """The mean error of our forecasts and of last week's trend, and the share in our band."""
    parameters = {
        "rate": {"normal": [0.0, 0.15], "drifts": drifts},
        "initial_beds": {"loguniform": [10, 100_000], "drifts": False},
    }
    table = pd.DataFrame({"time": np.arange(1, DAYS + 1), "beds": beds[1:]})
    observations = {"file": table, "window": WEEK, "sigma": {"relative": 0.03, "floor": 1}}
    study = smud_ray.Study({"python": advance, "batched": True}, parameters, observations)
    windows = smud_ray.run(study, address="inline").to_dict()["windows"]
    weeks, days = beds[1:].reshape(-1, WEEK), np.arange(WEEK)
    ours, low, high = (
        np.array([each["forecast"]["beds"][key] for each in windows])[1:]
        for key in ("mean", "low", "high")
    )
    slope, level = np.polyfit(days, np.log(weeks[:-1].T), 1)
    theirs = np.exp(level[:, None] + slope[:, None] * (days + WEEK))
    scores = (
        np.abs(ours / weeks[1:] - 1),
        np.abs(theirs / weeks[1:] - 1),
        (low <= weeks[1:]) & (weeks[1:] <= high),
    )
    return tuple(each[FIRST_SCORED - 1 :].mean() for each in scores)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("drifts", nargs="*", metavar="DRIFT", default=["trend", "gradual"])
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--periods", type=int, default=2, help=f"of {DAYS} days, one after another")
    given = parser.parse_args()
    logging.disable(logging.WARNING)
    table = pd.read_csv(given.data / "italy/dpc-covid19-ita-andamento-nazionale.csv")
    for drifts in given.drifts:
        for first in range(0, given.periods * DAYS, DAYS):
            for column in COLUMNS:
                ours, theirs, inside = errors(
                    table[column].to_numpy()[first : first + DAYS + 1], drifts
                )
                since = table["data"][first][:10]
                print(
                    f"{drifts}, {column} from {since}: {ours:.1%} beside {theirs:.1%}; "
                    f"{inside:.0%} in the band",
                    flush=True,
                )


if __name__ == "__main__":
    main()
