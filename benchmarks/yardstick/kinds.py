"""Other changes: a ramp, a shift in two parameters, a sensor that jumps, and noise that grows."""

import zlib
from typing import Any

import numpy as np
import pandas as pd

import smud_ray
from benchmarks.yardstick.families import TIMES
from benchmarks.yardstick.problems import WINDOWS, Problem, edges, is_doubted

# Four sensors see the same curve with these gains.
_GAINS = np.array([1.0, 0.6, 1.5, 0.8])


def ramp(problem: Problem, cache: Any = None) -> dict[str, Any]:
    """One parameter moves steadily to a fresh value, from a day in the first half to the last."""
    family, rng = problem.family, _generator(problem, 1)
    while True:
        before, moved = rng.random(len(family.spans)), rng.integers(len(family.spans))
        day, shares = rng.integers(3, 16), np.tile(before, (len(TIMES), 1))
        shares[:, moved] += (rng.random() - before[moved]) * (TIMES - day).clip(0) / (30 - day)
        if problem.is_clear(curve := _curve(problem, shares), before, rng):
            break
    summary = problem.estimate(rng.normal(curve, family.sigma), len(TIMES) / WINDOWS)
    low, high = edges(summary)[:, moved]
    truth = list(family.values(shares[-1]).values())[moved]
    far = abs(truth - (low + high) / 2) > 4 * (high - low) / 3.29
    return _row(problem, summary) | {
        "found": bool(summary["changes"]),
        "named": any(each["kind"] == "ramp" for each in summary["changes"]),
        "covered": low <= truth <= high,
        "silent": far and not summary["warnings"],
    }


def pair(problem: Problem, cache: Any = None) -> dict[str, Any]:
    """Two parameters take fresh values on one day."""
    family, rng = problem.family, _generator(problem, 5)
    while True:
        before = rng.random(len(family.spans))
        shares, moved = np.tile(before, (len(TIMES), 1)), rng.permutation(len(before))[:2]
        shares[rng.integers(8, 23) :, moved] = rng.random(2)
        if problem.is_clear(curve := _curve(problem, shares), before, rng):
            break
    summary = problem.estimate(rng.normal(curve, family.sigma), len(TIMES) / WINDOWS)
    (low, high), values = edges(summary), np.array([*family.values(shares[-1]).values()])
    return _row(problem, summary) | {
        "found": bool(summary["changes"]),
        "covered": np.mean((low <= values) & (values <= high)),
    }


def sensor(problem: Problem, cache: Any = None) -> dict[str, Any]:
    """One of four sensors jumps by 7 σ."""
    family, rng = problem.family, _generator(problem, 2)
    truth, faulty = rng.random(len(family.spans)), rng.integers(4)
    data = rng.normal(np.outer(_curve(problem, np.tile(truth, (30, 1))), _GAINS), family.sigma)
    data[rng.integers(8, 23) :, faulty] += rng.choice([-7, 7]) * family.sigma

    def advance(*given: Any) -> Any:
        outputs, state = family.advance(*given[:4])
        return {"y": np.outer(outputs["y"], _GAINS)}, state

    observations = {
        "file": pd.DataFrame(data, columns=list("ABCD")).assign(time=TIMES),
        "columns": {"y": list("ABCD")},
        "window": len(TIMES) / WINDOWS,
        "sigma": "estimate" if problem.seed % 2 else family.sigma,
    }
    study = smud_ray.Study({"python": advance}, family.priors, observations)
    summary = smud_ray.run(study, seed=problem.seed, address="inline").to_dict()
    (low, high), values = edges(summary), np.array([*family.values(truth).values()])
    return _row(problem, summary) | {
        "found": bool(summary["changes"]),
        "named": [each["column"] for each in summary["changes"]] == ["ABCD"[faulty]],
        "covered": np.mean((low <= values) & (values <= high)),
    }


def louder(problem: Problem, cache: Any = None) -> dict[str, Any]:
    """The noise triples."""
    family, rng = problem.family, _generator(problem, 3)
    curve = _curve(problem, np.tile(rng.random(len(family.spans)), (30, 1)))
    data = rng.normal(curve, family.sigma * np.where(rng.integers(8, 23) < TIMES, 3, 1))
    summary = problem.estimate(data, len(TIMES) / WINDOWS)
    return _row(problem, summary) | {"alarmed": bool(summary["changes"])}


def detectable(problem: Problem, cache: Any = None) -> dict[str, Any]:
    """A record with no change gets a shift of the size that its summary calls detectable."""
    family, rng = problem.family, _generator(problem, 4)
    shares, noise = np.tile(rng.random(len(family.spans)), (30, 1)), rng.normal(0, family.sigma, 30)
    summary = problem.estimate(_curve(problem, shares) + noise, len(TIMES) / WINDOWS)
    told, grid = summary["windows"][-1]["detectable"], np.linspace(0, 1, 1001)
    values = family.values(np.tile(grid[:, None], len(family.spans)))
    for place in rng.permutation(len(family.spans)):
        name = list(family.spans)[place]
        now, size = np.interp(shares[0, place], grid, values[name]), told["shifts"][name] or np.inf
        for new in (
            new for new in (now + size, now - size) if values[name][0] < new < values[name][-1]
        ):
            shares[told["time"] < TIMES, place] = np.interp(new, values[name], grid)
            summary = problem.estimate(_curve(problem, shares) + noise, len(TIMES) / WINDOWS)
            return _row(problem, summary) | {"found": bool(summary["changes"])}
    return _row(problem, summary)


def _generator(problem: Problem, kind: int) -> np.random.Generator:
    return np.random.default_rng([zlib.crc32(problem.name.encode()), problem.seed, 1 + kind])


def _curve(problem: Problem, shares: np.ndarray) -> np.ndarray:
    """For the parameters' quantiles on each day."""
    family, state, curve = problem.family, None, []
    for day, own in zip(TIMES, shares, strict=True):
        outputs, state = family.advance(family.values(own), state, day - 1, np.array([day]))
        curve.append(outputs["y"][0])
    return np.array(curve)


def _row(problem: Problem, summary: dict[str, Any]) -> dict[str, Any]:
    runs = summary["member_windows"] / WINDOWS
    return {
        "family": problem.name,
        "seed": problem.seed,
        "doubted": is_doubted(summary),
        "runs": runs,
    }
