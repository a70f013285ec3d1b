"""Names for array types. Docstrings give shapes: k members, p parameters, n data, q components."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.intp]
Bools: TypeAlias = NDArray[np.bool_]


def over_arrays(change: Callable[..., Any], *blocks: Any) -> Any:
    """Apply `change` to the matching arrays of blocks that have one structure."""
    first = blocks[0]
    if first is None:
        return None
    if isinstance(first, Mapping):
        return {key: over_arrays(change, *(block[key] for block in blocks)) for key in first}
    if isinstance(first, tuple):
        return tuple(over_arrays(change, *parts) for parts in zip(*blocks, strict=True))
    return change(*blocks)
