"""Fetches files of any size from a run folder on the head.

The head ends each download after five minutes, and cannot begin one in the middle of a file. So a
file that is slow to come is split on the head, and its parts are fetched one by one.
"""

import shlex
import time
import uuid
from contextlib import closing
from functools import partial
from typing import BinaryIO

from smud_ray.runtime.transfer import kv_upload
from smud_ray.runtime.transfer.jobs import RayJob
from smud_ray.submission.bundle import RUN
from smud_ray.submission.link import TRANSFER_OUTAGE_SECONDS, Link

HEAD_FOLDER = "smud-runs"
_PARTS = ".parts"
# About what it costs to split a file, which takes two jobs of Ray.
_WHOLE_SECONDS = 5.0
_POLL_SECONDS = 0.3
_CURE = "The job may still be running. The same command fetches the results."


class Downloads:
    """Fetches files from the folder of `run` on the head, which is `node`."""

    def __init__(self, link: Link, node: str, run: str) -> None:
        self.link, self.cluster, self.node, self.run = link, link.cluster, node, run

    def names(self, pattern: str) -> list[str]:
        return self.cluster.names(self.node, self.run, pattern)

    def read(self, name: str) -> bytes:
        """The content of a small file, in one request."""
        return b"".join(self.cluster.read(self.node, self.run, name))

    def copy(self, name: str, into: BinaryIO) -> None:
        """Fetch a file, in parts if it is slow. One that the head cannot split comes whole."""
        due, parts = time.monotonic() + _WHOLE_SECONDS, None
        with closing(self.cluster.read(self.node, self.run, name)) as pieces:
            for piece in pieces:
                into.write(piece)
                slow = into.tell() > kv_upload.PART_BYTES and time.monotonic() > due
                if slow and parts is None and (parts := self._split(name)):
                    break
        if parts:
            into.seek(0)
            into.truncate()
            self._copy_parts(name, parts, into)
        if parts is not None:
            self._execute(f"rm -rf {_PARTS}")

    def _split(self, name: str) -> list[str]:
        """Split a file on the head, and return its parts' names. Earlier parts are removed."""
        folder = f"{_PARTS}/{uuid.uuid4().hex}"
        split = f"split -a 6 -b {kv_upload.PART_BYTES} {shlex.quote(name)} {folder}/x"
        if not self._execute(f"rm -rf {_PARTS} && mkdir -p {folder} && {split}"):
            return []
        return self.link.patiently(partial(self.names, f"{folder}/*"), _CURE)

    def _copy_parts(self, name: str, parts: list[str], into: BinaryIO) -> None:
        def read(part: str) -> bytes:
            return self.link.patiently(partial(self.read, part), _CURE, TRANSFER_OUTAGE_SECONDS)

        last = read(parts[-1])  # First, since it tells the file's size.
        size = (len(parts) - 1) * kv_upload.PART_BYTES + len(last)
        with self.link.progress(size, f"fetching {name}", "Fetched") as show:
            for part in parts[:-1]:
                into.write(read(part))
                show(into.tell())
            into.write(last)
            show(size)

    def _execute(self, command: str) -> bool:
        """Run a shell command in the run folder, as a job of its own. True if it succeeded."""
        entrypoint = f"cd ~/{HEAD_FOLDER}/{self.run}/{RUN} && {command}"
        job = RayJob.new(owner := f"{self.run}-parts", "", follows=False)
        job = self.link.patiently(partial(self.cluster.start, job, owner, entrypoint), _CURE)
        while job.running:
            time.sleep(_POLL_SECONDS)
            job = self.link.patiently(partial(self.cluster.now, job), _CURE)
        return job.status == "SUCCEEDED"
