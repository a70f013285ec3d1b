"""The table of tied and scaled parameters: what a template's field gets, if not its own value."""

import csv
import math
from pathlib import Path
from typing import NamedTuple

from smud_ray.errors import InputError
from smud_ray.forward.pest.text import lines_of, number, read_text

HEADER = ("field", "parameter", "scale", "offset")


class Transform(NamedTuple):
    """A field gets scale × parameter + offset. `line` is the one that says so."""

    parameter: str
    scale: float
    offset: float
    line: int


def read_transforms(folder: Path, name: str) -> dict[str, Transform]:
    lines = lines_of(read_text(folder / name, "`transforms` under [model.pest]"))
    rows = [
        (line, [cell.strip().lower() for cell in next(csv.reader([content]))])
        for line, content in enumerate(lines, start=1)
        if content.strip(", \t")
    ]
    if not rows or tuple(rows[0][1]) != HEADER:
        line = rows[0][0] if rows else 1
        raise InputError(f"{name}, line {line}: the header must be {','.join(HEADER)}.")
    found: dict[str, Transform] = {}
    for line, cells in rows[1:]:
        numbers = [each for each in map(number, cells[2:]) if each is not None]
        if not (len(cells) == 4 and len(numbers) == 2 and all(map(math.isfinite, numbers))):
            raise InputError(f"{name}, line {line}: give two names and two numbers, as in b,a,2,0.")
        if cells[0] in found:
            raise InputError(
                f"{name}, line {line}: {cells[0]!r} is also on line {found[cells[0]].line}. "
                "Remove one."
            )
        found[cells[0]] = Transform(cells[1], numbers[0], numbers[1], line)
    return found
