"""Keeps a worker's logs from growing by a line for each task.

Ray prints a task's name to both of the worker's logs before it runs, only to label what the task
may print, and never rotates those logs. For our tasks, the worker's first label is enough.
"""

import sys
from typing import Any, TextIO

_OURS = (":task_name:forward\n", ":task_name:diagnostic\n")


class _Unmarked:
    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        return len(text) if text in _OURS else self._stream.write(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


def drop_markers() -> None:
    if not isinstance(sys.stdout, _Unmarked):
        sys.stdout, sys.stderr = _Unmarked(sys.stdout), _Unmarked(sys.stderr)
