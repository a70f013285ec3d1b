"""An external program as a model: one folder a run, `input.json` in and `output.csv` out."""

import errno
import json
import os
import re
import shutil
import sys
import tempfile
import weakref
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path, PurePosixPath
from typing import Any, Self

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.errors import InputError
from smud_ray.forward import hotstart, mishaps, processes, templates
from smud_ray.forward.model import Doubtful, MemberError, ShapeError
from smud_ray.forward.outputs import HUGE
from smud_ray.forward.series import Series, by_output, unrounded
from smud_ray.study.model_settings import OUTPUT_CSV, ModelSettings
from smud_ray.study.packets import Channel

_INPUT_JSON = "input.json"
# Other double braces, as in a script after -c, are the program's own.
_PLACEHOLDER = re.compile(r"\{\{ |\{\{[\w.\[\]]+\}\}")
_CANNOT_EVER_START = {errno.ENOENT, errno.EACCES, errno.ENOEXEC, errno.ENOTDIR}


@dataclass(frozen=True)
class Restart:
    """A member's state: the files of its last run, and the last row of that run's output."""

    files: tuple[hotstart.Entry, ...]
    row: Series


@dataclass(frozen=True)
class CommandModel:
    """Implements `forward.model.Model`.

    Attributes:
        folder: The study's folder.
        located: The positions of those arguments that name something in `folder`.
        templates: For each file to write, its template's name and text.
        inputs: What is linked into each run's folder, relative to `folder`.
        failed: Where the folders of failed runs go.
    """

    folder: Path
    command: tuple[str, ...]
    located: frozenset[int]
    templates: tuple[tuple[str, str, str], ...]
    inputs: tuple[str, ...]
    restart_files: tuple[str, ...] | None
    output: str
    timeout: float | None
    channels: tuple[Channel, ...] | None
    failed: Path | None

    @classmethod
    def of(
        cls,
        settings: ModelSettings,
        folder: Path,
        channels: tuple[Channel, ...] | None,
        failed: Path | None,
    ) -> Self:
        processes.require_process_groups()
        folder, command = folder.absolute(), settings.command or ()
        written = {_INPUT_JSON, settings.output, *settings.templates}
        written |= set(settings.restart_files or ())
        model = cls(
            folder=folder,
            command=command,
            located=frozenset(
                i for i, word in enumerate(command) if i and _names_a_path(word, folder, written)
            ),
            templates=tuple(
                (target, source, templates.read(folder / source, f"template {source}"))
                for target, source in settings.templates.items()
            ),
            inputs=_find_inputs(settings.inputs, folder, written),
            restart_files=settings.restart_files,
            output=settings.output,
            timeout=settings.timeout,
            channels=channels,
            failed=failed and failed.absolute(),
        )
        model._program()
        return model

    @property
    def label(self) -> str:
        return f"command {self.command[0]}"

    def __call__(
        self, params: Mapping[str, Any], state: Restart | None, t0: float, times: Floats
    ) -> tuple[Mapping[str, Floats], Restart]:
        try:
            return self._attempt(params, state, t0, times, first=True)
        except OSError as error:
            mishaps.refuse_full_disk(error, Path(tempfile.gettempdir()))
            raise

    def _attempt(
        self,
        params: Mapping[str, Any],
        state: Restart | None,
        t0: float,
        times: Floats,
        first: bool,
    ) -> tuple[Mapping[str, Floats], Restart]:
        run = _Run(self.failed)
        try:
            arguments = self._prepare(run, params, state, t0, times)
            if reason := self._execute(arguments, run):
                raise MemberError(reason)
            series, values = self._read(run.folder, state, t0, times)
            files = hotstart.pack(run.folder, run.scratch, self._restart_needs)
        except MemberError as error:
            mishaps.refuse_full_disk(error, run.scratch.parent)
            if not (first and mishaps.ended_from_outside(error.reason)):
                raise run.keep(error) from None
            run.remove()
            return self._attempt(params, state, t0, times, first=False)
        except BaseException:
            run.remove()
            raise
        outputs = by_output(values, series.names, self.channels)
        if (np.abs(values) <= HUGE).all():
            run.remove()
        else:
            outputs = Doubtful(outputs, run.keep)
        return outputs, Restart(files, series.last())

    def _prepare(
        self,
        run: "_Run",
        params: Mapping[str, Any],
        state: Restart | None,
        t0: float,
        times: Floats,
    ) -> list[str]:
        """Lay out the run's folder, and return the argument list."""
        given = {
            "params": {name: np.asarray(value).tolist() for name, value in params.items()},
            "t0": float(t0),
            "times": times.tolist(),
            "restart": None if state is None else str(run.restart),
        }
        if state is not None:
            hotstart.unpack(state.files, run.restart)
            if self.restart_files:
                # Old output must never pass for new.
                files = tuple(entry for entry in state.files if entry.name != self.output)
                hotstart.unpack(files, run.folder)
        (run.folder / _INPUT_JSON).write_text(json.dumps(given))
        known = given | {"t1": float(times[-1]), "dir": str(run.folder)}
        for target, source, text in self.templates:
            filled = templates.fill(text, f"template {source}", known)
            _vacant(run.folder / target).write_bytes(filled.encode(errors="surrogateescape"))
        for name in self.inputs:
            _vacant(run.folder / _link_name(name)).symlink_to(self.folder / name)
        _vacant(run.folder / self.output)
        words = [self._argument(i, known) for i in range(1, len(self.command))]
        return [self._program(), *words]

    def _argument(self, position: int, known: Mapping[str, Any]) -> str:
        word = self.command[position]
        if position in self.located:
            option, path = _split_option(word)
            return option + os.path.join(self.folder, path)  # noqa: PTH118 (keeps a final slash)
        if _PLACEHOLDER.search(word):
            word = templates.fill(word, f"argument {position} of `command`", known)
        return word.replace("{dir}", known["dir"])

    def _program(self) -> str:
        """The executable, looked up on the node that runs it."""
        name = self.command[0]
        if "/" not in name:
            # The environment that holds smud is often not activated.
            beside_python = str(Path(sys.executable).parent)
            if found := shutil.which(name) or shutil.which(name, path=beside_python):
                return str(Path(found).absolute())
        path = self.folder / name
        if not path.is_file():
            where = f"{path} does not exist" if "/" in name else f"it is not on PATH, nor at {path}"
            cure = "Build it, or mend `command` under [model]"
            if " " in name:
                cure = "No shell is used, so give each argument as a string of its own"
            raise InputError(f"{self.label}: {where}. {cure}.")
        if not os.access(path, os.X_OK):
            raise InputError(
                f"{self.label}: {path} is not executable. Run chmod +x on it, or name its "
                'interpreter first, as in command = ["python", "simulate.py"].'
            )
        return str(path)

    def _execute(self, arguments: list[str], run: "_Run") -> str | None:
        try:
            return processes.run_program(arguments, run.folder, run.scratch, self.timeout)
        except OSError as error:
            if error.errno not in _CANNOT_EVER_START:
                raise
            raise InputError(
                f"{self.label} cannot be started: {error.strerror}. A script needs a #! line that "
                "names an interpreter on this machine, and a program must be built for it."
            ) from None

    def _read(
        self, folder: Path, state: Restart | None, t0: float, times: Floats
    ) -> tuple[Series, Floats]:
        from smud_ray.study.tables import PROGRAM_OUTPUT, read_table

        if not (folder / self.output).is_file():
            raise MemberError(f"it wrote no {self.output}")
        if not (folder / self.output).stat().st_size:
            raise MemberError(f"it left {self.output} empty")
        own_format = self.output != OUTPUT_CSV
        try:
            table = read_table(folder / self.output, PROGRAM_OUTPUT)
            if not len(table):
                raise MemberError("it holds no values")
            if not table.has("time") and not own_format:
                raise ShapeError("it has no column 'time'. Write one, under a line of names.")
            written = table.numbers("time" if table.has("time") else 1)
            series = Series.of(table, unrounded(written, t0, times), self.channels)
            # Where the rows are those that were asked for, a gap means that one is missing.
            interpolate = own_format or series.has_own_steps(t0, times)
            if interpolate and state is not None:
                series = series.after(state.row)
            return series, series.at(times, interpolate)
        except MemberError as error:
            raise type(error)(f"{self.output}: {error.reason}") from None
        except InputError as error:
            raise MemberError(str(error).replace(f"{folder}/", "")) from None

    def _restart_needs(self, name: str) -> bool:
        if self.restart_files is None:
            unneeded = (processes.STDOUT, processes.STDERR, *map(_link_name, self.inputs))
            return name not in unneeded
        path = PurePosixPath(name)
        return any(
            fnmatchcase(str(part), pattern)
            for part in (path, *path.parents[:-1])
            for pattern in self.restart_files
        )


class _Run:
    """The temporary folders of one run."""

    def __init__(self, failed: Path | None) -> None:
        self.scratch = Path(tempfile.mkdtemp(prefix="smud-run-")).resolve()
        self.folder, self.restart = self.scratch / "run", self.scratch / "restart"
        self.remove = weakref.finalize(self, shutil.rmtree, self.scratch, ignore_errors=True)
        self._failed = failed
        self.folder.mkdir()

    def keep(self, error: MemberError) -> MemberError:
        """Keep the folders for a person to look at. Adds their place and the error output."""
        words, kept = processes.last_words(self.folder), self.scratch
        self.remove.detach()
        if self._failed is not None and self._failed.parent.is_dir():
            with suppress(OSError):  # a full disk must not hide why the run failed
                self._failed.mkdir(exist_ok=True)
                kept = Path(shutil.move(self.scratch, self._failed))
                given = kept / "run" / _INPUT_JSON
                given.write_text(given.read_text().replace(str(self.scratch), str(kept)))
        detail = f"{words}\nIts folder is kept: {kept / 'run'}".lstrip()
        return type(error)(error.reason, detail, kept)


def _vacant(path: Path) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    path.unlink(missing_ok=True)
    return path


def _split_option(word: str) -> tuple[str, str]:
    """`--config=` and `sim.cfg` from `--config=sim.cfg`."""
    option, equals, path = word.partition("=")
    return (option + equals, path) if equals and word.startswith("-") else ("", word)


def _names_a_path(word: str, folder: Path, written: set[str]) -> bool:
    """A folder counts only with a slash, since `run` or `build` may be a plain word."""
    path = _split_option(word)[1]
    if "{" in path or os.path.normpath(path) in written | {"."}:
        return False
    with suppress(OSError):  # too long for a name, as a script after -c is
        return (folder / path).is_file() or ("/" in path and (folder / path).is_dir())
    return False


def _find_inputs(patterns: tuple[str, ...], folder: Path, written: set[str]) -> tuple[str, ...]:
    import glob

    names: list[str] = []
    for pattern in patterns:
        found = sorted(glob.glob(pattern, root_dir=folder))  # noqa: PTH207 (allows absolute ones)
        if not found:
            raise InputError(
                f"`inputs` under [model]: nothing in {folder} matches {pattern!r}. Mend the name."
            )
        names += [name for name in map(os.path.normpath, found) if _link_name(name) not in written]
    for name in map(_link_name, names):
        if inside := sorted(path for path in written if path.startswith(f"{name}/")):
            raise InputError(
                f"`inputs` under [model]: all runs would share the folder {name}, and each writes "
                f'{inside[0]}. List its files instead, as in "{name}/*".'
            )
    return tuple(dict.fromkeys(names))


def _link_name(name: str) -> str:
    """An input keeps its relative path. One from outside the study's folder keeps its name."""
    return Path(name).name if name.startswith(("/", "../")) else name
