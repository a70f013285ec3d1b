"""Removes what the private Ray would leave behind: its folder of logs, and its agents."""

import atexit
import os
import shutil
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import ray
from filelock import FileLock

from smud_ray.store.locks import can_lock

KEEP_VARIABLE = "SMUD_KEEP_RAY_LOGS"
# This file marks a session's folder as ours, and is locked for as long as its process lives.
_MARK = "smud.lock"
# As long as Ray itself waits at exit, for the last lines that workers have printed.
_LAST_WORDS_SECONDS = 0.5

# This script waits for its input to end, as it does when its parent dies, and kills the processes.
_REAPER = """
import contextlib, signal, sys
sys.stdin.read()
for handle in sys.argv[1:]:
    with contextlib.suppress(OSError):
        signal.pidfd_send_signal(int(handle), signal.SIGKILL)
"""


def remove_at_exit(session: Path) -> None:
    """Ray never removes a session's folder. Those that killed runs of ours have left go now."""
    if os.environ.get(KEEP_VARIABLE):
        return
    if not can_lock(session):  # Then a killed run's folder cannot be told from a live one's.
        atexit.register(_close, session, None)
        return
    for mark in session.parent.glob(f"session_2*/{_MARK}"):
        with suppress(OSError):  # The run is alive, or is another user's.
            with FileLock(mark, timeout=0):
                pass
            _remove(mark.parent)
    # The mark gets its name only once it is locked. Else another run would remove this folder.
    lock = FileLock(session / f".{_MARK}", thread_local=False)
    with suppress(OSError):
        lock.acquire()
        (session / _MARK).hardlink_to(lock.lock_file)
    atexit.register(_close, session, lock)


def _close(session: Path, lock: FileLock | None) -> None:
    if ray.is_initialized():
        time.sleep(_LAST_WORDS_SECONDS)
        ray.shutdown()
    if lock:
        lock.release()
    _remove(session)


def _remove(session: Path) -> None:
    latest = session.with_name("session_latest")
    with suppress(OSError):
        if latest.resolve() == session.resolve():  # Ray would never renew a broken link.
            latest.unlink()
    shutil.rmtree(session, ignore_errors=True)


def end_children_with_us(raylet: int) -> None:
    """After a SIGKILL, the raylet's agents would spend a minute trying to report its death."""
    children = Path(f"/proc/{raylet}/task/{raylet}/children").read_text().split()
    handles = [os.pidfd_open(int(child)) for child in children]  # Unlike ids, never reused.
    reaper = subprocess.Popen(
        [sys.executable, "-IS", "-c", _REAPER, *map(str, handles)],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        pass_fds=handles,
        start_new_session=True,
    )
    for handle in handles:
        os.close(handle)
    atexit.register(reaper.wait)
    atexit.register(reaper.kill)
