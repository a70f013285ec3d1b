"""The latest advice and forecast, kept for the report, which runs no model."""

import json
import logging
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from smud_ray.errors import InputError, RunError
from smud_ray.store.files import Files

_log = logging.getLogger("smud_ray")

ADVICE, FORECAST = "advice.json", "forecast.json"
# The report draws a few series, so a forecast with more rows than this is kept at fewer times.
_MOST_ROWS = 20_000
_FORECAST_COLUMNS = ["time", "channel", "median", "low", "high"]


@dataclass(frozen=True)
class Advice:
    """
    Attributes:
        window: The last one whose data it rests on.
        parameters: Those that the readings are to narrow.
        table: Readings to take together: `time`, perhaps `date`, `output`, `column`, and the
            `gain` that each adds to those above it.
    """

    window: int
    parameters: list[str]
    table: pd.DataFrame


def write_advice(files: Files, advice: Advice) -> None:
    content = {"window": advice.window, "parameters": advice.parameters}
    _write(files, ADVICE, content | {"table": advice.table.to_dict("list")})


def read_advice(files: Files, windows: int) -> Advice | None:
    """None unless there is advice from after exactly so many windows."""
    try:
        content = json.loads(files.read(ADVICE))
        advice = Advice(content["window"], content["parameters"], pd.DataFrame(content["table"]))
        if "date" in advice.table:
            advice.table["date"] = pd.to_datetime(advice.table["date"], format="ISO8601")
    except (OSError, ValueError, KeyError, TypeError):  # `smud advise` makes it again.
        return None
    return advice if advice.window == windows else None


def write_forecast(files: Files, window: int, table: pd.DataFrame) -> None:
    times = table["time"].unique()
    kept = np.linspace(0, len(times) - 1, max(len(times) * _MOST_ROWS // len(table), 2))
    table = table.loc[table["time"].isin(times[kept.round().astype(int)]), _FORECAST_COLUMNS]
    _write(files, FORECAST, {"window": window, "table": table.to_dict("list")})


def read_forecast(files: Files, windows: int) -> pd.DataFrame | None:
    """None unless there is a forecast from after exactly so many windows."""
    try:
        content = json.loads(files.read(FORECAST))
        table = pd.DataFrame(content["table"])[_FORECAST_COLUMNS].astype(float)
        return table if content["window"] == windows and len(table) else None
    except (OSError, ValueError, KeyError, TypeError):  # `smud forecast` makes it again.
        return None


def _write(files: Files, name: str, content: dict[str, Any]) -> None:
    """It takes no lock. A folder that cannot be written costs only a warning."""
    try:
        with files.writing(name) as file:
            file.write(json.dumps(content, default=str).encode())
    except (InputError, RunError):
        what = name.removesuffix(".json")
        _log.warning("%s cannot be written to, so its report will not show this %s.", files, what)
