"""Whether a file system has locks. Those of clusters often have none."""

import tempfile
from pathlib import Path


def can_lock(folder: Path) -> bool:
    """Without locks, `flock` fails with ENOSYS on Lustre, ENOLCK on NFS and 524 on Cray's DVS.

    Ask before using a `FileLock`, which would fail too, or make a marker that outlives a kill.
    """
    try:
        import fcntl

        probe = tempfile.TemporaryFile(dir=folder, prefix=".")  # noqa: SIM115
    except (ImportError, OSError):  # Windows has other locks, and a lock reports a bad folder.
        return True
    with probe:
        try:
            fcntl.flock(probe.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True
