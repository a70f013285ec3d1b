"""The exact posterior, sampled on the model by a sampler that shares no code with the product."""

from collections.abc import Callable

import numpy as np
from scipy.special import logsumexp

# Each stage keeps this share of the effective sample size.
_KEPT = 0.6


def tempered(
    log_likelihood: Callable[[np.ndarray], np.ndarray],
    size: int,
    rng: np.random.Generator,
    count: int = 3000,
    moves: int = 10,
) -> np.ndarray:
    """Draws (count, size) under a flat prior on the unit cube, by sequential Monte Carlo."""
    points, left = rng.random((count, size)), 1.0
    logs = log_likelihood(points)
    while left > 0:
        rise = left
        while 2 * logsumexp(rise * logs) - logsumexp(2 * rise * logs) < np.log(_KEPT * count):
            rise /= 1.3
        left -= rise
        edges = np.cumsum(np.exp(rise * logs - logsumexp(rise * logs)))
        chosen = np.searchsorted(edges[:-1], (np.arange(count) + rng.random()) / count)
        points, logs = points[chosen], logs[chosen]
        for _ in range(moves if left else 4 * moves):
            # Differential evolution. A whole difference carries a point from one peak to another.
            lengths = np.minimum(10 ** rng.uniform(-1.7, 0.3, (count, 1)), 1)
            first, second = points[rng.integers(count, size=(2, count))]
            proposed = points + lengths * (first - second)
            inside, found = (np.abs(proposed - 0.5) < 0.5).all(axis=1), np.full(count, -np.inf)
            found[inside] = log_likelihood(proposed[inside])
            taken = rng.exponential(size=count) > (1 - left) * (logs - found)
            points[taken], logs[taken] = proposed[taken], found[taken]
    return points
