"""The study's files that each run of a program finds in its folder."""

import glob
import os
import shutil
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from smud_ray.errors import InputError
from smud_ray.settings.model import ModelSettings

# Copying this much takes about as long as starting a program does.
_COPIED_BYTES = 4_000_000

Stamps = dict[str, tuple[int, int] | None]


@dataclass(frozen=True)
class Inputs:
    """Each name in the run's folder, with its source relative to the study's folder.

    Attributes:
        guarded: They came from a table of folders. Such a folder is often one in which the
            program has been run by hand, so it holds files that the program writes again.
    """

    sources: dict[str, str]
    guarded: bool

    @classmethod
    def of(cls, settings: ModelSettings, folder: Path, written: set[str]) -> Self:
        """What smud-ray or the program is known to write is left out."""
        if isinstance(settings.inputs, dict):
            sources = {
                os.path.normpath(Path(target, name)): source
                for target, patterns in settings.inputs.items()
                for pattern in patterns
                for name, source in _contents(pattern, folder)
            }
            return cls({name: sources[name] for name in sources if name not in written}, True)
        written = written | set(settings.restart_files or ())
        found = [name for pattern in settings.inputs for name in _matches(pattern, folder)]
        sources = {_link_name(name): name for name in found if _link_name(name) not in written}
        for name in sources:
            if inside := sorted(path for path in written if path.startswith(f"{name}/")):
                raise InputError(
                    f"`inputs` under [model]: all runs would share the folder {name}, and each "
                    f'writes {inside[0]}. List its files instead, as in "{name}/*".'
                )
        return cls(sources, False)

    def place(self, folder: Path, run: Path, is_hot_start: Callable[[str], bool]) -> Stamps:
        """Put them into the folder `run`. Returns how they then stand, for `untouched`."""
        for name, origin in self.sources.items():
            source, path = folder / origin, run / name
            if not self.guarded:
                vacant(path).symlink_to(source)
            elif source.is_dir():
                path.mkdir(parents=True, exist_ok=True)
            elif path.exists():  # The member's own hot start comes before the study's first one.
                continue
            elif source.stat().st_size <= _COPIED_BYTES or is_hot_start(name):
                shutil.copy2(source, vacant(path))
            else:
                vacant(path).symlink_to(source)
        return {name: _stamp(run / name) for name in self.sources}

    def untouched(self, run: Path, before: Stamps) -> set[str]:
        """Those that the next run has no need of, since it gets them anew."""
        changed = {name for name in before if self.guarded and _stamp(run / name) != before[name]}
        if shared := sorted(name for name in changed if (run / name).is_symlink()):
            raise InputError(
                f"`inputs` under [model]: the program has written to {self.sources[shared[0]]}, "
                "which is large, and so shared by all runs. If it is an output, move it out of "
                "that folder. If it is a hot-start file, list it under `restart_files`."
            )
        return before.keys() - changed


def vacant(path: Path) -> Path:
    """Make the folders above `path`, and remove whatever has its name."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    path.unlink(missing_ok=True)
    return path


def _matches(pattern: str, folder: Path) -> list[str]:
    found = sorted(glob.glob(pattern, root_dir=folder))  # noqa: PTH207 (allows absolute ones)
    if not found:
        raise InputError(
            f"`inputs` under [model]: nothing in {folder} matches {pattern!r}. Mend the name."
        )
    return [os.path.normpath(name) for name in found]


def _contents(pattern: str, folder: Path) -> Iterator[tuple[str, str]]:
    """The matches by their own names, and all beneath them. A named folder gives its contents."""
    for match in _matches(pattern, folder):
        whole = match == os.path.normpath(pattern) and (folder / match).is_dir()
        base = Path(match) if whole else Path(match).parent
        for inside in ["", *sorted(glob.glob("**", root_dir=folder / match, recursive=True))]:  # noqa: PTH207
            source = Path(match, inside)
            if source != base and (folder / source).exists():
                yield str(source.relative_to(base)), str(source)


def _link_name(name: str) -> str:
    """An input keeps its relative path. One from outside the study's folder keeps its name."""
    return Path(name).name if name.startswith(("/", "../")) else name


def _stamp(path: Path) -> tuple[int, int] | None:
    return (path.stat().st_size, path.stat().st_mtime_ns) if path.is_file() else None
