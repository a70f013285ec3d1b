"""One window of `windowed` in progress: members that were run over it, and their candidates."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import ndtri

from smud_ray.arrays import Floats
from smud_ray.inference.contract import Band, Trajectories
from smud_ray.inference.dci.diagnostics import Diagnosis, diagnose
from smud_ray.inference.dci.mud import from_logs
from smud_ray.inference.engine import Engine, Paths, Runs
from smud_ray.inference.summaries import latin_shares, predictive_band, resample
from smud_ray.inference.windowed.members import InitialDensity, Members
from smud_ray.study.packets import Packet


@dataclass(frozen=True)
class Trial:
    """`members` as they stand before the window, and their `runs` over it."""

    members: Members
    runs: Runs
    packet: Packet
    engine: Engine

    @classmethod
    def run(cls, members: Members, packet: Packet, engine: Engine) -> Self:
        runs = engine.simulate(Paths.constant(members.values), members.states, [packet])
        return cls(members.without_failed(runs.ok), runs, packet, engine)

    def enlarged(self, density: InitialDensity, count: int, rng: np.random.Generator) -> Self:
        """Control 2. Only the new members are run."""
        more = self.run(density.draw(count, rng), self.packet, self.engine)
        runs = Runs(
            np.concatenate([self.runs.outputs, more.runs.outputs]),
            np.concatenate([self.runs.ok, more.runs.ok]),
            self.runs.states + more.runs.states,
        )
        return replace(self, members=self.members.joined(more.members, density), runs=runs)

    def reweighted(self, density: InitialDensity) -> Self:
        """Control 3. No member is run."""
        return replace(self, members=self.members.reweighted(density).without_failed(self.runs.ok))

    def candidates(self, components: range) -> list[Diagnosis | str]:
        """Algorithm 2 for each q, side by side. A q with no QoI gives the reason in its place."""
        if not self.members.has_weight:
            return ["all weights are zero: every member that had any has failed"]
        readings, weights = self.packet.readings, self.members.weights
        calls = [(readings.value, readings.sigma, weights, q) for q in components]
        return self.engine.diagnose(diagnose, self.runs.outputs, calls)

    def is_plausible(self, candidate: Diagnosis, eps_pred: float) -> bool:
        """Whether E(r) has a standard error below `eps_pred`, and is within three of them of 1."""
        after = from_logs(self.members.log_weights + candidate.log_ratios)
        # If the true E(r) is 1, each member's term w r misses its share w by this much.
        error = float(np.linalg.norm(after - self.members.weights))
        return error < eps_pred and abs(candidate.expected_ratio - 1) < 3 * error

    def gain(self, candidate: Diagnosis) -> float:
        """The information gain that Diagnostic 3 tests.

        Σ w r log r is a KL divergence only where E(r) = 1. It falls to 0 with the ratios, so
        alone it would miss the largest shifts. The normalised update's divergence does not.
        """
        before = self.members.weights
        after = from_logs(self.members.log_weights + candidate.log_ratios)
        held = after > 0
        logs = np.log(after[held]) - np.log(np.maximum(before[held], np.finfo(float).tiny))
        return max(candidate.kl, float(after[held] @ logs))

    def forecast(self, rng: np.random.Generator) -> Band:
        floor, relative = self.packet.readings.floor, self.packet.readings.relative
        return predictive_band(self.runs.outputs, self.survivors.weights, floor, relative, rng)

    def trajectories(self, count: int, rng: np.random.Generator) -> Trajectories:
        band = self.forecast(rng)
        chosen = rng.permutation(resample(self.survivors.weights, count, rng))
        values = self.runs.outputs[chosen]
        noise = self.packet.readings.noise(values) * ndtri(latin_shares(count, len(values.T), rng))
        paths = Paths.constant(self.members.values[chosen])
        return Trajectories(paths, values, values + noise, band)

    @property
    def survivors(self) -> Members:
        """The members after the window. If all with weight failed, the others share it."""
        members = replace(self.members, states=self.runs.states)
        equal: Floats = np.where(self.runs.ok, 0.0, -np.inf)
        return members if members.has_weight else replace(members, log_weights=equal)
