"""The `[prior]` table, and the `correlation` that makes a line of `[parameters]` a field."""

from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, PositiveFloat, field_validator, model_validator

from smud_ray.arrays import Floats
from smud_ray.errors import InputError
from smud_ray.settings.base import Settings
from smud_ray.settings.limits import Limits

_AXES = ("x", "y", "z")
_LABELS = {"", "id", "cell", "node", "index", "name", "point", "label", "unnamed: 0"}


class PriorSettings(Settings):
    covariance: str | None = None
    earlier: str | None = Field(None, alias="from")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.covariance and not self.earlier:
            raise ValueError('give covariance = "FILE" or from = "RUN FOLDER", or remove it.')
        return self


class FieldCorrelation(Settings):
    """`points` is a file, or the rows of coordinates themselves. Each axis may have a `length`."""

    points: str | tuple[tuple[float, ...], ...]
    kernel: Literal["exponential", "matern32", "gaussian"] = "exponential"
    length: PositiveFloat | tuple[PositiveFloat, ...]

    @field_validator("points", mode="plain")
    @classmethod
    def _check_points(cls, points: Any) -> Any:
        if isinstance(points, str):
            return points
        if hasattr(points, "columns"):
            points = points.iloc[:, _coordinates(list(map(str, points.columns)))]
        try:
            rows = np.array(points, dtype=float)
        except (TypeError, ValueError):
            rows = np.zeros(0)
        if not rows.size or rows.ndim not in (1, 2) or not np.isfinite(rows).all():
            raise ValueError("name a file of coordinates, or give a row of numbers for each point.")
        return tuple(map(tuple, rows.reshape(len(rows), -1).tolist()))

    @field_validator("length", mode="wrap")
    @classmethod
    def _check_length(cls, length: Any, check: Any) -> Any:
        try:
            return check(length)
        except ValueError:
            raise ValueError("give a distance above 0, or a list with one for each axis.") from None

    def coordinates(self, folder: Path, limits: Limits) -> Floats:
        """(m, dimensions). An `InputError` does not name the study's line."""
        given = self.points
        points = _read(folder / given, limits) if isinstance(given, str) else np.array(given)
        if (axes := points.shape[1]) > len(_AXES):
            raise InputError(f"the points have {axes} columns. Call the coordinates x, y and z.")
        if isinstance(self.length, tuple) and len(self.length) != axes:
            raise InputError(f"the points have {axes} coordinate(s). Give one length, or {axes}.")
        with np.errstate(over="ignore", invalid="ignore"):
            if not np.isfinite(np.ptp(points / self.length, axis=0) ** 2).all():
                raise InputError("the points lie too many lengths apart. Give both in one unit.")
        return points


def _coordinates(names: list[str]) -> list[int]:
    """The columns x, y and z. With no x, all that are not labels."""
    plain = [name.strip().lower() for name in names]
    if _AXES[0] in plain:
        return [plain.index(axis) for axis in _AXES if axis in plain]
    return [place for place, name in enumerate(plain) if name not in _LABELS]


def _read(path: Path, limits: Limits) -> Floats:
    from smud_ray.tables import read_table  # A study with no field is read without Arrow.

    table = read_table(path, limits=limits, time=_AXES[:1])
    columns = [table.names[place] for place in _coordinates(list(table.names))]
    if not columns or not len(table):
        raise InputError(f"{path} has no coordinates. Give a row for each point, under x, y or z.")
    points = np.column_stack([table.numbers(column) for column in columns])
    for row, axis in np.argwhere(~np.isfinite(points))[:1].tolist():
        raise InputError(f"{table.place(row, columns[axis])}: a coordinate is missing. Give it.")
    return points
