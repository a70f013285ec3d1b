"""Reads a run folder. The summary needs only JSON, so that `smud show` starts at once."""

import json
import logging
import zlib
from collections.abc import Container, Iterable
from itertools import groupby
from operator import itemgetter
from typing import Any

from smud_ray.errors import InputError
from smud_ray.store.files import Files

_log = logging.getLogger("smud_ray")

FORMAT = 3
MANIFEST = "run.json"
WINDOWS = "windows"
CHECKPOINTS = "checkpoints"
STATE = "state"  # the suffix of a checkpoint, which in format 1 is "pickle"

# What a window's record holds for the run's totals, and not for its entry in the summary.
_ACCOUNTS = ("member_windows", "rounds", "failed_runs", "failures", "changes", "last_time")
_RECORD_KEYS = (*_ACCOUNTS, "index", "end", "status", "parameters", "warnings")
_MANIFEST_KEYS = ("seed", "study", "binding", "folder", "channels", "warnings", "failures")
_FAILURES_SHOWN = 100
# What a change of format 1 or 2 does not say of itself.
_PLAIN_CHANGE = {"kind": "shift", "column": None, "known": False}


def numbered(folder: str, window: int, suffix: str) -> str:
    return f"{folder}/{window:06d}.{suffix}"


def read_json(files: Files, name: str) -> dict[str, Any]:
    try:
        content = json.loads(files.read(name))
    except (OSError, ValueError) as error:
        raise damaged(files, name, error) from None
    if not isinstance(content, dict):
        raise damaged(files, name, "not a JSON object")
    return content


def damaged(files: Files, name: str, cause: object) -> InputError:
    return InputError(
        f"{files}/{name} is missing or damaged ({cause}). "
        "Restore it from a copy. Or run the study into a new folder, with --from this one to keep "
        "the windows before it."
    )


def read_manifest(files: Files) -> dict[str, Any]:
    if MANIFEST not in files.names():
        raise InputError(
            f"{files} is not a run folder: it has no {MANIFEST}. "
            "Name the folder that `smud run --out` wrote."
        )
    manifest = read_json(files, MANIFEST)
    version = manifest.get("format_version")
    if not isinstance(version, int):
        raise damaged(files, MANIFEST, "no format_version")
    if version > FORMAT:
        raise InputError(
            f"{files} has format {version}, which is newer than this release reads ({FORMAT}). "
            "Upgrade smud-ray."
        )
    _require(files, MANIFEST, manifest, _MANIFEST_KEYS)
    return manifest


def count_windows(files: Files) -> int:
    """A window exists once its record does: that file is written last."""
    return sum(name.removesuffix(".json").isdigit() for name in files.names(WINDOWS))


def read_record(files: Files, window: int) -> dict[str, Any]:
    name = numbered(WINDOWS, window, "json")
    record = read_json(files, name)
    record.setdefault("rounds", 0)  # Format 1 has neither.
    record.setdefault("noise", {})
    _require(files, name, record, _RECORD_KEYS)
    return record


def read_records(files: Files, after: int = 0) -> list[dict[str, Any]]:
    """A last one that is damaged is passed over, since the next run makes it again."""
    records, last = [], count_windows(files)
    for window in range(after + 1, last + 1):
        try:
            records.append(read_record(files, window))
        except InputError:
            if window < last:
                raise
            name = f"{files}/{numbered(WINDOWS, window, 'json')}"
            _log.warning("%s is damaged, and is left out. The next run redoes that window.", name)
    return records


def checksum(content: bytes) -> bytes:
    """The four bytes that end a checkpoint's file."""
    return zlib.crc32(content).to_bytes(4)


def checkpoint_among(names: Container[str], window: int) -> str:
    """A window's checkpoint in the newest format that is there."""
    new, old = (numbered(CHECKPOINTS, window, suffix) for suffix in (STATE, "pickle"))
    return old if old in names and new not in names else new


def checkpoint_name(files: Files, window: int) -> str:
    return checkpoint_among({f"{CHECKPOINTS}/{name}" for name in files.names(CHECKPOINTS)}, window)


def windows_with_a_checkpoint(files: Files) -> list[int]:
    stems = (name.partition(".")[0] for name in files.names(CHECKPOINTS))
    return sorted({int(stem) for stem in stems if stem.isdigit()})


def read_checkpoint(files: Files, name: str) -> bytes:
    try:
        stored = files.read(name)
    except OSError as error:
        raise damaged(files, name, error) from None
    saved = stored[:-4]
    if not saved or checksum(saved) != stored[-4:]:
        raise damaged(files, name, "its checksum is wrong")
    return saved


def window_entry(record: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in record.items() if key not in (*_ACCOUNTS, "predictions")}


def summarise(manifest: dict[str, Any], records: list[dict[str, Any]]) -> dict[str, Any]:
    """What `smud show --json` prints. It holds no clock times, so equal runs give equal text."""
    # A record's changes replace all earlier ones that were flagged in the same window.
    changes = {
        window: list(own)
        for record in records
        for window, own in groupby(record["changes"], itemgetter("window"))
    }
    failures = [{"window": r["index"], **failure} for r in records for failure in r["failures"]]
    predictions = [{"window": r["index"], **p} for r in records for p in r.get("predictions", [])]
    return {
        "method": manifest["study"]["method"]["name"],
        "seed": manifest["seed"],
        "member_windows": records[-1]["member_windows"] if records else 0,
        "rounds": records[-1]["rounds"] if records else 0,
        "failed_runs": sum(record["failed_runs"] for record in records) + manifest.get("failed", 0),
        "windows": [window_entry(record) for record in records],
        "changes": [
            change | {key: change.get(key, default) for key, default in _PLAIN_CHANGE.items()}
            for window in sorted(changes)
            for change in changes[window]
        ],
        "amendments": manifest.get("amendments", []),
        "warnings": manifest["warnings"] + (records[-1]["warnings"] if records else []),
        "failures": (manifest["failures"] + failures[::-1])[:_FAILURES_SHOWN][::-1],
    } | ({"predictions": predictions} if predictions else {})


def _require(files: Files, name: str, content: dict[str, Any], keys: Iterable[str]) -> None:
    if missing := [key for key in keys if key not in content]:
        raise damaged(files, name, f"no {missing[0]!r}")
