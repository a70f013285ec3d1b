"""Where a run's files are: a folder on disk, or memory. Each file appears whole or not at all."""

import errno
import io
import logging
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO, Protocol

from smud_ray.errors import InputError, RunError

if TYPE_CHECKING:
    from smud_ray.store.lease import Lease

_log = logging.getLogger("smud_ray")

LOCK = ".lock"
# In the path of all that Ray has unpacked from a job's --working-dir.
SNAPSHOT = "working_dir_files"
# How file systems say that they have no `fsync`. 524 is the kernel's own ENOTSUPP.
_NO_SYNC = {errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP, 524}


class Files(Protocol):
    """Names are relative, with forward slashes. `str()` gives the place, for messages."""

    def read(self, name: str) -> bytes:
        """Raises `FileNotFoundError`."""

    def names(self, folder: str = "") -> list[str]:
        """What a folder holds, sorted, without hidden files; nothing if it does not exist."""

    def writing(self, name: str) -> AbstractContextManager[BinaryIO]:
        """A file that takes its name, durably, when the block ends without an error."""

    def remove(self, name: str) -> None:
        """A name that ends in a slash is a folder, which goes with all that it holds."""

    def locked(self) -> AbstractContextManager[None]:
        """Keeps other writers out. A killed process holds no lock."""


class DiskFiles:
    def __init__(self, root: Path) -> None:
        self.shown = str(root)
        self.root = root.absolute()
        self._lease: Lease | None = None

    def __str__(self) -> str:
        return self.shown

    def read(self, name: str) -> bytes:
        try:
            return (self.root / name).read_bytes()
        except NotADirectoryError:
            raise FileNotFoundError(name) from None

    def names(self, folder: str = "") -> list[str]:
        if not (self.root / folder).is_dir():
            return []
        return sorted(p.name for p in (self.root / folder).iterdir() if not p.name.startswith("."))

    @contextmanager
    def writing(self, name: str) -> Iterator[BinaryIO]:
        path = self.root / name
        draft = path.with_name(f".{path.name}.draft")  # Parquet readers pass over dot files.
        self._confirm()
        try:
            if not path.parent.is_dir():
                path.parent.mkdir(parents=True)
                _sync_folder(path.parent.parent)
            with draft.open("wb") as file:
                yield file
                file.flush()
                _sync(file.fileno())
            self._confirm()
            draft.replace(path)
            _sync_folder(path.parent)
        except OSError as error:
            with suppress(OSError):
                draft.unlink()
            raise _unwritable(path, error) from None

    def overwrite(self, name: str, content: bytes) -> None:
        """In place, for a lease: on NFS, other machines may not see a rename for a minute."""
        path = self.root / name
        try:
            path.parent.mkdir(exist_ok=True)
            path.write_bytes(content)
        except OSError as error:
            raise _unwritable(path, error) from None

    def remove(self, name: str) -> None:
        self._confirm()
        with suppress(FileNotFoundError):
            (shutil.rmtree if name.endswith("/") else os.unlink)(self.root / name)

    @contextmanager
    def locked(self) -> Iterator[None]:
        from filelock import FileLock, Timeout  # Readers of a run need not import these.

        from smud_ray.store.lease import Lease, is_claimed, locked_out
        from smud_ray.store.locks import can_lock

        if SNAPSHOT in self.root.parts:
            _log.warning(
                "%s lies in the job's working directory, which Ray deletes after the job. To keep "
                "the run, give --out an absolute path or s3://BUCKET/FOLDER.",
                self,
            )
        with ExitStack() as held:
            try:
                self.root.mkdir(parents=True, exist_ok=True)
                if locks := can_lock(self.root):
                    held.enter_context(FileLock(self.root / LOCK, timeout=0, thread_local=False))
                # A file system may have locks on a login node, and none on the compute nodes.
                if not locks or is_claimed(self):
                    self._lease = held.enter_context(Lease(DiskFiles(self.root)))
                    held.callback(setattr, self, "_lease", None)
            except Timeout:
                raise locked_out(self) from None
            except OSError as error:
                raise InputError(
                    f"Cannot use {self} as a run folder: {error.strerror}. Choose another --out."
                ) from None
            yield

    def _confirm(self) -> None:
        if self._lease:
            self._lease.confirm()


class MemoryFiles:
    def __init__(self) -> None:
        self.contents: dict[str, bytes] = {}

    def __str__(self) -> str:
        return "the run in memory"

    def read(self, name: str) -> bytes:
        if name not in self.contents:
            raise FileNotFoundError(name)
        return self.contents[name]

    def names(self, folder: str = "") -> list[str]:
        prefix = folder and f"{folder}/"
        inside = (name.removeprefix(prefix) for name in self.contents if name.startswith(prefix))
        return sorted({name.partition("/")[0] for name in inside})

    @contextmanager
    def writing(self, name: str) -> Iterator[BinaryIO]:
        buffer = io.BytesIO()
        yield buffer
        self.contents[name] = buffer.getvalue()

    def remove(self, name: str) -> None:
        inside = (
            [each for each in self.contents if each.startswith(name)] if name[-1] == "/" else []
        )
        for each in (name, *inside):
            self.contents.pop(each, None)

    def locked(self) -> AbstractContextManager[None]:
        return nullcontext()


def files_at(place: str | os.PathLike[str] | None, *, proven: bool = False) -> Files:
    """`proven`: another process of this run has reached the place, so its address is right."""
    if place is None:
        return MemoryFiles()
    if is_remote(place):
        from smud_ray.store.s3 import S3Files  # Arrow is slow to import.

        return S3Files(os.fspath(place), proven)
    return DiskFiles(Path(place).expanduser())


def is_remote(place: str | os.PathLike[str]) -> bool:
    """Whether it is in S3. Any other address is refused, not taken for a folder's name."""
    text = os.fspath(place)
    if not re.match(r"s3:|[a-z][a-z0-9+]+://", text, re.IGNORECASE):
        return False
    if not re.fullmatch(r"s3://[\w.-]+(/[^/?]+)*/*", text):
        raise InputError(  # The address is not repeated, since it may hold a secret.
            "A run folder is a path, or s3://BUCKET/FOLDER. Credentials, the region and the "
            "endpoint come from the environment: AWS_PROFILE, AWS_REGION, AWS_ENDPOINT_URL."
        )
    return True


def _unwritable(path: Path, error: OSError) -> RunError:
    full = error.errno in (errno.ENOSPC, errno.EDQUOT)
    return RunError(
        f"Cannot write {path}: {error.strerror or error}. The finished windows are safe. "
        f"{'Free some space' if full else 'Check the folder and its file system'}, then run the "
        "same command to continue."
    )


def _sync(descriptor: int) -> None:
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _NO_SYNC:
            raise


def _sync_folder(folder: Path) -> None:
    """Make a rename survive a power cut. Windows has no such call."""
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            _sync(descriptor)
        finally:
            os.close(descriptor)
