"""The public `Study`. What it holds is no promise to users, so that is in a `StudySpec`."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

from smud_ray.errors import InputError
from smud_ray.study.spec import TABLES, StudySpec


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
        tables = dict(zip(TABLES, (*given, *further), strict=True))
        self._spec = StudySpec(
            {key: table for key, table in tables.items() if table is not None}, Path(folder)
        )

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a TOML file, or the `study.toml` in a folder."""
        study = cls.__new__(cls)
        study._spec = StudySpec.load(path)
        return study

    def __repr__(self) -> str:
        names = ", ".join(self._spec.parameters) or "a stored ensemble"
        return f"<Study of {names} in {self._spec.folder}>"


def spec_of(study: Study | StudySpec | str | os.PathLike[str]) -> StudySpec:
    if isinstance(study, StudySpec):
        return study
    if isinstance(study, Study):
        return study._spec
    if isinstance(study, str | os.PathLike):
        return StudySpec.load(study)
    raise InputError(f"A study is a path or a Study, not {type(study).__name__}. Use Study(...).")
