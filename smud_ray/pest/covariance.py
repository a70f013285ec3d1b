"""The prior covariance that goes with a control file, cut to its adjustable parameters."""

import io
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from smud_ray.errors import InputError, suggest
from smud_ray.pest.control import Control
from smud_ray.settings.limits import Limits
from smud_ray.study.covariance_file import read_covariance

# An uncertainty file, and the binary forms of a matrix.
_UNREAD = (".unc", ".jcb", ".jco", ".bin")


@dataclass(frozen=True)
class PriorCovariance:
    """The `deviations` by name, and the `text` of the matrix file for the study."""

    deviations: dict[str, float]
    text: str

    @classmethod
    def of(cls, control: Control, path: Path | None) -> Self:
        """From `path`, or else from the option parcov. It is empty with neither."""
        if path is None:
            option = control.sections.options.get("parcov")
            if not option or not option.text or option.text.lower().endswith(_UNREAD):
                return cls({}, "")
            if not (path := control.sections.file(option.text)).is_file():
                raise option.error(f"there is no file {path}. Mend the name, or give --prior.")
        found = None if path.suffix.lower() in _UNREAD else read_covariance(path, Limits())
        if not found or not found.pest:
            raise InputError(
                f"{path}, line 1: this is no matrix in PEST's text form, which begins with its "
                "rows, its columns and a code, as in 3 3 1. Convert it to that."
            )
        for name in (name for name in found.names if name not in control.parameters):
            hint = suggest(name, control.parameters)
            raise InputError(f"{path} names {name!r}, which the control file lacks. {hint}")
        rows = np.flatnonzero([control.parameters[name].adjustable for name in found.names])
        if not len(rows):
            raise InputError(f"{path} names no adjustable parameter. Give another file.")
        names, deviations = [found.names[row] for row in rows], found.deviations[rows]
        matrix = deviations**2
        if found.correlation is not None:
            matrix = found.correlation[np.ix_(rows, rows)] * np.outer(deviations, deviations)
        header = f"{len(rows)} {len(rows)} {1 if matrix.ndim == 2 else -1}"
        footer = "\n".join(["* row and column names", *names])
        np.savetxt(
            text := io.StringIO(), matrix, "%.12g", header=header, footer=footer, comments=""
        )
        return cls(dict(zip(names, deviations.tolist(), strict=True)), text.getvalue())
