"""The changes, and what could have been seen, in sentences for the terminal and the page."""

from collections.abc import Callable, Iterator
from typing import Any

from smud_ray.report.text import listed

_SPELT_OUT = 6  # parameters


def what_changed(change: dict[str, Any], moved: str = "changed") -> str:
    if change["kind"] == "sensor":
        return f"the sensor of column {change['column']!r} {moved}"
    names, verb = change["parameters"], "began a ramp" if change["kind"] == "ramp" else moved
    more = [f"{len(names) - _SPELT_OUT} more"] * (len(names) > _SPELT_OUT)
    if "experiment" in change:
        own = change["experiment"]
        verb += " in all experiments" if own is None else f" in the experiment {own!r}"
    return f"{listed([*names[:_SPELT_OUT], *more]) or 'some parameter'} {verb}"


def caveats(summary: dict[str, Any], when: Callable[[float], str]) -> Iterator[str]:
    """What the test for changes cannot tell, and how small a shift it could have seen."""
    if not (windows := summary["windows"]):
        return
    found = any(not each["known"] and each["kind"] != "sensor" for each in summary["changes"])
    if found and _has_one_sensor(windows):
        yield "With one sensor, a change in the system cannot be told from one in that sensor."
    if not (detectable := windows[-1].get("detectable")):
        return
    sizes, at = detectable["shifts"], when(detectable["time"])
    seen = [f"{size:.2g} in {name}" for name, size in sizes.items() if size is not None]
    if len(sizes) > _SPELT_OUT:
        yield (
            f"Of {len(sizes):,} parameters, a shift at {at} could have been flagged by now in "
            f"{len(seen):,}. `smud show --json` gives the smallest for each."
        )
        return
    if seen:
        yield f"The smallest shift at {at} that would probably show by now is {listed(seen)}."
    if unseen := [name for name, size in sizes.items() if size is None]:
        yield f"In {listed(unseen)}, even a large shift at {at} might not have shown yet."


def _has_one_sensor(windows: list[dict[str, Any]]) -> bool:
    forecasts = {name: each for window in windows for name, each in window["forecast"].items()}
    rows = [row for each in forecasts.values() for row in each["mean"][:1]]
    return sum(len(row) if isinstance(row, list) else 1 for row in rows) == 1
