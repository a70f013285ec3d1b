"""NIST's nonlinear regressions, fitted by `pooled` and by SciPy's least squares with restarts."""

import itertools
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import least_squares

from benchmarks.accuracy_cases import covers, run, table_of
from benchmarks.box import Box
from benchmarks.costly_cases import NIST, nist_file

MOST_STARTS = 30
# Each is a method and an `ftol`. "lm" takes no bounds, so it may leave the priors.
SETTINGS = list(itertools.product(("trf", "lm"), (1e-3, 1e-6)))


class Fit(NamedTuple):
    """`error` is the worst parameter's miss of NIST's value, in NIST's standard deviations."""

    runs: float
    error: float

    @property
    def right(self) -> bool:
        return self.error < 1


class Problem:
    def __init__(self, folder: Path, name: str) -> None:
        self.formula, self.priors = NIST[name]
        self.x, self.y, (self.certified, self.deviations) = nist_file(folder, name)

    def error(self, values: np.ndarray) -> float:
        return float(np.max(np.abs(values - self.certified) / self.deviations))

    def ours(self, seed: int, windows: int) -> tuple[Fit, bool, bool]:
        """The fit, whether every interval holds NIST's value, and whether there was a warning."""

        def advance(params: Any, state: None, t0: float, times: np.ndarray) -> Any:
            return {"y": self.formula(times - 1, [b[:, None] for b in params.values()])}, None

        data = {"time": self.x + 1, "y": self.y}  # Some of the files begin at x = 0.
        ends = [part[-1] for part in np.array_split(data["time"], windows)]
        priors = {f"b{i + 1}": prior for i, prior in enumerate(self.priors)}
        summary = run(advance, priors, data, seed, window=ends).to_dict()
        error = self.error(table_of(summary, "mud").iloc[-1].to_numpy())
        held = covers(summary, self.certified).iloc[-1].all()
        return Fit(summary["member_windows"] / windows, error), held, bool(summary["warnings"])

    def restarts(self, method: str, ftol: float, seed: int) -> Fit:
        """From the priors' centre and then draws from them, until two starts share the best fit.

        Two fits are the same if their sums of squares differ by less than the noise's variance.
        Every call of the model is counted, those for finite differences too.
        """
        box, rng, runs, fits = Box(self.priors), np.random.default_rng(seed), 0, []

        def residuals(point: np.ndarray) -> np.ndarray:
            nonlocal runs
            runs += 1
            return self.formula(self.x, box.values(point)) - self.y

        bounds = (-np.inf, np.inf) if method == "lm" else (0, 1)
        for start in [box.centre, *rng.random((MOST_STARTS - 1, len(self.priors)))]:
            with np.errstate(all="ignore"):
                fits.append(least_squares(residuals, start, "2-point", bounds, method, ftol))
            best, *others = fits = sorted(fits, key=lambda fit: fit.cost)
            if others and others[0].cost - best.cost < best.cost / (len(self.x) - len(start)):
                break
        return Fit(runs, self.error(box.values(best.x)))

    def tuned(self, seeds: range) -> tuple[tuple[str, float], list[Fit]]:
        """The setting that is right on the most seeds and then the cheapest, with its fits."""
        found = {each: [self.restarts(*each, seed) for seed in seeds] for each in SETTINGS}

        def rank(setting: tuple[str, float]) -> tuple[int, float]:
            fits = found[setting]
            return -sum(fit.right for fit in fits), np.median([fit.runs for fit in fits])

        best = min(found, key=rank)
        return best, found[best]
