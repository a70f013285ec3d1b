"""The temporary folders of a program's run, and those of failed runs, which are kept."""

import secrets
import shutil
import tempfile
import weakref
from collections import Counter
from contextlib import suppress
from pathlib import Path

from smud_ray.forward.model import MemberError
from smud_ray.forward.program import processes

INPUT_JSON = "input.json"
FAILED = "failed"
# A few failed runs show what is wrong, and thousands would fill the disk.
MOST_KEPT = 20

# The folders that this process has left in each temporary folder, where no run folder counts them.
_left: Counter[Path] = Counter()


class RunFolders:
    def __init__(self, failed: Path | None, keeps_failed: bool) -> None:
        self.scratch = Path(tempfile.gettempdir(), f"smud-run-{secrets.token_hex(6)}").resolve()
        processes.guard_folder(self.scratch)  # Before it exists, so that no kill can leave it.
        self.scratch.mkdir(0o700)
        self.folder, self.restart = self.scratch / "run", self.scratch / "restart"
        self.remove = weakref.finalize(self, processes.remove_folder, self.scratch)
        self._failed, self._keeps_failed = failed, keeps_failed
        self.folder.mkdir()

    def keep(self, error: MemberError) -> MemberError:
        """Keep the folders for a person to look at. Adds their place and the error output."""
        if not self._keeps_failed:
            self.remove()
            return error
        words, kept = processes.last_words(self.folder), self._put_aside()
        place = f"Its folder is kept: {kept / 'run'}" if kept else ""
        place = place or f"Its folder is not kept, since those of {MOST_KEPT} other runs are."
        return type(error)(error.reason, f"{words}\n{place}".lstrip(), kept)

    def _put_aside(self) -> Path | None:
        failed = self._failed if self._failed and self._failed.parent.is_dir() else None
        if (len(_folders_in(failed)) if failed else _left[self.scratch.parent]) >= MOST_KEPT:
            self.remove()
            return None
        self.remove.detach()
        processes.guard_folder(self.scratch, False)
        kept = self.scratch
        if failed:
            with suppress(OSError):  # a full disk must not hide why the run failed
                failed.mkdir(exist_ok=True)
                kept = Path(shutil.move(self.scratch, failed))
                given = kept / "run" / INPUT_JSON
                given.write_text(given.read_text().replace(str(self.scratch), str(kept)))
        _left[self.scratch.parent] += kept == self.scratch
        return kept


def discard(error: MemberError) -> None:
    """Remove the folders of a failure that nobody will be told of."""
    if error.kept:
        shutil.rmtree(error.kept, ignore_errors=True)
        _left.subtract([error.kept.parent] * (_left[error.kept.parent] > 0))


def make_room(failed: Path) -> None:
    """Keep the newest half of what `failed` may hold, so that later failures have a place too."""
    with suppress(OSError):
        newest_first = sorted(_folders_in(failed), key=lambda path: -path.stat().st_ctime_ns)
        for folder in newest_first[MOST_KEPT // 2 :]:
            shutil.rmtree(folder, ignore_errors=True)


def _folders_in(failed: Path) -> list[Path]:
    return list(failed.glob("smud-run-*"))
