"""The laptop's copy of a run on a cluster. It is a whole run folder after each fetch."""

import json
import re
import uuid
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING

from smud_ray.store import reader
from smud_ray.store.files import DiskFiles, Files
from smud_ray.store.manifest import relative_path
from smud_ray.store.reader import CHECKPOINTS, MANIFEST, WINDOWS, numbered
from smud_ray.study.study import Study
from smud_ray.submission.cargo import data_files, fingerprint

if TYPE_CHECKING:
    from smud_ray.runtime.jobs import Cluster

HEAD_FOLDER = "smud-runs"
_IDENTITY = ".submitted"
_NUMBERED = re.compile(r"(\w+)/(\d+)\.\w+")

Read = Callable[[str], Iterable[bytes]]


class Mirror:
    """The caller holds the folder's lock. `run` names the run on the cluster."""

    def __init__(self, files: DiskFiles, study: Study) -> None:
        self.files, self.study = files, study
        try:
            self.run = fingerprint(files.read(_IDENTITY))
        except FileNotFoundError:
            self._write(_IDENTITY, [identity := uuid.uuid4().hex.encode()])
            self.run = fingerprint(identity)

    def to_continue(self) -> list[str]:
        """The files from which a head that has never seen this run can go on."""
        if not (windows := reader.count_windows(self.files)):
            return []
        tables = [f"{kind}/{name}" for kind in (WINDOWS, "data") for name in self.files.names(kind)]
        return [MANIFEST, reader.checkpoint_name(self.files, windows), *tables]

    def fetch(self, cluster: "Cluster", node: str) -> bool:
        """Bring the head's new windows here. False if its run does not continue this one."""
        read, have = partial(cluster.read, node, self.run), reader.count_windows(self.files)
        there = len(cluster.names(node, self.run, f"{WINDOWS}/[0-9]*.json"))
        if have:
            last = numbered(WINDOWS, have, "json")
            if there < have or b"".join(read(last)) != self.files.read(last):
                return False
        if not there and not cluster.names(node, self.run, MANIFEST):
            return True
        self._fetch_manifest(read)
        checkpoints = cluster.names(node, self.run, f"{CHECKPOINTS}/*")
        checkpoint = reader.checkpoint_among(checkpoints, there)
        if there and not (self.files.root / checkpoint).is_file():
            self._write(checkpoint, read(checkpoint))  # First, since the head soon removes it.
        if there > have:
            # After weeks, a listing of all windows' files would be far larger than the new ones.
            pattern = f"*/{there:06d}.*" if there == have + 1 else "*/[0-9]*"
            self._fetch_windows(read, cluster.names(node, self.run, pattern), have, there)
        return True

    def _fetch_manifest(self, read: Read) -> None:
        """Its study is the one on this machine, so that `smud forecast` works here."""
        manifest = json.loads(b"".join(read(MANIFEST)))
        manifest["folder"] = str(self.study._folder)
        manifest["relative_folder"] = relative_path(self.study._folder, self.files.root)
        for table, file in data_files(self.study).items():
            if table in manifest["study"]:
                manifest["study"][table]["file"] = file
        content = json.dumps(manifest, indent=1).encode()
        with suppress(FileNotFoundError):
            if self.files.read(MANIFEST) == content:
                return
        self._write(MANIFEST, [content])

    def _fetch_windows(self, read: Read, names: list[str], have: int, there: int) -> None:
        records = {}
        for found in filter(None, map(_NUMBERED.fullmatch, names)):
            if found[1] != CHECKPOINTS and have < int(found[2]) <= there:
                if found[1] == WINDOWS:
                    records[found[0]] = list(read(found[0]))
                else:
                    self._write(found[0], read(found[0]))
        self._write("study.toml", read("study.toml"))
        for name, content in records.items():  # Last, since they make the windows count.
            self._write(name, content)
        last = reader.checkpoint_name(self.files, there)
        for name in self.files.names(CHECKPOINTS):
            if f"{CHECKPOINTS}/{name}" != last:
                self.files.remove(f"{CHECKPOINTS}/{name}")

    def _write(self, name: str, pieces: Iterable[bytes]) -> None:
        with self.files.writing(name) as file:
            file.writelines(pieces)


def record_print(files: Files, window: int) -> str:
    """Tells one history from another: a window's numbers depend on all that came before it."""
    try:
        return fingerprint(files.read(numbered(WINDOWS, window, "json")))
    except FileNotFoundError:
        return ""
