"""Chooses the settings of a kriging, by how well it predicts each run from the others."""

from dataclasses import dataclass, replace

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.inference.emulator.kriging import Kriging


@dataclass(frozen=True)
class KernelSearch:
    """The runs are those with each halved and doubled, as in `pooled/constants.py`, beside 65."""

    # The kernel's length starts at this many deviations. Runs: 69 and 79.
    length: float = 2
    # It is tried in steps of this factor. Runs: 72 and 68.
    factor: float = 2.5
    # There are at most so many steps in a row. Runs: 65 and 65.
    steps: int = 3
    # A squared miss below this, in units of the noise, counts as no miss. Runs: 72 and 71.
    enough: float = 0.03
    # A setting must lower the mean log of the squared misses by this much. Runs: 74 and 65.
    gain: float = 0.02
    # A length for one axis is a further parameter of the kernel, and must gain more. Runs: 65 and
    # 70, and doubling it leaves three problems too wide.
    axis_gain: float = 0.1


KERNEL = KernelSearch()
# Nuggets: one for every run, and one that grows with the square of a run's excess misfit. They are
# a grid, from the rounding of the kernel's matrix up to where the process would be all noise.
_ROUGHNESS, _DISTRUST = (1e-9, 1e-7, 1e-5, 1e-3), (1e-6, 1e-2, 1.0)
# Lengths are tried axis by axis for so many axes. Beyond, only so many informed directions count.
_MOST_AXES = 20


@dataclass(frozen=True)
class _Choice:
    metric: Floats
    order: int = 3
    roughness: float = 0.0
    distrust: float = 1e-4


class _Search:
    """Keeps the best choice so far."""

    def __init__(
        self, points: Floats, outputs: Floats, centre: Floats, excess: Floats, focus: Floats
    ) -> None:
        self.points, self.outputs, self.centre = points, outputs, centre
        self.focus, self.score = focus / max(focus.sum(), 1), np.inf
        far = (outputs**2).sum(axis=1)[excess >= np.median(excess)]
        self.looseness = excess**2 / (np.median(far) + 1e-12)
        self.choice, self.found = _Choice(np.zeros(0)), list[Kriging]()

    def tries(self, choice: _Choice, gain: float = 0.0) -> bool:
        gain = gain or KERNEL.gain
        if self.score < np.log(KERNEL.enough) + gain:
            return False
        loose = choice.distrust * self.looseness
        found = Kriging.fit(
            self.points, self.centre, choice.metric, choice.order, choice.roughness, loose
        )
        if not found:
            return False
        score = self.focus @ np.log((found.misses(self.outputs) ** 2).sum(axis=1) + KERNEL.enough)
        if not score < self.score - gain:
            return False
        self.choice, self.found, self.score = choice, [found], float(score)
        return True

    def stretches(self, axes: Floats, gain: float = 0.0) -> None:
        """Lengthens, or else shortens, the kernel along the axes that are 1, while that gains."""
        for factor in (1 / KERNEL.factor, KERNEL.factor):
            before = self.choice
            for _ in range(KERNEL.steps):
                metric = self.choice.metric * factor ** axes[:, None]
                if not self.tries(replace(self.choice, metric=metric), gain):
                    break
            if self.choice is not before:
                return


def select_kriging(
    points: Floats,
    outputs: Floats,
    *,
    centre: Floats,
    spread: Floats,
    slopes_at: Floats,
    excess: Floats,
    focus: Floats,
) -> Kriging:
    """One setting after another is varied, in one sweep.

    The kernel measures distance over the prior, over the posterior, or along the directions that
    move the outputs. The last ignores unknowns that do nothing.

    Args:
        points, outputs: (m, d + 1), and (m, j) in units of the noise.
        centre, spread: (d + 1,) where the posterior is, and its deviations.
        slopes_at: A point at which the runs tell the Jacobian well.
        excess, focus: (m,) each run's excess misfit, and the weight of its miss.
    """
    search, size = _Search(points, outputs, centre, excess, focus), len(centre) - 1
    dates = max(float(np.ptp(points[:, -1])), spread[-1])
    over_prior = (
        np.diag(1 / np.append(np.ones(size), dates)) / KERNEL.length / max(size / 4, 1) ** 0.5
    )
    for roughness in (0.0, *_ROUGHNESS):
        if search.tries(_Choice(over_prior, roughness=roughness)):
            break
    [first] = search.found
    axes, sizes, _ = np.linalg.svd(
        first.jacobian(slopes_at[None], first.weights @ outputs)[0], False
    )
    informed = (axes * np.sqrt(sizes / max(sizes[0], 1e-300)))[:, :_MOST_AXES]
    informed = over_prior @ np.block([[informed, np.zeros((size, 1))], [0 * informed[:1], 1]])
    for metric in (informed, np.diag(1 / spread) / KERNEL.length**2 / size**0.5):
        search.tries(replace(search.choice, metric=metric))
    for roughness in _ROUGHNESS:
        search.tries(replace(search.choice, roughness=roughness))
    search.stretches(np.ones(size + 1))
    for order in (1, 0):
        search.tries(replace(search.choice, order=order))
    # A longer kernel needs a smaller nugget for the same roughness.
    if rough := search.choice.roughness:
        for factor in (0, 0.01, 0.1, 10):
            search.tries(replace(search.choice, roughness=factor * rough))
    for distrust in _DISTRUST:
        search.tries(replace(search.choice, distrust=distrust))
    for axis in np.flatnonzero(np.ptp(points, axis=0)) if 1 < size <= _MOST_AXES else ():
        search.stretches(1.0 * (np.arange(size + 1) == axis), KERNEL.axis_gain)
    search.stretches(np.ones(size + 1))
    return search.found[0]
