"""Makes up weather and a river. The estimator sees only the file that `prepare` writes."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd

VALUES = {"x1": 300.0, "x2": 0.5, "x3": 60.0, "x4": 1.6, "melt": 3.0, "threshold": 0.0}
# From this day on the catchment loses water to the ground.
CHANGE, CHANGED = 490, {"x2": -3.0}
WARM_UP, LAST, AHEAD = 184, 644, 14
NOISE = 0.15


def prepare(folder: Path, seed: int) -> None:
    rng, days = np.random.default_rng(seed), np.arange(LAST + AHEAD + 1.0)
    season, spells = np.cos(2 * np.pi * (days + 70) / 365), rng.normal(size=len(days) + 4)
    air = 7 + 12 * season + 1.5 * np.convolve(spells, np.ones(5), "valid")
    weather = {
        "rain": (rng.gamma(0.8, 9, len(days)) * (rng.random(len(days)) < 0.45)).round(1),
        "air": air.round(1),
        "pet": np.maximum(0.13 * (air + 5), 0).round(2),
    }
    advance, state = runpy.run_path(str(folder / "model.py"))["advance"], None
    flow = np.full(len(days), np.nan)
    for day in range(1, LAST + 1):
        values = VALUES | CHANGED if day > CHANGE else VALUES
        params = {name: np.array([value]) for name, value in values.items()}
        outputs, state = advance(params, state, day - 1, days[[day]], weather | {"time": days})
        flow[day] = outputs["flow"][0, 0] * rng.lognormal(0, NOISE) if day > WARM_UP else np.nan
    dates = pd.date_range("2020-09-30", periods=len(days)).date
    table = pd.DataFrame({"date": dates, **weather, "flow": flow})
    table.to_csv(folder / "river.csv", index=False, float_format="%.4g")


def truth() -> dict[int, dict[str, float]]:
    """The true values from each model time on, to show beside the estimates."""
    return {0: VALUES, CHANGE: VALUES | CHANGED}
