"""Keeps the head's copies of the followed files equal to the laptop's.

The head publishes an inventory: the size and the digest of each copy. The laptop sends what
differs from it, which for a file that has grown is only the new end. So the laptop need remember
nothing, and an upload that is lost is made good by the next.
"""

import gzip
import json
import logging
import os
import shutil
import tempfile
import threading
import time
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from smud_ray.errors import RunError
from smud_ray.runtime.transfer import jobs, kv_upload
from smud_ray.store.files import DiskFiles
from smud_ray.submission.bundle import fingerprint, shipped_name
from smud_ray.submission.link import Link
from smud_ray.tables.folder import packet_files

_log = logging.getLogger("smud_ray")

_KIND, _INVENTORY = "feed", "inventory.json"
_POLL_SECONDS = 0.25
_RESEND_SECONDS, _REST_SECONDS = 30.0, 5.0

# The size and the digest of each file, by its `shipped_name`.
Inventory = dict[str, tuple[int, str]]
_Stamp = tuple[int, int, int, int]


class Feeder:
    """The laptop's side. Each of `sources` is a file, or a folder of packets."""

    def __init__(self, link: Link, run: str, sources: Iterable[Path]) -> None:
        self.link, self.run, self.sources = link, run, list(sources)
        self.known: dict[Path, tuple[_Stamp, tuple[int, str]]] = {}
        self.matched: dict[Path, _Stamp] | None = None
        self.posted: tuple[Inventory, float] | None = None

    def due(self) -> bool:
        """Whether the head may lack something. This asks only the disk."""
        return self._stamps() != self.matched

    def send(self, node: str) -> None:
        """One step towards making the head's copies equal."""
        stamps, cluster, folder = self._stamps(), self.link.cluster, _folder_name(self.run)
        if not cluster.names(node, folder, _INVENTORY):
            return  # The job is still starting.
        listed = json.loads(b"".join(cluster.read(node, folder, _INVENTORY)))
        there: Inventory = {name: (size, digest) for name, (size, digest) in listed.items()}
        if self.posted and self.posted[0] == there and time.monotonic() < self.posted[1]:
            return  # The job has yet to take the last upload.
        with tempfile.TemporaryFile() as upload:
            if self._write_upload(upload, stamps, there):
                self.link.post(self.run, _KIND, upload)
                self.posted = there, time.monotonic() + _RESEND_SECONDS
            else:
                self.matched, self.posted = stamps, None

    def _stamps(self) -> dict[Path, _Stamp]:
        stamps = {}
        for path in _files_of(self.sources):
            with suppress(OSError):
                found = path.stat()
                stamps[path] = found.st_mtime_ns, found.st_ctime_ns, found.st_size, found.st_ino
        return stamps

    def _write_upload(self, into: BinaryIO, stamps: dict[Path, _Stamp], there: Inventory) -> bool:
        """For each change a line of JSON, then its bytes. False if there is none."""
        self.known = {path: each for path, each in self.known.items() if path in stamps}
        with gzip.GzipFile(fileobj=into, mode="wb", compresslevel=1) as upload:
            for path in sorted(stamps, key=lambda path: (stamps[path][0], path)):
                name = shipped_name(path)
                if self.known.get(path) == (stamps[path], there.get(name)):
                    continue
                try:
                    content = path.read_bytes()
                except OSError:  # It has just gone, or a program on Windows holds it.
                    content = None
                old = there.get(name)
                if content is None or (old and len(content) < old[0] and _is_fresh(stamps[path])):
                    del stamps[path]
                    there = {other: entry for other, entry in there.items() if other != name}
                    continue
                self.known[path] = stamps[path], _entry(content)
                if old != self.known[path][1]:
                    after = old if old and _entry(content[: old[0]]) == old else None
                    new = content[after[0] :] if after else content
                    upload.write(json.dumps([name, after, len(new)]).encode() + b"\n" + new)
            for name in there.keys() - map(shipped_name, stamps):
                upload.write(json.dumps([name, None, None]).encode() + b"\n")
            return bool(upload.tell())


class _Copies:
    """The head's side: the `sources` beneath `root`, and their inventory in `desk`."""

    def __init__(self, root: Path, sources: list[Path], desk: Path) -> None:
        self.root, self.sources, self.desk = root, sources, DiskFiles(desk)
        self.inventory: Inventory = {
            path.relative_to(root).as_posix(): _entry(path.read_bytes())
            for path in _files_of(sources)
            if path.is_file()
        }
        self._publish()

    def apply(self, upload: BinaryIO) -> None:
        """Write all changes to drafts before renaming any, so that the run sees no partial file."""
        drafts: dict[str, tuple[Path, tuple[int, str]] | None] = {}
        with tempfile.TemporaryDirectory(dir=self.desk.root) as scratch:
            for name, content in self._changes(upload):
                drafts[name] = None
                if content is not None:
                    (draft := Path(scratch, str(len(drafts)))).write_bytes(content)
                    drafts[name] = draft, _entry(content)
            # The reader of a folder takes its newest file to be growing, so the order is kept.
            for moment, (name, drafted) in enumerate(drafts.items(), time.time_ns()):
                path = self.root / name
                if drafted:
                    os.utime(drafted[0], ns=(moment, moment))
                    path.parent.mkdir(parents=True, exist_ok=True)
                    drafted[0].replace(path)
                    self.inventory[name] = drafted[1]
                else:
                    path.unlink(missing_ok=True)
                    self.inventory.pop(name, None)
        self._publish()

    def _changes(self, upload: BinaryIO) -> Iterator[tuple[str, bytes | None]]:
        with gzip.GzipFile(fileobj=upload, mode="rb") as stream:
            while line := stream.readline():
                name, after, size = json.loads(line)
                path, new = self.root / name, None if size is None else stream.read(size)
                if ".." in path.parts or not {path, path.parent} & set(self.sources):
                    continue
                if not after or new is None:
                    yield name, new
                elif tuple(after) == self.inventory.get(name):  # Else the upload is out of date.
                    yield name, path.read_bytes() + new

    def _publish(self) -> None:
        with self.desk.writing(_INVENTORY) as file:
            file.write(json.dumps(self.inventory).encode())


@contextmanager
def fed(run: str, root: Path, sources: list[Path], desk: Path) -> Iterator[None]:
    """In a job: while the block runs, the `sources` beneath `root` follow the laptop's."""
    shutil.rmtree(desk, ignore_errors=True)
    copies, done = _Copies(root, sources, desk), threading.Event()
    jobs.expose(_folder_name(run), desk)

    def receive() -> None:
        while not done.wait(_POLL_SECONDS):
            try:
                with tempfile.SpooledTemporaryFile(kv_upload.PART_BYTES, dir=str(desk)) as upload:
                    if kv_upload.collect(run, _KIND, upload):  # type: ignore[arg-type]
                        copies.apply(upload)  # type: ignore[arg-type]
            except (OSError, EOFError, ValueError, zlib.error, RunError) as error:
                _log.warning(
                    "New data could not be stored on the head, and are sent again: %s", error
                )

    thread = threading.Thread(target=receive, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
        shutil.rmtree(desk, ignore_errors=True)


def _files_of(sources: list[Path]) -> Iterator[Path]:
    for source in sources:
        with suppress(OSError):
            yield from packet_files(source) if source.is_dir() else [source]


def _is_fresh(stamp: _Stamp) -> bool:
    """Whether a file has just changed. If it has also shrunk, it may be only half rewritten."""
    return abs(time.time() - stamp[0] / 1e9) < _REST_SECONDS


def _entry(content: bytes) -> tuple[int, str]:
    return len(content), fingerprint(content)


def _folder_name(run: str) -> str:
    return f"{run}-{_KIND}"
