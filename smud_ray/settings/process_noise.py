"""The sizes of process noise: `state_noise` under `[model]`, and `error` under `[forcing]`."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from pydantic import NonNegativeFloat, field_validator, model_validator

from smud_ray.arrays import Floats
from smud_ray.errors import InputError, suggest
from smud_ray.settings.base import Settings

# The key and the shape of each array in a state. A state that is one array has the key "".
Parts = tuple[tuple[str, tuple[int, ...]], ...]


class _Deviation(Settings):
    @model_validator(mode="before")
    @classmethod
    def _check_form(cls, table: Any) -> Any:
        if not isinstance(table, Mapping | cls):
            raise ValueError(
                "say which kind it is, as in { absolute = 0.1 } or { relative = 0.1 }."
            )
        return table


class StateNoise(_Deviation):
    """Each size is a number, an array like the state, or a table of those by the state's keys."""

    absolute: Any = 0.0
    relative: Any = 0.0

    @field_validator("absolute", "relative")
    @classmethod
    def _check_sizes(cls, sizes: Any) -> Any:
        for size in _parts(sizes):
            try:
                numbers = np.asarray(size)
            except ValueError:
                numbers = np.asarray(None)
            if numbers.dtype.kind not in "iuf" or not (np.isfinite(numbers) & (numbers >= 0)).all():
                raise ValueError(
                    f"{size!r:.60} is no deviation. Give a number of 0 or more, a list like the "
                    "state, or a table by the state's keys."
                )
        return sizes

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not any(np.any(size) for size in (*_parts(self.absolute), *_parts(self.relative))):
            raise ValueError("every size is 0. Give one above 0, or remove `state_noise`.")
        return self

    def sizes(self, parts: Parts) -> tuple[Floats, Floats]:
        """The absolute and the relative ones, for each number of a state."""
        return _sizes_for(self.absolute, parts), _sizes_for(self.relative, parts)


class ForcingError(_Deviation):
    """The deviation of each row of one series."""

    absolute: NonNegativeFloat = 0.0
    relative: NonNegativeFloat = 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not (self.absolute or self.relative):
            raise ValueError("its size is 0. Give `absolute` or `relative` above 0, or remove it.")
        return self


@dataclass(frozen=True)
class ProcessNoise:
    """All its sources in a study. `stochastic` says that the model draws its own."""

    state: StateNoise | None = None
    errors: tuple[tuple[str, ForcingError], ...] = ()
    stochastic: bool = False

    def __bool__(self) -> bool:
        return bool(self.state or self.errors or self.stochastic)

    @property
    def names(self) -> tuple[str, ...]:
        """Of the sources whose size is learned."""
        return ("state_noise",) * bool(self.state) + tuple(
            f"error.{name}" for name, _ in self.errors
        )

    @property
    def count(self) -> int:
        return len(self.names)


def perturbed(
    values: Floats, z: Floats, absolute: Floats | float, relative: Floats | float
) -> Floats:
    """With errors of these deviations, for standard normal z. A relative one is log-normal, so it
    keeps a value's sign and its mean.
    """
    variance = np.log1p(np.square(relative))
    return np.asarray(values * np.exp(np.sqrt(variance) * z - variance / 2) + absolute * z)


def _parts(sizes: Any) -> list[Any]:
    return list(sizes.values()) if isinstance(sizes, Mapping) else [sizes]


def _sizes_for(given: Any, parts: Parts) -> Floats:
    keys = [key for key, _ in parts]
    if not (count := sum(math.prod(shape) for _, shape in parts)):
        raise InputError(
            "[model] state_noise: the model returns no state, so there is nothing to kick. Return "
            'its state, or let a parameter wander with drifts = "gradual".'
        )
    for key in given.keys() - keys if isinstance(given, Mapping) else ():
        cure = suggest(key, keys) if any(keys) else "It is an array, so give a number or a list."
        raise InputError(f"[model] state_noise: the model's state has no key {key!r}. {cure}")
    shapes = [shape for _, shape in parts]
    if isinstance(given, Mapping):
        sizes = [given.get(key, 0.0) for key in keys]
    elif np.ndim(given) and len(shapes) > 1:
        sizes, shapes = [given], [(count,)]
    else:
        sizes = [given] * len(shapes)
    found = []
    for size, shape in zip(sizes, shapes, strict=True):
        try:
            found.append(np.broadcast_to(np.squeeze(size) if not shape else size, shape).ravel())
        except ValueError:
            raise InputError(
                f"[model] state_noise: its sizes have the shape {np.shape(size)}, and the model's "
                f"state has {shape}. Give one number, or a list like the state."
            ) from None
    return np.concatenate(found).astype(float)
