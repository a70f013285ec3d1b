"""One writer at a time where there are no locks: in an object store, and on some file systems.

A writer puts a claim in `.locks/`, then looks for others. Of two that start together, at least one
sees the other, since S3 lists what was just written. A live writer keeps rewriting its claim, so
one that stands still was left by a killed run. In case that run only sleeps, its successor leaves
it a notice in `.ousted/`. No two machines' clocks are compared.

A writer that has nothing to write rewrites its claim more and more seldom. Each claim states the
pause before the next, so that others know how long to wait.
"""

import logging
import threading
import time
import uuid
from contextlib import ExitStack, suppress
from typing import Protocol, Self

from smud_ray.errors import InputError, RunError
from smud_ray.store import liveness

_log = logging.getLogger("smud_ray")

_CLAIMS, _OUSTED = ".locks", ".ousted"
# The shortest pause, and the silence after which a claim with that pause has lapsed.
_BEAT_SECONDS = 5.0
_LAPSE_SECONDS = 20.0
# The longest pause, in beats. It weighs an idle day's requests against the wait after a kill.
_IDLE_BEATS = 12


class ObjectStore(Protocol):
    """What a lease needs of the store."""

    def read(self, name: str) -> bytes: ...

    def names(self, folder: str) -> list[str]: ...

    def overwrite(self, name: str, content: bytes) -> None: ...

    def remove(self, name: str) -> None: ...


def is_claimed(files: ObjectStore) -> bool:
    return bool(files.names(_CLAIMS))


def locked_out(files: object) -> InputError:
    return InputError(
        f"{files} is locked: another run is writing to it. "
        "Wait for that run, stop it, or choose another --out."
    )


class Lease(ExitStack):
    def __init__(self, files: ObjectStore) -> None:
        super().__init__()
        self.files, self.token = files, uuid.uuid4().hex
        self.renewed, self.ousted = 0.0, False
        self.pause, self.busy = _BEAT_SECONDS, False
        self.renewing, self.released = threading.Lock(), threading.Event()

    def __enter__(self) -> Self:
        """Take the lease. A second try after an error recognises the claim of the first."""
        self.released.clear()
        with ExitStack() as unless_refused:
            unless_refused.push(self)
            self.enter_context(liveness.marked_alive(self.token))
            self.callback(self._withdraw)
            self.renewed = self._claim()
            heart = threading.Thread(target=self._beat, daemon=True)
            heart.start()
            self.callback(heart.join)
            self.callback(self.released.set)
            self._outwait(set(self.files.names(_CLAIMS)) - {self.token})
            unless_refused.pop_all()
        return self

    def confirm(self) -> None:
        """Check before a write that the lease holds. A suspended process may have lost it."""
        self.busy = True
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
        self.files.overwrite(f"{_CLAIMS}/{self.token}", f"{began!r} {self.pause:g}".encode())
        return began

    def _beat(self) -> None:
        while not self.released.wait(self.pause):
            longer = min(2 * self.pause, _IDLE_BEATS * _BEAT_SECONDS)
            self.pause, self.busy = _BEAT_SECONDS if self.busy else longer, False
            with suppress(RunError, InputError):  # The next write reports it.
                self._renew()

    def _withdraw(self) -> None:
        if self.renewed:
            with suppress(RunError, InputError):
                self.files.remove(f"{_CLAIMS}/{self.token}")

    def _outwait(self, others: set[str]) -> None:
        alive = {token: liveness.is_alive(token) for token in others}
        if any(alive.values()):
            raise locked_out(self.files)
        seen = self._read({token for token in others if alive[token] is None})
        lapse = max(map(_lapse_of, seen.values()), default=0.0)
        if seen:
            _log.warning(
                "%s is claimed by a run, perhaps on another machine. Waiting up to %g s for a "
                "sign of life.",
                self.files,
                lapse,
            )
        deadline = time.monotonic() + lapse
        while seen and time.monotonic() < deadline:
            time.sleep(_BEAT_SECONDS / 5)
            before, seen = seen, self._read(set(seen))
            if seen.items() - before.items():
                raise locked_out(self.files)
        for token in seen:
            self.files.overwrite(f"{_OUSTED}/{token}", b"")
        for token in others:
            self.files.remove(f"{_CLAIMS}/{token}")
            liveness.forget(token)

    def _read(self, tokens: set[str]) -> dict[str, bytes]:
        claims = {}
        for token in tokens:
            with suppress(FileNotFoundError):
                claims[token] = self.files.read(f"{_CLAIMS}/{token}")
        return claims


def _lapse_of(claim: bytes) -> float:
    """The seconds of silence after which a claim lapses, from the pause that it states."""
    with suppress(IndexError, ValueError):
        return _LAPSE_SECONDS + max(float(claim.split()[1]) - _BEAT_SECONDS, 0.0)
    return _LAPSE_SECONDS
