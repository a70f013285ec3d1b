"""Where replays start once time 0 is too far back: an ensemble with its states, smoothed."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from smud_ray.arrays import Floats, Ints
from smud_ray.inference.contract import States
from smud_ray.inference.summaries import resample

_MOST_PARENTS, _CANDIDATES = 1000, 100


@dataclass(frozen=True)
class Anchor:
    """A kernel density over scores, in which each kernel carries the model state of its parent.

    The centres are drawn towards their mean, so that smoothing leaves the covariance as it was.

    Attributes:
        mean, root: (d,) and (d, d). Scores are mean + root @ w, and each kernel is N(centre, I)
            in w.
        centres: (m, d) in w.
    """

    mean: Floats
    root: Floats
    centres: Floats
    states: States

    @classmethod
    def of(cls, scores: Floats, weights: Floats, states: States, rng: np.random.Generator) -> Self:
        count, size = min(len(scores), _MOST_PARENTS), scores.shape[1]
        parents = resample(weights, count, rng)
        mean, root = moments(scores, weights)
        width = 0.8 * (4 / (count * (size + 2))) ** (1 / (size + 4))
        centres = np.linalg.solve(root, (scores[parents] - scores[parents].mean(axis=0)).T).T
        return cls(mean, width * root, centres * np.sqrt(1 - width**2) / width, states[parents])

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Floats, Ints]:
        """Scores (count, d), and their parents."""
        parents = resample(np.ones(len(self.centres)), count, rng)
        noise = rng.standard_normal((count, len(self.mean)))
        return self.mean + (self.centres[parents] + noise - noise.mean(0)) @ self.root.T, parents

    def log_kernel(self, scores: Floats, parents: Ints) -> Floats:
        """(k,) the density of the scores given their parents, up to a constant."""
        return np.asarray(-0.5 * ((self._whiten(scores) - self.centres[parents]) ** 2).sum(axis=1))

    def adopt(
        self, here: Floats, parents: Ints, there: Floats, rng: np.random.Generator
    ) -> tuple[Floats, Ints]:
        """For steps between scores (k, d): the log of their Metropolis odds, and new parents.

        Each chooses, as the kernels say, among its own parent and a sample of the others.
        """
        others = rng.integers(len(self.centres), size=_CANDIDATES)
        centres, logs = self.centres[others], []
        for scores in (here, there):
            points = self._whiten(scores)
            near = points @ centres.T - 0.5 * (centres**2).sum(axis=1)
            near -= 0.5 * (points**2).sum(axis=1, keepdims=True)
            near = np.column_stack([near, self.log_kernel(scores, parents)])
            top = near.max(axis=1, keepdims=True)
            shares = np.exp(np.maximum(near - top, -60).astype(np.float32))
            logs.append(top[:, 0] + np.log(shares.sum(axis=1)))
        sums = np.cumsum(shares, axis=1)
        chosen = np.argmax(sums >= rng.random((len(sums), 1)) * sums[:, -1:], axis=1)
        return logs[1] - logs[0], np.where(
            chosen < _CANDIDATES, np.append(others, 0)[chosen], parents
        )

    def _whiten(self, scores: Floats) -> Floats:
        return np.asarray((scores - self.mean) @ np.linalg.inv(self.root).T)


def moments(points: Floats, weights: Floats | None = None) -> tuple[Floats, Floats]:
    """The mean (d,), and a root (d, d) of the covariance that can always be inverted."""
    weights = np.full(len(points), 1 / len(points)) if weights is None else weights
    mean = weights @ points
    centred = (points - mean) * np.sqrt(weights)[:, None]
    least = 1e-9 * np.linalg.norm(centred, axis=0) + 1e-14 * (1 + np.abs(mean))
    return mean, np.linalg.qr(np.vstack([centred, np.diag(least)]), mode="r").T
