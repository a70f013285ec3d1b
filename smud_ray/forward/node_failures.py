"""Failures that are the machine's, not the member's. Counting them would change the estimates."""

import errno
import platform
import shutil
import signal
import time
from pathlib import Path

from smud_ray.errors import RunError

# What a machine that shuts down sends, perhaps a moment before its Ray worker goes too.
_SHUTDOWN_SIGNALS = (signal.SIGTERM, 9)  # Windows has no name for SIGKILL.
# Ray ends a worker's programs before the worker: by 0.2 s at a load of 10 on two cores.
_LAST_SECONDS = 2.0
_LEAST_FREE_BYTES = 1_000_000


def ended_from_outside(status: int) -> bool:
    """By a program's exit status. A shell reports its child's signal as 128 plus the number."""
    return any(status in (-number, 128 + number) for number in _SHUTDOWN_SIGNALS)


def wait_for_own_end() -> None:
    """What has ended a program may be about to end this process, and a second launch with it."""
    time.sleep(_LAST_SECONDS)


def refuse_full_disk(error: BaseException, folder: Path | None = None) -> None:
    """Stop the run if `error` came of a full disk. A program does not say, so `folder` is asked."""
    if isinstance(error, OSError):
        full = error.errno in (errno.ENOSPC, errno.EDQUOT)
    else:
        full = bool(
            folder and folder.is_dir() and shutil.disk_usage(folder).free < _LEAST_FREE_BYTES
        )
    if full:
        place = folder or getattr(error, "filename", None)
        raise RunError(
            f"A model run found the disk of {platform.node()} full{f' at {place}' if place else ''}"
            ". The finished windows are safe. Free some space, then run the same command to "
            "continue."
        ) from None
