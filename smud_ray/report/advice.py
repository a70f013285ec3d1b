"""The best few readings to take next, from the advice that the run folder keeps."""

from dataclasses import dataclass

from smud_ray.report.text import listed, percent
from smud_ray.report.view import View
from smud_ray.store.advice import read_advice


@dataclass(frozen=True)
class BestReadings:
    """
    Attributes:
        aim: The variance that the readings are to lessen, in words.
        rows: For each reading: when, which series, and the share of that variance that it would
            remove together with those above it.
    """

    aim: str
    rows: list[tuple[str, str, str]]


def best_readings(view: View) -> BestReadings | None:
    """None unless `smud advise` was asked after the last finished window."""
    if not (advice := read_advice(view.files, len(view.windows))):
        return None
    aim = f"the variance of {listed(advice.parameters)}"
    if len(advice.parameters) > 1:
        aim = "the parameters' variance" if advice.parameters == view.names else aim
        aim += ", on average"
    best, gains = advice.table, advice.table["gain"].cumsum()
    rows = [
        (view.times.when(time), f"column {column}" if column.isdigit() else column, percent(gain))
        for time, column, gain in zip(best["time"], best["column"], gains, strict=True)
    ]
    return BestReadings(aim, rows)
