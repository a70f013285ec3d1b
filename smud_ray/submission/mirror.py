"""The laptop's copy of a run on a cluster. It is a whole run folder after each fetch."""

import json
import re
import uuid
from contextlib import suppress

from smud_ray.store import reader
from smud_ray.store.files import DiskFiles, Files
from smud_ray.store.manifest import relative_path
from smud_ray.store.outbox import OUTBOX
from smud_ray.store.reader import CHECKPOINTS, MANIFEST, WINDOWS, numbered
from smud_ray.store.writer import thin_checkpoints
from smud_ray.study.spec import StudySpec
from smud_ray.submission.bundle import STUDY, fingerprint, renamed, shipped_name, source_of
from smud_ray.submission.download import Downloads

_IDENTITY = ".submitted"
_NUMBERED = re.compile(r"(\w+)/(\d+)\.\w+")


class Mirror:
    """The caller holds the folder's lock. `run` names the run on the cluster."""

    def __init__(self, files: DiskFiles, study: StudySpec) -> None:
        self.files, self.study = files, study
        try:
            self.run = fingerprint(files.read(_IDENTITY))
        except FileNotFoundError:
            self._write(_IDENTITY, identity := uuid.uuid4().hex.encode())
            self.run = fingerprint(identity)

    def to_continue(self) -> list[str]:
        """The files from which a head that has never seen this run can go on."""
        if not (windows := reader.count_windows(self.files)):
            return []
        kinds = WINDOWS, "data", "forcing", "blanks"
        tables = [f"{kind}/{name}" for kind in kinds for name in self.files.names(kind)]
        outbox = [name for name in self.files.names() if name == OUTBOX]
        return [MANIFEST, *outbox, reader.checkpoint_name(self.files, windows), *tables]

    def fetch(self, head: Downloads) -> bool:
        """Bring the head's new windows here. False if its run does not continue this one."""
        have = reader.count_windows(self.files)
        there = len(head.names(f"{WINDOWS}/[0-9]*.json"))
        if have:
            last = numbered(WINDOWS, have, "json")
            if there < have or head.read(last) != self.files.read(last):
                return False
        if not there and not head.names(MANIFEST):
            return True
        self._fetch_manifest(head)
        if self.study.alerts and head.names(OUTBOX):
            self._write(OUTBOX, head.read(OUTBOX))
        checkpoints = head.names(f"{CHECKPOINTS}/*")
        checkpoint = reader.checkpoint_among(checkpoints, there)
        if there and not (self.files.root / checkpoint).is_file():
            self._copy(head, checkpoint)  # First, since the head soon removes it.
        if there > have:
            # After weeks, a listing of all windows' files would be far larger than the new ones.
            pattern = f"*/{there:06d}.*" if there == have + 1 else "*/[0-9]*"
            self._fetch_windows(head, head.names(pattern), have, there)
        return True

    def _fetch_manifest(self, head: Downloads) -> None:
        """Fetch `run.json`, and point it at this machine's study, so that `smud forecast` works."""
        manifest = json.loads(head.read(MANIFEST))
        manifest["folder"] = str(self.study.folder)
        manifest["relative_folder"] = relative_path(self.study.folder, self.files.root)
        for table in manifest["study"].keys() & {"observations", "forcing"}:
            manifest["study"][table] = renamed(manifest["study"][table], self._original)
        content = json.dumps(manifest, indent=1).encode()
        with suppress(FileNotFoundError):
            if self.files.read(MANIFEST) == content:
                return
        self._write(MANIFEST, content)

    def _original(self, copy: str) -> str:
        """The study's own path for a file that the head has read."""
        for file in self.study.data_files:
            if copy.endswith(f"/{STUDY}/{shipped_name(source_of(self.study, file))}"):
                return file
        return copy

    def _fetch_windows(self, head: Downloads, names: list[str], have: int, there: int) -> None:
        records = {}
        for found in filter(None, map(_NUMBERED.fullmatch, names)):
            if found[1] != CHECKPOINTS and have < int(found[2]) <= there:
                if found[1] == WINDOWS:
                    records[found[0]] = head.read(found[0])
                else:
                    self._copy(head, found[0])
        self._copy(head, "study.toml")
        for name, content in records.items():  # Last, since a record marks a window as done.
            self._write(name, content)
        last = self.files.root / reader.checkpoint_name(self.files, there)
        thin_checkpoints(self.files, there, last.stat().st_size)

    def _write(self, name: str, content: bytes) -> None:
        with self.files.writing(name) as file:
            file.write(content)

    def _copy(self, head: Downloads, name: str) -> None:
        with self.files.writing(name) as file:
            head.copy(name, file)


def record_print(files: Files, window: int) -> str:
    """A digest of a window's record. It identifies the run so far, on which the numbers depend."""
    try:
        return fingerprint(files.read(numbered(WINDOWS, window, "json")))
    except FileNotFoundError:
        return ""
