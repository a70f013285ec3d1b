"""The predictions of readings that have no weight, as rows for the terminal and the page."""

from collections.abc import Callable, Sequence
from typing import Any

from smud_ray.report.text import within


def table(
    predictions: Sequence[dict[str, Any]], when: Callable[[float], str]
) -> tuple[list[str], list[list[str]]]:
    """The header and the rows. The time is left out if all have the same."""
    timed = len({each["time"] for each in predictions}) > 1
    rows = [
        [
            each["name"],
            *[when(each["time"])] * timed,
            within(each["mean"], each),
            f"{within(each['low'], each)} to {within(each['high'], each)}",
        ]
        for each in predictions
    ]
    return ["prediction", *["time"] * timed, "mean", "90% interval"], rows
