"""The last check of the estimate on the model, in a sentence."""

from typing import Any

from smud_ray.report.text import counted


def sentences(windows: list[dict[str, Any]]) -> list[str]:
    """None for a method that makes no check, or a window that an earlier format stored."""
    if not (check := windows[-1].get("verification") if windows else None):
        return []
    when, runs = f"in window {check['window']}", counted(check["runs"], "run")
    if check["on_model"]:
        return [f"The model itself was sampled {when}, with {runs}."]
    error = "under 1%" if check["error"] < 0.01 else f"{check['error']:.0%}"
    return [
        f"The estimate was last checked on the model {when}, with {runs}. Their error was {error} "
        "of what is allowed."
    ]
