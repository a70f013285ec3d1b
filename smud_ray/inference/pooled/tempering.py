"""Bring new data into particles by degrees: reweight, resample, move and replay."""

from dataclasses import dataclass

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.inference.contract import States
from smud_ray.inference.dci.mud import from_logs
from smud_ray.inference.pooled.likelihood import Likelihood
from smud_ray.inference.pooled.moves import Mover
from smud_ray.inference.pooled.particles import Unknowns, replay_misfits
from smud_ray.inference.pooled.segment import Segment
from smud_ray.inference.pooled.work import Work
from smud_ray.inference.summaries import effective_size, resample

# Particles are redrawn when their effective share would fall below this.
HEALTHY = 0.4
# Sweeps go on until the particles have forgotten this share of where they were.
RENEWED, _MOST_SWEEPS = 0.6, 10
MOST_STAGES = 150


@dataclass
class Tempering:
    """The way from the density before some packets (power 0) to that after them (power 1).

    Attributes:
        segment: With the new packets, in its likelihood too.
        old, earlier: How many of its packets are not new, and the likelihood of those.
        before, after: (k, 1 + g) the misfits over the old packets, and over all.
        count: How many particles there are after a redraw.
        renewed: The share of their past that the particles forgot when they were last moved.
    """

    segment: Segment
    old: int
    earlier: Likelihood
    unknowns: Unknowns
    weights: Floats
    before: Floats
    after: Floats
    states: States
    work: Work
    count: int
    power: float = 0.0
    renewed: float | None = None

    def run(self, stages: int) -> None:
        """Go as far as the budget and this many redraws allow."""
        mover, count = Mover(self.segment, self.work), self.count
        for stage in range(stages + 1):
            last = stage == stages or not self.work.affords(
                count + count // 4 + 1, self.segment.packets
            )
            self._reweight(max(0.05, min(20 / count, HEALTHY)) if last else HEALTHY)
            if last or (self.power == 1 and effective_size(self.weights) >= HEALTHY * count):
                return
            self.work.did("redraw")
            self._resample()
            self._move(mover)

    def _reweight(self, share: float) -> None:
        """Raise the power as far as leaves this effective share of the particles."""
        gain = self.segment.likelihood.log(self.after) - self.earlier.log(self.before)
        held = self.weights > 0
        logs, gain = np.log(self.weights[held]), gain[held] - gain[held].max()
        # Failed members may have left less than that already.
        wanted = min(share * self.count, 0.9 * effective_size(self.weights))

        def holds(step: float) -> bool:
            return effective_size(from_logs(logs + step * gain)) >= wanted

        step = 1 - self.power
        if holds(step):
            self.power = 1.0
        else:
            low, high = -np.log(max(-gain.min(), 1.0)) - 12, np.log(step)
            while high - low > 0.02:
                middle = (low + high) / 2
                low, high = (middle, high) if holds(np.exp(middle)) else (low, middle)
            step = float(np.exp(min(low, high)))
            self.power += step
        self.weights = np.zeros(len(held))
        self.weights[held] = from_logs(logs + step * gain)

    def _resample(self) -> None:
        rows = resample(self.weights, self.count, self.work.rng)
        self.unknowns, self.states = self.unknowns[rows], self.states[rows]
        self.before, self.after = self.before[rows], self.after[rows]
        self.weights = np.full(len(rows), 1 / len(rows))

    def _move(self, mover: Mover) -> None:
        work, count = self.work, len(self.weights)
        kept = np.ones(count)
        # Under a budget, later stages must get their share too.
        affordable = (work.limit - work.engine.spent) / (count * len(self.segment.packets))
        for sweep in range(int(np.clip(affordable / 6, 1, _MOST_SWEEPS))):
            if sweep % 5 == 0:
                mover.refit(self.unknowns)
            proposal, taken = mover.propose(self.unknowns), np.zeros(count, dtype=bool)
            bar = self._fit(self.before, self.after) - work.rng.exponential(size=count)
            bar -= proposal.log_odds
            # What could not pass even with a far better fit than any so far is not run.
            rows = np.flatnonzero(bar < self._fit(self.before, self.after).max() + self._room())
            if len(rows):
                tried = proposal.unknowns[rows]
                before, after, states = replay_misfits(self.segment, tried, work, self.old)
                good = np.flatnonzero((states.block >= 0) & (self._fit(before, after) > bar[rows]))
                rows = rows[good]
                self.unknowns.put(rows, tried[good])
                self.before[rows], self.after[rows] = before[good], after[good]
                self.states, taken[rows] = self.states.replaced(rows, states[good]), True
            mover.learn(proposal, taken)
            kept *= 1 - proposal.renewal * taken
            self.renewed = float(1 - kept.mean())
            if self.renewed >= RENEWED:
                return
        if affordable / 6 < _MOST_SWEEPS:
            work.gave_up("some of the moves that keep the members apart, so intervals are rougher")

    def _fit(self, before: Floats, after: Floats) -> Floats:
        old, new = self.earlier.log(before), self.segment.likelihood.log(after)
        return (1 - self.power) * old + self.power * new

    def _room(self) -> float:
        return 3.0 + float(self._fit(self.before, self.after).std())
