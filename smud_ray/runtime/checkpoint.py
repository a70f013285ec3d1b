"""A method's state as bytes, with its members' model states fetched from wherever they are."""

import io
import pickle
from dataclasses import dataclass
from typing import Any

import numpy as np

from smud_ray.forward.engine import LocalEngine
from smud_ray.inference.contract import States

# Where the classes that format 1 names are now.
_MOVED = {
    f"smud_ray.inference.{old}": f"smud_ray.inference.{new}"
    for old, new in {
        "engine": "contract",
        "update": "contract",
        "windowed": "windowed.method",
        "windowed_members": "windowed.members",
        "windowed_outcome": "windowed.outcome",
    }.items()
}


@dataclass(frozen=True)
class Checkpoint:
    """All that the next window depends on, apart from the study and the seed."""

    state: Any
    spent: float
    ceiling: float
    rounds: int = 0


def save(checkpoint: Checkpoint, engine: LocalEngine) -> bytes:
    class Saver(pickle.Pickler):
        def persistent_id(self, found: Any) -> Any:
            if not isinstance(found, States):
                return None
            # After resampling, many members share a state. Each is stored once.
            places = np.where(found.block >= 0, found.block * 2**32 + found.row, -1)
            distinct, first, inverse = np.unique(places, return_index=True, return_inverse=True)
            row = inverse - int((distinct < 0).sum())
            return engine.fetch(found[first]), row

    buffer = io.BytesIO()
    Saver(buffer, protocol=5).dump(checkpoint)
    return buffer.getvalue()


def restore(saved: bytes) -> Checkpoint:
    class Restorer(pickle.Unpickler):
        def find_class(self, module: str, name: str) -> Any:
            return super().find_class(_MOVED.get(module, module), name)

        def persistent_load(self, stored: Any) -> States:
            block, row = stored
            return States((block,), np.where(row >= 0, 0, -1), np.maximum(row, 0))

    checkpoint: Checkpoint = Restorer(io.BytesIO(saved)).load()
    return checkpoint
