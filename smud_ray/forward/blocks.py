"""Blocks of model states: None, an array with members first, or a dict or tuple of blocks.

The states of an unbatched model are an array of pickles. So a model that changes its state in
place harms no other member, and only processes that run the model need its classes.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from smud_ray.arrays import Ints, over_arrays


def take(block: Any, rows: Ints) -> Any:
    """A fresh copy of some members' states."""
    return over_arrays(lambda array: array[rows], block)


def join(blocks: Sequence[Any]) -> Any:
    if len(blocks) <= 1:
        return blocks[0] if blocks else None
    return over_arrays(lambda *arrays: np.concatenate(arrays), *blocks)


def gather(blocks: Sequence[Any], block: Ints, row: Ints) -> Any:
    """One fresh block in which member i is `blocks[block[i]]` at `row[i]`."""
    if len(blocks) == 1 and len(row):
        return take(blocks[0], row)
    order = np.argsort(block, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(block[order])) + 1)
    parts = [take(blocks[block[group[0]]], row[group]) for group in groups if len(group)]
    return parts[0] if len(parts) == 1 else take(join(parts), np.argsort(order))
