"""A digest of a model, which changes when its runs may give something else."""

import hashlib
import inspect
import json
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from smud_ray.forward.command import CommandModel
from smud_ray.forward.function import FunctionModel
from smud_ray.forward.model import Model
from smud_ray.study.packets import Channel
from smud_ray.study.study import Study

# These decide where a run is made, or whether it counts as failed, but not what it gives.
_FREE = {"cpus", "gpus", "memory_gb", "max_concurrent", "min_success", "timeout", "retries"}
# A larger file, such as a mesh, is known by its size and its date.
_HASHED_BYTES = 64_000_000


def fingerprint(study: Study, model: Model, channels: tuple[Channel, ...]) -> str:
    """It holds no absolute path, so a study may move, as it does with `smud submit`."""
    settings = [
        study._model.model_dump(exclude={"python", *_FREE}, exclude_defaults=True),
        {name: spec.model_dump(exclude_defaults=True) for name, spec in study._parameters.items()},
        study._constants,
        study._observations.model_dump(include={"start", "time_unit", "window", "sigma"}),
        [(each.output, each.sensor, each.column) for each in channels],
    ]
    digest, files = hashlib.sha256(json.dumps(settings, default=str).encode()), []
    if isinstance(model, CommandModel):
        digest.update(ascii(model.templates).encode())
        files = model.own_files()
    elif isinstance(model, FunctionModel):
        digest.update(ascii(model.label).encode())
        files = model.own_files()
        if callable(model.source):
            with suppress(OSError, TypeError):  # It was typed at a prompt, or is no plain function.
                digest.update(ascii(inspect.getsource(model.source)).encode())
    for path in files:
        for content in _contents(path):
            digest.update(content)
    return digest.hexdigest()


def _contents(path: Path) -> Iterator[bytes]:
    for file in sorted(path.rglob("*")) if path.is_dir() else [path]:
        with suppress(OSError):
            if file.is_file() and file.suffix != ".pyc":
                found = file.stat()
                small = found.st_size <= _HASHED_BYTES
                yield file.read_bytes() if small else b"%d %d" % (found.st_size, found.st_mtime)
