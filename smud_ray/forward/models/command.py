"""An external program as a model: one folder a run, `input.json` in and `output.csv` out."""

import errno
import json
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import partial
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.errors import InputError
from smud_ray.forward import node_failures
from smud_ray.forward.model import KilledError, MemberError, Schedule, SuspectOutputs
from smud_ray.forward.outputs import HUGE
from smud_ray.forward.pest.readout import InstructionReadout
from smud_ray.forward.pest.writing import TemplateWriter
from smud_ray.forward.program import hotstart, processes, templates
from smud_ray.forward.program.folders import INPUT_JSON, RunFolders
from smud_ray.forward.program.inputs import Inputs, vacant
from smud_ray.forward.program.readout import Earlier, Reading, Readout
from smud_ray.forward.program.series import OutputSeries
from smud_ray.forward.trial import rounding
from smud_ray.study.packets import Channel
from smud_ray.study.timeline import Forcing

if TYPE_CHECKING:
    from smud_ray.study.spec import StudySpec

# Other double braces, as in a script after -c, are the program's own.
_PLACEHOLDER = re.compile(r"\{\{ |\{\{[\w.\[\]]+\}\}")
_FORCING_CSV = "forcing.csv"
# The programs that the examples need.
_SOURCES = {
    "mf6": "It is MODFLOW 6. Install it with `conda install -c conda-forge modflow6`, or download "
    "it from https://github.com/MODFLOW-ORG/modflow6/releases and put its bin folder on PATH"
}
_CANNOT_EVER_START = {errno.ENOENT, errno.EACCES, errno.ENOEXEC, errno.ENOTDIR}


@dataclass(frozen=True)
class Restart:
    """A member's state: the files of its last run, and each output file's last row and header.

    In a run folder of format 1, `row` is that of the only file, and there are no headers.
    """

    files: tuple[hotstart.FileEntry, ...]
    row: tuple[OutputSeries | None, ...] | OutputSeries
    headers: tuple[bytes, ...] = ()


@dataclass(frozen=True)
class CommandModel:
    """Implements `forward.model.Model`.

    Attributes:
        folder: The study's folder.
        located: The positions of those arguments that name something in `folder`.
        templates: For each file to write, its template's name and text.
        pest: It fills those of the templates that are PEST's.
        pest_files: The instruction files, and the table of transforms.
        failed: Where the folders of failed runs go.
        witness: A trial's, which is shown what each run wrote.
    """

    folder: Path
    command: tuple[str, ...]
    located: frozenset[int]
    templates: tuple[tuple[str, str, str], ...]
    pest: TemplateWriter
    pest_files: tuple[str, ...]
    inputs: Inputs
    restart_files: tuple[str, ...] | None
    readout: Readout | InstructionReadout
    timeout: float | None
    failed: Path | None
    stochastic: bool = False
    keeps_failed: bool = True
    witness: Callable[[Reading], None] | None = None

    @classmethod
    def of(
        cls, study: "StudySpec", channels: tuple[Channel, ...] | None, failed: Path | None
    ) -> Self:
        processes.require_process_groups()
        settings, folder = study.model, study.folder.absolute()
        command, outputs = settings.command or (), settings.output_files
        written = {INPUT_JSON, *outputs, *settings.templates}
        written |= {_FORCING_CSV} if study.forcing else set()
        inputs = Inputs.of(settings, folder, written)
        written |= {*(settings.restart_files or ()), *(inputs.sources if inputs.guarded else ())}
        texts = tuple(
            (target, source, templates.read(folder / source, f"template {source}"))
            for target, source in settings.templates.items()
        )
        model = cls(
            folder=folder,
            command=command,
            located=frozenset(
                i for i, word in enumerate(command) if i and _names_a_path(word, folder, written)
            ),
            templates=texts,
            pest=TemplateWriter.of(study, texts),
            pest_files=settings.pest_files,
            inputs=inputs,
            restart_files=settings.restart_files,
            readout=_readout(study, channels),
            timeout=settings.timeout,
            failed=failed and failed.absolute(),
            stochastic=settings.stochastic,
        )
        for _, place, text in model._jinja_templates():
            templates.check(text, place)
        model._program()
        return model

    @property
    def label(self) -> str:
        return f"command {self.command[0]}"

    @property
    def takes_schedule(self) -> bool | None:
        """None if only a trial can tell, since the program may read it from `input.json`."""
        return (
            any("schedule" in templates.names_in(text) for text in self._texts().values()) or None
        )

    def losses(
        self,
        members: Sequence[Mapping[str, Any]],
        t0: float,
        times: Floats,
        forcing: Forcing | None,
    ) -> list[str]:
        """Where the templates would lose a value of these members. No program is run."""
        given = {
            "t0": t0,
            "times": times.tolist(),
            "t1": times[-1],
            "dir": ".",
            "restart": t0 and ".",
        }
        given |= {"seed": 2**31 - 1} if self.stochastic else {}
        given |= {} if forcing is None else {"forcing": _plain(forcing.as_dict())}
        runs = [
            given | {"params": params, "schedule": [{"t0": t0, "params": params}]}
            for params in map(_plain, members)
        ]
        found = (rounding.losses(text, place, runs) for place, text in self._texts().items())
        return [loss for losses in (*found, self.pest.losses(runs)) for loss in losses]

    def _jinja_templates(self) -> list[tuple[str, str, str]]:
        """For each: the file that it writes, what messages call it, and its text."""
        return [
            (target, f"template {source}", text)
            for target, source, text in self.templates
            if target not in self.pest.templates
        ]

    def _texts(self) -> dict[str, str]:
        """The templates and the arguments with placeholders, by what messages call them."""
        texts = {place: text for _, place, text in self._jinja_templates()}
        words = (
            (i, word) for i, word in enumerate(self.command) if i and _PLACEHOLDER.search(word)
        )
        return texts | {f"argument {i} of `command`": word for i, word in words}

    def own_files(self) -> list[Path]:
        """The program, and the study's files that it is given."""
        named = [_split_option(self.command[position])[1] for position in sorted(self.located)]
        named += self.pest_files
        inputs = [self.folder / name for name in self.inputs.sources.values()]
        beneath = [] if self.inputs.guarded else [path for top in inputs for path in top.rglob("*")]
        return [Path(self._program()), *(self.folder / name for name in named), *inputs, *beneath]

    def __call__(
        self,
        params: Mapping[str, Any],
        state: Restart | Schedule | None,
        t0: float,
        times: Floats,
        forcing: Forcing | None = None,
        seed: int = 1,
    ) -> tuple[Mapping[str, Floats], Restart | None]:
        given = {"params": _plain(params), "t0": float(t0), "times": times.tolist()}
        given |= {"seed": seed} if self.stochastic else {}
        if isinstance(state, list):
            given["schedule"] = [each | {"params": _plain(each["params"])} for each in state]
            state = None
        try:
            return self._attempt(given, state, forcing, first=True)
        except OSError as error:
            node_failures.refuse_full_disk(error, Path(tempfile.gettempdir()))
            raise

    def _attempt(
        self, given: dict[str, Any], state: Restart | None, forcing: Forcing | None, first: bool
    ) -> tuple[Mapping[str, Floats], Restart | None]:
        run, after = RunFolders(self.failed, self.keeps_failed), None
        try:
            earlier = self._hot_start(run, state)
            arguments = self._prepare(run, given | {"restart": state and str(run.restart)}, forcing)
            placed = self.inputs.place(self.folder, run.folder, self._is_hot_start)
            self._execute(arguments, run)
            unneeded = self.inputs.untouched(run.folder, placed)
            unneeded |= set() if forcing is None else {_FORCING_CSV}
            found = self.readout.read(run.folder, earlier, given["t0"], np.array(given["times"]))
            if self.witness:
                self.witness(found)
            if "schedule" not in given:
                files = hotstart.pack(run.folder, run.scratch, self._restart_needs(unneeded))
                after = Restart(files, found.rows, found.headers)
        except MemberError as error:
            node_failures.refuse_full_disk(error, run.scratch.parent)
            if not (first and isinstance(error, KilledError)):
                raise run.keep(error) from None
            run.remove()
            node_failures.wait_for_own_end()
            return self._attempt(given, state, forcing, first=False)
        except BaseException:
            run.remove()
            raise
        if all((np.abs(values) <= HUGE).all() for values in found.outputs.values()):
            run.remove()
            return found.outputs, after
        return SuspectOutputs(found.outputs, partial(_condemn, run, found.overflow)), after

    def _hot_start(self, run: RunFolders, state: Restart | None) -> list[Earlier]:
        """Lay out the previous run's files. Returns what it left of each output file."""
        outputs, named = self.readout.files, self.restart_files or ()
        if state is None:
            return [Earlier()] * len(outputs)
        hotstart.unpack(state.files, run.restart)
        # Old output must never pass for new. So it is there only if it is named, to be added to.
        carried = {entry.name: entry.content for entry in state.files if entry.name in named}
        left_out = set(outputs) - carried.keys()
        if named:
            hotstart.unpack(tuple(e for e in state.files if e.name not in left_out), run.folder)
        for name in carried.keys() & outputs:
            os.utime(run.folder / name, (0, 0))
        last = (state.row,) if isinstance(state.row, OutputSeries) else state.row
        rows = dict(zip(outputs, last, strict=False))
        headers = dict(zip(outputs, state.headers, strict=False))
        return [Earlier(rows.get(n), headers.get(n, b""), carried.get(n, b"")) for n in outputs]

    def _prepare(
        self, run: RunFolders, given: dict[str, Any], forcing: Forcing | None
    ) -> list[str]:
        """Write the run's own input files, and return the argument list."""
        (run.folder / INPUT_JSON).write_text(json.dumps(given))
        known = given | {"t1": given["times"][-1], "dir": str(run.folder)}
        if forcing is not None:
            vacant(run.folder / _FORCING_CSV).write_text(forcing.as_csv(), encoding="utf-8")
            known["forcing"] = _plain(forcing.as_dict())
        texts = self.pest.fill(known)
        for target, place, text in self._jinja_templates():
            texts[target] = templates.fill(text, place, known)
        for target, filled in texts.items():
            vacant(run.folder / target).write_bytes(filled.encode(errors="surrogateescape"))
        for name in self.readout.files:
            (run.folder / name).parent.mkdir(parents=True, exist_ok=True)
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
            cure = _SOURCES.get(name, "Install or build it, or mend `command` under [model]")
            if " " in name:
                cure = "No shell is used, so give each argument as a string of its own"
            raise InputError(f"{self.label}: {where}. {cure}.")
        if not os.access(path, os.X_OK):
            raise InputError(
                f"{self.label}: {path} is not executable. Run chmod +x on it, or name its "
                'interpreter first, as in command = ["python", "simulate.py"].'
            )
        return str(path)

    def _execute(self, arguments: list[str], run: RunFolders) -> None:
        try:
            processes.run_program(arguments, run.folder, self.timeout)
        except OSError as error:
            if error.errno not in _CANNOT_EVER_START:
                raise
            raise InputError(
                f"{self.label} cannot be started: {error.strerror}. A script needs a #! line that "
                "names an interpreter on this machine, and a program must be built for it."
            ) from None

    def _restart_needs(self, inputs: set[str]) -> Callable[[str], bool]:
        unneeded = {processes.STDOUT, processes.STDERR, *inputs}
        if self.restart_files is None:
            return lambda name: name not in unneeded
        return self._is_hot_start

    def _is_hot_start(self, name: str) -> bool:
        path = PurePosixPath(name)
        return any(
            fnmatchcase(str(part), pattern)
            for part in (path, *path.parents[:-1])
            for pattern in self.restart_files or ()
        )


def _readout(
    study: "StudySpec", channels: tuple[Channel, ...] | None
) -> Readout | InstructionReadout:
    if (settings := study.model).instructions:
        return InstructionReadout.of(study, channels)
    from smud_ray.forward.program.output_clock import OutputClock  # Other models start sooner.

    clock = OutputClock.of(study.observations, settings.output_format, study.limits)
    return Readout(settings.output_files, settings.output_clock == "run", clock, channels)


def _plain(params: Mapping[str, Any]) -> dict[str, Any]:
    return {name: np.asarray(value).tolist() for name, value in params.items()}


def _condemn(run: RunFolders, overflow: str, error: MemberError) -> MemberError:
    return run.keep(MemberError(f"{error.reason}: {overflow}") if overflow else error)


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
