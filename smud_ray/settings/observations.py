"""The `[observations]` table, and the keys that it shares with the tables of other files."""

import math
import os
import sys
from collections.abc import Mapping
from datetime import date, datetime
from itertools import pairwise
from numbers import Integral, Real
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, field_validator, model_validator

from smud_ray.errors import suggest
from smud_ray.settings.base import Settings
from smud_ray.settings.clock import Clock, TimeUnit, as_moment, zone_named
from smud_ray.settings.layout import Layout

# What `date_format` may say in place of a pattern. The first say which number follows a year.
PERIOD_FORMATS = {
    "month": "m",
    "quarter": "q",
    "day-of-year": "j",
    "iso-week": "w",
    "mmwr-week": "w",
}
NAMED_FORMATS = ("excel", "unix", "elapsed", *PERIOD_FORMATS)
COUNT_KINDS = ("poisson", "negative_binomial")
NOISE_KINDS = ("auto", "independent", "lognormal", *COUNT_KINDS)


class RelativeNoise(Settings):
    """σ = max(floor, relative × |value|)."""

    relative: float = 0.0
    floor: float = 0.0


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) == 1


def as_column(value: Any) -> str | int:
    if isinstance(value, str) and value.strip():
        return value
    if isinstance(value, Integral) and _is_number(value) and int(value) > 0:
        return int(value)
    raise ValueError(f"{value!r} is no column. Give its name in quotes, or its number from 1.")


def _columns(value: Any) -> str | int | tuple[str | int, ...]:
    if not _is_list(value):
        return as_column(value)
    if not len(value):
        raise ValueError("the list is empty. Name at least one column.")
    return tuple(map(as_column, value))


def _noise(value: Any) -> float | str | RelativeNoise:
    if isinstance(value, RelativeNoise):
        value = value.model_dump()
    if isinstance(value, str) and value.strip():
        return value
    if _is_number(value):
        if value <= 0:
            raise ValueError(f'σ must be above 0, not {value}. Give the noise, or "estimate".')
        return float(value)
    if not isinstance(value, Mapping):
        raise ValueError(
            'give a number above 0, a column\'s name, { relative = 0.1, floor = 1 } or "estimate".'
        )
    for key in value:
        if key not in RelativeNoise.model_fields:
            raise ValueError(f"unknown key {key!r}. {suggest(key, RelativeNoise.model_fields)}")
    if not all(_is_number(part) and part >= 0 for part in value.values()) or not any(
        value.values()
    ):
        raise ValueError("σ must be above 0. Give `relative` above 0, and `floor` of 0 or more.")
    return RelativeNoise(**value)


def _sigma(value: Any) -> Any:
    if not isinstance(value, Mapping) or not value or value.keys() & RelativeNoise.model_fields:
        return _noise(value)
    by_output = {}
    for output, noise in value.items():
        try:
            by_output[output] = _noise(noise)
        except ValueError as error:
            raise ValueError(f"for {output!r}, {error}") from None
    return by_output


def _noise_kind(value: Any) -> Any:
    for kind in value.values() if isinstance(value, Mapping) else [value]:
        if not isinstance(kind, str):
            raise ValueError(
                f"give its kind, one of {', '.join(NOISE_KINDS)}. Give its size as `sigma`."
            )
        if kind not in NOISE_KINDS:
            meant = "independent" if kind.lower() in ("gaussian", "normal", "white") else kind
            raise ValueError(f"unknown kind {kind!r}. {suggest(meant, NOISE_KINDS)}")
    return value


def _window(value: Any) -> Any:
    if _is_list(value) and len(value):
        return tuple(map(as_moment, value))
    if value is None or (_is_number(value) and value > 1e-100):
        return value
    raise ValueError(
        "give a length above 0 in model time, such as 7, or a list of transmission times."
    )


def _choices(value: Any) -> Any:
    def choice(item: Any) -> Any:
        if isinstance(item, date):
            return item.isoformat()
        if isinstance(item, str | bool) or _is_number(item):
            return item
        raise ValueError('give the text or number to keep, as in { region = "North" }, or a list.')

    if _is_list(value) and not len(value):
        raise ValueError("the list is empty, so no row would be kept. Name a value.")
    return tuple(map(choice, value)) if _is_list(value) else choice(value)


def _singular(unit: Any) -> Any:
    return unit.lower().removesuffix("s") or unit if isinstance(unit, str) else unit


Noise = float | str | RelativeNoise
_Choice = str | bool | int | float
_Columns = Annotated[str | int | tuple[str | int, ...], BeforeValidator(_columns)]
_Moment = float | datetime | date


class TableSettings(Layout):
    """Which rows of a table are used, and how their times are written."""

    time: _Columns = "time"
    where: dict[str, Annotated[_Choice | tuple[_Choice, ...], BeforeValidator(_choices)]] = {}  # noqa: RUF012
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    date_format: str | None = None
    timezone: str | None = None
    typical_year: int | None = None

    @property
    def time_columns(self) -> tuple[str | int, ...]:
        return self.time if isinstance(self.time, tuple) else (self.time,)

    @field_validator("date_format")
    @classmethod
    def _check_date_format(cls, pattern: str | None) -> str | None:
        if pattern is not None and "%" not in pattern and pattern not in NAMED_FORMATS:
            raise ValueError(
                f'give a pattern such as "%d/%m/%Y %H:%M", or one of {", ".join(NAMED_FORMATS)}.'
            )
        return pattern

    @field_validator("timezone")
    @classmethod
    def _check_timezone(cls, name: str | None) -> str | None:
        if name is not None:
            zone_named(name)
        return name

    @field_validator("typical_year")
    @classmethod
    def _check_typical_year(cls, year: int | None) -> int | None:
        if year is not None and not 1000 <= year <= 9998:
            raise ValueError("give the year that its rows are to have, such as 2021.")
        return year


class OutputFormat(TableSettings):
    """`[model.output_format]`: how a program's output or a stored run is written."""

    time_unit: Annotated[TimeUnit, BeforeValidator(_singular)] | None = None


class SeriesSettings(TableSettings):
    """Where series are, and which columns hold them."""

    file: Any = None
    columns: dict[str, _Columns] | None = None
    name_column: _Columns | None = None
    value_column: Annotated[str | int, BeforeValidator(as_column)] | None = None
    wide: bool = False
    revised: Literal["stop", "keep"] = "stop"

    @property
    def name_columns(self) -> tuple[str | int, ...]:
        given = self.name_column
        return given if isinstance(given, tuple) else () if given is None else (given,)

    @field_validator("file")
    @classmethod
    def _check_file(cls, file: Any) -> Any:
        if isinstance(file, str | os.PathLike) and os.fspath(file):
            return os.fspath(file)
        pandas = sys.modules.get("pandas")
        if file is None or (pandas and isinstance(file, pandas.DataFrame)):
            return file
        raise ValueError("give the path of a file or a folder, in quotes, or a DataFrame.")

    @field_validator("columns", mode="before")
    @classmethod
    def _check_columns(cls, columns: Any) -> Any:
        if isinstance(columns, str | list):
            raise ValueError('name the output of each, as in { infected = "in_bed" }.')
        if columns == {}:
            raise ValueError('it is empty. Write { output = "column" }, or leave the key out.')
        return columns

    @model_validator(mode="after")
    def _check_shape(self) -> Self:
        if self.wide and (self.value_column or self.time != "time"):
            raise ValueError(
                "with `wide`, the times are the header and the values are under them. Remove "
                "`time` and `value_column`."
            )
        if not self.wide and (self.name_column is None) != (self.value_column is None):
            raise ValueError("for one row a reading, give both `name_column` and `value_column`.")
        return self


class ObservationSettings(SeriesSettings):
    """Where the measurements are, which of them to use, and how noisy they are."""

    experiment: Annotated[str | int, BeforeValidator(as_column)] | None = None
    start: _Moment | None = None
    end: _Moment | None = None
    time_unit: Annotated[TimeUnit, BeforeValidator(_singular)] = "day"
    window: Annotated[float | tuple[_Moment, ...] | None, BeforeValidator(_window)] = None
    sigma: Annotated[Noise | dict[str, Noise], BeforeValidator(_sigma)] = "estimate"
    noise: Annotated[str | dict[str, str], BeforeValidator(_noise_kind)] = "auto"
    include_start: bool = False
    totals: bool = False

    def noise_kind(self, output: str) -> str:
        return self.noise if isinstance(self.noise, str) else self.noise.get(output, "auto")

    @field_validator("start", "end", mode="before")
    @classmethod
    def _read_moment(cls, value: Any) -> Any:
        return None if value is None else as_moment(value)

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if self.totals and self.include_start:
            raise ValueError(
                "a total at `start` belongs to the time before it. Remove `include_start`, or "
                "give an earlier `start`."
            )
        edges = self.window if isinstance(self.window, tuple) else ()
        clock = Clock.of(self)
        if not clock.dated and any(isinstance(moment, date) for moment in (self.end, *edges)):
            raise ValueError("`end` or `window` holds a date, so give `start` as a date too.")
        if self.end is not None and clock.dated and not isinstance(self.end, date):
            raise ValueError("`start` is a date, so give `end` as a date too.")
        if clock.last <= 0:
            raise ValueError("`end` is not after `start`. Give a later end.")
        if any(a >= b for a, b in pairwise([0.0, *map(clock.to_model, edges)])):
            raise ValueError("the times in `window` must increase, and come after `start`.")
        return self
