"""Draws of the coming readings, summed up as a band and as the probability of passing a level."""

from dataclasses import dataclass
from numbers import Real
from typing import Self

import numpy as np

from smud_ray.arrays import Floats, Ints
from smud_ray.errors import InputError
from smud_ray.inference.contract import INTERVAL, Band
from smud_ray.inference.summaries import winsorised_mean


def summed_up(readings: Floats, band: Band | None) -> dict[str, Floats]:
    """The columns (n,) of a forecast, from draws (k, n). Those of counts are whole numbers."""
    low, median, high = np.quantile(
        readings, [INTERVAL[0], 0.5, INTERVAL[1]], axis=0, method="closest_observation"
    )
    return vars(band or Band(winsorised_mean(readings), low, high)) | {"median": median}


@dataclass(frozen=True)
class Level:
    """A reading passes it by lying above `above`, or below `below`."""

    above: float
    below: float

    @classmethod
    def of(cls, above: float | None, below: float | None) -> Self | None:
        for name, level in (("above", above), ("below", below)):
            if level is not None and not (isinstance(level, Real) and np.isfinite(level)):
                raise InputError(f"The level `{name}` is {level!r}. Give a finite number.")
        if above is not None and below is not None:
            raise InputError("A forecast takes one level. Give either `above` or `below`.")
        if above is not None:
            return cls(above, -np.inf)
        return None if below is None else cls(np.inf, below)

    def passed(self, readings: Floats, channel: Ints) -> dict[str, Floats]:
        """The shares (n,) of draws (k, n) beyond it: at each time, and in its series by then."""
        beyond, ever = (readings > self.above) | (readings < self.below), np.empty(len(channel))
        order = np.argsort(channel, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(channel[order])) + 1):
            ever[rows] = np.logical_or.accumulate(beyond[:, rows], axis=1).mean(axis=0)
        return {"probability": beyond.mean(axis=0), "ever": ever}
