"""Priors that are named as in `scipy.stats`."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.special import ndtr, ndtri

from smud_ray.arrays import Floats
from smud_ray.errors import suggest

# The least tail probability that a double tells from 0 when it is taken from 1.
EPSILON = 1e-16


def family(name: object) -> Any:
    """The continuous distribution of this name."""
    from scipy import stats  # It takes half a second to import, and most studies do without.

    found = getattr(stats, name, None) if isinstance(name, str) else None
    if isinstance(found, stats.rv_continuous):
        return found
    if isinstance(found, stats.rv_discrete):
        raise ValueError(f"{name} is discrete, and parameters are continuous. Choose another.")
    names = [key for key, each in vars(stats).items() if isinstance(each, stats.rv_continuous)]
    hint = suggest({"normal": "norm", "gaussian": "norm"}.get(str(name), str(name)), names)
    raise ValueError(
        f"scipy.stats has no continuous distribution {name!r}. "
        + (hint if hint.startswith("Did") else 'Name one, as in distribution = "gamma".')
    )


def frozen(name: str, arguments: Mapping[str, Any]) -> Any:
    """The distribution with its arguments, which are checked."""
    found = family(name)
    shapes = (found.shapes or "").replace(",", " ").split()
    takes = f"scipy.stats.{name} takes {', '.join([*shapes, 'loc', 'scale'])}."
    for key, value in arguments.items():
        if key not in (*shapes, "loc", "scale"):
            raise ValueError(f"unknown key {key!r}. {takes}")
        if isinstance(value, bool) or not isinstance(value, int | float) or math.isnan(value):
            raise ValueError(f"{key} is {value!r}. Give a number.")
    for key in [key for key in shapes if key not in arguments]:
        raise ValueError(f"{key} is missing. {takes}")
    distribution = found(**arguments)
    with np.errstate(all="ignore"):
        if np.isnan(distribution.support()).any():
            raise ValueError(
                f"scipy.stats.{name} is not defined for these arguments. See its documentation "
                "for their ranges; `scale` is above 0."
            )
    return distribution


@dataclass(frozen=True)
class Truncated:
    """A frozen `scipy.stats` distribution, cut to an interval.

    Attributes:
        below, mass, above: Its probability below the interval, in it, and above it. Each tail is
            worked from its own end, where it keeps its precision.
    """

    whole: Any
    below: float
    mass: float
    above: float

    @classmethod
    def of(cls, whole: Any, low: float, high: float) -> Self:
        below, above = float(whole.cdf(low)), float(whole.sf(high))
        mass = whole.cdf(high) - below if below < above else whole.sf(low) - above
        return cls(whole, below, float(mass), above)

    def log_density(self, values: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.asarray(self.whole.logpdf(values) - math.log(self.mass))

    def from_scores(self, scores: Floats) -> Floats:
        left = self.below + self.mass * np.maximum(ndtr(scores), EPSILON)
        right = self.above + self.mass * np.maximum(ndtr(-scores), EPSILON)
        values, lower = np.empty(np.shape(scores)), left < right
        with np.errstate(all="ignore"):
            values[lower] = self.whole.ppf(left[lower])
            values[~lower] = self.whole.isf(right[~lower])
        return values

    def to_scores(self, values: Floats) -> Floats:
        with np.errstate(all="ignore"):
            left, right = self.whole.cdf(values), self.whole.sf(values)
        share = np.where(left < right, left - self.below, right - self.above) / self.mass
        scores = ndtri(np.clip(share, EPSILON, 1 - EPSILON))
        return np.asarray(np.where(left < right, scores, -scores))
