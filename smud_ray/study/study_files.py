"""The files that go with a study to a machine that does not share its disk."""

import glob
import os
import stat
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Self

from smud_ray.errors import InputError
from smud_ray.settings.model import ModelSettings

IGNORE_FILE = ".rayignore"
# A guard against a study that lies in a home folder. What the study names does not count.
_MOST_UNNAMED_BYTES = 1_000_000_000
# A folder that holds one of these sets is an environment or a run folder.
_NOT_THE_MODELS = ({"pyvenv.cfg"}, {"conda-meta"}, {"run.json", "windows"}, {".submitted"})


class FileStamp(NamedTuple):
    """A file or folder as it was found. `named`: the study itself points to it."""

    mode: int
    size: int
    changed: int
    inode: int
    named: bool


@dataclass(frozen=True)
class StudyFiles:
    """The study's folder, other folders of code, and what the study names wherever that is.

    Of the folders, what is hidden or matches their `.rayignore` stays behind. `.gitignore` is not
    read, since it usually lists the built program and the data.
    """

    folder: Path
    code: tuple[Path, ...] = ()
    patterns: tuple[str, ...] = ()

    @classmethod
    def of(cls, settings: ModelSettings, folder: Path) -> Self:
        """An absolute path in a command or an ensemble means a file that every machine has."""
        folder, names = folder.resolve(), [*settings.templates.values(), settings.ensemble or ""]
        names += settings.pest_files
        code = []
        if isinstance(settings.python, str) and ".py:" in settings.python:
            file = folder / settings.python.rpartition(":")[0]
            code.append(_tidy(file.parent))
            names.append(os.path.relpath(file, folder))
        for word in settings.command or ():
            path = word.partition("=")[2] if word.startswith("-") else word
            if "/" in path or os.path.isfile(folder / path):  # noqa: PTH113 (takes any text)
                names.append(path)
        runs = glob.escape(settings.outputs or "").replace("{run}", "*")
        patterns = (*map(glob.escape, names), *settings.input_patterns, runs)
        return cls(folder, tuple(code), tuple(p for p in patterns if p and not Path(p).anchor))

    def survey(self) -> dict[Path, FileStamp]:
        """Every file and folder that goes, each folder before what it holds. Links are followed."""
        found: dict[Path, FileStamp] = {}
        for root in dict.fromkeys((self.folder, *self.code)):
            found.update(_walk(root, _ignored_in(root), named=False))
        for pattern in self.patterns:
            for name in glob.glob(pattern, root_dir=self.folder):  # noqa: PTH207 (allows ..)
                if not self.folder.is_relative_to(path := _tidy(self.folder / name)):
                    found.update(_walk(path, lambda _: False, named=True))
        return dict(sorted(found.items()))

    def require_modest(self, files: dict[Path, FileStamp]) -> None:
        unnamed = {path: stamp.size for path, stamp in files.items() if not stamp.named}
        if (total := sum(unnamed.values())) > _MOST_UNNAMED_BYTES:
            raise InputError(
                f"{self.folder} is sent to the cluster, and holds {total / 1e9:.1f} GB that the "
                f"study does not name; the largest file is {max(unnamed, key=unnamed.__getitem__)}"
                f". List what the model does not need in {self.folder / IGNORE_FILE}, or give the "
                "study a folder of its own."
            )


def beneath(root: Path, path: Path) -> Path:
    """Where the copy of an absolute path lies. The copies keep their places among each other."""
    return root.joinpath(*_tidy(path).parts[1:])


def _tidy(path: Path) -> Path:
    return Path(os.path.normpath(path))


def _ignored_in(root: Path) -> Callable[[Path], bool]:
    from pathspec import GitIgnoreSpec

    file = root / IGNORE_FILE
    lines = file.read_text("utf-8-sig", errors="replace").splitlines() if file.is_file() else []
    try:
        spec = GitIgnoreSpec.from_lines([".*", *lines])
    except ValueError as error:
        raise InputError(f"{file}: {error}. Write its patterns as in a .gitignore.") from None
    return lambda path: spec.match_file(path.relative_to(root).as_posix() + "/" * path.is_dir())


def _walk(
    path: Path, ignored: Callable[[Path], bool], *, named: bool, above: tuple[Path, ...] = ()
) -> Iterator[tuple[Path, FileStamp]]:
    try:
        found = path.stat()
        inside = {child.name for child in path.iterdir()} if stat.S_ISDIR(found.st_mode) else None
    except OSError:  # A broken link, or what the model could not read either.
        return
    if inside is None:
        if stat.S_ISREG(found.st_mode) and os.access(path, os.R_OK):
            yield (
                path,
                FileStamp(found.st_mode, found.st_size, found.st_mtime_ns, found.st_ino, named),
            )
        return
    real = path.resolve()
    loops = any(outer.is_relative_to(real) for outer in above)
    if loops or (above and any(marks <= inside for marks in _NOT_THE_MODELS)):
        return
    yield path, FileStamp(found.st_mode, 0, 0, 0, named)
    for name in inside - {"__pycache__"}:
        if not ignored(path / name):
            yield from _walk(path / name, ignored, named=named, above=(*above, real))
