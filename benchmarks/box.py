"""Uniform and log-uniform priors as the peers take them: a box in which the prior is flat."""

from collections.abc import Iterable
from typing import Any

import numpy as np


class Box:
    """A point of the unit cube stands for the prior's quantiles."""

    def __init__(self, priors: Iterable[dict[str, Any]]) -> None:
        priors = list(priors)
        self.logarithmic = np.array(["loguniform" in prior for prior in priors])
        self.low, self.high = np.transpose(
            [prior.get("uniform") or np.log(prior["loguniform"]) for prior in priors]
        )
        self.centre = np.full(len(priors), 0.5)

    def values(self, points: np.ndarray) -> np.ndarray:
        values = self.low + points * (self.high - self.low)
        return np.exp(values, out=values, where=self.logarithmic)
