"""The best readings of the latest advice, kept for the report, which runs no model."""

import json
import logging
from dataclasses import dataclass

import pandas as pd

from smud_ray.errors import InputError, RunError
from smud_ray.store.files import Files

_log = logging.getLogger("smud_ray")

ADVICE = "advice.json"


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
    """It takes no lock. A folder that cannot be written costs only a warning."""
    best = advice.table.to_dict("list")
    content = {"window": advice.window, "parameters": advice.parameters, "table": best}
    try:
        with files.writing(ADVICE) as file:
            file.write(json.dumps(content, default=str).encode())
    except (InputError, RunError):
        _log.warning("%s cannot be written to, so its report will not show this advice.", files)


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
