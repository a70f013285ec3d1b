"""Writes a run folder, one whole window at a time."""

import json
import logging
from dataclasses import asdict
from typing import Any

from smud_ray.errors import InputError, TooManyFailures
from smud_ray.runtime.coordinator import Step
from smud_ray.store import reader
from smud_ray.store.files import Files, MemoryFiles
from smud_ray.store.manifest import channels_in, listed, manifest_of, require_same_study
from smud_ray.store.reader import CHECKPOINTS, FORMAT, MANIFEST, STATE, WINDOWS, numbered
from smud_ray.store.records import record_of
from smud_ray.store.tables import tables_of, write_table
from smud_ray.study.packets import Packet
from smud_ray.study.study import Study
from smud_ray.study.windows import Position

_log = logging.getLogger("smud_ray")

EXAMPLE = "example"  # where `smud demo` puts its copy of the study


def require_run_or_nothing(files: Files) -> None:
    """Keep our files out of a folder that holds the user's own."""
    names = [name for name in files.names() if name not in (EXAMPLE, "lost+found")]
    if names and MANIFEST not in names:
        raise InputError(
            f"{files} is not a run folder, and is not empty: it holds {names[0]!r}. "
            "Choose a new or empty folder for --out."
        )


class RunWriter:
    """Continues the run in `files`, or starts one. The caller holds the lock.

    Nothing is written before `start`, so bad input leaves a run as it was.
    """

    def __init__(self, files: Files, study: Study, seed: int | None) -> None:
        self.files = files
        self.text = study._text
        old = reader.read_manifest(files) if MANIFEST in files.names() else {}
        windows = reader.count_windows(files)
        self.manifest = manifest_of(study, old.get("seed", 0) if seed is None else seed, files)
        self.position = Position()
        if windows:  # With no window yet there is nothing to lose, and any study may take over.
            require_same_study(old, self.manifest, files)
            # The folder keeps its format until a checkpoint is written to it.
            self.manifest |= {key: old[key] for key in ("channels", "format_version")}
            last = reader.read_record(files, windows)
            self.position = Position(windows, last["last_time"])
            if old["model_digest"] != self.manifest["model_digest"]:
                _log.warning(
                    "The model's file has changed since window %d. Finished windows stay as they "
                    "are; to redo them, choose a new --out.",
                    windows,
                )
        if "trial" in old:
            self.manifest["trial"] = old["trial"]
        self.channels = channels_in(self.manifest)
        self.warnings: list[str] = []
        self._written = old

    def start(self) -> None:
        warnings = [{"kind": "data", "message": text} for text in self.warnings]
        warnings += self.manifest.get("trial", {}).get("warnings", [])
        self.manifest |= {"channels": listed(self.channels), "warnings": warnings}
        if self.manifest != self._written:
            self._write_json(MANIFEST, self.manifest)
            self._written = dict(self.manifest)
        if self.text:
            self._write("study.toml", self.text.encode())
            self.text = ""

    def note_stop(self, error: TooManyFailures) -> None:
        """Keep the failures of a window that could not be finished, for `smud show`."""
        window = self.position.windows + 1
        stopped = [{"window": window, **asdict(failure)} for failure in error.failures]
        self._write_json(MANIFEST, self.manifest | {"failures": stopped, "failed": error.count})
        self._written = {}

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
        self.position = Position(packet.index, record["last_time"])
        # The one before stays, for a forecast that counted the windows a moment ago.
        for name in self.files.names(CHECKPOINTS)[:-2]:
            self.files.remove(f"{CHECKPOINTS}/{name}")
        return record

    def keep_rebuilt(self, window: int, saved: bytes) -> None:
        """Store a finished window's rebuilt state. The checkpoints of format 1 stay for now."""
        self._write_checkpoint(window, saved)
        for earlier in reader.windows_with_a_state(self.files):
            if earlier < window - 1:
                self.files.remove(numbered(CHECKPOINTS, earlier, STATE))

    def _write_checkpoint(self, window: int, saved: bytes) -> None:
        if self.manifest["format_version"] != FORMAT:
            self.manifest["format_version"] = FORMAT
            self.start()
        self._write(numbered(CHECKPOINTS, window, STATE), saved, reader.checksum(saved))

    def _write_json(self, name: str, content: dict[str, Any], indent: int | None = 1) -> None:
        self._write(name, json.dumps(content, allow_nan=False, indent=indent).encode())

    def _write(self, name: str, *parts: bytes) -> None:
        with self.files.writing(name) as file:
            for part in parts:
                file.write(part)
