"""A whole study: the model, the priors, the observations and the method."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Self, TypeVar

from pydantic import ValidationError

from smud_ray.errors import InputError, suggest
from smud_ray.inference.methods import DEFAULT, METHODS
from smud_ray.study.alert_settings import AlertSettings
from smud_ray.study.change_settings import ChangeSettings
from smud_ray.study.choices import positions
from smud_ray.study.clock import Clock
from smud_ray.study.correlation_settings import PriorSettings
from smud_ray.study.experiment_settings import ColumnConstant, refusals
from smud_ray.study.fields import with_points
from smud_ray.study.forcing_settings import ForcingSettings
from smud_ray.study.limits import Limits
from smud_ray.study.model_settings import ModelSettings
from smud_ray.study.observation_settings import ObservationSettings
from smud_ray.study.priors import Parameter, Prior
from smud_ray.study.settings import Settings
from smud_ray.study.study_file import explain, locate, read_study_file, refuse_escaped_paths

S = TypeVar("S", bound=Settings)

_TABLES = (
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


class Study:
    """The tables of a study file, checked. Build one from dicts with the same keys, or `load` one.

    In Python, `model` or its `python` may be the function itself, and `file` may be a DataFrame.
    Paths are relative to `folder`.

    Raises:
        InputError: A setting is unknown, missing or wrong.
    """

    def __init__(
        self,
        model: Mapping[str, Any] | Callable[..., Any],
        parameters: Mapping[str, Mapping[str, Any] | float] | None = None,
        observations: Mapping[str, Any] | None = None,
        method: Mapping[str, Any] | None = None,
        limits: Mapping[str, Any] | None = None,
        *,
        forcing: Mapping[str, Any] | None = None,
        alerts: Mapping[str, Any] | None = None,
        changes: Sequence[Mapping[str, Any]] | None = None,
        prior: Mapping[str, Any] | None = None,
        folder: str | os.PathLike[str] = ".",
    ) -> None:
        given = ({"python": model} if callable(model) else model, parameters, observations)
        further = (method, limits, forcing, alerts, changes, prior)
        tables = dict(zip(_TABLES, (*given, *further), strict=True))
        self._read({key: table for key, table in tables.items() if table is not None}, Path(folder))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a TOML file, or the `study.toml` in a folder."""
        path = Path(os.path.expanduser(path))  # noqa: PTH111 (never raises)
        path = path / "study.toml" if path.is_dir() else path
        tables, text = read_study_file(path)
        refuse_escaped_paths(tables, path, text)
        study = cls.__new__(cls)
        study._read(tables, path.parent, path, text)
        return study

    def __repr__(self) -> str:
        return f"<Study of {', '.join(self._parameters) or 'a stored ensemble'} in {self._folder}>"

    def _read(
        self, tables: dict[str, Any], folder: Path, path: Path | None = None, text: str = ""
    ) -> None:
        self._folder, self._path, self._text = folder.absolute(), path, text
        for key, table in tables.items():
            if key not in _TABLES and not isinstance(table, Mapping):
                home = _home_of(key) or "Put it under its table, such as [model]."
                raise self._error([key], f"unknown key. {home}")
            if key not in _TABLES:
                raise self._error([key], f"unknown table. {suggest(key, _TABLES)}")
            if key == "changes" and not isinstance(table, list | tuple):
                raise self._error([key], "it is a list. Write [[changes]] above each change.")
            if key != "changes" and not isinstance(table, Mapping):
                raise self._error([key], "it must be a table of keys and values.")
            for name in table if key in ("model", "observations", "method") else ():
                if (cure := _home_of(name)) and f"[{key}]" not in cure:
                    raise self._error([key, name], f"unknown key. {cure}")
        self._limits = self._validate(Limits, tables.get("limits", {}), "limits")
        self._model = self._validate(ModelSettings, tables.get("model", {}), "model")
        lines = _plain(tables.get("parameters", {}))
        self._columns = {
            name: self._validate(ColumnConstant, lines.pop(name), "parameters", name).column
            for name, spec in list(lines.items())
            if isinstance(spec, dict) and "column" in spec
        }
        self._parameters = {
            name: self._validate(Parameter, spec, "parameters", name)
            for name, spec in lines.items()
            if isinstance(spec, dict)
        }
        self._parameters, self._points = with_points(
            self._parameters, self._folder, self._limits, self._place
        )
        self._prior: PriorSettings | None = None
        if "prior" in tables:
            self._prior = self._validate(PriorSettings, tables["prior"], "prior")
        self._constants = {
            name: self._constant(name, value)
            for name, value in lines.items()
            if name not in self._parameters
        }
        self._observations = self._validate(
            ObservationSettings, tables.get("observations", {}), "observations"
        )
        self._forcing: ForcingSettings | None = None
        if "forcing" in tables:
            for key in sorted(tables["forcing"].keys() & {"start", "end", "time_unit"}):
                cure = "The forcing is on the clock of [observations]. Give it there alone."
                raise self._error(["forcing", key], f"unknown key. {cure}")
            own = self._validate(ForcingSettings, tables["forcing"], "forcing")
            whole = own.completed(self._observations)
            self._forcing = self._validate(ForcingSettings, whole, "forcing")
        self._alerts: AlertSettings | None = None
        if "alerts" in tables:
            self._alerts = self._validate(AlertSettings, tables["alerts"], "alerts")
        name = tables.get("method", {}).get("name", DEFAULT)
        if not isinstance(name, str) or name not in METHODS:
            raise self._error(["method", "name"], f"unknown method. {suggest(str(name), METHODS)}")
        self._method: Any = self._validate_method(name, tables.get("method", {}))
        self._changes = tuple(
            self._validate(ChangeSettings, each, "changes") for each in tables.get("changes", ())
        )
        self._check_together()
        for keys, why in refusals(tables, self._observations):
            raise self._error(keys, why)
        self._check_changes()
        self._check_process_noise()

    def _validate(self, kind: type[S], table: Any, *keys: str) -> S:
        try:
            return kind.model_validate(_plain(table))
        except ValidationError as error:
            raise InputError(explain(error, self._path, self._text, keys)) from None

    def _constant(self, name: str, value: Any) -> float:
        if isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value):
            return value
        raise self._error(
            ["parameters", name],
            "it must be a table, as in { uniform = [0.0, 1.0] }, or for a constant one number.",
        )

    def _validate_method(self, name: str, table: Mapping[str, Any]) -> Settings:
        for key in table.keys() - METHODS[name].settings.model_fields.keys():
            for other, entry in METHODS.items():
                if key in entry.settings.model_fields:
                    cure = f'Set name = "{other}", or remove it.'
                    raise self._error(["method", key], f"{name} has no such setting. {cure}")
        return self._validate(METHODS[name].settings, table, "method")

    def _check_together(self) -> None:
        stored = self._model.kind == "ensemble"
        if not self._parameters and not stored:
            example = "beta = { uniform = [0.5, 4.0] }"
            none = "only constants, and none to estimate" if self._constants else "none"
            raise self._error(["parameters"], f"there are {none}. Add one, as in {example}.")
        given = [["parameters", name] for name in self._constants]
        given += [["forcing"]] if self._forcing else []
        given += [["observations", "totals"]] if self._observations.totals else []
        for keys in given if stored else ():
            raise self._error(
                keys, "stored runs were made beforehand, and cannot take it. Remove it."
            )
        count = sum(spec.size or 1 for spec in self._parameters.values())
        self._limits.enforce(
            "parameters", count, f"{self._place('parameters')}: there are {count:,}"
        )
        for key in ("members", "add_members"):
            members = getattr(self._method, key, None) or 0
            self._limits.enforce("members", members, f"{self._place('method', key)}: {members:,}")
        if stored and (asked := getattr(self._method, "needs_new_runs", lambda: None)()):
            raise self._error(
                ["method"],
                f"{asked} needs new model runs, and a stored ensemble has none to give. "
                "Remove it: only the controls that reweight or lower q apply.",
            )

    def _check_changes(self) -> None:
        for change in self._changes:
            self._require_pooled(["changes"], "fit a known change")
            try:
                time = Clock.of(self._observations).to_model(change.time)
                if self._parameters:
                    positions(change.parameters, Prior.of(self._parameters), self._constants)
            except InputError as error:
                raise self._error(["changes"], str(error)) from None
            if time <= 0:
                raise self._error(
                    ["changes", "time"], f"{change.time} is not after `start`. Remove that change."
                )

    def _check_process_noise(self) -> None:
        model = self._model
        given = [["model", key] for key in ("state_noise", "stochastic") if getattr(model, key)]
        for keys in given + [["forcing", "error"]] * bool(self._forcing and self._forcing.error):
            self._require_pooled(keys, "allow for process noise")
            if model.kind == "ensemble" or not model.restart:
                raise self._error(
                    keys,
                    "the readings then correct the model's state, so the model must go on from "
                    "one. Stored runs and `restart = false` cannot. Remove one or the other.",
                )
            if model.kind == "command" and not model.restart_files:
                raise self._error(
                    keys,
                    "the readings then correct the program's state. Have it write that as a table "
                    'and read it back, and name that, as in restart_files = ["state.csv"].',
                )

    def _require_predictions(self) -> None:
        """For a study in which some readings have no weight."""
        keys, model = ["observations", "sigma"], self._model
        self._require_pooled(keys, "predict a reading whose σ is inf")
        kicked = model.state_noise or model.stochastic or (self._forcing and self._forcing.error)
        if kicked or model.kind == "ensemble":
            raise self._error(
                keys,
                "a reading whose σ is inf cannot be predicted with process noise or from stored "
                "runs. Remove such rows, and use `smud forecast`.",
            )

    def _require_pooled(self, keys: list[str], task: str) -> None:
        if self._method.name != DEFAULT:
            cure = f'Remove it, or set name = "{DEFAULT}" under [method].'
            raise self._error(keys, f"{self._method.name} cannot {task}. {cure}")

    @property
    def _data_files(self) -> dict[str, str]:
        """Each path of observations or forcing as it was given, and the table that names it."""
        file, forcing = self._observations.file, self._forcing.files if self._forcing else ()
        own = {file: "observations"} if isinstance(file, str) else {}
        return own | {each: "forcing" for each in forcing if each not in own}

    @property
    def _prior_files(self) -> list[str]:
        """The paths, as they were given, of the files and the run on which the prior rests."""
        given = [spec.correlation.points for spec in self._parameters.values() if spec.correlation]
        others = [self._prior.covariance, self._prior.earlier] if self._prior else []
        return [each for each in (*given, *others) if isinstance(each, str)]

    def _place(self, *keys: str) -> str:
        return locate(self._path, self._text, keys)

    def _error(self, keys: list[str], message: str) -> InputError:
        return InputError(f"{self._place(*keys)}: {message}")


def _home_of(key: str) -> str | None:
    """Where a key belongs, if anywhere."""
    kinds: list[tuple[str, type[Settings]]] = [("method", m.settings) for m in METHODS.values()]
    kinds += [("model", ModelSettings), ("observations", ObservationSettings)]
    homes = {f"[{table}]" for table, kind in kinds if key in kind.model_fields}
    if homes:
        return f"It belongs under {' or '.join(sorted(homes))}."
    return "Give it to the run, as --seed N or seed=N." if key == "seed" else None


def as_study(study: Study | str | os.PathLike[str]) -> Study:
    if isinstance(study, Study):
        return study
    if isinstance(study, str | os.PathLike):
        return Study.load(study)
    raise InputError(f"A study is a path or a Study, not {type(study).__name__}. Use Study(...).")


def _plain(value: Any) -> Any:
    """What Python users pass, as TOML would give it: paths as text, and arrays as lists."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if type(value).__module__ == "numpy" else value
