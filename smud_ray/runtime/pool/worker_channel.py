"""A worker's channel to the coordinator, for messages that cannot wait for the end of its task."""

import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any

import ray
from ray.exceptions import RayError

from smud_ray.forward.call_recorder import CallRecorder
from smud_ray.runtime.pool.out_of_memory import NotingRecorder

# A message costs about a millisecond, so finished runs are sent at most this often.
_WORTH_SECONDS = 0.01
# A call is reported once it has lasted this long, and again whenever it is a quarter longer.
HEARTBEAT_SECONDS, HEARTBEAT_GROWTH = 1.0, 1.25

Entries = list[tuple[str, bytes]]


@dataclass(frozen=True)
class WorkerChannel:
    """`actor` is the coordinator's name, which is far cheaper to send than its handle.

    Attributes:
        window: A token for the open window's record, or "" if none is kept.
        resumed: Whether that record held runs when it was opened.
        notes: A folder on the coordinator's machine, once that has run out of memory.
        alone: Whether this task has a node to itself.
    """

    actor: str | None = None
    window: str = ""
    resumed: bool = False
    notes: Path | None = None
    alone: bool = field(default=False, compare=False)

    @contextmanager
    def recording(self) -> Iterator[tuple[CallRecorder, Entries]]:
        """Also yields the finished runs that are not sent yet, to go with the task's result."""
        record = _RemoteRecord(self)
        recorder = CallRecorder(record if self.window else None)
        if self.notes and self.notes.is_dir():
            recorder = NotingRecorder(recorder.record, self.notes, self.alone)
        _HEARTBEAT.watch(self, recorder)
        yield recorder, record.unsent

    def tell(self, news: str, *arguments: Any) -> Any:
        """Call a method of the coordinator's engine."""
        return _actor(self.actor).tell.remote(news, self.window, *arguments)


class _RemoteRecord:
    def __init__(self, line: WorkerChannel) -> None:
        self.line, self.sent = line, time.monotonic()
        self.unsent: Entries = []

    @property
    def known(self) -> dict[str, bytes | None]:
        return _known(self.line) if self.line.resumed else {}

    def recall(self, key: str) -> bytes | None:
        """Look up a call. Since this precedes each call, it also sends the finished runs."""
        if self.unsent and time.monotonic() - self.sent > _WORTH_SECONDS:
            self.line.tell("keep", self.unsent[:])
            self.unsent.clear()
            self.sent = time.monotonic()
        if key not in self.known:
            return None
        entry: bytes | None = self.known[key] or ray.get(self.line.tell("recall", key))
        return entry

    def keep(self, key: str, entry: bytes) -> None:
        self.unsent.append((key, entry))


@lru_cache(maxsize=1)
def _actor(name: str) -> Any:
    return ray.get_actor(name)


@lru_cache(maxsize=1)
def _known(line: WorkerChannel) -> dict[str, bytes | None]:
    return dict(ray.get(line.tell("known")))


class _Heartbeat:
    """A thread that reports the call under way in this worker."""

    def __init__(self) -> None:
        self._watched: tuple[WorkerChannel, CallRecorder] | None = None

    def watch(self, line: WorkerChannel, recorder: CallRecorder) -> None:
        if line.actor:
            first, self._watched = not self._watched, (line, recorder)
            if first:
                threading.Thread(target=self._beat, daemon=True).start()

    def _beat(self) -> None:
        told, worker = 0.0, f"{ray.get_runtime_context().get_node_id()} {os.getpid()}"
        while self._watched:
            time.sleep(HEARTBEAT_SECONDS)
            line, recorder = self._watched
            call = recorder.running()
            if not call or call.seconds < max(told, HEARTBEAT_SECONDS):
                told = 0.0
            elif call.seconds >= HEARTBEAT_GROWTH * told:
                told = call.seconds
                with suppress(RayError, ValueError):  # The coordinator has gone.
                    line.tell("sight", worker, call, recorder.longest)


_HEARTBEAT = _Heartbeat()
