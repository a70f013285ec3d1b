"""Writes a run folder, one whole window at a time."""

import copy
import json
import logging
from dataclasses import asdict
from itertools import islice
from typing import Any

from smud_ray.errors import InputError, TooManyFailures
from smud_ray.store import journal, reader
from smud_ray.store.files import Files, MemoryFiles
from smud_ray.store.manifest import channels_in, listed, manifest_of, model_in, require_same_study
from smud_ray.store.reader import CHECKPOINTS, FORMAT, MANIFEST, STATE, WINDOWS, numbered
from smud_ray.store.records import record_of
from smud_ray.store.step import Step
from smud_ray.store.tables import read_packet, read_table, tables_of, write_table
from smud_ray.study.packets import Packet
from smud_ray.study.spec import StudySpec
from smud_ray.study.windows import Position

_log = logging.getLogger("smud_ray")

EXAMPLE = "example"  # where `smud demo` puts its copy of the study
# The checkpoint of window w is kept for _SPAN * b more windows, where b is the largest power of 2
# that divides w. Going back d windows then redoes under 5d / 3, and twice the run keeps two more.
_SPAN = 4
# 24 checkpoints reach back 4,096 windows. If states are large, the oldest are removed sooner.
_MOST_CHECKPOINTS, _MOST_CHECKPOINT_BYTES = 24, 1_000_000_000


def require_run_or_nothing(files: Files) -> None:
    """Keep our files out of a folder that holds the user's own."""
    names = [name for name in files.names() if name not in (EXAMPLE, "lost+found")]
    if names and MANIFEST not in names:
        raise InputError(
            f"{files} is not a run folder, and is not empty: it holds {names[0]!r}. "
            "Choose a new or empty folder for --out."
        )


def thin_checkpoints(files: Files, last: int, size: int) -> None:
    """Keep the last two, and ever fewer of the earlier ones. `size` is that of the `last`."""
    names = {f"{CHECKPOINTS}/{name}" for name in files.names(CHECKPOINTS)}
    spaced = (
        window
        for window in range(last - 2, 0, -1)
        if last - window < _SPAN * (window & -window)
        and numbered(CHECKPOINTS, window, STATE) in names
    )
    room = min(_MOST_CHECKPOINTS - 2, _MOST_CHECKPOINT_BYTES // max(size, 1))
    kept = {numbered(CHECKPOINTS, window, STATE) for window in islice(spaced, room)}
    for name in names - kept:
        if name < numbered(CHECKPOINTS, last - 1, ""):
            files.remove(name)


class RunWriter:
    """Continues the run in `files`, or starts one. The caller holds the lock.

    Nothing is written before `start`, so bad input leaves a run as it was.

    Attributes:
        lost: The last window, if its record is damaged. It counts in `position`, but must be
            committed again before any other.
        edit: Entries for the manifest that tell of an edit of the model. They are stored with the
            first state of that model, so an edit that is undone before then costs nothing.
    """

    def __init__(self, files: Files, study: StudySpec, seed: int | None) -> None:
        self.files = files
        self.text = study.text
        old = reader.read_manifest(files) if MANIFEST in files.names() else {}
        windows = reader.count_windows(files)
        self.manifest = manifest_of(study, old.get("seed", 0) if seed is None else seed, files)
        self.position = Position()
        self.lost: Packet | None = None
        self.edit: dict[str, Any] = {}
        if windows:  # With no window yet there is nothing to lose, and any study may take over.
            # The folder keeps its format until a checkpoint is written to it.
            self.manifest |= {key: old[key] for key in ("channels", "format_version")}
            self.manifest["model"] = model_in(old)
            self.position = self._position_after(windows)
            require_same_study(old, self.manifest, files, self.position.time)
        inherited = ["trial"] * bool(windows or journal.holds_runs(files))
        if windows or old.get("binding") == self.manifest["binding"]:
            inherited += ["amendments", "origin"]
        self.manifest |= {key: old[key] for key in inherited if key in old}
        self.channels = channels_in(self.manifest)
        self.warnings: list[str] = []
        self.opened_with = self._written = old

    def _position_after(self, windows: int) -> Position:
        try:
            return Position(windows, reader.read_record(self.files, windows)["last_time"])
        except InputError:
            t0 = reader.read_record(self.files, windows - 1)["last_time"] if windows > 1 else 0.0
        try:
            end = read_table(self.files, "diagnostics", [windows])["end"][0].as_py()
            self.lost = read_packet(self.files, windows, t0, end, channels_in(self.manifest))
        except InputError:
            _log.warning("Window %d is damaged, so its rows must be given again.", windows)
            return Position(windows - 1, t0)
        return Position(windows, float(self.lost.times[-1]))

    def start(self) -> None:
        warnings = [{"kind": "data", "message": text} for text in self.warnings]
        warnings += self.manifest.get("trial", {}).get("warnings", [])
        amendments = self.manifest.get("amendments", [])
        edits = self.manifest.get("model", {}).get("edits", 0)  # Edits are the last amendments.
        latest = amendments[len(amendments) - edits :]
        warnings += [{"kind": "model_edited", "message": each["message"]} for each in latest]
        self.manifest |= {"channels": listed(self.channels), "warnings": warnings}
        if self.manifest != self._written:
            self._write_json(MANIFEST, self.manifest)
            self._written = copy.deepcopy(self.manifest)
        if self.text:
            self._write("study.toml", self.text.encode())
            self.text = ""

    def note_edit(self, model: dict[str, Any], parts: list[str], windows: int) -> None:
        """`model` describes the edited model, whose `parts` differ after so many windows."""
        message = (
            f"The model was edited after window {windows} ({', '.join(parts)}). Later estimates "
            "rest on the new model alone. The windows up to there, and the changes that they "
            "flagged, are those of the old one. To redo them, choose a new --out, with --from this "
            "folder."
        )
        amendment = {"from": None, "window": windows, "changed": parts, "message": message}
        self.edit = {
            "model": model | {"edits": self.manifest["model"]["edits"] + 1},
            "amendments": [*self.manifest.get("amendments", []), amendment],
        }

    def note_stop(self, error: TooManyFailures) -> dict[str, Any]:
        """Keep the failures of a window that could not be finished. Returns that manifest."""
        window = self.position.windows + 1
        stopped = [{"window": window, **asdict(failure)} for failure in error.failures]
        manifest = self.manifest | {"failures": stopped, "failed": error.count}
        self._write_json(MANIFEST, manifest)
        self._written = {}
        return manifest

    def commit(self, step: Step, packet: Packet, names: tuple[str, ...]) -> dict[str, Any]:
        """Write the tables and the checkpoint, then the record that makes them count.

        What a kill leaves of an unfinished window is written over when the window is redone.
        """
        record = record_of(step, packet, names, self.channels)
        tables = tables_of(step, packet, record, self.channels)
        if isinstance(self.files, MemoryFiles):
            del tables["outputs"]
        for kind, groups in tables.items():
            write_table(self.files, kind, packet.index, groups)
        self._write_checkpoint(packet.index, step.checkpoint)
        self._write_json(numbered(WINDOWS, packet.index, "json"), record, indent=None)
        self.position, self.lost = Position(packet.index, record["last_time"]), None
        thin_checkpoints(self.files, packet.index, len(step.checkpoint))
        return record

    def keep_rebuilt(self, window: int, saved: bytes) -> None:
        """Store a finished window's rebuilt state."""
        self._write_checkpoint(window, saved)
        thin_checkpoints(self.files, window, len(saved))

    def _write_checkpoint(self, window: int, saved: bytes) -> None:
        if self.edit or self.manifest["format_version"] != FORMAT:
            self.manifest |= self.edit | {"format_version": FORMAT}
            self.edit = {}
            self.start()
        self._write(numbered(CHECKPOINTS, window, STATE), saved, reader.checksum(saved))

    def _write_json(self, name: str, content: dict[str, Any], indent: int | None = 1) -> None:
        self._write(name, json.dumps(content, allow_nan=False, indent=indent).encode())

    def _write(self, name: str, *parts: bytes) -> None:
        with self.files.writing(name) as file:
            for part in parts:
                file.write(part)
