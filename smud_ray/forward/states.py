"""Model states as pickles. A program's state is made of our classes, and is stored by tags."""

import io
import pickle
from typing import Any

from smud_ray.errors import InputError
from smud_ray.forward.models.command import Restart
from smud_ray.forward.program.hotstart import FileEntry
from smud_ray.forward.program.series import OutputSeries

# The tags and the classes' fields are in run folders. A new field needs a default.
_CLASSES: dict[str, Any] = {"restart": Restart, "file": FileEntry, "series": OutputSeries}
_TAGS = {kind: tag for tag, kind in _CLASSES.items()}
_NAMES_IN_FORMAT_1 = {
    ("smud_ray.forward.command", "Restart"): Restart,
    ("smud_ray.forward.hotstart", "Entry"): FileEntry,
    ("smud_ray.forward.series", "Series"): OutputSeries,
}


class _Pickler(pickle.Pickler):
    def persistent_id(self, found: Any) -> Any:
        tag = _TAGS.get(type(found))
        return tag and (tag, vars(found))


class _Unpickler(pickle.Unpickler):
    def persistent_load(self, stored: Any) -> Any:
        tag, fields = stored
        return _CLASSES[tag](**fields)

    def find_class(self, module: str, name: str) -> Any:
        return _NAMES_IN_FORMAT_1.get((module, name)) or super().find_class(module, name)


def dumps(state: Any) -> bytes:
    if type(state) not in _TAGS:
        return pickle.dumps(state, protocol=5)
    buffer = io.BytesIO()
    _Pickler(buffer, protocol=5).dump(state)
    return buffer.getvalue()


def loads(pickled: bytes, label: str) -> Any:
    try:
        return _Unpickler(io.BytesIO(pickled)).load()
    except Exception as error:  # each type refuses in a way of its own
        raise unreadable(label, error) from None


def unreadable(label: str, error: Exception) -> Exception:
    if isinstance(error, MemoryError):
        return error
    return InputError(
        f"{label}: the model states that the run has saved cannot be unpickled "
        f"({type(error).__name__}: {error}). A class that they hold has probably been renamed, "
        "moved or changed since. The finished windows are safe. Restore that class, or the version "
        "of its library, or else run the study into a new folder."
    )
