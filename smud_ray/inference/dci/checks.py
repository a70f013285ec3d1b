"""Checks on the arrays that users hand to the public functions."""

import numpy as np
from numpy.typing import ArrayLike

from smud_ray.arrays import Floats
from smud_ray.errors import InputError


def finite_array(given: ArrayLike, place: str, shape: tuple[int | str, ...]) -> Floats:
    """`given` as floats, with no copy if it is that already. A letter in `shape` is any size."""
    try:
        if np.iscomplexobj(given):
            raise TypeError
        array = np.ma.filled(np.asanyarray(given, dtype=float), np.nan)
    except (TypeError, ValueError):
        raise InputError(f"{place} is not an array of real numbers. Give one.") from None
    array, found = np.asarray(array), array.shape
    if array.ndim == len(shape) - 1:
        array = array[None] if shape[-1] == array.size != 1 else array[..., None]
    if array.ndim != len(shape) or any(
        size == 0 or (isinstance(wanted, int) and size != wanted)
        for size, wanted in zip(array.shape, shape, strict=True)
    ):
        wanted_shape = str(shape).replace("'", "")
        raise InputError(f"{place} has the shape {found}. Give the shape {wanted_shape}.")
    if not (np.isfinite(array.min()) and np.isfinite(array.max())):
        first = np.argwhere(~np.isfinite(array))[0]
        raise InputError(
            f"{place} holds {array[tuple(first)]} at {first.tolist()}. Give finite numbers only."
        )
    return array


def densities(given: ArrayLike, place: str, count: int) -> Floats:
    """(count,) values that are 0 or more."""
    values = finite_array(given, place, (count,))
    if values.min() < 0:
        raise InputError(f"{place} is negative at [{values.argmin()}]. Give values of 0 or more.")
    return values


def normal_weights(given: ArrayLike | None, place: str, count: int) -> Floats:
    """(count,) weights that sum to 1: equal ones if none are given."""
    weights = np.ones(count) if given is None else densities(given, place, count)
    if not weights.any():
        raise InputError(f"{place} are all zero. Give some members a weight above 0.")
    weights = weights / weights.max()
    return np.asarray(weights / weights.sum())
