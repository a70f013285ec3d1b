"""Heat problems with known answers, and ES-MDA on them."""

import functools
import itertools
import json
import runpy
import subprocess
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from benchmarks.measure import PEERS
from benchmarks.peer_environment import peer_python

FOLDER = Path(__file__).parent.parent / "models" / "heat"
MODES, DEVIATION = 10, 2**0.5
# Errors this close count as equal: the seeds cannot tell them apart.
NO_WORSE = 1.05

Forward = Callable[[np.ndarray], np.ndarray]


class Setting(NamedTuple):
    """`balanced`: we hand it an ensemble and perturbations whose sample moments are exact."""

    members: int
    passes: int
    truncation: float
    balanced: bool = False

    @property
    def cost(self) -> int:
        return self.members * self.passes

    def __str__(self) -> str:
        design = ", balanced draws" if self.balanced else ""
        return f"{self.members} × {self.passes}, truncation {self.truncation:g}{design}"


STANDARD = Setting(100, 4, 0.99)
Smoother = Callable[[Setting, int, Forward], np.ndarray]


@functools.cache
def script(name: str) -> dict[str, Any]:
    return runpy.run_path(str(FOLDER / name))


@functools.cache
def problem(seed: int) -> tuple[np.ndarray, pd.DataFrame]:
    """True coefficients from N(0, 1), and the readings of that plate."""
    rng = np.random.default_rng(seed)
    truth = rng.standard_normal(MODES)
    return truth, script("demo.py")["readings"](truth, rng)


def error(estimate: np.ndarray, seed: int) -> float:
    truth = problem(seed)[0]
    return float(np.linalg.norm(estimate - truth) / np.linalg.norm(truth))


def dolfinx(ensemble: np.ndarray) -> np.ndarray:
    """(k, n) outputs over all windows."""
    advance, times = script("model.py")["advance"], script("demo.py")["TIMES"]
    runs = (advance({"xi": xi}, None, 0.0, times)[0] for xi in ensemble)
    return np.array([outputs["temperature"].ravel() for outputs in runs])


@functools.cache
def response_surface() -> Forward:
    """A quadratic fit to DOLFINx, far closer to it than the noise. It makes the search quick."""

    def terms(ensemble: np.ndarray) -> np.ndarray:
        padded = np.column_stack([np.ones(len(ensemble)), ensemble])
        first, second = np.triu_indices(MODES + 1)
        return padded[:, first] * padded[:, second]

    design = np.random.default_rng(0).normal(0, DEVIATION, (130, MODES))
    coefficients = np.linalg.pinv(terms(design)) @ dolfinx(design)
    return lambda ensemble: terms(ensemble) @ coefficients


@contextmanager
def esmda() -> Iterator[Smoother]:
    """A function that runs ES-MDA once over all the data, and returns its last ensemble."""
    command = [str(peer_python()), str(PEERS / "esmda.py")]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as peer:

        def exchange(message: bytes) -> np.ndarray:
            peer.stdin.write(message)
            peer.stdin.flush()
            return np.array(json.loads(peer.stdout.readline()))

        def smooth(setting: Setting, seed: int, forward: Forward) -> np.ndarray:
            data = problem(seed)[1].drop(columns="time").to_numpy().ravel()
            job = setting._asdict() | {"seed": seed, "data": len(data), "parameters": MODES}
            job |= {"sigma": script("demo.py")["SIGMA"], "deviation": DEVIATION}
            ensemble = exchange(json.dumps(job).encode() + b"\n" + data.tobytes())
            for _ in range(setting.passes):
                ensemble = exchange(forward(ensemble).tobytes())
            return ensemble

        yield smooth


def errors(smooth: Smoother, setting: Setting, seeds: range) -> np.ndarray:
    """Of its last ensemble's mean, for each seed."""
    ensembles = {seed: smooth(setting, seed, response_surface()) for seed in seeds}
    return np.array([error(found.mean(axis=0), seed) for seed, found in ensembles.items()])


def tune(
    smooth: Smoother, seeds: range, allowed: float, passes: tuple[int, ...], balanced: bool = False
) -> tuple[Setting, float]:
    """The cheapest setting whose mean error is at most `allowed`, and that error."""
    sizes = (11, 12, 14, 16, 20, 25, 30, 35, 40, 50, 70, 100)
    grid = itertools.product(sizes, passes, (1.0, 0.99), [balanced])
    for setting in sorted(itertools.starmap(Setting, grid), key=lambda setting: setting.cost):
        if (found := float(errors(smooth, setting, seeds).mean())) <= allowed:
            break
    return setting, found
