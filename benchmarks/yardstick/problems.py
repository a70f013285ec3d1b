"""A problem is a family, a truth from its prior, and data. The estimator gets the data alone."""

import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd

import smud_ray
from benchmarks.yardstick.exact import tempered
from benchmarks.yardstick.families import FAMILIES, TIMES, Family
from smud_ray.forward.engine import LocalEngine

WINDOWS, WORKERS = 6, 100
# A shift is clear if no constant parameters come within this misfit of its curve, in σ².
_CLEAR = 60.0
_DOUBTS = {
    "not_converged",
    "unreachable",
    "forecast_misses",
    "large_residuals",
    "budget",
    "unexplained_misfit",
    "possible_change",
    "uncertain_kind",
}


@dataclass(frozen=True)
class Problem:
    """Odd seeds leave σ to be estimated."""

    name: str
    seed: int
    shift: bool = False

    @property
    def family(self) -> Family:
        return FAMILIES[self.name]

    def prepared(self, cache: Path | None) -> dict[str, np.ndarray]:
        """The data, the last truth, and exact draws or the shift. `cache` keeps them."""
        file = cache and cache / f"{self.name} {self.seed} {self.shift}.npz"
        if file and file.exists():
            return dict(np.load(file))
        rng = self._generator()
        found = self._shifted(rng) if self.shift else self._steady(rng)
        if file:
            file.parent.mkdir(parents=True, exist_ok=True)
            np.savez(file, **found)
        return found

    def _curves(self, shares: np.ndarray) -> np.ndarray:
        return self.family.advance(self.family.values(shares), None, 0, TIMES)[0]["y"]

    def _misfits(self, shares: np.ndarray, data: np.ndarray) -> np.ndarray:
        return (((self._curves(shares) - data) / self.family.sigma) ** 2).sum(axis=1)

    def _generator(self) -> np.random.Generator:
        return np.random.default_rng([zlib.crc32(self.name.encode()), self.seed, self.shift])

    def _twin(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        truth = rng.random(len(self.family.spans))
        return truth, rng.normal(self._curves(truth), self.family.sigma)

    def _steady(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        truth, data = self._twin(rng)

        def log_likelihood(shares: np.ndarray) -> np.ndarray:
            misfits = self._misfits(shares, data)
            # An unknown σ is integrated out under Jeffreys's prior.
            return -len(data) * np.log(misfits) / 2 if self.seed % 2 else -misfits / 2

        return {"data": data, "truth": truth, "draws": tempered(log_likelihood, len(truth), rng)}

    def _shifted(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        family, size = self.family, len(self.family.spans)
        while True:
            before, day, moved = rng.random(size), rng.integers(8, 23), rng.integers(size)
            after = np.where(np.arange(size) == moved, rng.random(), before)
            early, state = family.advance(family.values(before), None, 0, TIMES[:day])
            late, _ = family.advance(family.values(after), state, day, TIMES[day:])
            curve = np.append(early["y"], late["y"])
            if self.is_clear(curve, before, rng):
                data = rng.normal(curve, family.sigma)
                return {"data": data, "truth": after, "day": day, "moved": moved}

    def is_clear(self, curve: np.ndarray, before: np.ndarray, rng: np.random.Generator) -> bool:
        if self._misfits(before[None], curve)[0] < _CLEAR:
            return False
        steady = tempered(lambda x: -self._misfits(x, curve) / 2, len(before), rng, 300, 4)
        return bool(self._misfits(steady, curve).min() > _CLEAR)

    def estimate(self, data: np.ndarray, window: float, **method: Any) -> dict[str, Any]:
        """The summary, with the windows that `WORKERS` workers would wait under "waited"."""
        family, waited, run_round = self.family, [], LocalEngine._round

        def counted(engine: Any, jobs: Any):
            waited.extend(np.ceil(len(job.members) / WORKERS) * job.windows for job in jobs)
            return run_round(engine, jobs)

        def advance(params: Any, state: Any, t0: float, times: np.ndarray) -> Any:
            return family.advance(params, state, t0, times)

        observations = {
            "file": pd.DataFrame({"time": TIMES, "y": data}),
            "window": window,
            "sigma": "estimate" if self.seed % 2 else family.sigma,
        }
        study = smud_ray.Study({"python": advance}, family.priors, observations, method)
        with patch.object(LocalEngine, "_round", counted):
            summary = smud_ray.run(study, seed=self.seed, address="inline").to_dict()
        return summary | {"waited": sum(waited)}

    def score(self, cache: Path | None = None, **method: Any) -> dict[str, Any]:
        known, names = self.prepared(cache), list(self.family.spans)
        summary = self.estimate(known["data"], len(TIMES) / WINDOWS, **method)
        low, high = edges(summary)
        truth = np.array(list(self.family.values(known["truth"]).values()))
        changes = summary["changes"]
        found = {
            "family": self.name,
            "seed": self.seed,
            "covered": np.mean((low <= truth) & (truth <= high)),
            "doubted": is_doubted(summary),
            "changes": len(changes),
            "runs": summary["member_windows"] / WINDOWS,
            "rounds": summary["rounds"],
            "time": summary["waited"] / WINDOWS,
        }
        if self.shift:
            named = any(names[known["moved"]] in each["parameters"] for each in changes)
            return found | {"found": bool(changes), "named": named}
        draws = np.transpose(list(self.family.values(known["draws"]).values()))
        held = ((low <= draws) & (draws <= high)).mean(axis=0)
        wrong = held.min() < 0.5
        wide = (high - low > 1.5 * np.ptp(np.quantile(draws, [0.05, 0.95], axis=0), axis=0)).any()
        silent = wrong > found["doubted"]
        return found | {"mass": held.mean(), "wrong": wrong, "silent": silent, "wide": wide}

    def packets(self, cache: Path | None = None) -> dict[str, Any]:
        """With a packet for each reading, and with one for all: the largest ratio of the widths."""
        data = self._twin(self._generator())[1]
        small, large = (self.estimate(data, size) for size in (1, len(TIMES)))
        ratios = np.diff(edges(small), axis=0) / np.diff(edges(large), axis=0)
        return {
            "family": self.name,
            "seed": self.seed,
            "ratio": np.exp(np.abs(np.log(ratios)).max()),
            "doubted": is_doubted(small) or is_doubted(large),
            "alarms": sum(each["drift"] for each in small["windows"]),
            "tested": len(small["windows"]) - 1,
        }


def is_doubted(summary: dict[str, Any]) -> bool:
    return any(each["kind"] in _DOUBTS for each in summary["warnings"])


def edges(summary: dict[str, Any]) -> np.ndarray:
    """(2, p) those of the last intervals."""
    last = summary["windows"][-1]["parameters"].values()
    return np.array([[each[key] for each in last] for key in ("low", "high")])
