"""Keeps a followed run's report current, so that a browser tab can watch it."""

import logging
import subprocess
import sys
import time
from typing import Self

from smud_ray.errors import InputError, RunError
from smud_ray.report.page import write_report
from smud_ray.store import reader
from smud_ray.store.files import DiskFiles, Files, files_at

_log = logging.getLogger("smud_ray")

# A page reads every window, so its cost grows with the run. It gets at most this share of the time.
_SHARE = 0.1
# A page takes 40 kB a window, which the allocator never gives back. From this many windows on it
# takes about as long as starting Python does, and is made in a process of its own.
_MANY_WINDOWS = 200


class LiveReport:
    """On leaving, it writes a last page, which no longer reloads itself."""

    def __init__(self, files: Files) -> None:
        self._files, self._due, self._trouble = files, 0.0, ""
        self._shown: int | None = None
        self._put_off = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._write(live=False)

    def refresh(self, *, now: bool = True) -> None:
        """Write the page if there is a new window. Unless `now`, a costly page is put off."""
        began = time.monotonic()
        self._put_off = not now and began < self._due
        if not self._put_off and self._write(live=True):
            self._due = began + (time.monotonic() - began) / _SHARE

    def catch_up(self) -> None:
        """Write a page that was put off, if it is due by now."""
        if self._put_off:
            self.refresh(now=False)

    def _write(self, *, live: bool) -> bool:
        try:
            windows = reader.count_windows(self._files)
            if (live and windows == self._shown) or reader.MANIFEST not in self._files.names():
                return False
            if live and windows >= _MANY_WINDOWS:
                _write_apart(self._files)
            else:
                write_report(self._files, live=live)
        except (InputError, RunError) as error:  # The estimates matter more than their page.
            if self._trouble != str(error):
                self._trouble = str(error)
                _log.warning("The report could not be brought up to date. %s", error)
            return False
        self._shown = windows
        return True


def _write_apart(files: Files) -> None:
    folder = files.root if isinstance(files, DiskFiles) else files
    words = [sys.executable, "-P", "-m", __name__, str(folder)]
    try:
        ended = subprocess.run(words, capture_output=True, text=True, errors="replace")
    except OSError as error:
        raise RunError(f"Python could not be started: {error.strerror}.") from None
    if ended.returncode:
        last = ended.stderr.strip().rpartition("\n")[2]
        raise RunError(last or f"Its process ended with status {ended.returncode}.")


if __name__ == "__main__":
    try:
        write_report(files_at(sys.argv[1]), live=True)
    except (InputError, RunError) as error:
        sys.exit(" ".join(str(error).split()))
