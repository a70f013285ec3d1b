"""Runs one program, and leaves none of its processes behind."""

import json
import math
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from smud_ray.errors import InputError
from smud_ray.forward.model import KilledError, MemberError
from smud_ray.forward.node_failures import ended_from_outside
from smud_ray.forward.program import orphan_reaper

STDOUT, STDERR = "stdout.log", "stderr.log"

# After SIGTERM, a launcher has this many seconds to stop what it started on other machines.
_GRACE = 1.0
# Ray cancels a task without a signal, so a wait notices only when it wakes.
_WAKE = 0.2
_TAIL_BYTES, _TAIL_LINES = 2_000, 20


def require_process_groups() -> None:
    """Without them, a run that is stopped would leave its processes behind."""
    if not all(hasattr(os, name) for name in ("killpg", "fork")):
        raise InputError(
            "A `command` under [model] cannot be run on Windows itself. Run smud in WSL, which "
            "`wsl --install` sets up, or send the study to a Linux cluster with `smud submit`. "
            "A Python function or stored runs need neither."
        )


def run_program(arguments: Sequence[str], folder: Path, timeout: float | None) -> None:
    """Run in `folder`, with the logs written there. If this process is killed, the program ends.

    Raises:
        MemberError: The program failed, or ran past the timeout.
    """
    with (folder / STDOUT).open("wb") as stdout, (folder / STDERR).open("wb") as stderr:
        process = subprocess.Popen(
            arguments,
            cwd=folder,
            stdin=subprocess.DEVNULL,
            stdout=stdout,
            stderr=stderr,
            start_new_session=True,
        )
    waiter = threading.Thread(target=process.wait, daemon=True)
    with _GUARD.watching(process):
        waiter.start()
        deadline = time.monotonic() + (timeout or math.inf)
        while process.returncode is None and (left := deadline - time.monotonic()) > 0:
            waiter.join(min(left, _WAKE))
        status = process.returncode
    if status is None:
        raise MemberError(f"it ran past the timeout of {timeout:g} s")
    failure = KilledError if ended_from_outside(status) else MemberError
    if status < 0:
        raise failure(f"it was killed by signal {-status} ({signal.strsignal(-status)})")
    if status:
        raise failure(f"it exited with status {status}")


def guard_folder(folder: Path, guarded: bool = True) -> None:
    """A guarded folder is removed should this process be killed."""
    (_GUARD.folders.add if guarded else _GUARD.folders.discard)(str(folder))
    _GUARD.announce()


def remove_folder(folder: Path) -> None:
    """The garbage collector may call this at any moment, so it takes no lock."""
    shutil.rmtree(folder, ignore_errors=True)
    _GUARD.folders.discard(str(folder))


def last_words(folder: Path) -> str:
    """The end of a run's error output, or of its standard output if that is empty."""
    for path in (folder / STDERR, folder / STDOUT):
        if path.is_file():
            with path.open("rb") as file:
                file.seek(max(0, path.stat().st_size - _TAIL_BYTES))
                text = file.read(_TAIL_BYTES).decode(errors="replace").strip()
            if text:
                return "\n".join(text.splitlines()[-_TAIL_LINES:])
    return ""


class _Guard:
    """This process's pipe to its orphan reaper."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._running: set[int] = set()
        self.folders: set[str] = set()
        self._pipe: int | None = None

    def forget(self) -> None:
        """In a forked child, whose copy of the pipe would hide the parent's death."""
        if self._pipe is not None:
            os.close(self._pipe)
        self._lock, self._running, self.folders, self._pipe = threading.Lock(), set(), set(), None

    @contextmanager
    def watching(self, process: subprocess.Popen[bytes]) -> Iterator[None]:
        try:
            self._running.add(process.pid)
            self.announce()
            yield
        finally:
            groups: set[int] = set()
            try:
                if process.returncode is None:
                    groups = orphan_reaper.groups_under(process.pid)
                    orphan_reaper.signal_groups(groups, signal.SIGTERM)
                    process.wait(_GRACE)
            except subprocess.TimeoutExpired:
                pass
            finally:
                orphan_reaper.signal_groups(groups | orphan_reaper.groups_of(process.pid))
                process.wait()
                self._running.discard(process.pid)
                self.announce()

    def announce(self) -> None:
        """Say what is running, to a new reaper if there is none."""
        with self._lock:
            line = json.dumps([list(self._running), list(self.folders)]).encode() + b"\n"
            if self._pipe is not None:
                try:
                    os.write(self._pipe, line)
                    return
                except BrokenPipeError:
                    os.close(self._pipe)
            reading, self._pipe = os.pipe()
            subprocess.run(
                [sys.executable, "-I", "-S", orphan_reaper.__file__],
                cwd="/",
                stdin=reading,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                start_new_session=True,
                check=True,
            )
            os.close(reading)
            os.write(self._pipe, line)


_GUARD = _Guard()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_GUARD.forget)
