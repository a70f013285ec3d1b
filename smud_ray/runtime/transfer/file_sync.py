"""Brings the model's files to a node that cannot see them.

A node fetches them when it first runs the model, from the node where the run began. So one that
joins late is served too, and on one machine or a shared disk nothing is copied.
"""

import hashlib
import os
import platform
import shutil
import stat
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import ray
from filelock import FileLock
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from smud_ray.errors import RunError
from smud_ray.store.locks import can_lock
from smud_ray.study.study_files import FileStamp, StudyFiles, beneath

_LOAD_BYTES = 64_000_000

Piece = tuple[Path, int]  # a file, and where in it the piece starts


@dataclass(frozen=True)
class FileSync:
    """`token` is new for each sending, so that a node looks for changes once."""

    study_files: StudyFiles
    origin: str
    token: str

    def receive(self) -> Path | None:
        """The folder that this node's copies are `beneath`, or None if it sees the originals."""
        context = ray.get_runtime_context()
        if context.get_node_id() == self.origin:
            return None
        key = hashlib.sha256(repr((self.origin, self.study_files)).encode()).hexdigest()[:16]
        depot = Path(context.get_temp_dir(), context.get_session_name(), "smud", key)
        try:
            depot.mkdir(parents=True, exist_ok=True)
            if not (locks := can_lock(depot)):  # Then each worker keeps copies of its own.
                depot /= context.get_worker_id()
                depot.mkdir(exist_ok=True)
            receipt = depot / f"{self.token}.done"
            with FileLock(depot / "lock") if locks else nullcontext():
                if not receipt.exists():
                    files = self._at_origin(self.study_files.survey)
                    if not all(_is_original(path, stamp) for path, stamp in files.items()):
                        self.study_files.require_modest(files)
                        update(depot / "files", files, lambda load: self._at_origin(read, load))
                    else:
                        shutil.rmtree(depot / "files", ignore_errors=True)
                    receipt.touch()
        except OSError as error:
            raise RunError(
                f"Cannot copy {self.study_files.folder} to {depot} on {platform.node()}: "
                f"{error}. Free some space there, then run the same command to continue."
            ) from None
        return depot / "files" if (depot / "files").is_dir() else None

    def _at_origin(self, function: Callable[..., Any], *arguments: Any) -> Any:
        there = NodeAffinitySchedulingStrategy(self.origin, soft=False)
        return ray.get(_call.options(scheduling_strategy=there).remote(function, *arguments))


@ray.remote(num_cpus=0)
def _call(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)


def update(
    root: Path, files: dict[Path, FileStamp], fetch: Callable[[list[Piece]], list[bytes]]
) -> None:
    """Make the copies beneath `root` match `files`. Only what has changed is fetched."""
    wanted = {beneath(root, place) for path in files for place in (path, *path.parents)}
    for folder, folders, names in os.walk(root):
        for gone in {Path(folder, name) for name in folders + names} - wanted:
            shutil.rmtree(gone) if gone.is_dir() else gone.unlink()
    stale = {}
    for path, stamp in files.items():
        copy = beneath(root, path)
        (copy if stat.S_ISDIR(stamp.mode) else copy.parent).mkdir(parents=True, exist_ok=True)
        if not _matches(copy, stamp):
            stale[path] = stamp
    draft = root / ".draft"  # A program that is running cannot be written over, only replaced.
    for load in _loads(stale):
        for (path, start), content in zip(load, fetch(load), strict=True):
            with draft.open("ab" if start else "wb") as file:
                file.write(content)
            if start + _LOAD_BYTES > (stamp := stale[path]).size:
                draft.chmod(stat.S_IMODE(stamp.mode))
                os.utime(draft, ns=(stamp.changed, stamp.changed))
                draft.replace(beneath(root, path))


def read(load: list[Piece]) -> list[bytes]:
    contents = []
    for path, start in load:
        try:
            with path.open("rb") as file:
                file.seek(start)
                contents.append(file.read(_LOAD_BYTES))
        except FileNotFoundError:  # A temporary file, such as a packet before its rename.
            contents.append(b"")
    return contents


def _loads(files: dict[Path, FileStamp]) -> Iterator[list[Piece]]:
    load: list[Piece] = []
    size = 0
    for path, stamp in files.items():
        for start in range(0, stamp.size + 1, _LOAD_BYTES):
            load.append((path, start))
            size += stamp.size - start
            if size >= _LOAD_BYTES:
                yield load
                load, size = [], 0
    if load:
        yield load


def _matches(path: Path, stamp: FileStamp) -> bool:
    if stat.S_ISDIR(stamp.mode) or not path.is_file():
        return stat.S_ISDIR(stamp.mode) and path.is_dir()
    found = path.stat()
    return (found.st_mode, found.st_size, found.st_mtime_ns) == stamp[:3]


def _is_original(path: Path, stamp: FileStamp) -> bool:
    """Whether this node sees the very file, perhaps grown since, and not an old copy of it."""
    try:
        found = path.stat()
    except OSError:
        return False
    grown = found.st_ino == stamp.inode and found.st_mtime_ns > stamp.changed
    return grown or _matches(path, stamp)
