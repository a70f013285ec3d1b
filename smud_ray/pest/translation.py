"""The tables of a study, from what a control file says."""

import math
import re
import shlex
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any, Self

from smud_ray.errors import InputError
from smud_ray.pest.control import Control, ControlParameter, Observation
from smud_ray.pest.omissions import commands_of_a_run
from smud_ray.pest.sections import ControlRow
from smud_ray.settings.pest_dates import DatePattern

# As in PEST++, the bounds of a parameter lie so many deviations of its prior apart.
_SIGMA_RANGE = 4.0
# PEST++ takes the observations of groups whose names begin so for inequalities.
_SIDES = {"l_": "<", "less": "<", "g_": ">", "greater": ">"}
_SHELL = re.compile(r"""[|&;<>()$`*?~\[]|^\w+=""")


def priors(control: Control, deviations: Mapping[str, float]) -> dict[str, Any]:
    """`[parameters]`. The `deviations` come first; those of logarithms are decimal, as in PEST."""
    spread = _SIGMA_RANGE
    if option := control.sections.options.get("par_sigma_range"):
        spread = ControlRow(option, {"par_sigma_range": option.text}).number("par_sigma_range")
        if spread <= 0:
            raise option.error("par_sigma_range must be above 0. Mend it.")
    return {
        name: _prior(each, deviations.get(name) or each.deviation, spread)
        if each.adjustable
        else each.value
        for name, each in control.parameters.items()
        if not each.parent
    }


def _prior(parameter: ControlParameter, deviation: float, spread: float) -> dict[str, Any]:
    value, low, high = parameter.value, parameter.low, parameter.high
    if parameter.transform == "log":
        own = deviation * math.log(10) or (math.log(high) - math.log(low)) / spread
        prior = {"lognormal": [math.log(value), own]}
    else:
        prior = {"normal": [value, deviation or (high - low) / spread]}
    return prior | {"bounds": [low, high], "guess": value, "drifts": False}


def transforms(control: Control) -> list[tuple[str, str, float, float]]:
    """A row for each parameter whose fields get something other than its own value."""
    rows = []
    for name, each in control.parameters.items():
        ratio = each.value / control.parameters[each.parent].value if each.parent else 1.0
        if name in control.cited and (each.parent or (each.scale, each.offset) != (1, 0)):
            rows.append((name, each.parent or name, ratio * each.scale, each.offset))
    return rows


def command(control: Control) -> tuple[list[str], list[Path]]:
    """`command`, and the programs in the control file's folder that it starts.

    Those go through a shell, so that each run starts its own copy, as an agent of PEST++ does.
    """
    lines, programs, plain = [], [], True
    for line, text in zip(control.commands, commands_of_a_run(control), strict=False):
        # On Windows a backslash parts folders, and it is rare in a command anywhere else.
        text = re.sub(r"(?<=[\w.])\\(?=[\w.])", "/", text)
        try:
            words = shlex.split(text)
        except ValueError:
            raise line.error("a quote is not closed. Close it.") from None
        folder, program = control.sections.path.parent, control.sections.file(words[0])
        if not words[0].startswith(("/", "..")) and program.is_file():
            programs.append(program.relative_to(folder))
            rest = re.sub(r"""^("[^"]*"|'[^']*'|\S+)""", "", text)
            text = shlex.quote(f"./{programs[-1]}") + rest
        plain &= not programs and not _SHELL.search(text)
        lines.append(text)
    if plain and len(lines) == 1:
        return shlex.split(lines[0]), programs
    return ["sh", "-c", " && ".join(lines)], programs


@dataclass(frozen=True)
class ImportedReadings:
    """The rows of the file of observations, and the keys of `[observations]` that go with them."""

    rows: list[tuple[str, str, str, float]]
    keys: dict[str, Any]
    columns: dict[str, list[str]]

    @classmethod
    def of(cls, control: Control, pattern: DatePattern | None) -> Self:
        observations = list(control.observations.values())
        if not any(each.weight for each in observations):
            raise observations[0].row.line.error(
                "no observation has a weight, so nothing can be estimated. Give some a weight."
            )
        named = [_split(each, pattern) for each in observations]
        times: list[Any] = [time for _, time in named if time is not None]
        if pattern and not times:
            raise InputError(
                f"--dates fits no name of an observation, such as {observations[0].name!r}. "
                'Give the part of the name that holds the date, as in "_%Y%m%d".'
            )
        last, keys = max(times, default=1), dict[str, Any]()
        if isinstance(last, datetime):
            keys["start"] = min(times).date() - timedelta(days=1)
        elif 0 in times:
            keys["include_start"] = True
        rows, groups = [], dict[str, str]()
        for each, (series, time) in zip(observations, named, strict=True):
            groups.setdefault(series, each.group)
            sigma = each.deviation or 1 / each.weight if each.weight else math.inf
            when = str(last if time is None else time).removesuffix(" 00:00:00")
            rows.append((when, series, f"{side_of(each)}{each.value!r}", sigma))
        columns: dict[str, list[str]] = {}
        for series, group in groups.items():
            columns.setdefault(group, []).append(series)
        return cls(rows, keys, columns)


def side_of(observation: Observation) -> str:
    """The sign in front of an inequality's value, or nothing."""
    signs = (sign for start, sign in _SIDES.items() if observation.group.startswith(start))
    return next(signs, "") if observation.weight else ""


def _split(each: Observation, pattern: DatePattern | None) -> tuple[str, datetime | float | None]:
    try:
        return pattern.split(each.name) if pattern else (each.name, None)
    except ValueError as error:
        raise each.row.line.error(str(error)) from None
