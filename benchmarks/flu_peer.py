"""The exact answer to the flu example, on a grid, and IBIS on it."""

import functools
import itertools
import json
import runpy
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.measure import run_peer
from benchmarks.peer_environment import peer_python

FOLDER = Path(__file__).parent.parent / "models" / "flu"
SIGMA = 20


class Setting(NamedTuple):
    """`scale` widens the independent proposal; `ess` is the share at which IBIS resamples."""

    particles: int
    moves: int
    proposal: str
    scale: float
    wastefree: bool
    ess: float

    def __str__(self) -> str:
        kind = f"independent (scale {self.scale:g})" if self.scale else "random-walk"
        form = ", waste-free" if self.wastefree else ""
        return f"{self.particles} particles, {self.moves} {kind} moves at ESS {self.ess:g}{form}"


# What `search` found, without those that others beat on fresh seeds.
BEST = [
    Setting(particles, moves, "independent", scale, wastefree, ess)
    for particles, moves, scale, wastefree, ess in [
        (50, 9, 1.4, True, 0.25),
        (50, 3, 1.4, True, 0.5),
        (100, 3, 1.4, True, 0.25),
        (100, 2, 1.4, False, 0.25),
        (200, 1, 1.4, False, 0.25),
        (400, 3, 1.4, True, 0.25),
        (200, 2, 1.4, False, 0.25),
        (400, 2, 1.4, False, 0.25),
        (800, 9, 1.0, True, 0.25),
        (800, 2, 1.0, False, 0.25),
        (1600, 9, 1.0, True, 0.25),
        (1600, 2, 1.0, False, 0.25),
    ]
]


class Score(NamedTuple):
    """Medians over the seeds."""

    cost: float
    error: float
    setting: Setting


class Posterior(NamedTuple):
    """Each parameter's mean, 5% and 95% points (p, 3), and its deviation (p, 1), given all data."""

    summary: np.ndarray
    deviations: np.ndarray

    def error(self, summary: object) -> float:
        """The root mean square miss of another summary, in deviations. None is a failed run."""
        if summary is None:
            return np.inf
        return float(np.sqrt((((summary - self.summary) / self.deviations) ** 2).mean()))


def residuals(values: np.ndarray) -> np.ndarray:
    """(k, 14) misses of the data in units of the noise, for (k, 2) values of beta and gamma."""
    counts = np.loadtxt(FOLDER / "flu.csv", delimiter=",", skiprows=1, usecols=1)
    advance = runpy.run_path(str(FOLDER / "model.py"))["advance"]
    params = dict(zip(("beta", "gamma"), values.T, strict=True))
    outputs = advance(params, None, 0.0, np.arange(1.0, len(counts) + 1))[0]
    return (outputs["infected"] - counts) / SIGMA


@functools.cache
def grid() -> Posterior:
    axes = np.linspace(1.45, 1.9, 301), np.linspace(0.33, 0.57, 301)  # 7 deviations each way
    beta, gamma = (values.ravel() for values in np.meshgrid(*axes, indexing="ij"))
    density = np.exp(-0.5 * (residuals(np.column_stack([beta, gamma])) ** 2).sum(axis=1))
    density = density.reshape(301, 301) / density.sum()
    summary, deviations = [], []
    for axis, shares in zip(axes, (density.sum(axis=1), density.sum(axis=0)), strict=True):
        mean = shares @ axis
        summary.append([mean, *np.interp([0.05, 0.95], np.cumsum(shares) - shares / 2, axis)])
        deviations.append([np.sqrt(shares @ (axis - mean) ** 2)])
    return Posterior(np.array(summary), np.array(deviations))


def scores(settings: Sequence[Setting], seeds: range) -> list[Score]:
    """Of the settings that no cheaper one matches in error, cheapest first."""
    given, error = json.dumps([setting._asdict() for setting in settings]), grid().error
    found = [
        Score(*np.median([[run["cost"], error(run["summary"])] for run in runs], axis=0), setting)
        for setting, runs in zip(
            settings, run_peer(peer_python(), "ibis.py", FOLDER, list(seeds), given), strict=True
        )
    ]
    best: list[Score] = []
    for score in sorted(found):
        if score.error < (best[-1].error if best else np.inf):
            best.append(score)
    return best


def search(seeds: range) -> list[Setting]:
    """The best of 216 settings at each cost."""
    proposals = [("independent", 1.0), ("independent", 1.4), ("random walk", 0.0)]
    moves = [(1, False), (2, False), (4, False), (1, True), (3, True), (9, True)]
    settings = [
        Setting(particles, count, proposal, scale, wastefree, ess)
        for particles, (count, wastefree), (proposal, scale), ess in itertools.product(
            (50, 100, 200, 400, 800, 1600), moves, proposals, (0.25, 0.5)
        )
    ]
    return [score.setting for score in scores(settings, seeds)]


def cost_at(wanted: float, frontier: list[Score]) -> float:
    """IBIS's whole runs at that error. Past its dearest setting, cost goes as 1 / error²."""
    costs, errors = np.log([score[:2] for score in reversed(frontier)]).T
    beyond = max(0.0, errors[0] - np.log(wanted))
    return float(np.exp(np.interp(np.log(wanted), errors, costs) + 2 * beyond))
