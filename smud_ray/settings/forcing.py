"""The `[forcing]` table."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, field_validator, model_validator

from smud_ray.errors import suggest
from smud_ray.settings.layout import Layout
from smud_ray.settings.observations import (
    ObservationSettings,
    SeriesSettings,
    as_column,
)
from smud_ray.settings.process_noise import ForcingError
from smud_ray.settings.shared_clock import SharedClock

Between = Literal["linear", "hold", "total"]
_BETWEEN = ("linear", "hold", "total")
# The keys that say how a file is written, which forcing beside the observations takes from them.
_OF_FILE = {*Layout.model_fields, "date_order", "date_format", "typical_year", "timezone", "where"}


class OwnFile(SeriesSettings):
    """A series that has a file of its own, or several."""

    column: Annotated[str | int, BeforeValidator(as_column)] | None = None

    @field_validator("file")
    @classmethod
    def _check_file(cls, file: Any) -> Any:
        files = file if isinstance(file, list | tuple) else [file]
        if not files or not all(isinstance(each, str) and each for each in files):
            raise ValueError("give the path of a file or a folder, in quotes, or a list of files.")
        return file if isinstance(file, str) else tuple(files)

    @model_validator(mode="after")
    def _check_column(self) -> Self:
        if self.columns is not None:
            raise ValueError('this is one series. Name its column as column = "...".')
        return self


class ForcingSettings(SeriesSettings):
    """Series that drive the model. `columns` gives each its name."""

    columns: dict[str, Any] | None = None
    between: Between | dict[str, Between] | None = None
    error: dict[str, ForcingError] | None = None

    @model_validator(mode="before")
    @classmethod
    def _share_files(cls, table: Any) -> Any:
        """A list under `file` is the own file of each series that names no other."""
        files = table.get("file") if isinstance(table, dict) else None
        if not isinstance(files, list | tuple) or not isinstance(table.get("columns"), dict):
            return table
        columns = {
            name: {"file": files} | (own if isinstance(own, dict) else {"column": own})
            for name, own in table["columns"].items()
        }
        return {key: value for key, value in table.items() if key != "file"} | {"columns": columns}

    @field_validator("columns")
    @classmethod
    def _check_series(cls, columns: dict[str, Any] | None) -> dict[str, Any] | None:
        checked: dict[str, Any] = {}
        for name, own in (columns or {}).items():
            if name == "time" or re.search(r'[,"\r\n]|^$', name):
                raise ValueError(f"a series cannot be called {name!r}. Choose another name.")
            if isinstance(own, list | tuple):
                raise ValueError(f"{name!r} has a list of columns. Give each a name of its own.")
            checked[name] = _given(OwnFile(**own)) if isinstance(own, dict) else as_column(own)
        return checked or None

    @field_validator("between", mode="before")
    @classmethod
    def _check_between(cls, between: Any) -> Any:
        for kind in between.values() if isinstance(between, dict) else [between]:
            if kind is not None and kind not in _BETWEEN:
                raise ValueError(f"unknown kind {kind!r}. {suggest(str(kind), _BETWEEN)}")
        return between

    @model_validator(mode="after")
    def _check_names(self) -> Self:
        if self.columns is None:
            raise ValueError('name the series, as in columns = { rain = "Rain [mm]" }.')
        for key, table in {"between": self.between, "error": self.error}.items():
            for name in table.keys() - self.columns.keys() if isinstance(table, dict) else ():
                raise ValueError(f"`{key}` names {name!r}. {suggest(name, self.columns)}")
        return self

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.columns or ())

    @property
    def files(self) -> tuple[str, ...]:
        """Each path of the table from which a series is read."""
        owns = (own if isinstance(own, dict) else {} for own in (self.columns or {}).values())
        named = (own.get("file", self.file) for own in owns)
        lists = (each if isinstance(each, tuple) else (each,) for each in named)
        return tuple(dict.fromkeys(f for files in lists for f in files if isinstance(f, str)))

    @property
    def is_beside_observations(self) -> bool:
        """Whether some series is in the file of the observations."""
        owns = (self.columns or {}).values()
        return self.file is None and not all(isinstance(o, dict) and "file" in o for o in owns)

    def kind_of(self, name: str) -> Between | None:
        return self.between.get(name) if isinstance(self.between, dict) else self.between

    def completed(self, observations: ObservationSettings) -> dict[str, Any]:
        """Its keys, with no `file` if that is the file of the observations."""
        own = _given(self)
        named = isinstance(self.file, str) and isinstance(observations.file, str)
        if self.file is observations.file or (named and self.file == observations.file):
            own.pop("file", None)
        return own

    def sources(self, observations: ObservationSettings) -> list[SharedClock]:
        """How to read each of its files. Their `columns` name the series that they hold.

        A series takes the keys that it lacks from `[forcing]`. Beside the observations, it takes
        the rest from them.
        """
        theirs, groups = _given(observations), dict[str, dict[str, Any]]()
        common = {key: v for key, v in _given(self).items() if key in SeriesSettings.model_fields}
        for name, own in (self.columns or {}).items():
            own = dict(own) if isinstance(own, dict) else {"column": own}
            column, keys = own.pop("column", name), common | own
            inherited = {"revised"}
            if keys.get("file") is None:
                keys["file"] = observations.file
                inherited |= _OF_FILE | (set() if keys.get("wide") else {"time"})
            keys = {key: theirs[key] for key in inherited & theirs.keys()} | keys
            group = groups.setdefault(repr(sorted(own.items())), keys | {"columns": {}})
            group["columns"][name] = column
        return [
            SharedClock.of(observations, keys | {"file": None}).model_copy(
                update={"file": keys["file"]}
            )
            for keys in groups.values()
        ]


def _given(settings: SeriesSettings) -> dict[str, Any]:
    return {key: value for key, value in settings if key in settings.model_fields_set}
