"""Runs the alerts' command in a thread of its own, until it has succeeded for each alert."""

import json
import logging
import os
import shutil
import signal
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from smud_ray.errors import InputError, RunError
from smud_ray.settings.alerts import AlertSettings

_log = logging.getLogger("smud_ray")

Alert = dict[str, Any]

# The pause between two attempts doubles from the first to the last of these.
_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 1.0, 30.0
# How long a command may go on once the run was stopped by a signal.
_GRACE_SECONDS = 2.0
_TAIL_BYTES = 300


class AlertSender:
    """`pending` gives the stored alerts, oldest first, and `delivered` takes one off them."""

    def __init__(
        self,
        settings: AlertSettings,
        folder: Path,
        pending: Callable[[], list[Alert]],
        delivered: Callable[[Alert], None],
    ) -> None:
        self._settings, self._folder = settings, folder
        self._pending, self._delivered = pending, delivered
        self._wake, self._abandoned = threading.Event(), threading.Event()
        self._closed_at: float | None = None
        self._process: subprocess.Popen[bytes] | None = None
        self._trouble = ""
        self._thread = threading.Thread(target=self._work, daemon=True)
        self._thread.start()

    def wake(self) -> None:
        self._wake.set()

    def close(self, *, hurry: bool) -> None:
        """Try what is pending once more. A command that hangs holds this up for one `timeout`."""
        self._closed_at = time.monotonic()
        self._wake.set()
        try:
            self._thread.join(_GRACE_SECONDS if hurry else None)
        finally:
            self._abandoned.set()
            if process := self._process:
                _end(process)

    def _work(self) -> None:
        pause, last = _FIRST_PAUSE_SECONDS, False
        while not last:
            self._wake.clear()
            last = self._closed_at is not None
            if not self._try_each():
                return
            if not self._pending():
                pause = _FIRST_PAUSE_SECONDS
                self._wake.wait(0 if last else None)
            elif not last:
                self._wake.wait(pause)
                pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)

    def _try_each(self) -> bool:
        """False if the run is closing, and has waited long enough.

        An alert that fails holds back no other, except that verdicts arrive in their order.
        """
        verdict_failed = False
        for alert in self._pending():
            if self._abandoned.is_set():
                return False
            if verdict_failed and alert["event"] == "verdict":
                continue
            began = time.monotonic()
            if not (trouble := self._attempt(alert)):
                continue
            if trouble != self._trouble and not self._abandoned.is_set():
                self._trouble = trouble
                _log.warning("An alert is kept, and will be tried again: %s", trouble)
            verdict_failed |= alert["event"] == "verdict"
            closed, now = self._closed_at, time.monotonic()
            if closed is not None and now - min(began, closed) >= self._settings.timeout:
                return False
        return True

    def _attempt(self, alert: Alert) -> str:
        """Run the command for one alert. Returns what went wrong, if anything did."""
        try:
            if trouble := self._run(json.dumps(alert).encode() + b"\n"):
                return f"{self._settings.command[0]} {trouble}"
            self._delivered(alert)
        except OSError as error:
            return f"{self._settings.command[0]} could not be started ({error.strerror})."
        except (InputError, RunError) as error:
            return str(error)
        self._trouble = ""
        return ""

    def _run(self, line: bytes) -> str:
        # With files in place of pipes, a command that reads nothing or says much blocks nobody.
        with tempfile.TemporaryFile() as given, tempfile.TemporaryFile() as said:
            given.write(line)
            given.seek(0)
            program, *arguments = self._settings.command
            self._process = process = subprocess.Popen(
                [find_program(program, self._folder) or program, *arguments],
                cwd=self._folder,
                stdin=given,
                stdout=said,
                stderr=said,
                start_new_session=True,
            )
            try:
                status = process.wait(self._settings.timeout)
            except subprocess.TimeoutExpired:
                _end(process)
                return f"ran past the `timeout` of {self._settings.timeout:g} s under [alerts]."
            finally:
                self._process = None
            said.seek(max(0, said.seek(0, os.SEEK_END) - _TAIL_BYTES))
            words = " ".join(said.read().decode(errors="replace").split())
            return f"exited with status {status}. {words}".rstrip() if status else ""


def find_program(name: str, folder: Path) -> str | None:
    """Find a program in the study's folder, or else on the PATH."""
    beside = shutil.which(folder / os.path.expanduser(name))  # noqa: PTH111 (never raises)
    found = beside or (None if "/" in name else shutil.which(name))
    return str(found) if found else None


def _end(process: "subprocess.Popen[bytes]") -> None:
    """End a command, and the processes that it has started."""
    with suppress(OSError):
        if hasattr(os, "killpg"):
            os.killpg(process.pid, signal.SIGKILL)
        process.kill()
    with suppress(subprocess.TimeoutExpired):
        process.wait(_GRACE_SECONDS)
