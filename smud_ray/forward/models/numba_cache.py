"""Keeps what numba compiles for a model's file apart from what a plain import of it compiles.

numba finds its cache by the file's name, but stores the module's name in it. A model's module has
a name of our making, which a plain import that found our cache would fail to import.
"""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_VARIABLE = "NUMBA_CACHE_DIR"
_OURS = "smud-ray-numba"


@contextmanager
def separate_numba_cache(file: Path | None) -> Iterator[None]:
    before = os.environ.get(_VARIABLE, "")
    if file is None or before.endswith(_OURS):
        yield
        return
    # These are the places that numba itself tries, in its order.
    beside = file.parent / "__pycache__" if os.access(file.parent, os.W_OK) else None
    _set(str(Path(before or beside or Path.home() / ".cache", _OURS)))
    try:
        yield
    finally:
        _set(before)


def _set(folder: str) -> None:
    """numba reads the variable on import and when it compiles, but not when it decorates."""
    if folder:
        os.environ[_VARIABLE] = folder
    else:
        os.environ.pop(_VARIABLE, None)
    if config := sys.modules.get("numba.core.config"):
        vars(config)["CACHE_DIR"] = folder
