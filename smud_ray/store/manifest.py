"""`run.json`: the study and seed that made a run, and whether another study may continue it."""

import hashlib
import json
import math
import os
import platform
from collections.abc import Iterator
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

from smud_ray.errors import InputError
from smud_ray.settings.base import Settings
from smud_ray.settings.clock import Clock
from smud_ray.store.earlier_run import sources_digest
from smud_ray.store.files import DiskFiles, Files
from smud_ray.store.reader import FORMAT
from smud_ray.study.packets import Channel
from smud_ray.study.revisions import AMEND
from smud_ray.study.spec import StudySpec
from smud_ray.study.study import Study, spec_of

_LIBRARIES = ("smud-ray", "ray", "numpy", "scipy", "pandas", "pyarrow")
# The settings that give earlier windows their meaning. The others may change between runs;
# whatever alters how old rows are read shows when those rows are compared.
_BINDING = {
    "model": (
        "python",
        "batched",
        "command",
        "templates",
        "instructions",
        "pest",
        "ensemble",
        "outputs",
        "restart",
        "state_noise",
        "stochastic",
    ),
    "observations": ("start", "time_unit", "window", "sigma", "noise", "include_start", "totals"),
}
_SOURCES = "digest of the files behind [prior] and `points`"
# What held for the runs of releases that had no such settings.
_BEFORE = {
    "[model] restart": True,
    "[observations] include_start": False,
    "[observations] totals": False,
    "[observations] experiment": None,
    "[forcing] columns": None,
    "[forcing] error": None,
    "[model] state_noise": None,
    "[model] stochastic": False,
    _SOURCES: None,
    "[model] instructions": {},
    "[model] pest": {"transforms": None, "dates": None, "delimiters": ""},
}
_FREE_IN_METHOD = ("budget", "window_budget")
_FREE_IN_PARAMETER = ("guess", "unit")


def manifest_of(study: StudySpec, seed: int, files: Files) -> dict[str, Any]:
    """`study` holds the settings as they were given; `binding` has the defaults filled in."""
    here = files.root if isinstance(files, DiskFiles) else study.folder
    return {
        "format_version": FORMAT,
        "seed": seed,
        "study": _tables(study, exclude_unset=True),
        "binding": _binding(_tables(study), seed) | {_SOURCES: sources_digest(study)},
        "known_changes": _known_changes(study),
        "folder": str(study.folder),
        "relative_folder": relative_path(study.folder, here),
        "model_digest": _digest(study),
        "channels": [],
        "versions": {"python": platform.python_version()} | {n: version(n) for n in _LIBRARIES},
        "warnings": [],
        "failures": [],
    }


def relative_path(folder: Path, start: Path) -> str:
    try:
        return Path(os.path.relpath(folder, start)).as_posix()
    except ValueError:  # On Windows, no relative path leads to another drive.
        return folder.as_posix()


def channels_in(manifest: dict[str, Any]) -> tuple[Channel, ...]:
    return tuple(Channel(**channel) for channel in manifest["channels"])


def listed(channels: tuple[Channel, ...]) -> list[dict[str, Any]]:
    return [asdict(channel) for channel in channels]


def study_in(manifest: dict[str, Any], files: Files) -> StudySpec:
    """The study again, for a forecast. It may have moved together with the run folder."""
    tables, folder = manifest["study"], Path(manifest["folder"])
    if str(tables["model"].get("python")).startswith("<"):
        raise InputError(
            "This run's model was a function given in Python, so it cannot be loaded from here. "
            "Use Estimator(study, out=folder).forecast(times)."
        )
    if not folder.is_dir() and isinstance(files, DiskFiles):
        folder = Path(os.path.normpath(files.root / manifest["relative_folder"]))
    return spec_of(Study(**tables, folder=folder))


def model_in(manifest: dict[str, Any]) -> dict[str, Any]:
    """The model that made the method's state, as `smud_ray.session.edits` describes it.

    Formats 1 and 2 have no such entry, but digests of some of the same files.
    """
    if "model" in manifest:
        return dict(manifest["model"])
    digests = dict(manifest.get("trial", {}).get("model", {}))
    if digest := manifest.get("model_digest"):
        digests[manifest["study"]["model"]["python"].rpartition(":")[0]] = digest[:16]
    files = {name: {"digest": digest} for name, digest in digests.items() if name}
    return {"files": files, "trial": findings_in(manifest), "edits": 0}


def findings_in(manifest: dict[str, Any]) -> dict[str, Any]:
    """The fields of the trial's `Findings`."""
    return {k: v for k, v in manifest.get("trial", {}).items() if k not in ("model", "patience")}


def first_other_change(old: dict[str, Any], new: dict[str, Any]) -> float:
    """The model time of the first known change that only one of the studies has."""
    one, other = old.get("known_changes", []), new["known_changes"]
    lone = (each for each in (*one, *other) if (each in one) != (each in other))
    return float(min((each["time"] for each in lone), default=math.inf))


def require_same_study(
    old: dict[str, Any], new: dict[str, Any], place: object, until: float
) -> None:
    """The run has data up to the time `until`."""
    if (time := first_other_change(old, new)) < until:
        raise InputError(
            f"{place} has data up to model time {until:g}, and its study had other [[changes]] at "
            f"time {time:g}. Restore those, or choose a new --out. {AMEND}"
        )
    for key, was, now in _differences(old, new):
        raise InputError(
            f"{place} was made by another study: its {key} is {json.dumps(was):.200}, and this "
            f"one's is {json.dumps(now):.200}. Restore that, or choose a new --out. {AMEND}"
        )


def amended_settings(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    """The binding settings that differ, and those that only the new study gives."""
    keys = [key for key, _, _ in _differences(old, new)]
    for key in (key for key in new["binding"] if key not in _BEFORE | old["binding"]):
        table, _, name = key.removeprefix("[").partition("] ")
        keys += [key] * (name in new["study"].get(table, {}))
    named = any(key.startswith("[parameters] ") for key in keys)
    return [key for key in keys if not (named and key == "list of parameters")]


def _differences(old: dict[str, Any], new: dict[str, Any]) -> Iterator[tuple[str, Any, Any]]:
    """Other settings that the run's own release did not have are passed over."""
    for key, was in (_BEFORE | old["binding"]).items():
        now = new["binding"].get(key)
        # Later transmission times may be added.
        grows = key == "[observations] window" and isinstance(was, list) and isinstance(now, list)
        if was != (now[: len(was)] if grows else now):
            yield key, was, now


def _tables(study: StudySpec, *, exclude_unset: bool = False) -> dict[str, Any]:
    def dump(settings: Settings, *apart: str) -> dict[str, Any]:
        return settings.model_dump(mode="json", exclude=set(apart), exclude_unset=exclude_unset)

    python, file = study.model.python, study.observations.file
    if callable(python):
        python = f"<{getattr(python, '__qualname__', type(python).__name__)}>"
    tables: dict[str, Any] = {
        "model": ({"python": python} if python else {}) | dump(study.model, "python"),
        "parameters": {
            name: spec.model_dump(exclude_defaults=True) for name, spec in study.parameters.items()
        }
        | study.constants
        | {name: {"column": column} for name, column in study.columns.items()},
        "observations": ({"file": file} if isinstance(file, str) else {})
        | dump(study.observations, "file"),
        "method": {"name": study.method.name}
        | study.method.model_dump(exclude_unset=exclude_unset),
        "limits": dump(study.limits),
    }
    if forcing := study.forcing:
        named = {"file": forcing.file} if isinstance(forcing.file, str) else {}
        tables["forcing"] = named | dump(forcing, "file")
    if study.prior:
        tables["prior"] = study.prior.model_dump(by_alias=True, exclude_none=True)
    if study.changes:
        tables["changes"] = [
            each.model_dump(mode="json", exclude_unset=True) for each in study.changes
        ]
    return {name: _as_json(table) for name, table in tables.items()}


def _binding(tables: dict[str, Any], seed: int) -> dict[str, Any]:
    keys = _BINDING | {
        "parameters": tables["parameters"],
        "method": [key for key in tables["method"] if key not in _FREE_IN_METHOD],
    }
    settings = {f"[{table}] {key}": tables[table].get(key) for table in keys for key in keys[table]}
    for name, spec in tables["parameters"].items():
        if isinstance(spec, dict):
            bound = {key: value for key, value in spec.items() if key not in _FREE_IN_PARAMETER}
            settings[f"[parameters] {name}"] = bound
    settings["[forcing] columns"] = sorted(tables.get("forcing", {}).get("columns", ())) or None
    settings["[observations] experiment"] = tables["observations"].get("experiment")
    settings["[forcing] error"] = tables.get("forcing", {}).get("error")
    return {"seed": seed, "list of parameters": list(tables["parameters"])} | settings


def _known_changes(study: StudySpec) -> list[dict[str, Any]]:
    clock = Clock.of(study.observations)
    return [
        each.model_dump(mode="json") | {"time": clock.to_model(each.time)} for each in study.changes
    ]


def _digest(study: StudySpec) -> str | None:
    python = study.model.python
    file = study.folder / python.rpartition(":")[0] if isinstance(python, str) else None
    return hashlib.sha256(file.read_bytes()).hexdigest() if file and file.is_file() else None


def _as_json(value: Any) -> Any:
    """JSON has no infinity, so that becomes the text "inf", which the settings read back."""
    if isinstance(value, dict):
        return {key: _as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple | set | frozenset):
        return [
            _as_json(item) for item in (value if isinstance(value, list | tuple) else sorted(value))
        ]
    return str(value) if isinstance(value, float) and math.isinf(value) else value
