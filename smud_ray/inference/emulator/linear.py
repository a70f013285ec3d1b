"""The model to first order, for each date on which a change may have happened.

    f(x, τ) ≈ outputs + (x − centre) · J + T₀(τ) + Σⱼ (x − centre)ⱼ Tⱼ(τ)

The sum runs over the jumps of the change. The table T is 0 at the date where J was measured.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from smud_ray.arrays import Floats, Ints


@dataclass(frozen=True)
class Linear:
    """
    Attributes:
        centre, outputs, jacobian: (d,), (n,) and (d, n).
        dates: (m,) increasing. Where no change is being dated, there is one.
        jumps: (j,) the unknowns that act from the date on.
        table: (m, 1 + j, n).
    """

    centre: Floats
    outputs: Floats
    jacobian: Floats
    dates: Floats
    jumps: Ints
    table: Floats

    @classmethod
    def through(cls, points: Floats, outputs: Floats, date: float = 0.0) -> Self:
        """From runs at `points` (k, d): the centre, then steps from it in independent directions.

        >>> points = np.array([[1.0, 1.0], [1.1, 1.0], [1.0, 0.8]])
        >>> Linear.through(points, points @ [[2.0], [3.0]]).jacobian.round(9).tolist()
        [[2.0], [3.0]]
        """
        steps, changes = points[1:] - points[0], outputs[1:] - outputs[0]
        lengths = np.maximum(np.linalg.norm(steps, axis=1, keepdims=True), 1e-300)
        directions = steps / lengths
        along_axes = np.count_nonzero(steps) == len(steps)
        inverse = directions.T if along_axes else np.linalg.pinv(directions)
        table, none = np.zeros((1, 1, outputs.shape[1])), np.zeros(0, np.intp)
        jacobian = inverse @ (changes / lengths)
        return cls(points[0], outputs[0], jacobian, np.array([date]), none, table)

    @property
    def basis(self) -> Floats:
        """The outputs are `outputs + features @ basis`."""
        if len(self.dates) == 1 and not len(self.jumps):
            return self.jacobian
        return np.vstack([self.jacobian, self.table.reshape(-1, len(self.outputs))])

    def features(self, points: Floats, dates: Floats) -> Floats:
        steps = points - self.centre
        if len(self.dates) == 1 and not len(self.jumps):
            return steps
        dated, rows = np.zeros((len(points), *self.table.shape[:2])), np.arange(len(points))
        index = self.index(dates)
        dated[rows, index, 0], dated[rows, index, 1:] = 1.0, steps[:, self.jumps]
        return np.hstack([steps, dated.reshape(len(points), np.prod(dated.shape[1:]))])

    def __call__(self, points: Floats, dates: Floats) -> Floats:
        return self.outputs + self.features(points, dates) @ self.basis

    def index(self, dates: Floats) -> Ints:
        """Of the nearest date in the table."""
        return np.searchsorted((self.dates[1:] + self.dates[:-1]) / 2, dates)

    def only(self, dates: Floats) -> Self:
        """With a table of just these dates."""
        kept = np.unique(self.index(dates))
        return replace(self, dates=self.dates[kept], table=self.table[kept])

    def about(self, centre: Floats, date: float, outputs: Floats, jacobian: Floats) -> Self:
        """Another linearisation, at another centre and date, with the same effect of the date."""
        table = self.table.copy()
        table[:, 0] += np.tensordot((centre - self.centre)[self.jumps], table[:, 1:], (0, 1))
        table -= table[self.index(np.array([date]))]
        return replace(self, centre=centre, outputs=outputs, jacobian=jacobian, table=table)


def responses_between(anchors: Floats, responses: Floats, times: Floats, dates: Floats) -> Floats:
    """Responses (m, j, n) to steps on `dates`, from those (a, j, n) to steps on the `anchors`.

    For a date τ between the anchors a and b, an output after b is interpolated linearly. One at a
    time t from τ to b is the response to a, times c + (1 − c) (t − τ) / (t − a). The directness c
    is 1 for a model that responds at once, and 0 for one that integrates. It is read off the first
    outputs after b.

    Args:
        anchors, dates: Increasing. No date lies before the first anchor.
        times: (n,) of the outputs, increasing.
    """
    found, direct = np.zeros((len(dates), *responses.shape[1:])), np.ones((responses.shape[1], 1))
    for i, (a, b) in enumerate(zip(anchors, [*anchors[1:], np.inf], strict=True)):
        after = int(np.searchsorted(times, b, side="right"))
        if after < len(times):
            first = slice(after, np.searchsorted(times, times[after], side="right"))
            early, late = responses[i, :, first], responses[i + 1, :, first]
            size, ramp = (early**2).sum(axis=1), (times[after] - b) / (times[after] - a)
            ratio = np.divide((early * late).sum(axis=1), size, np.ones(len(size)), where=size > 0)
            direct = np.clip((ratio - ramp) / (1 - ramp), -0.5, 1)[:, None]
        for m in np.flatnonzero((dates >= a) & (dates < b)):
            near = slice(np.searchsorted(times, dates[m], side="right"), after)
            elapsed = (times[near] - dates[m]) / (times[near] - a)
            found[m, :, near] = responses[i, :, near] * np.maximum(
                direct + (1 - direct) * elapsed, 0
            )
            if after < len(times):
                early, late = responses[i, :, after:], responses[i + 1, :, after:]
                found[m, :, after:] = early + (dates[m] - a) / (b - a) * (late - early)
    return found
