"""A writer's file in the temporary folder, by which its own machine tells whether it is alive."""

import os
import platform
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from smud_ray.store.locks import can_lock


@contextmanager
def marked_alive(token: str) -> Iterator[None]:
    """Keep the writer's file locked. Where there are no locks, write this process's id into it."""
    path = _path(token)
    locks = can_lock(path.parent)
    try:
        if not locks:
            path.write_text(f"{_machine()} {os.getpid()}")
        with FileLock(path, thread_local=False) if locks else nullcontext():
            yield
    finally:
        forget(token)


def is_alive(token: str) -> bool | None:
    """None if this machine cannot tell."""
    path = _path(token)
    try:
        machine, _, process = path.read_text().rpartition(" ")
        if machine == _machine():
            os.kill(int(process), 0)  # If there is such a process, it may be a later one.
        elif not machine and can_lock(path.parent):
            with FileLock(path, timeout=0):
                return False
    except ProcessLookupError:
        return False
    except Timeout:
        return True
    except OSError:
        pass
    return None


def forget(token: str) -> None:
    with suppress(OSError):
        _path(token).unlink()


def _path(token: str) -> Path:
    return Path(tempfile.gettempdir(), f"smud-{token}.lock")


def _machine() -> str:
    """Containers may share a name and a temporary folder, but number their processes apart."""
    with suppress(OSError):
        return f"{platform.node()} {Path('/proc/self/ns/pid').readlink()}"
    return platform.node()
