"""The `[model]` table."""

import re
from collections.abc import Callable
from datetime import date, datetime
from pathlib import PurePosixPath
from typing import Any, Literal, Self

from pydantic import (
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    field_validator,
    model_validator,
)

from smud_ray.settings.base import Settings
from smud_ray.settings.clock import as_moment
from smud_ray.settings.observations import OutputFormat
from smud_ray.settings.pest import PestSettings
from smud_ray.settings.process_noise import StateNoise

OUTPUT_CSV = "output.csv"
# Where a stored run's name goes in `outputs`, and the width that it is padded to.
RUN_NAME = re.compile(r"\{run(?::0(\d+)d?)?\}")

_KEYS_OF_KIND = {
    "python": {"batched", "batch_size"},
    "command": {
        "templates",
        "inputs",
        "restart_files",
        "output",
        "output_clock",
        "instructions",
        "pest",
    },
    "ensemble": {"outputs", "time_zero"},
}


class ModelSettings(Settings):
    python: str | Callable[..., Any] | None = None
    batched: bool = False
    batch_size: PositiveInt = 1000

    command: tuple[str, ...] | None = None
    templates: dict[str, str] = Field(default_factory=dict)
    inputs: tuple[str, ...] | dict[str, tuple[str, ...]] = ()
    restart_files: tuple[str, ...] | None = None
    output: str | tuple[str, ...] = OUTPUT_CSV
    output_clock: Literal["model", "run"] = "model"
    instructions: dict[str, tuple[str, ...]] = Field(default_factory=dict)
    pest: PestSettings = Field(default_factory=PestSettings)

    output_format: OutputFormat | None = None
    restart: bool = True
    state_noise: StateNoise | None = None
    stochastic: bool = False

    ensemble: str | None = None
    outputs: str | None = None
    time_zero: float | datetime | date | None = None

    timeout: PositiveFloat | None = None
    retries: NonNegativeInt = 0
    min_success: float = Field(0.2, ge=0, le=1)

    cpus: PositiveFloat = 1
    gpus: NonNegativeFloat = 0
    memory_gb: PositiveFloat | None = None
    max_concurrent: PositiveInt | None = None

    @field_validator("python", mode="plain")
    @classmethod
    def _check_python(cls, value: Any) -> Any:
        if not (callable(value) or (isinstance(value, str) and all(value.rpartition(":")))):
            raise ValueError('name a file or module and its function, as in "model.py:advance".')
        return value

    @field_validator("command", mode="before")
    @classmethod
    def _check_command(cls, value: Any) -> Any:
        if isinstance(value, str) or not value:
            raise ValueError('no shell is used. Give a list, as in ["./simulate", "{dir}"].')
        if isinstance(value, list | tuple) and not all(isinstance(word, str) for word in value):
            raise ValueError('put each argument in quotes, as in ["mpirun", "-n", "4", "./sim"].')
        return value

    @field_validator("inputs", mode="before")
    @classmethod
    def _check_inputs(cls, value: Any) -> Any:
        if _are_names(value):
            return value
        if isinstance(value, dict):
            table = {key: [each] if isinstance(each, str) else each for key, each in value.items()}
            if all(map(_are_names, table.values())):
                return {
                    "." if key in (".", "./") else _inside_run_folder(key): names
                    for key, names in table.items()
                }
        raise ValueError(
            'give a list of files, as in ["mesh.14"], or say which folder of the run gets which '
            'files, as in { "." = "deck/*" }.'
        )

    @field_validator("output", mode="before")
    @classmethod
    def _check_output(cls, value: Any) -> Any:
        if not value or not (isinstance(value, str) or _are_names(value)):
            raise ValueError('name one file or several, as in ["heads.csv", "flows.csv"].')
        return value

    @field_validator("instructions", mode="before")
    @classmethod
    def _check_instructions(cls, value: Any) -> Any:
        if not isinstance(value, dict):
            raise ValueError('name each output with its file, as in { "sim.out" = "sim.ins" }.')
        return {key: [each] if isinstance(each, str) else each for key, each in value.items()}

    @field_validator("templates", "restart_files", "output", "instructions")
    @classmethod
    def _check_names_in_run_folder(cls, value: Any) -> Any:
        if isinstance(value, dict):
            return {_inside_run_folder(name): source for name, source in value.items()}
        if isinstance(value, tuple):
            return tuple(map(_inside_run_folder, value))
        return value if value is None else _inside_run_folder(value)

    @field_validator("time_zero", mode="before")
    @classmethod
    def _read_moment(cls, value: Any) -> Any:
        return None if value is None else as_moment(value)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if sum(getattr(self, kind) is not None for kind in _KEYS_OF_KIND) != 1:
            raise ValueError(
                "give exactly one of python, command and ensemble, "
                'as in python = "model.py:advance".'
            )
        for kind, keys in _KEYS_OF_KIND.items():
            stray = sorted(keys & self.model_dump(exclude_defaults=True).keys())
            if kind != self.kind and stray:
                raise ValueError(f"`{stray[0]}` goes with `{kind}`, not `{self.kind}`. Remove it.")
        for key in ("output", "output_clock", "output_format") if self.instructions else ():
            if key in self.model_fields_set:
                raise ValueError(f"`instructions` say how the outputs are read. Remove `{key}`.")
        if (self.pest.dates or self.pest.delimiters) and not self.instructions:
            raise ValueError(
                "`pest.dates` and `pest.delimiters` go with `instructions`. Add those."
            )
        if self.output_format and self.kind == "python":
            raise ValueError("`output_format` goes with `command` or `ensemble`. Remove it.")
        if self.ensemble and not self.restart:
            raise ValueError("`restart` goes with `python` or `command`. Remove it.")
        if self.restart_files and not self.restart:
            raise ValueError("with `restart = false` no run needs `restart_files`. Remove one.")
        if self.ensemble and not RUN_NAME.search(self.outputs or ""):
            raise ValueError('say where each run is, as in outputs = "runs/{run}/fort.61".')
        return self

    @property
    def kind(self) -> str:
        return next(kind for kind in _KEYS_OF_KIND if getattr(self, kind) is not None)

    @property
    def output_files(self) -> tuple[str, ...]:
        named = (self.output,) if isinstance(self.output, str) else self.output
        return tuple(dict.fromkeys(self.instructions or named))

    @property
    def pest_files(self) -> tuple[str, ...]:
        return sum(self.instructions.values(), ()) + tuple(filter(None, [self.pest.transforms]))

    @property
    def input_patterns(self) -> tuple[str, ...]:
        return sum(self.inputs.values(), ()) if isinstance(self.inputs, dict) else self.inputs


def _are_names(value: Any) -> bool:
    return isinstance(value, list | tuple) and all(isinstance(name, str) for name in value)


def _inside_run_folder(name: str) -> str:
    path = PurePosixPath(name.removeprefix("{dir}/"))
    if path.is_absolute() or ".." in path.parts or not path.parts:
        raise ValueError(f"{name!r} is not inside the run's own folder. Give a plain file name.")
    return str(path)
