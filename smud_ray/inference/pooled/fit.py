"""All that is known after a window, and the means that a window has at hand."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from smud_ray.arrays import Bools, Floats
from smud_ray.inference.contract import Change, Engine, Traits
from smud_ray.inference.emulator.linear import Linear
from smud_ray.inference.noise.discrepancy import held_to_least_squares
from smud_ray.inference.noise.likelihood import Likelihood
from smud_ray.inference.noise.model import Noise
from smud_ray.inference.pooled.budget import Budget
from smud_ray.inference.pooled.design import Design, Role
from smud_ray.inference.pooled.segment import Segment
from smud_ray.inference.pooled.settings import PooledSettings
from smud_ray.inference.pooled.unknowns import PathPrior, Unknowns
from smud_ray.study.packets import Packet
from smud_ray.study.priors import Prior

# For parameter values (k, p) and the times (n,) of readings: curves (j, n) whose outer products sum
# to the covariance of the error with which the engine gives those outputs.
Discrepancy = Callable[[Floats, Floats], Floats]
# A window holds up to ten copies of a round's outputs, so a round has at most so many numbers, or
# else so many runs. That is more than the emulator trains on.
_MOST_OUTPUTS, _WIDE = 5_000_000, 200


@dataclass(frozen=True)
class Walk:
    """What is known of the gradual parameters' random walks.

    Attributes:
        pace: (p,) the deviation of a score's change over a unit of time.
        squares, count: (p,) the evidence on it from before the origin, with the prior's.
        factor: `pace` over that which the evidence favours.
        earlier, latest: How badly each candidate for the factor forecast those windows.
    """

    pace: Floats
    squares: Floats
    count: Floats
    factor: float
    earlier: Floats
    latest: Floats


@dataclass(frozen=True)
class Fit:
    """
    Attributes:
        peak, free: (d,) the likeliest unknowns, and which of the jumps there are.
        level: (n,) the outputs there.
        spread: (d + 1,) of the unknowns, and of the latest change's date.
        earliest, latest: The dates that are still thought possible for that change.
        changes: One for each change among the unknowns.
        linear: In the first window, the model was nearly linear over the prior.
        rugged: Searches from different starts have ended on different peaks.
        vague: The last search ended on a wide peak.
        sloppy: The posterior is a ridge too thin for a Gaussian process to follow.
        searched: The number of readings at the last search.
        converged: The last search for the peak came to its end.
        discrepant: The noise has been found to be the model's own error.
        irregular: In the last window, the model failed on draws of the posterior, or was sampled
            itself for want of an emulator.
        unreachable: After the last window, the model could not reach the data.
        trained: The last window had to add runs to the emulator.
    """

    segment: Segment
    unknowns: Unknowns
    design: Design
    peak: Floats
    free: Bools
    level: Floats
    spread: Floats
    noise: Noise
    walk: Walk
    earliest: float = 0.0
    latest: float = 0.0
    changes: tuple[Change, ...] = ()
    linear: bool = False
    rugged: bool = False
    vague: bool = False
    sloppy: bool = False
    searched: int = 0
    converged: bool = True
    irregular: bool = False
    unreachable: bool = False
    trained: bool = False
    discrepant: bool = False

    @property
    def date(self) -> float:
        return self.unknowns.date

    @cached_property
    def stencil(self) -> Design:
        return self.design.of(Role.STENCIL)

    @cached_property
    def training(self) -> Design:
        return self.design.of(Role.TRAINING)


@dataclass(frozen=True)
class Work:
    """
    Attributes:
        controls: Gathers the names of what the window did, beyond advancing its members.
        readings: How many a replay has outputs for.
    """

    prior: Prior
    settings: PooledSettings
    traits: Traits
    engine: Engine
    rng: np.random.Generator
    budget: Budget
    discrepancy: Discrepancy | None = None
    controls: list[str] = field(default_factory=list)
    readings: int = 1

    @property
    def width(self) -> int:
        """How many runs cost no more waiting than one."""
        return min(self.settings.members or 1, max(_MOST_OUTPUTS // self.readings, _WIDE))

    def did(self, control: str) -> None:
        if control not in self.controls:
            self.controls.append(control)

    def path_prior(self, fit: Fit) -> PathPrior:
        return PathPrior(self.prior, fit.unknowns, fit.walk.pace, fit.segment.summary)

    def error(self, fit: Fit) -> Floats | None:
        """The engine's own error near the peak."""
        if not self.discrepancy:
            return None
        prior, times = self.path_prior(fit), fit.segment.record.readings.time
        steps = np.diag(fit.spread[:-1])[fit.free]
        near = prior.inside(fit.peak + np.vstack([0 * fit.peak, steps, -steps]), fit.free)
        dates = np.full(len(near), fit.date)
        return self.discrepancy(
            fit.unknowns.values(self.prior, near, dates, times[-1:] + 1)[:, 0], times
        )

    def likelihood(self, fit: Fit, noise: Noise | None = None) -> Likelihood:
        """Under the noise that was learned."""
        return Likelihood(fit.segment.record, noise or fit.noise, fit.level, self.error(fit))

    def objective(self, fit: Fit, noise: Noise | None = None) -> Likelihood:
        """What the estimate follows: the same, unless that noise is the model's own error."""
        likelihood, stencil = self.likelihood(fit, noise), fit.stencil
        if not (fit.discrepant and likelihood.filters and len(stencil) > 1):
            return likelihood
        jacobian = Linear.through(stencil.points, stencil.outputs).jacobian
        return held_to_least_squares(likelihood, jacobian[fit.free])

    def room(self, fit: Fit, *, essential: bool) -> int:
        """How many members the budget lets the window replay."""
        return self.budget.room(self.cost(fit.segment.packets), essential=essential)

    def cost(self, packets: Sequence[Packet]) -> float:
        """Of running one member over these packets, in member-windows."""
        return len(packets) if self.traits.restart else packets[-1].index

    def announce(self, activity: str, fit: Fit, members: float) -> None:
        self.engine.announce(activity, members * len(fit.segment.packets))

    def replay(self, fit: Fit, points: Floats, dates: Floats | None = None) -> Design:
        """Run new members from the origin."""
        segment, origin = fit.segment, fit.segment.origin
        dates = np.full(len(points), fit.date) if dates is None else dates
        if not len(points):
            return Design.empty(len(fit.unknowns), len(segment.wild))
        paths = fit.unknowns.paths(self.prior, points, dates, segment.packets[0].t0)
        states = origin.start[np.zeros(len(points), np.intp)] if origin else None
        runs = self.engine.simulate(paths, states, segment.packets)
        outputs = runs.outputs
        if origin and len(origin.response):
            outputs = outputs + origin.coefficients(points) @ origin.response
        return replace(Design.stateless(points, dates, outputs), states=runs.states)
