"""The one archive that a submission sends: an order, the study's files, and the run so far."""

import glob
import hashlib
import io
import json
import os
import tarfile
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path, PurePosixPath
from typing import Any, BinaryIO, Self

from smud_ray.errors import InputError
from smud_ray.store.files import Files
from smud_ray.study.spec import StudySpec
from smud_ray.study.study_files import FileStamp, StudyFiles, beneath

STUDY, RUN = "study", "run"
_ORDER = "order.json"
# The head holds what it is sent in memory.
_MOST_BYTES = 2_000_000_000


@dataclass(frozen=True)
class JobOrder:
    """What the head is to do. Paths are given as their `shipped_name`.

    Attributes:
        sources: The data that were sent, by their paths in the study. Any others are on the head.
        out: An object store, or None for the head's disk.
        windows, last: How many windows the laptop has, and the `fingerprint` of the last one.
    """

    version: str
    study: str
    sources: dict[str, str]
    seed: int | None
    out: str | None
    follow: bool
    windows: int
    last: str

    @classmethod
    def read(cls, folder: Path) -> Self:
        return cls(**json.loads((folder / _ORDER).read_bytes()))


@dataclass(frozen=True)
class Bundle:
    """`sources` are the data files, by their paths in the study. A followed one may be absent."""

    study: Path
    sources: dict[str, Path]
    all_here: bool
    follow: bool
    files: dict[Path, FileStamp]

    @classmethod
    def of(cls, study: StudySpec, *, follow: bool) -> Self:
        study_files, given = StudyFiles.of(study.model, study.folder), study.data_files
        assert study.path
        if "observations" not in given.values():
            raise study.error(["observations"], "it names no `file`. Give one.")
        path, sources = study_files.folder / study.path.name, {}
        for file, table in given.items():
            source = source_of(study, file)
            if source.exists() or not Path(file).expanduser().anchor:
                sources[file] = source
                if not source.exists() and not follow:
                    raise study.error([table, "file"], f"{source} does not exist. Check the path.")
        named = (*study_files.patterns, *(glob.escape(str(p)) for p in (path, *sources.values())))
        named += tuple(glob.escape(p) for p in study.prior_files if not Path(p).anchor)
        files = replace(study_files, patterns=named).survey()
        study_files.require_modest(files)
        if (total := sum(stamp.size for stamp in files.values())) > _MOST_BYTES:
            raise InputError(
                f"{study.path} and its files come to {total / 1e9:.1f} GB, and a submission takes "
                f"{_MOST_BYTES / 1e9:g} GB. Copy the study to the head with `ray rsync-up`, and "
                "start it there with `ray job submit -- smud run ...`."
            )
        return cls(path, sources, len(sources) == len(given), follow, files)

    def digest(self, seed: int | None) -> str:
        """Equal for two submissions if the second needs no job of its own."""
        followed = set(self.sources.values()) if self.follow else set()
        named = [
            (path, stamp[:3])
            for path, stamp in self.files.items()
            if stamp.named and followed.isdisjoint((path, *path.parents))
        ]
        unknown = b"" if self.all_here or self.follow else os.urandom(8)
        return fingerprint(repr((seed, named, sorted(followed), self.follow, unknown)).encode())

    def pack(self, into: BinaryIO, order: JobOrder, run: Files, names: Iterable[str]) -> None:
        with tarfile.open(fileobj=into, mode="w:gz", compresslevel=1, dereference=True) as archive:
            _add(archive, _ORDER, json.dumps(asdict(order)).encode())
            for path in self.files:
                with suppress(FileNotFoundError):  # A packet may have been renamed meanwhile.
                    archive.add(path, f"{STUDY}/{shipped_name(path)}", recursive=False)
            for name in names:
                _add(archive, f"{RUN}/{name}", run.read(name))


def source_of(study: StudySpec, file: str) -> Path:
    return Path(os.path.normpath(study.folder.resolve() / Path(file).expanduser()))


def renamed(table: Mapping[str, Any], rename: Callable[[str], str]) -> dict[str, Any]:
    """The keys of `[observations]` or `[forcing]`, with another path for each file."""
    new, file = dict(table), table.get("file")
    if isinstance(file, str):
        new["file"] = rename(file)
    elif isinstance(file, list | tuple):
        new["file"] = type(file)(map(rename, file))
    if columns := table.get("columns"):
        new["columns"] = {
            name: renamed(own, rename) if isinstance(own, dict) else own
            for name, own in columns.items()
        }
    return new


def shipped_name(path: Path) -> str:
    """Where the copy of a file lies under `STUDY`, from any kind of laptop."""
    return beneath(Path(), path).as_posix()


def unpack(source: BinaryIO, folder: Path) -> None:
    with tarfile.open(fileobj=source, mode="r:gz") as archive:
        for member in archive:
            name = PurePosixPath(member.name)
            if name.is_absolute() or ".." in name.parts or not (member.isreg() or member.isdir()):
                raise InputError(f"The submission holds {member.name!r}, which it must not.")
            # Python has had filters since 3.11.4.
            safely = {"filter": "data"} if hasattr(tarfile, "data_filter") else {}
            archive.extract(member, folder, **safely)  # type: ignore[arg-type]


def fingerprint(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def _add(archive: tarfile.TarFile, name: str, content: bytes) -> None:
    entry = tarfile.TarInfo(name)
    entry.size = len(content)
    archive.addfile(entry, io.BytesIO(content))
