"""`pending/`: the finished model runs of windows that are not yet stored, to outlast a kill.

Small entries go into logs, `WINDOW-ID.runs` and `WINDOW-ID.failures`, each as its checksum, its
length, its key on a line, and its bytes. On a disk a log grows; in S3 each upload is a log of its
own, and those of runs lie in `WINDOW-logs/`, since S3 removes a folder in a few requests. A large
entry is the file `WINDOW-KEY.run`.
"""

import logging
import os
import shutil
import struct
import threading
import uuid
import zlib
from collections.abc import Iterator
from contextlib import suppress
from typing import BinaryIO, Self

from smud_ray.errors import InputError, RunError
from smud_ray.store.files import DiskFiles, Files

_log = logging.getLogger("smud_ray")

FAILURE = "-failed"  # ends the key of a failure
PENDING = "pending"
_LOGS = "logs"
_FRAME = struct.Struct("<II")
# Logs are read into memory, and sent to each worker. A larger entry is fetched when it is needed.
_LARGE_BYTES = 100_000
# What is written survives a kill at once, and a power cut after this long.
_SYNC_SECONDS = 1.0
_CLOSING_SECONDS = 10.0


class Journal:
    """Implements `forward.call_recorder.RunRecord` for one window. Any thread may use it.

    Attributes:
        known: The entries that were there when it was opened; None for a large one.
    """

    def __init__(self, files: Files, window: int) -> None:
        self.files, self.stem = files, f"{PENDING}/{window:06d}-"
        self.known: dict[str, bytes | None] = {}
        for name in _names(files):
            if name.startswith(self.stem) and name.endswith(".run"):
                self.known[name.removeprefix(self.stem).removesuffix(".run")] = None
            elif name == f"{self.stem}{_LOGS}/":
                for log in files.names(name.rstrip("/")):
                    self.known.update(_entries(files.read(name + log)))
            elif name.startswith(self.stem):
                self.known.update(_entries(files.read(name)))
        self._lock, self._wake, self._closed = threading.Lock(), threading.Event(), False
        self._logs: dict[str, BinaryIO] = {}
        self._unsent: dict[str, list[bytes]] = {}
        self._broken = False
        self._writer = threading.Thread(target=self._make_durable, daemon=True)
        self._writer.start()

    def recall(self, key: str) -> bytes | None:
        if key not in self.known or self.known[key]:
            return self.known.get(key)
        try:
            return dict(_entries(self.files.read(f"{self.stem}{key}.run"))).get(key)
        except FileNotFoundError:
            return None

    def keep(self, key: str, entry: bytes) -> None:
        """Record a finished run. A failure to write never stops the study, which can redo it."""
        if self._broken or key in self.known:
            return
        body = key.encode() + b"\n" + entry
        frame = _FRAME.pack(zlib.crc32(body), len(body) % 2**32) + body
        kind = "failures" if key.endswith(FAILURE) else "runs"
        try:
            if len(entry) > _LARGE_BYTES and kind == "runs":
                self._write(f"{key}.run", frame)
                return
            with self._lock:
                if self._closed:
                    return
                if isinstance(self.files, DiskFiles):
                    self._log_of(self.files, kind).write(frame)
                else:
                    self._unsent.setdefault(kind, []).append(frame)
                    self._wake.set()
        except (OSError, RunError, InputError) as error:
            self._give_up(error)

    def close(self) -> None:
        with self._lock:
            self._closed = True
            self._wake.set()
        self._writer.join(_CLOSING_SECONDS)
        for log in self._logs.values():
            log.close()

    def _log_of(self, files: DiskFiles, kind: str) -> BinaryIO:
        if kind not in self._logs:
            (files.root / PENDING).mkdir(exist_ok=True)
            self._logs[kind] = (files.root / f"{self.stem}{_new_id()}.{kind}").open("ab", 0)
        return self._logs[kind]

    def _make_durable(self) -> None:
        """Sync the logs now and then, or upload all that came in during the last upload."""
        closed = False
        while not closed:
            self._wake.wait(_SYNC_SECONDS)
            with self._lock:
                unsent, self._unsent, closed = self._unsent, {}, self._closed
                logs = [] if closed else list(self._logs.values())
                self._wake.clear()
            try:
                for log in logs:
                    os.fsync(log.fileno())
                for kind, frames in unsent.items():
                    folder = f"{_LOGS}/" if kind == "runs" else ""
                    self._write(f"{folder}{_new_id()}.{kind}", b"".join(frames))
            except (OSError, ValueError, RunError) as error:
                self._give_up(error)

    def _write(self, name: str, content: bytes) -> None:
        with self.files.writing(self.stem + name) as file:
            file.write(content)

    def _give_up(self, error: Exception) -> None:
        """Stop recording. On a full disk, the window needs the room that the record takes."""
        if not self._broken:
            self._broken = True
            cause = str(error).partition(" The finished windows")[0]
            _log.warning("This window's runs are not recorded, so a stop loses them. %s", cause)
            if isinstance(self.files, DiskFiles):
                forget_all(self.files)
                with suppress(OSError, ValueError):
                    for log in list(self._logs.values()):
                        log.truncate(0)


class JournalCleaner:
    """Removes the runs of stored windows in the background, since that is slow in S3.

    On leaving, it finishes its work, unless the run was stopped. The next run removes what is left.
    """

    def __init__(self, files: Files) -> None:
        self._files, self._through, self._leaving = files, 0, False
        self._wake = threading.Event()
        self._thread = threading.Thread(target=self._sweep, daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        self._through, self._leaving = 0 if error else self._through, True
        self._wake.set()
        if not error:
            self._thread.join()

    def forget_through(self, window: int) -> None:
        self._through = window
        self._wake.set()

    def _sweep(self) -> None:
        leaving, swept, warned = False, 0, False
        while not leaving:
            self._wake.wait()
            self._wake.clear()
            leaving, through = self._leaving, self._through
            try:
                for name in _names(self._files) if through != swept else ():
                    if name < f"{PENDING}/{self._through + 1:06d}":
                        self._files.remove(name)
                swept = through
            except (OSError, RunError, InputError) as error:
                if not warned and not isinstance(error, FileNotFoundError):
                    warned = True
                    _log.warning("%s/%s could not be cleared. %s", self._files, PENDING, error)
        if through and isinstance(self._files, DiskFiles) and not holds_runs(self._files):
            forget_all(self._files)


def holds_runs(files: Files) -> bool:
    return bool(_names(files))


def forget_failures(files: Files) -> None:
    """Drop the failures that stopped a study, since the user may mend them outside the model."""
    for name in _names(files):
        if name.endswith(".failures"):
            files.remove(name)


def forget_all(files: Files) -> None:
    if isinstance(files, DiskFiles):
        shutil.rmtree(files.root / PENDING, ignore_errors=True)
    for name in _names(files):
        files.remove(name)


def _names(files: Files) -> list[str]:
    """A folder's name ends in a slash."""
    return [f"{PENDING}/{name}{'/' * name.endswith(_LOGS)}" for name in files.names(PENDING)]


def _new_id() -> str:
    return uuid.uuid4().hex[:12]


def _entries(log: bytes) -> Iterator[tuple[str, bytes]]:
    """The entries of a log, up to the first that a kill has cut short."""
    start = 0
    while start + _FRAME.size <= len(log):
        checksum, length = _FRAME.unpack_from(log, start)
        body = log[start + _FRAME.size : (start := start + _FRAME.size + length)]
        if not body or zlib.crc32(body) != checksum:
            return
        key, _, entry = body.partition(b"\n")
        yield key.decode(), entry
