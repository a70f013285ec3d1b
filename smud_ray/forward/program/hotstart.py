"""The files of a finished run, held in memory so that they follow the member to any node."""

import os
import stat
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class FileEntry:
    """A file, folder or link. `content` is a file's bytes or a link's target."""

    name: str
    mode: int
    content: bytes = b""


def pack(folder: Path, scratch: Path, wanted: Callable[[str], bool]) -> tuple[FileEntry, ...]:
    """What is `wanted` under `folder`, by relative name, each folder before its contents.

    A link to a file in `scratch` is replaced by that file, which is about to be removed.
    """
    return tuple(_entries(folder, "", scratch, wanted, frozenset()))


def unpack(entries: tuple[FileEntry, ...], folder: Path) -> None:
    folder.mkdir(exist_ok=True)
    for entry in entries:
        path = folder / entry.name
        path.parent.mkdir(parents=True, exist_ok=True)
        if stat.S_ISDIR(entry.mode):
            path.mkdir(exist_ok=True)
        elif stat.S_ISLNK(entry.mode):
            path.symlink_to(os.fsdecode(entry.content))
        else:
            path.write_bytes(entry.content)
            path.chmod(stat.S_IMODE(entry.mode))


def _entries(
    folder: Path, prefix: str, scratch: Path, wanted: Callable[[str], bool], above: frozenset[Path]
) -> Iterator[FileEntry]:
    for path in sorted(folder.iterdir()):
        name, mode = prefix + path.name, path.lstat().st_mode
        if stat.S_ISLNK(mode) and path.exists():
            path = path.resolve()
            if not path.is_relative_to(scratch):
                if wanted(name):
                    yield FileEntry(name, mode, os.fsencode(path))
                continue
            mode = path.stat().st_mode
        if stat.S_ISREG(mode) and wanted(name):
            yield FileEntry(name, mode, path.read_bytes())
        elif stat.S_ISDIR(mode) and path not in above | {folder}:
            if wanted(name):
                yield FileEntry(name, mode)
            yield from _entries(path, f"{name}/", scratch, wanted, above | {folder})
