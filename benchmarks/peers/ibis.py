"""IBIS from particles on the flu example: `ibis.py FOLDER SEEDS SETTINGS`, the last as JSON.

It prints, for each setting and seed, the whole runs spent and each parameter's mean and
central 90%. The count favours IBIS. It is what a wrapper that kept every state would spend: a new
day costs each distinct particle that day alone, and a proposal outside the prior costs nothing.
"""

import json
import runpy
import sys
import tomllib
from pathlib import Path

import numpy as np
import particles
from particles import distributions, smc_samplers
from scipy.interpolate import RectBivariateSpline

folder = Path(sys.argv[1])
study = tomllib.loads((folder / "study.toml").read_text())
advance = runpy.run_path(str(folder / "model.py"))["advance"]
counts = np.loadtxt(folder / "flu.csv", delimiter=",", skiprows=1, usecols=1)
boxes = {name: spec["uniform"] for name, spec in study["parameters"].items()}
prior = distributions.StructDist({name: distributions.Uniform(*boxes[name]) for name in boxes})

# Splines of the model, within 0.01 boys of it, make thousands of IBIS runs affordable.
axes = [np.linspace(*box, 150) for box in boxes.values()]
nodes = dict(zip(boxes, map(np.ravel, np.meshgrid(*axes, indexing="ij")), strict=True))
table = advance(nodes, None, 0.0, np.arange(1.0, len(counts) + 1))[0]["infected"]
splines = [RectBivariateSpline(*axes, day.reshape(150, 150)) for day in table.T]


class Flu(smc_samplers.StaticModel):
    days = 0

    def over(self, theta: np.ndarray, days: range) -> np.ndarray:
        """The log-likelihood of the data of those days, whose simulation is counted."""
        inside = np.all([np.clip(theta[name], *boxes[name]) == theta[name] for name in boxes], 0)
        values = [theta[name][inside] for name in boxes]
        self.days += len(days) * len(np.unique(values[0]))
        misses = sum((splines[day].ev(*values) - counts[day]) ** 2 for day in days)
        total = np.full(len(theta), -np.inf)
        total[inside] = -0.5 * misses / study["observations"]["sigma"] ** 2
        return total

    def logpyt(self, theta: np.ndarray, t: int) -> np.ndarray:
        return self.over(theta, range(t, t + 1))

    def loglik(self, theta: np.ndarray, t: int) -> np.ndarray:
        return self.over(theta, range(t + 1))


def run(setting: dict, seed: int) -> dict:
    np.random.seed(seed)  # noqa: NPY002  particles draws from the global generator.
    chain, wastefree = setting["moves"] + 1, setting["wastefree"]
    step = smc_samplers.ArrayRandomWalk()
    if setting["proposal"] == "independent":
        step = smc_samplers.ArrayIndependentMetropolis(setting["scale"])
    sequence = smc_samplers.MCMCSequenceWF if wastefree else smc_samplers.AdaptiveMCMCSequence
    model = Flu(counts, prior)
    sampler = particles.SMC(
        fk=smc_samplers.IBIS(model, wastefree, chain, sequence(step, chain)),
        N=setting["particles"] // (chain if wastefree else 1),
        ESSrmin=setting["ess"],
        collect="off",
    )
    summary = None
    try:
        sampler.run()
        summary = [summarise(sampler.X.theta[name], sampler.W) for name in boxes]
    except np.linalg.LinAlgError:  # The particles collapsed to a point.
        pass
    return {"cost": model.days / len(counts), "summary": summary}


def summarise(values: np.ndarray, weights: np.ndarray) -> list[float]:
    order = np.argsort(values)
    ranks = np.searchsorted(np.cumsum(weights[order]), [0.05, 0.95])
    return [float(weights @ values), *values[order][ranks].tolist()]


seeds = json.loads(sys.argv[2])
print(json.dumps([[run(setting, seed) for seed in seeds] for setting in json.loads(sys.argv[3])]))
