"""Parameters that a user names, as positions in the prior."""

import logging
from collections.abc import Container, Iterable, Mapping
from typing import Any

import numpy as np

from smud_ray.arrays import Floats, Ints
from smud_ray.errors import InputError, suggest
from smud_ray.study.priors import Prior

_log = logging.getLogger("smud_ray")


def positions(names: str | Iterable[str] | None, prior: Prior, constants: Container[str]) -> Ints:
    """Of all parameters unless some are named. `xi` stands for xi[0], xi[1], ..."""
    found: list[int] = []
    for name in [names] if isinstance(names, str) else names or ():
        if name in constants:
            raise InputError(f"{name!r} is a constant of the study. Name an estimated parameter.")
        own = [i for i, each in enumerate(prior.names) if name in (each, each.rpartition("[")[0])]
        if not own or not name:
            raise InputError(f"There is no parameter {name!r}. {suggest(str(name), prior.names)}")
        found += own
    return np.unique(found) if found else np.arange(len(prior))


def assignments(texts: Iterable[str]) -> dict[str, list[str]]:
    """From NAME=VALUE on the command line. A vector's values have commas between them."""
    found = {}
    for text in texts:
        name, _, value = (part.strip() for part in text.rpartition("="))
        if not name or not value:
            raise InputError(f"--set {text}: write NAME=VALUE, as in --set beta=0.1.")
        if name in found:
            raise InputError(f"--set names {name!r} twice. Give it one value.")
        found[name] = value.split(",")
    return found


def held_values(
    given: Mapping[str, Any], prior: Prior, constants: Container[str], stored: Floats | None
) -> dict[int, float]:
    """A what-if's values by position. Those of a stored ensemble must lie among its runs'."""
    if not isinstance(given, Mapping):
        raise InputError('Give `set` as names with values, as in set={"beta": 0.1}.')
    held: dict[int, float] = {}
    for name, value in given.items():
        if name in constants:
            raise InputError(
                f"{name!r} is a constant of the study, so it has one value for the past and the "
                "future. To change it from now on, make it a series under [forcing], and forecast "
                "with other forcing."
            )
        own = positions([name], prior, ()).tolist()
        held |= zip(own, numbers_for(name, value, len(own)), strict=True)
    low, high, limit = prior.low, prior.high, "its prior"
    if stored is not None:
        low, high = np.fmax(low, stored.min(axis=0)), np.fmin(high, stored.max(axis=0))
        limit = "the stored runs in use"
    for i, value in held.items():
        if low[i] <= value <= high[i] and (value > 0 or not prior.logarithmic[i]):
            continue
        outside = f"{prior.names[i]} = {value:g} lies outside {limit}, {low[i]:g} to {high[i]:g}."
        if stored is not None:
            raise InputError(f"{outside} Set a value between those.")
        _log.warning("%s The model is run with it all the same.", outside)
    return held


def numbers_for(name: str, value: Any, count: int) -> list[float]:
    try:
        numbers = np.broadcast_to(np.asarray(value, dtype=float), count)
    except (TypeError, ValueError):
        numbers = np.array([np.nan])
    if not np.isfinite(numbers).all():
        shown = ",".join(map(str, value)) if isinstance(value, list) else value
        wanted = "one finite number" + f", or {count} of them" * (count > 1)
        raise InputError(f"{name} cannot be set to {shown!r}. Give {wanted}.")
    return [float(number) for number in numbers]
