"""A whole study: the model, the priors, the observations and the method."""

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self, TypeVar

from pydantic import ValidationError

from smud_ray.errors import InputError, suggest
from smud_ray.settings.alerts import AlertSettings
from smud_ray.settings.base import Settings
from smud_ray.settings.changes import ChangeSettings
from smud_ray.settings.clock import Clock
from smud_ray.settings.experiment import ColumnConstant, refusals
from smud_ray.settings.forcing import ForcingSettings
from smud_ray.settings.limits import Limits
from smud_ray.settings.methods import DEFAULT, METHOD_SETTINGS
from smud_ray.settings.model import ModelSettings
from smud_ray.settings.observations import ObservationSettings
from smud_ray.study.choices import positions
from smud_ray.study.correlation_settings import PriorSettings
from smud_ray.study.fields import with_points
from smud_ray.study.priors import Parameter, Prior
from smud_ray.study.study_file import explain, locate, read_study_file, refuse_escaped_paths

S = TypeVar("S", bound=Settings)

TABLES = (
    "model",
    "parameters",
    "observations",
    "method",
    "limits",
    "forcing",
    "alerts",
    "changes",
    "prior",
)


class StudySpec:
    """A study's tables, each validated alone and against the others."""

    def __init__(
        self, tables: dict[str, Any], folder: Path, path: Path | None = None, text: str = ""
    ) -> None:
        self.folder, self.path, self.text = folder.absolute(), path, text
        for key, table in tables.items():
            if key not in TABLES and not isinstance(table, Mapping):
                home = _home_of(key) or "Put it under its table, such as [model]."
                raise self.error([key], f"unknown key. {home}")
            if key not in TABLES:
                raise self.error([key], f"unknown table. {suggest(key, TABLES)}")
            if key == "changes" and not isinstance(table, list | tuple):
                raise self.error([key], "it is a list. Write [[changes]] above each change.")
            if key != "changes" and not isinstance(table, Mapping):
                raise self.error([key], "it must be a table of keys and values.")
            for name in table if key in ("model", "observations", "method") else ():
                if (cure := _home_of(name)) and f"[{key}]" not in cure:
                    raise self.error([key, name], f"unknown key. {cure}")
        self.limits = self._validate(Limits, tables.get("limits", {}), "limits")
        self.model = self._validate(ModelSettings, tables.get("model", {}), "model")
        lines = _plain(tables.get("parameters", {}))
        self.columns = {
            name: self._validate(ColumnConstant, lines.pop(name), "parameters", name).column
            for name, spec in list(lines.items())
            if isinstance(spec, dict) and "column" in spec
        }
        self.parameters = {
            name: self._validate(Parameter, spec, "parameters", name)
            for name, spec in lines.items()
            if isinstance(spec, dict)
        }
        self.parameters, self.points = with_points(
            self.parameters, self.folder, self.limits, self.place
        )
        self.prior: PriorSettings | None = None
        if "prior" in tables:
            self.prior = self._validate(PriorSettings, tables["prior"], "prior")
        self.constants = {
            name: self._constant(name, value)
            for name, value in lines.items()
            if name not in self.parameters
        }
        self.observations = self._validate(
            ObservationSettings, tables.get("observations", {}), "observations"
        )
        self.forcing: ForcingSettings | None = None
        if "forcing" in tables:
            for key in sorted(tables["forcing"].keys() & {"start", "end", "time_unit"}):
                cure = "The forcing is on the clock of [observations]. Give it there alone."
                raise self.error(["forcing", key], f"unknown key. {cure}")
            own = self._validate(ForcingSettings, tables["forcing"], "forcing")
            whole = own.completed(self.observations)
            self.forcing = self._validate(ForcingSettings, whole, "forcing")
        self.alerts: AlertSettings | None = None
        if "alerts" in tables:
            self.alerts = self._validate(AlertSettings, tables["alerts"], "alerts")
        name = tables.get("method", {}).get("name", DEFAULT)
        if not isinstance(name, str) or name not in METHOD_SETTINGS:
            raise self.error(
                ["method", "name"], f"unknown method. {suggest(str(name), METHOD_SETTINGS)}"
            )
        self.method: Any = self._validate_method(name, tables.get("method", {}))
        self.changes = tuple(
            self._validate(ChangeSettings, each, "changes") for each in tables.get("changes", ())
        )
        self._check_together()
        for keys, why in refusals(tables, self.observations):
            raise self.error(keys, why)
        self._check_changes()
        self._check_process_noise()

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a TOML file, or the `study.toml` in a folder."""
        path = Path(os.path.expanduser(path))  # noqa: PTH111 (never raises)
        path = path / "study.toml" if path.is_dir() else path
        tables, text = read_study_file(path)
        refuse_escaped_paths(tables, path, text)
        return cls(tables, path.parent, path, text)

    def _validate(self, kind: type[S], table: Any, *keys: str) -> S:
        try:
            return kind.model_validate(_plain(table))
        except ValidationError as error:
            raise InputError(explain(error, self.path, self.text, keys)) from None

    def _constant(self, name: str, value: Any) -> float:
        if isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value):
            return value
        raise self.error(
            ["parameters", name],
            "it must be a table, as in { uniform = [0.0, 1.0] }, or for a constant one number.",
        )

    def _validate_method(self, name: str, table: Mapping[str, Any]) -> Settings:
        for key in table.keys() - METHOD_SETTINGS[name].model_fields.keys():
            for other, entry in METHOD_SETTINGS.items():
                if key in entry.model_fields:
                    cure = f'Set name = "{other}", or remove it.'
                    raise self.error(["method", key], f"{name} has no such setting. {cure}")
        return self._validate(METHOD_SETTINGS[name], table, "method")

    def _check_together(self) -> None:
        stored = self.model.kind == "ensemble"
        if not self.parameters and not stored:
            example = "beta = { uniform = [0.5, 4.0] }"
            none = "only constants, and none to estimate" if self.constants else "none"
            raise self.error(["parameters"], f"there are {none}. Add one, as in {example}.")
        given = [["parameters", name] for name in self.constants]
        given += [["forcing"]] if self.forcing else []
        given += [["observations", "totals"]] if self.observations.totals else []
        for keys in given if stored else ():
            raise self.error(
                keys, "stored runs were made beforehand, and cannot take it. Remove it."
            )
        count = sum(spec.size or 1 for spec in self.parameters.values())
        self.limits.enforce("parameters", count, f"{self.place('parameters')}: there are {count:,}")
        for key in ("members", "add_members"):
            members = getattr(self.method, key, None) or 0
            self.limits.enforce("members", members, f"{self.place('method', key)}: {members:,}")
        if stored and (asked := getattr(self.method, "needs_new_runs", lambda: None)()):
            raise self.error(
                ["method"],
                f"{asked} needs new model runs, and a stored ensemble has none to give. "
                "Remove it: only the controls that reweight or lower q apply.",
            )

    def _check_changes(self) -> None:
        for change in self.changes:
            self.require_pooled(["changes"], "fit a known change")
            try:
                time = Clock.of(self.observations).to_model(change.time)
                if self.parameters:
                    positions(change.parameters, Prior.of(self.parameters), self.constants)
            except InputError as error:
                raise self.error(["changes"], str(error)) from None
            if time <= 0:
                raise self.error(
                    ["changes", "time"], f"{change.time} is not after `start`. Remove that change."
                )

    def _check_process_noise(self) -> None:
        model = self.model
        given = [["model", key] for key in ("state_noise", "stochastic") if getattr(model, key)]
        for keys in given + [["forcing", "error"]] * bool(self.forcing and self.forcing.error):
            self.require_pooled(keys, "allow for process noise")
            if model.kind == "ensemble" or not model.restart:
                raise self.error(
                    keys,
                    "the readings then correct the model's state, so the model must go on from "
                    "one. Stored runs and `restart = false` cannot. Remove one or the other.",
                )
            if model.kind == "command" and not model.restart_files:
                raise self.error(
                    keys,
                    "the readings then correct the program's state. Have it write that as a table "
                    'and read it back, and name that, as in restart_files = ["state.csv"].',
                )

    def require_predictions(self) -> None:
        """For a study in which some readings have no weight."""
        keys, model = ["observations", "sigma"], self.model
        self.require_pooled(keys, "predict a reading whose σ is inf")
        kicked = model.state_noise or model.stochastic or (self.forcing and self.forcing.error)
        if kicked or model.kind == "ensemble" or self.observations.experiment is not None:
            raise self.error(
                keys,
                "a reading whose σ is inf cannot be predicted with process noise, experiments or "
                "stored runs. Remove such rows, and use `smud forecast`.",
            )

    def require_pooled(self, keys: list[str], task: str) -> None:
        if self.method.name != DEFAULT:
            cure = f'Remove it, or set name = "{DEFAULT}" under [method].'
            raise self.error(keys, f"{self.method.name} cannot {task}. {cure}")

    @property
    def data_files(self) -> dict[str, str]:
        """Each path of observations or forcing as it was given, and the table that names it."""
        file, forcing = self.observations.file, self.forcing.files if self.forcing else ()
        own = {file: "observations"} if isinstance(file, str) else {}
        return own | {each: "forcing" for each in forcing if each not in own}

    @property
    def prior_files(self) -> list[str]:
        """The paths, as they were given, of the files and the run on which the prior rests."""
        given = [spec.correlation.points for spec in self.parameters.values() if spec.correlation]
        others = [self.prior.covariance, self.prior.earlier] if self.prior else []
        return [each for each in (*given, *others) if isinstance(each, str)]

    def place(self, *keys: str) -> str:
        return locate(self.path, self.text, keys)

    def error(self, keys: list[str], message: str) -> InputError:
        return InputError(f"{self.place(*keys)}: {message}")


def _home_of(key: str) -> str | None:
    """Where a key belongs, if anywhere."""
    kinds: list[tuple[str, type[Settings]]] = [("method", m) for m in METHOD_SETTINGS.values()]
    kinds += [("model", ModelSettings), ("observations", ObservationSettings)]
    homes = {f"[{table}]" for table, kind in kinds if key in kind.model_fields}
    if homes:
        return f"It belongs under {' or '.join(sorted(homes))}."
    return "Give it to the run, as --seed N or seed=N." if key == "seed" else None


def _plain(value: Any) -> Any:
    """What Python users pass, as TOML would give it: paths as text, and arrays as lists."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if type(value).__module__ == "numpy" else value
