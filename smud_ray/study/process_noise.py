"""The sizes of process noise: `state_noise` under `[model]`, and `error` under `[forcing]`."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from pydantic import NonNegativeFloat, field_validator, model_validator

from smud_ray.study.settings import Settings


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


class ForcingError(_Deviation):
    """The deviation of each row of one series."""

    absolute: NonNegativeFloat = 0.0
    relative: NonNegativeFloat = 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not (self.absolute or self.relative):
            raise ValueError("its size is 0. Give `absolute` or `relative` above 0, or remove it.")
        return self


def _parts(sizes: Any) -> list[Any]:
    return list(sizes.values()) if isinstance(sizes, Mapping) else [sizes]
