"""Tells whether the model was edited since it made the runs that a method's state rests on.

`run.json` describes that model under "model": its `files`, its `trial`, and the number of `edits`
so far. Unlike `forward.fingerprint`, this passes over what cannot change an earlier run, since an
edit costs all the study's runs again.
"""

import ast
import hashlib
import re
import sys
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from types import CodeType
from typing import TYPE_CHECKING, Any

from smud_ray.forward.model import Model
from smud_ray.forward.models.command import CommandModel
from smud_ray.forward.models.function import FunctionModel
from smud_ray.forward.setup import Setup
from smud_ray.forward.trial.restart_check import Findings, RestartCheck
from smud_ray.study.packets import Channel

if TYPE_CHECKING:
    from smud_ray.forward.models.ensemble import StoredEnsemble

# Of each part of a model: its `digest`, and for a file its `size` and perhaps its `syntax`.
Parts = dict[str, dict[str, Any]]

OUTPUTS = "its outputs"  # stands for an edit that shows in no file of the model
# Byte code differs between versions of Python, so the name keeps each version's digest apart.
_FUNCTION = f"its function (Python {sys.version_info.major}.{sys.version_info.minor})"
# A larger file, such as a mesh, is known by its size and its date.
_HASHED_BYTES = 64_000_000
_REREAD_BYTES = 100_000
# Rows of data begin with a number or a date.
_ROWS = re.compile(rb'(\s*["\']?[-+.]?\d[^\n]*(\n|\Z))*+\s*')
# An output may differ by ten times this share of the largest, as on another processor. That is a
# tenth of the share that `forward.trial.restart_check` puts down to a solver's tolerance.
_JITTER = 1e-5


def parts_of(model: Model) -> Parts:
    parts = {name: found for name, path in _paths(model).items() if (found := _part(path))}
    if isinstance(model, CommandModel):
        parts |= {name: {"digest": _digest(text.encode())} for _, name, text in model.templates}
    elif not isinstance(model, FunctionModel):
        parts |= _stored_runs(model)  # type: ignore[arg-type]
    elif code := getattr(model.source, "__code__", None):
        parts[_FUNCTION] = {"digest": _digest(repr(_instructions(code)).encode())}
    return parts


def edited_parts(known: Parts, model: Model) -> list[str]:
    """A part that only one side has is passed over. If it matters, the model's outputs show it."""
    now, paths, edited = parts_of(model), _paths(model), []
    for name in known.keys() & now.keys():
        was, part = known[name], now[name]
        same = any(key in was and was[key] == part.get(key) for key in ("digest", "syntax"))
        if not same and not (name in paths and _has_gained_rows(paths[name], was)):
            edited.append(name)
    return sorted(edited)


def without_logs(parts: Parts, model: Model, trial: dict[str, Any]) -> Parts:
    """The trial has left out the files that the runs themselves write to."""
    written = _paths(model).keys() - trial["model"].keys() if "model" in trial else set()
    return {name: part for name, part in parts.items() if name not in written}


def gives_the_same(
    setup: Setup, channels: tuple[Channel, ...], restart_check: RestartCheck, trial: dict[str, Any]
) -> bool:
    """Repeats the trial's first run; twice if it differs, since it may have failed by chance."""
    found = Findings(**trial)
    if not found.values:
        return True
    found = replace(found, jitter=max(found.jitter, _JITTER * max(map(abs, found.outputs))))
    return any(setup.still_hold(channels, restart_check, found) for _ in range(2))


def _paths(model: Model) -> dict[str, Path]:
    """By the names that `forward.fingerprint` gives them."""
    if not isinstance(model, CommandModel | FunctionModel):
        return {}
    files, folder = model.own_files(), model.folder
    # A program from the PATH, such as Python itself, is another file on each machine.
    if isinstance(model, CommandModel) and files[0].parent != folder:
        files = files["/" not in model.command[0] :]
    return {
        str(file.relative_to(folder) if file.is_relative_to(folder) else file.name): file
        for file in files
        if file.suffix != ".pyc"
    }


def _part(path: Path) -> dict[str, Any] | None:
    try:
        found = path.stat()
        if found.st_size > _HASHED_BYTES:
            return {"digest": _digest(b"%d %d" % (found.st_size, found.st_mtime))}
        # The files are compared after each window. A small one may change twice in a clock's tick.
        read = _read if found.st_size > _REREAD_BYTES else _read.__wrapped__
        return read(path, (found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns))
    except OSError:  # It is a folder, or is only on the workers.
        return None


@lru_cache(4096)
def _read(path: Path, stamp: tuple[int, ...]) -> dict[str, Any]:
    content = path.read_bytes()
    part = {"digest": _digest(content), "size": len(content)}
    return part | (
        {"syntax": syntax} if path.suffix == ".py" and (syntax := _syntax(content)) else {}
    )


@lru_cache(64)
def _syntax(source: bytes) -> str | None:
    """A digest that comments, docstrings and layout do not change."""
    with suppress(SyntaxError, ValueError, RecursionError):
        tree = ast.parse(source)
        for node in ast.walk(tree):
            documented = ast.Module | ast.ClassDef | ast.FunctionDef
            if isinstance(node, documented) and ast.get_docstring(node) is not None:
                del node.body[0]
        return _digest(ast.dump(tree).encode())
    return None


def _has_gained_rows(path: Path, was: dict[str, Any]) -> bool:
    """As a file of rain does that the model reads by itself."""
    if "size" not in was or path.stat().st_size > _HASHED_BYTES:
        return False
    content = path.read_bytes()
    old, new = content[: was["size"]], content[was["size"] :]
    whole_lines = old.endswith(b"\n") or new[:1] in (b"\r", b"\n")
    return _digest(old) == was["digest"] and whole_lines and bool(_ROWS.fullmatch(new))


def _stored_runs(ensemble: "StoredEnsemble") -> Parts:
    def together(names: Iterable[str]) -> dict[str, Any]:
        return {"digest": _digest(repr([_part(ensemble.folder / n) for n in names]).encode())}

    table, outputs = str(ensemble.settings.ensemble), str(ensemble.settings.outputs)
    return {table: together([table]), outputs: together(map(ensemble._file, ensemble.runs))}


def _instructions(value: Any) -> Any:
    if isinstance(value, CodeType):
        return value.co_code, value.co_names, list(map(_instructions, value.co_consts))
    return sorted(map(repr, value)) if isinstance(value, frozenset) else value


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
