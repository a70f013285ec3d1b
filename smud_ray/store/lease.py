"""One writer at a time in an object store, which has no locks.

A writer puts a claim in `.locks/`, then looks for others. Of two that start together, at least one
sees the other, since S3 lists what was just written. A live writer keeps rewriting its claim, so
one that stands still was left by a killed run. In case that run only sleeps, its successor leaves
it a notice in `.ousted/`. No two machines' clocks are compared.
"""

import logging
import tempfile
import threading
import time
import uuid
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Protocol, Self

from filelock import FileLock, Timeout

from smud_ray.errors import InputError, RunError

_log = logging.getLogger("smud_ray")

_CLAIMS, _OUSTED = ".locks", ".ousted"
_BEAT_SECONDS = 5.0
_LAPSE_SECONDS = 20.0


class ObjectStore(Protocol):
    """What a lease needs of the store."""

    def read(self, name: str) -> bytes: ...

    def names(self, folder: str) -> list[str]: ...

    def overwrite(self, name: str, content: bytes) -> None: ...

    def remove(self, name: str) -> None: ...


class Lease(ExitStack):
    def __init__(self, files: ObjectStore) -> None:
        super().__init__()
        self.files, self.token = files, uuid.uuid4().hex
        self.renewed, self.ousted = 0.0, False
        self.renewing, self.released = threading.Lock(), threading.Event()

    def __enter__(self) -> Self:
        """After an error this may be tried again, and then knows its earlier claim for its own."""
        self.released.clear()
        with ExitStack() as unless_refused:
            unless_refused.push(self)
            self.callback(_witness(self.token).unlink, missing_ok=True)
            self.enter_context(FileLock(_witness(self.token), thread_local=False))
            self.callback(self._withdraw)
            self.renewed = self._claim()
            heart = threading.Thread(target=self._beat, daemon=True)
            heart.start()
            self.callback(heart.join)
            self.callback(self.released.set)
            self._outwait(set(self._claims()) - {self.token})
            unless_refused.pop_all()
        return self

    def confirm(self) -> None:
        """Before each write: a process that was suspended may have been taken for dead."""
        if time.time() - self.renewed > _LAPSE_SECONDS / 2:
            self._renew()

    def _renew(self) -> None:
        with self.renewing:
            began = 0.0 if self.ousted else self._claim()
            self.ousted = self.ousted or self.token in self.files.names(_OUSTED)
            if self.ousted:
                raise RunError(
                    f"Another run has taken over {self.files}, after this one fell silent. "
                    "Let that one go on."
                )
            self.renewed = began

    def _claim(self) -> float:
        began = time.time()  # Unlike the monotonic clock, this one runs while a laptop sleeps.
        self.files.overwrite(f"{_CLAIMS}/{self.token}", repr(began).encode())
        return began

    def _beat(self) -> None:
        while not self.released.wait(_BEAT_SECONDS):
            with suppress(RunError, InputError):  # The next write reports it.
                self._renew()

    def _withdraw(self) -> None:
        if self.renewed:
            with suppress(RunError, InputError):
                self.files.remove(f"{_CLAIMS}/{self.token}")

    def _claims(self) -> list[str]:
        return self.files.names(_CLAIMS)

    def _outwait(self, others: set[str]) -> None:
        refusal = InputError(
            f"{self.files} is locked: another run is writing to it. "
            "Wait for that run, stop it, or choose another --out."
        )
        nearby = {token for token in others if _witness(token).exists()}
        if any(map(_runs_here, nearby)):
            raise refusal
        if seen := self._read(others - nearby):
            _log.warning(
                "%s is claimed by a run on another machine. Waiting %g s for a sign of life.",
                self.files,
                _LAPSE_SECONDS,
            )
        deadline = time.monotonic() + _LAPSE_SECONDS
        while seen and time.monotonic() < deadline:
            time.sleep(_BEAT_SECONDS / 5)
            before, seen = seen, self._read(set(seen))
            if seen.items() - before.items():
                raise refusal
        for token in seen:
            self.files.overwrite(f"{_OUSTED}/{token}", b"")
        for token in others:
            self.files.remove(f"{_CLAIMS}/{token}")
            with suppress(OSError):
                _witness(token).unlink()

    def _read(self, tokens: set[str]) -> dict[str, bytes]:
        claims = {}
        for token in tokens:
            with suppress(FileNotFoundError):
                claims[token] = self.files.read(f"{_CLAIMS}/{token}")
        return claims


def _witness(token: str) -> Path:
    """A file that the writer keeps locked. On its own machine, it tells at once if it lives."""
    return Path(tempfile.gettempdir(), f"smud-{token}.lock")


def _runs_here(token: str) -> bool:
    try:
        with FileLock(_witness(token), timeout=0):
            return False
    except (Timeout, PermissionError):
        return True
