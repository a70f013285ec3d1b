"""The means that a window has at hand: the study's settings, the model, and a budget of runs."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.inference.engine import Engine, Traits
from smud_ray.inference.noise.discrepancy import objective
from smud_ray.inference.noise.likelihood import Likelihood
from smud_ray.inference.noise.model import Noise
from smud_ray.inference.pooled.model.latent import Latent
from smud_ray.inference.pooled.model.segment import Segment
from smud_ray.inference.pooled.runs.budget import Budget, wave_runs
from smud_ray.inference.pooled.runs.design import Design, Role
from smud_ray.inference.pooled.state import Fit
from smud_ray.settings.pooled import PooledSettings
from smud_ray.study.priors import Prior

# For parameter values (k, p) and the times (n,) of readings: curves (j, n) whose outer products sum
# to the covariance of the error with which the engine gives those outputs.
Discrepancy = Callable[[Floats, Floats], Floats]
# A window holds up to ten copies of a round's outputs, so a round has at most so many numbers, or
# else so many runs. That is more than the emulator trains on.
MOST_OUTPUTS, _WIDE = 5_000_000, 200


@dataclass(frozen=True)
class Context:
    """`controls` gathers the names of what the window did, beyond advancing its runs."""

    prior: Prior
    settings: PooledSettings
    traits: Traits
    engine: Engine
    rng: np.random.Generator
    budget: Budget
    discrepancy: Discrepancy | None = None
    controls: list[str] = field(default_factory=list)

    def did(self, control: str) -> None:
        if control not in self.controls:
            self.controls.append(control)

    def latent(self, fit: Fit) -> Latent:
        return Latent(self.prior, fit.terms)

    def workers(self, fit: Fit) -> int:
        """How many runs cost no more waiting than one."""
        return min(self.settings.members or 1, max(MOST_OUTPUTS // len(fit.fitted), _WIDE))

    def wave(self, fit: Fit) -> int:
        """The runs of a wave, unless there are more workers."""
        moved = np.count_nonzero(fit.peak[:-1][self.latent(fit).optional])
        return wave_runs(len(fit.terms.initial) + sum(map(len, fit.terms.known)) + int(moved))

    def explores(self, fit: Fit) -> bool:
        """Whether a wave has runs enough to look beyond the peak that is known."""
        return not len(fit.terms.walk) and int(self.latent(fit).free(fit.peak).sum()) < self.wave(
            fit
        )

    def likelihood(self, fit: Fit, noise: Noise | None = None) -> Likelihood:
        """Under the noise that was learned, unless another is given."""
        return Likelihood(fit.segment.record, noise or fit.noise, fit.fitted, self.error(fit))

    def objective(self, fit: Fit) -> Likelihood:
        """What the estimate follows: the same, unless that noise is the model's own error."""
        return objective(self.likelihood(fit))

    def error(self, fit: Fit) -> Floats | None:
        """The engine's own error near the peak."""
        if not self.discrepancy:
            return None
        steps, times = np.diag(fit.spread)[:-1], fit.segment.readings.time
        near = fit.peak + np.vstack([0 * fit.peak, steps, -steps])
        return self.discrepancy(self.latent(fit).parameters(near, times[-1:] + 1)[:, 0], times)

    def cost(self, segment: Segment) -> int:
        """Of running one member over the segment, in member-windows."""
        return len(segment) if self.traits.restart else segment.window

    def room(self, fit: Fit, *, essential: bool) -> int:
        """How many members the budget lets the window replay."""
        return self.budget.room(self.cost(fit.segment), essential=essential)

    def announce(self, activity: str, fit: Fit, members: float) -> None:
        self.engine.announce(activity, members * len(fit.segment))

    def replay(self, fit: Fit, points: Floats, role: Role = Role.TRAINING) -> Design:
        """New runs, from the origin.

        Those that differ only in the latest change share one run up to it, if that saves a quarter.
        """
        segment, latent, origin = fit.segment, self.latent(fit), fit.segment.origin
        if not len(points):
            return Design.empty(len(latent), len(segment.wild))
        states = origin.start[np.zeros(len(points), np.intp)] if origin else None
        packets, early = segment.packets, np.zeros((len(points), 0))
        if latent.jumps and self.traits.restart:
            before = [each for each in packets if each.times[-1] <= points[:, -1].min()]
            same = np.delete(points[:, :-1], latent.latest, axis=1)
            _, first, own = np.unique(same, axis=0, return_index=True, return_inverse=True)
            if (len(points) - len(first)) * len(before) >= len(points) * len(packets) / 4:
                paths = latent.paths(points[first], segment.t0)
                shared = self.engine.simulate(paths, states and states[first], before)
                early, states = shared.outputs[own], shared.states[own]
                packets = packets[len(before) :]
        runs = self.engine.simulate(latent.paths(points, packets[0].t0), states, packets)
        outputs = latent.observed(points, np.hstack([early, runs.outputs]), segment.readings)
        return Design(points, outputs, runs.states, np.full(len(points), int(role)))
