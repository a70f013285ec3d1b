"""Digests of a model, which change when its runs may give something else."""

import hashlib
import inspect
import json
from contextlib import suppress

from smud_ray.forward.model import Model
from smud_ray.forward.models.command import CommandModel
from smud_ray.forward.models.function import FunctionModel
from smud_ray.study.packets import Channel
from smud_ray.study.spec import StudySpec

# These decide where a run is made, or whether it counts as failed, but not what it gives.
_FREE = {"cpus", "gpus", "memory_gb", "max_concurrent", "min_success", "timeout", "retries"}
# A larger file, such as a mesh, is known by its size and its date.
_HASHED_BYTES = 64_000_000


def fingerprint(study: StudySpec, model: Model, channels: tuple[Channel, ...]) -> dict[str, str]:
    """A digest for each of its files, and under "" for its settings.

    They hold no absolute path, so a study may move, as it does with `smud submit`.
    """
    settings: list[object] = [
        study.model.model_dump(exclude={"python", *_FREE}, exclude_defaults=True),
        {name: spec.model_dump(exclude_defaults=True) for name, spec in study.parameters.items()},
        study.constants,
        study.observations.model_dump(include={"start", "time_unit", "window", "sigma"}),
        [(each.output, each.sensor, each.column) for each in channels],
    ]
    files = []
    if isinstance(model, CommandModel):
        settings.append(model.templates)
        files = model.own_files()
    elif isinstance(model, FunctionModel):
        settings.append(model.label)
        files = model.own_files()
        if callable(model.source):
            with suppress(OSError, TypeError):  # It was typed at a prompt, or is no plain function.
                settings.append(inspect.getsource(model.source))
    digests = {"": _digest(json.dumps(settings, default=str).encode())}
    for file in files:
        name = file.relative_to(study.folder) if file.is_relative_to(study.folder) else file.name
        with suppress(OSError):
            found = file.stat()
            stamp = b"%d %d" % (found.st_size, found.st_mtime)
            if file.is_file() and file.suffix != ".pyc":
                digests[str(name)] = _digest(
                    stamp if found.st_size > _HASHED_BYTES else file.read_bytes()
                )
    return digests


def agree(one: dict[str, str], other: dict[str, str]) -> bool:
    """A file that only one has is passed over. If it matters, the model's outputs show it."""
    return "" in one and all(one[name] == other[name] for name in one.keys() & other.keys())


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
