"""What was learned of the noise, in sentences for the terminal and the page."""

from collections.abc import Iterator
from typing import Any

from smud_ray.report.text import listed

_SPELT_OUT = 3  # outputs
_TRAITS = {
    "correlation": "is correlated in time",
    "shared": "is shared between sensors",
    "growth": "grows with the output",
    "dof": "has heavy tails",
}


def learned(windows: list[dict[str, Any]]) -> dict[str, dict[str, Any]]:
    """The latest word on each output. It is empty for `windowed`, and for a run of format 1."""
    return next((window["noise"] for window in reversed(windows) if window["noise"]), {})


def sentences(windows: list[dict[str, Any]]) -> Iterator[str]:
    noise = learned(windows)
    if factors := windows[-1].get("process_noise") if windows else None:
        sizes = [f"{factor:.2g} times the stated `{name}`" for name, factor in factors.items()]
        yield f"The process noise is learned to be {listed(sizes)}."
    if len(noise) > _SPELT_OUT:
        yield from _overview(noise)
    elif noise:
        for output, entry in noise.items():
            of = f" of {output}" * (len(noise) > 1)
            yield entry["description"].replace("The noise", f"The noise{of}", 1)
    elif windows and (sigmas := windows[-1]["sigma"]):
        values = [f"{sigma:.3g} for {output}" for output, sigma in sigmas.items()]
        yield f"The deviation of the noise is estimated as {listed(values)}."


def _overview(noise: dict[str, dict[str, Any]]) -> Iterator[str]:
    counts = {
        words: sum(bool(each[key]) for each in noise.values()) for key, words in _TRAITS.items()
    }
    counts["is larger than stated"] = sum(
        (each["inflation"] or 1) >= 1.05 for each in noise.values()
    )
    clauses = [f"{words} in {count:,}" for words, count in counts.items() if count]
    if clauses:
        yield f"Of the {len(noise):,} outputs, the noise {listed(clauses)}."
    else:
        yield f"The noise is independent in all {len(noise):,} outputs."
    yield "`smud show --json` describes each."
