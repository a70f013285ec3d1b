"""Fields: accuracy beside Gauss-Newton and ES-MDA, growth with size, and the constants' effect.

python -m benchmarks.fields darcy [SIDE] [SEEDS] [FIRST_SEED] [CASE, from 0]
python -m benchmarks.fields size [PARAMETERS ...]
python -m benchmarks.fields constants [SEEDS]
"""

import dataclasses
import json
import resource
import subprocess
import sys
import tempfile
import time

import numpy as np
import pandas as pd

import smud_ray
from benchmarks import darcy
from benchmarks.measure import run_peer, spread
from benchmarks.peer_environment import peer_python
from smud_ray.inference.pooled.ensemble.constants import ENSEMBLE

# The recharge and the noise. With no recharge, the heads say nothing of the mean conductivity.
CASES = {"no recharge": (0.0, 0.01), "recharge": (10.0, 0.02), "exact heads": (10.0, 0.004)}
PASSES = 3


def gauss_newton(model, data, sigma):
    """The peak under the exact prior and Jacobian, with the intervals of its Gaussian."""
    field = np.zeros(model.side**2)
    pull = np.zeros(len(field))  # The field is the covariance times this.

    def objective(field, pull):
        return (((data - model.heads(field)) / sigma) ** 2).sum() + field @ pull

    for _ in range(30):
        jacobian = model.jacobian(field)
        cross = darcy.covariance_times(model.points, jacobian)
        total = cross @ jacobian.T + sigma**2 * np.eye(len(data))
        weights = np.linalg.solve(total, data - model.heads(field) + jacobian @ field)
        tried = [
            (field + share * (weights @ cross - field), pull + share * (weights @ jacobian - pull))
            for share in (0, 0.125, 0.25, 0.5, 1)
        ]
        found = [objective(*each) for each in tried]
        field, pull = tried[np.argmin(found)]
        if found[0] - min(found) < 0.05:
            break
    half = 1.645 * np.sqrt(1 - (cross * np.linalg.solve(total, cross)).sum(axis=0))
    return field, field - half, field + half


def observations(data, sigma):
    columns = [f"well_{i}" for i in range(len(data))]
    frame = pd.DataFrame([data], columns=columns).assign(time=1.0)
    return {"file": frame, "columns": {"head": columns}, "sigma": sigma}


def ours(model, data, sigma, seed):
    field = {"points": model.points, "kernel": "exponential", "length": darcy.LENGTH}
    parameters = {"k": {"normal": [0, 1], "correlation": field}}
    study = smud_ray.Study(model, parameters, observations(data, sigma))
    result = smud_ray.run(study, seed=seed, address="inline")
    return result.estimates[["mean", "low", "high"]].to_numpy().T, result.to_dict()


def score(truth, mean, low, high):
    return np.sqrt(np.mean((mean - truth) ** 2)), np.mean((low <= truth) & (truth <= high))


def accuracy(side=50, seeds=5, first=0, *cases):
    print(f"{side**2:,} cells. Errors are over that of Gauss-Newton, and covers are means.")
    for case, (recharge, sigma) in (list(CASES.items())[i] for i in cases or range(len(CASES))):
        scores, summaries = [], []
        for seed in range(first, first + seeds):
            model, truth, data = darcy.problem(side, recharge, sigma, seed)
            found, summary = ours(model, data, sigma, seed)
            job = json.dumps([side, recharge, sigma, seed, summary["member_windows"], PASSES])
            peer = np.array(run_peer(peer_python(), "esmda_field.py", job))
            scores.append(
                [score(truth, *e) for e in (gauss_newton(model, data, sigma), found, peer)]
            )
            summaries.append(summary)
        errors, covers = np.transpose(scores)
        runs, rounds = (spread([s[key] for s in summaries]) for key in ("member_windows", "rounds"))
        warned = sum(bool(each["warnings"]) for each in summaries)
        print(f"{case}: {runs} runs in {rounds} rounds, {warned} warned")
        for name, error, cover in zip(
            ("Gauss-Newton", "ours", "ES-MDA"), errors, covers, strict=True
        ):
            ratio, ends = spread(list(error / errors[0])), f"{cover.min():.0%} to {cover.max():.0%}"
            print(f"  {name:<13} error {ratio}, cover {cover.mean():.0%} ({ends})", flush=True)


def one_size(count, correlated):
    """A linear model that costs next to nothing, in a process of its own."""
    rng, began = np.random.default_rng(0), time.process_time()
    cells = rng.integers(count, size=(darcy.WELLS, 10))

    def model(params, state, t0, times):
        return {"head": np.tile(params["k"][cells].mean(axis=1), (len(times), 1))}, None

    field = {"correlation": {"points": rng.random((count, 2)), "length": darcy.LENGTH}}
    study = smud_ray.Study(
        model,
        {"k": {"normal": [0, 1]} | (field if correlated else {"size": count})},
        observations(rng.normal(0, 0.3, len(cells)), 0.05),
        limits={"parameters": count},
    )
    with tempfile.TemporaryDirectory() as out:
        runs = smud_ray.run(study, out=out, address="inline").to_dict()["member_windows"]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(json.dumps([time.process_time() - began, peak, runs]))


def size(*counts):
    for correlated in (1, 0):
        first = None
        for count in counts or (1_000, 10_000):
            command = [sys.executable, "-m", __spec__.name, "one", str(count), str(correlated)]
            seconds, peak, runs = json.loads(subprocess.check_output(command))
            first = first or (seconds, peak)
            print(
                f"{count:>7,} {'in a field' if correlated else 'independent'}: {runs} runs, "
                f"{seconds:.1f} s ({seconds / first[0]:.1f} times), "
                f"{peak:.2f} GB ({peak / first[1]:.1f} times)"
            )


def constants(seeds=3):
    """Each is halved and doubled, on 900 cells with recharge."""
    problems = [darcy.problem(30, *CASES["recharge"], seed) for seed in range(seeds)]
    names = ("directions", "members", "step", "moved", "left", "trust")
    usual = dataclasses.asdict(ENSEMBLE)
    for name, factor in [("step", 1), *((name, f) for name in names for f in (0.5, 2))]:
        vars(ENSEMBLE).update(usual | {name: type(usual[name])(factor * usual[name])})
        rows = []
        for seed, (model, truth, data) in enumerate(problems):
            found, summary = ours(model, data, CASES["recharge"][1], seed)
            rows.append([*score(truth, *found), summary["member_windows"]])
        error, cover, runs = np.mean(rows, axis=0)
        print(f"{name} x {factor}: error {error:.3f}, cover {cover:.0%}, {runs:.0f} runs")


if __name__ == "__main__":
    tasks = {"darcy": accuracy, "size": size, "one": one_size, "constants": constants}
    tasks[sys.argv[1] if sys.argv[1:] else "darcy"](*map(int, sys.argv[2:]))
