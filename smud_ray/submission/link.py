"""The laptop's link to a cluster, which may be slow, and may break for a while."""

import math
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import BinaryIO, TypeVar

from rich import progress

from smud_ray.errors import RunError
from smud_ray.report.terminal import console
from smud_ray.runtime.transfer import kv_upload
from smud_ray.runtime.transfer.jobs import Cluster, Unreachable

T = TypeVar("T")

_PAUSE_SECONDS = 1.0
# How long an outage is sat out. A transfer waits longer, since giving up loses what it has sent.
_OUTAGE_SECONDS, TRANSFER_OUTAGE_SECONDS = 20.0, 300.0
_QUIET_SECONDS = 10.0  # between two lines of progress, outside a terminal


class Link:
    """Repeats requests during an outage: for a while, or for ever if `tireless`."""

    def __init__(self, cluster: Cluster, say: Callable[[str], None], *, tireless: bool) -> None:
        self.cluster, self.say, self.tireless = cluster, say, tireless

    def patiently(self, request: Callable[[], T], cure: str, seconds: float | None = None) -> T:
        limit = math.inf if self.tireless else seconds or _OUTAGE_SECONDS
        began, told = None, False
        while True:
            try:
                result = request()
            except Unreachable as error:
                began = began or time.monotonic()
                if (waited := time.monotonic() - began) > limit:
                    raise RunError(f"{error}\n{cure}") from None
                if not told and (told := waited > _PAUSE_SECONDS):  # A single failure is not told.
                    self.say(
                        f"{error}\nTrying again" + f" for {limit:g} s" * (limit < math.inf) + "."
                    )
                time.sleep(_PAUSE_SECONDS)
            else:
                if told:
                    self.say("The cluster answers again.")
                return result

    def post(self, run: str, kind: str, content: BinaryIO) -> None:
        """Upload a whole file, in parts."""

        def put(part: int | str, data: bytes) -> None:
            request = partial(self.cluster.put, kv_upload.package(run, kind, part), data)
            self.patiently(request, "Nothing was started. Submit again.", TRANSFER_OUTAGE_SECONDS)

        size, count = content.seek(0, os.SEEK_END), 0
        content.seek(0)
        try:
            with self.progress(size, "sending", "Sent") as show:
                while data := content.read(kv_upload.PART_BYTES):
                    put(count, data)
                    count += 1
                    show(content.tell())
        except KeyboardInterrupt:
            with suppress(Unreachable):  # The head would hold these parts in its memory.
                for part in range(count):
                    self.cluster.put(kv_upload.package(run, kind, part), b"")
            raise
        put(kv_upload.SEAL, b"%d" % count)

    @contextmanager
    def progress(self, size: int, doing: str, done: str) -> Iterator[Callable[[int], None]]:
        """A bar in a terminal, and a line now and then anywhere else."""
        if size <= kv_upload.PART_BYTES:
            yield lambda sent: None
        elif (terminal := console(stderr=True)).is_terminal:
            with progress.Progress(
                progress.TextColumn(doing),
                progress.BarColumn(),
                progress.DownloadColumn(),
                progress.TransferSpeedColumn(),
                progress.TimeRemainingColumn(),
                console=terminal,
                transient=True,
                redirect_stdout=False,
            ) as bar:
                task = bar.add_task("", total=size)
                yield lambda sent: bar.update(task, completed=sent)
        else:
            spoke = -math.inf

            def line(sent: int) -> None:
                nonlocal spoke
                if sent == size or time.monotonic() - spoke > _QUIET_SECONDS:
                    spoke = time.monotonic()
                    share = f"{sent / 1e6:,.1f} of {size / 1e6:,.1f} MB ({sent / size:.0%})"
                    self.say(f"{done} {share}.")

            yield line
