"""What a study with `experiment` may say, and what it may not."""

from collections.abc import Iterator
from typing import Annotated, Any

from pydantic import BeforeValidator

from smud_ray.settings.base import Settings
from smud_ray.settings.observations import ObservationSettings, as_column

_ALONE = "Remove it, or run the experiments as studies of their own, each chosen with `where`."


class ColumnConstant(Settings):
    """A line of `[parameters]` whose value each experiment has in a column of the data."""

    column: Annotated[str | int, BeforeValidator(as_column)]
    unit: str = ""


def refusals(
    tables: dict[str, Any], observations: ObservationSettings
) -> Iterator[tuple[list[str], str]]:
    """The keys, among the valid `tables` as they were given, that do not suit, each with why."""
    lines = {n: line for n, line in tables.get("parameters", {}).items() if hasattr(line, "get")}
    if observations.experiment is None:
        for name, line in lines.items():
            for key in (key for key in ("varies", "column") if line.get(key)):
                yield (
                    ["parameters", name],
                    f"`{key}` is for a study with several experiments. Name the column that tells "
                    'them apart, as in experiment = "Subject" under [observations].',
                )
        return
    model, method = tables.get("model", {}), tables.get("method", {})
    given = [["model", key] for key in ("ensemble", "state_noise", "stochastic") if model.get(key)]
    given += [["method", key] for key in ("budget", "window_budget", "members") if method.get(key)]
    given += [["forcing", "error"]] * bool(tables.get("forcing", {}).get("error"))
    given += [[key] for key in ("changes", "prior") if tables.get(key)]
    given += [["method", "name"]] * (method.get("name", "pooled") != "pooled")
    for keys in given:
        yield keys, f"a study with `experiment` cannot have this. {_ALONE}"
    for name, line in lines.items():
        for key in ["drifts"] * isinstance(line.get("drifts"), str) + ["correlation"] * (
            "correlation" in line
        ):
            yield (
                ["parameters", name],
                f"a study with `experiment` cannot have this `{key}`. {_ALONE}",
            )
    if method.get("update", "bayesian") != "bayesian":
        yield (
            ["method", "update"],
            "with `experiment` the update is Bayesian, since experiments borrow from one another "
            "through the prior. Remove it.",
        )
