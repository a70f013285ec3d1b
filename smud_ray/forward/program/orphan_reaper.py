"""Ends the programs of a process that died without ending them, as after SIGKILL.

Run as a script, it reads a pipe that its owner holds open. Each line lists the owner's running
programs and its folders. When the pipe closes, those of the last line are ended and removed.
It imports nothing from the package, so that it starts in milliseconds.
"""

import json
import os
import shutil
import signal
import sys
from contextlib import suppress


def groups_of(leader: int) -> set[int]:
    """The process group of `leader`, and on Linux the other groups of its session.

    MPI launchers and `timeout` put their children in groups of their own.
    """
    groups = {leader}
    for process in _processes():
        with suppress(ProcessLookupError, PermissionError):
            if os.getsid(process) == leader:
                groups.add(os.getpgid(process))
    return groups


def groups_under(leader: int) -> set[int]:
    """As `groups_of`, with those of descendants that began a session. Ask before `leader` ends."""
    children: dict[int, list[tuple[int, int]]] = {}
    for process in _processes():
        with suppress(OSError, ValueError), open(f"/proc/{process}/stat", "rb") as file:  # noqa: PTH123
            parent, group = map(int, file.read().rpartition(b")")[2].split()[1:3])
            children.setdefault(parent, []).append((process, group))
    groups, family = groups_of(leader), [leader]
    while family:
        for process, group in children.pop(family.pop(), ()):
            family.append(process)
            groups.add(group)
    return groups


def signal_groups(groups: set[int], number: int | None = None) -> None:
    """SIGKILL unless given. Windows lacks that name, and must be able to import this file."""
    for group in groups:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(group, number or signal.SIGKILL)


def _processes() -> list[int]:
    try:
        # Three times as fast as pathlib, and done for each run.
        return [int(name) for name in os.listdir("/proc") if name.isdigit()]  # noqa: PTH208
    except FileNotFoundError:
        return []


def _watch() -> None:
    running, folders = [], []
    for line in sys.stdin:
        with suppress(ValueError):  # the owner died in the middle of a line
            running, folders = json.loads(line)
    for leader in running:
        signal_groups(groups_under(leader))
    for folder in folders:
        shutil.rmtree(folder, ignore_errors=True)


# Ray kills the children of a worker that it stops, so the reaper must not be one.
if __name__ == "__main__" and os.fork() == 0:
    _watch()
