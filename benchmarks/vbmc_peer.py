"""Flu and the aquifer with their exact posteriors, and PyVBMC on them."""

import json
import subprocess
import tomllib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from scipy import stats
from scipy.optimize import least_squares

import smud_ray as smud
from benchmarks import flu_peer
from benchmarks.accuracy_cases import run
from benchmarks.box import Box
from benchmarks.costly_cases import AQUIFER, aquifer, aquifer_data
from benchmarks.flu_peer import Posterior
from benchmarks.measure import PEERS
from benchmarks.peer_environment import peer_python

Residuals = Callable[[np.ndarray], np.ndarray]


class Case(NamedTuple):
    """`residuals` maps (k, p) values to (k, n) misses in units of the noise: k whole runs."""

    box: Box
    residuals: Residuals
    exact: Posterior
    ours: Callable[[int], Any]


class Laplace(NamedTuple):
    """The least-squares fit in the unit cube, its covariance, and the runs that it took."""

    point: np.ndarray
    covariance: np.ndarray
    runs: int


def laplace(box: Box, residuals: Residuals) -> Laplace:
    """From the centre of the prior, until a step gains less than 1% of the sum of squares."""
    fit = least_squares(
        lambda point: residuals(box.values(point[None]))[0], box.centre, bounds=(0, 1), ftol=1e-2
    )
    return Laplace(fit.x, np.linalg.inv(fit.jac.T @ fit.jac), fit.nfev + fit.njev * len(fit.x))


def importance_sample(box: Box, residuals: Residuals) -> Posterior:
    """From Sobol points of a normal density 1.5 times as wide as Laplace's approximation."""
    point, covariance, _ = laplace(box, residuals)
    proposal = point, 1.5**2 * covariance
    points = stats.qmc.MultivariateNormalQMC(*proposal, seed=0).random(8192)
    points = points[((points > 0) & (points < 1)).all(axis=1)]
    values = box.values(points)
    logs = -0.5 * (residuals(values) ** 2).sum(axis=1)
    logs -= stats.multivariate_normal.logpdf(points, *proposal)
    weights = np.exp(logs - logs.max())
    weights /= weights.sum()
    print(f"  the reference has an effective sample size of {1 / (weights @ weights):,.0f}")
    mean = weights @ values
    edges = np.quantile(values, [0.05, 0.95], axis=0, weights=weights, method="inverted_cdf")
    deviations = np.sqrt(weights @ (values - mean) ** 2)
    return Posterior(np.column_stack([mean, *edges]), deviations[:, None])


def flu() -> Case:
    priors = tomllib.loads((flu_peer.FOLDER / "study.toml").read_text())["parameters"]
    return Case(
        Box(priors.values()),
        flu_peer.residuals,
        flu_peer.grid(),
        lambda seed: smud.run(flu_peer.FOLDER, seed=seed, address="inline"),
    )


def wells() -> Case:
    """One record of the aquifer, with no shift."""
    data, box, sigma = aquifer_data(7000)[0], Box(AQUIFER.values()), 0.02
    times, readings = data["time"].to_numpy(), data.drop(columns="time").to_numpy()

    def residuals(values: np.ndarray) -> np.ndarray:
        heads = aquifer(dict(zip(AQUIFER, values.T, strict=True)), None, 0, times)[0]["head"]
        return (heads - readings).reshape(len(values), -1) / sigma

    return Case(
        box,
        residuals,
        importance_sample(box, residuals),
        lambda seed: run(aquifer, AQUIFER, data, seed, window=5, sigma=sigma),
    )


@contextmanager
def vbmc(case: Case) -> Iterator[Callable[[bool, int], np.ndarray]]:
    """A function that runs VBMC on all the data, and returns rows of whole runs and error.

    There is a row for each iteration, and a last one for the final answer. With `fitted`, VBMC
    starts at the least-squares fit, whose runs are counted, and its plausible box is two deviations
    each way. Otherwise it starts at the prior's centre, and that box is the prior's central 68%.
    """
    command = [str(peer_python("vbmc")), str(PEERS / "vbmc.py")]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, text=True, **pipes) as peer:

        def exchange(message: object) -> dict[str, Any]:
            print(json.dumps(message, default=np.ndarray.tolist), file=peer.stdin, flush=True)
            return json.loads(peer.stdout.readline())

        def infer(fitted: bool, seed: int) -> np.ndarray:
            start, reach, spent = case.box.centre, 0.34, 0
            if fitted:
                start, covariance, spent = laplace(case.box, case.residuals)
                reach = 2 * np.sqrt(np.diag(covariance))
            job = {"seed": seed, "start": start, "below": start - reach, "above": start + reach}
            reply = exchange(job | vars(case.box))
            while "point" in reply:
                misses = case.residuals(case.box.values(np.array([reply["point"]])))
                reply = exchange(-0.5 * (misses**2).sum())
            return np.array([(spent + n, case.exact.error(found)) for n, found in reply["answers"]])

        yield infer
