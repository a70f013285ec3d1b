"""Families with process noise. Each has 10 windows of 5 readings, and a guess of the noise's size
that is three times too large or too small.
"""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

import smud_ray
from benchmarks.yardstick.families import Family
from benchmarks.yardstick.problems import edges, is_doubted

TIMES, WINDOW = np.arange(1.0, 51), 5
RAIN = np.random.default_rng(7).gamma(0.6, 6, 51)


def reservoir(state, rain, rng, drain, share):
    store = (1 - drain) * state[..., 0] + share * rain
    return drain * store, store[..., None]


def chain_binomial(state, rain, rng, contact, recovery):
    healthy, ill = state.T if rng is _Expected else np.rint(state.clip(0)).astype(int).T
    new = rng.binomial(healthy, -np.expm1(-contact * ill / 5000))
    ill = ill + new - rng.binomial(ill, recovery)
    return 1.0 * ill, np.stack([healthy - new, ill], axis=-1).astype(float)


def oscillator(state, rain, rng, pace, damping):
    speed = (1 - damping) * state[..., 1] - pace**2 * state[..., 0]
    return state[..., 0] + speed, np.stack([state[..., 0] + speed, speed], axis=-1)


def room(state, rain, rng, loss, gain):
    now = state[..., 0] + loss * (5 - state[..., 0]) + gain * np.sqrt(rain)
    return now, now[..., None]


def population(state, rain, rng, growth, capacity):
    size = state[..., 0] * np.exp(growth * (1 - state[..., 0] / capacity))
    return size, size[..., None]


def lorenz(state, rain, rng, prandtl, rayleigh):
    x, y, z = state.T
    for _ in range(5):
        x, y, z = (
            x + 0.01 * prandtl * (y - x),
            y + 0.01 * (x * (rayleigh - z) - y),
            z + 0.01 * (x * y - 8 / 3 * z),
        )
    return x, np.stack([x, y, z], axis=-1)


@dataclass(frozen=True)
class Kicked:
    """`model(state, rain, rng, **values)` gives the output and the next state.

    Attributes:
        absolute, relative: The deviations of the kicks to the state, which come before each step.
        rain_error: The relative error of the rain. With none of the three, the model draws its own.
    """

    model: Callable[..., Any]
    sigma: float
    spans: dict[str, tuple[float, float]]
    start: tuple[float, ...]
    absolute: tuple[float, ...] = ()
    relative: float = 0.0
    rain_error: float = 0.0
    family: Family = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "family", Family(self.model, self.sigma, self.spans))

    def advance(self, params, state, t0, times, forcing, rng=None):
        count, outputs = len(next(iter(params.values()))), []
        state = np.tile(self.start, (count, 1)).astype(float) if state is None else state
        for rain in np.interp(times, forcing["time"], forcing["rain"]):
            output, state = self.model(state, rain, rng, **params)
            outputs.append(output)
        return {"y": np.transpose(outputs)}, state

    def step(self, state, day, values, rng):
        """One day of the true system, for states (k, s)."""

        def factor(size, shape):
            return rng.lognormal(-np.log1p(size**2) / 2, np.log1p(size**2) ** 0.5, shape)

        state = state * factor(self.relative, state.shape)
        state = state + rng.standard_normal(state.shape) * (self.absolute or 0)
        return self.model(state, RAIN[day] * factor(self.rain_error, len(state)), rng, **values)

    def keys(self, guess: float) -> tuple[dict[str, Any], dict[str, Any]]:
        """Those of `[model]` and of `[forcing]`, with sizes that are off by this factor."""
        if self.rain_error:
            return {}, {"error": {"rain": {"relative": guess * self.rain_error}}}
        if self.relative or self.absolute:
            absolute = np.multiply(guess, self.absolute or 0)
            return {"state_noise": {"absolute": absolute, "relative": guess * self.relative}}, {}
        return {"stochastic": True}, {}


KICKED = {
    "noisy rain": Kicked(
        reservoir, 0.1, {"drain": (0.1, 0.6), "share": (0.3, 1)}, (10,), rain_error=0.3
    ),
    "chain binomial": Kicked(
        chain_binomial, 15, {"contact": (0.25, 0.6), "recovery": (0.05, 0.15)}, (4970, 30)
    ),
    "kicked oscillator": Kicked(
        oscillator, 0.1, {"pace": (0.3, 0.9), "damping": (0.02, 0.2)}, (3, 0), (0, 0.1)
    ),
    "draughty room": Kicked(room, 0.15, {"loss": (0.05, 0.3), "gain": (0.5, 2)}, (20,), (0.3,)),
    "population": Kicked(
        population, 3, {"growth": (0.1, 0.6), "capacity": (60, 150)}, (10,), relative=0.05
    ),
    "Lorenz": Kicked(
        lorenz, 0.5, {"prandtl": (7, 13), "rayleigh": (22, 34)}, (1, 3, 20), (0.3, 0.3, 0.3)
    ),
}


@dataclass(frozen=True)
class KickedProblem:
    """Odd seeds guess the size too small. Seeds 2 and 3 of every four leave σ to be estimated.

    A `shift` comes on day 25. Unless the noise is `declared`, the study says nothing of it.
    """

    name: str
    seed: int
    shift: bool = False
    declared: bool = True

    def score(self) -> dict[str, Any]:
        kicked = KICKED[self.name]
        rng = np.random.default_rng([zlib.crc32(self.name.encode()), self.seed, self.shift])
        shares, data = self._twin(rng)
        model, forcing = kicked.keys(3.0 ** (1 - 2 * (self.seed % 2)))
        advance = kicked.advance
        if not self.declared:
            model, forcing, advance = {}, {}, lambda *given: kicked.advance(*given, _Expected)
        table = pd.DataFrame({"time": np.arange(51.0), "y": [np.nan, *data], "rain": RAIN})
        sigma = "estimate" if self.seed % 4 > 1 else kicked.sigma
        study = smud_ray.Study(
            {"python": advance, "batched": True} | model,
            kicked.family.priors,
            {"file": table, "window": WINDOW, "sigma": sigma, "columns": {"y": "y"}},
            forcing={"columns": {"rain": "rain"}} | forcing,
        )
        summary = smud_ray.run(study, seed=self.seed, address="inline").to_dict()
        (low, high), truth = edges(summary), np.array([*kicked.family.values(shares[-1]).values()])
        mean, below, above = (
            np.concatenate([each["forecast"]["y"][key] for each in summary["windows"][1:]])
            for key in ("mean", "low", "high")
        )
        found = {
            "family": self.name,
            "seed": self.seed,
            "covered": np.mean((low <= truth) & (truth <= high)),
            "doubted": is_doubted(summary),
            "runs": summary["member_windows"] / len(summary["windows"]),
            "found" if self.shift else "alarmed": bool(summary["changes"]),
        }
        if self.shift:
            return found
        later, best = data[WINDOW:], self._filtered(data, rng)[WINDOW:]
        return found | {
            "inside": np.mean((below <= later) & (later <= above)),
            "error": np.abs(mean - later).mean() / np.abs(best - later).mean(),
            "told": any(each["kind"].startswith("process_noise") for each in summary["warnings"]),
        }

    def _twin(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The parameters' quantiles on each day, and the data."""
        kicked = KICKED[self.name]
        while True:
            shares = np.tile(rng.random(2), (len(TIMES), 1))
            if self.shift:
                shares[25:, rng.integers(2)] = rng.random()
            state, data = np.array([kicked.start], dtype=float), []
            for day, own in enumerate(shares, 1):
                output, state = kicked.step(state, day, kicked.family.values(own), rng)
                data.append(rng.normal(output[0], kicked.sigma))
            if not self.shift or self._is_clear(shares, np.array(data), rng):
                return shares, np.array(data)

    def _is_clear(self, shares: np.ndarray, data: np.ndarray, rng: np.random.Generator) -> bool:
        """Whether the true path beats all constant values on a grid by 30 nats, as in `Problem`."""
        grid = np.stack(np.meshgrid(*[np.linspace(0.02, 0.98, 12)] * 2), axis=-1).reshape(-1, 2)
        paths = np.concatenate([shares[:, None], np.tile(grid, (len(shares), 1, 1))], axis=1)
        logs = self._ensembles(paths, data, 60, rng)[1].sum(axis=0)
        return bool(logs[0] - np.nanmax(logs[1:]) > 30)

    def _filtered(self, data: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The forecasts of a filter that knows the noise, averaged over a grid of values."""
        grid = np.stack(np.meshgrid(*[np.linspace(0.02, 0.98, 25)] * 2), axis=-1).reshape(-1, 2)
        ahead, logs = self._ensembles(np.tile(grid, (len(data), 1, 1)), data, 60, rng)
        before = np.vstack([0 * logs[0], logs.cumsum(axis=0)])[
            np.arange(len(data)) // WINDOW * WINDOW
        ]
        weights = np.exp(before - before.max(axis=1, keepdims=True))
        return (weights * ahead).sum(axis=1) / weights.sum(axis=1)

    def _ensembles(self, paths, data, size, rng):
        """Ensemble Kalman filters on paths (days, k, p): their forecasts and log likelihoods."""
        kicked, count = KICKED[self.name], paths.shape[1]
        state, ahead, logs = np.tile(kicked.start, (count * size, 1)).astype(float), [], []
        free = state
        for day, (shares, datum) in enumerate(zip(paths, data, strict=True), 1):
            values = kicked.family.values(shares.repeat(size, axis=0))
            free = state if day % WINDOW == 1 else free
            foretold, free = kicked.step(free, day, values, rng)
            output, state = kicked.step(state, day, values, rng)
            output, state = output.reshape(count, size), state.reshape(count, size, -1)
            anomalies = output - output.mean(axis=1, keepdims=True)
            total = output.var(axis=1, ddof=1) + kicked.sigma**2
            gain = np.einsum("km,kms->ks", anomalies, state) / (size - 1) / total[:, None]
            misses = rng.normal(datum - output, kicked.sigma)
            state = (state + misses[..., None] * gain[:, None]).reshape(count * size, -1)
            ahead.append(foretold.reshape(count, size).mean(axis=1))
            logs.append(-((datum - output.mean(axis=1)) ** 2 / total + np.log(total)) / 2)
        return np.nan_to_num(ahead), np.nan_to_num(logs, nan=-1e9)


class _Expected:
    """Stands in for a generator in a study that leaves the randomness out."""

    @staticmethod
    def binomial(count, chance):
        return count * chance
