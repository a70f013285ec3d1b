"""One window's means: the engine, the random stream, and the model runs that it may spend."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from smud_ray.inference.contract import Engine
from smud_ray.inference.pooled.settings import PooledSettings
from smud_ray.study.packets import Packet
from smud_ray.study.priors import Prior

# Nobody knows how many windows will follow, so one window takes only this share of what is left.
_SHARE_OF_BUDGET = 1 / 3
# A window in which particles are redrawn runs each of them at least about this often.
_RUNS_A_PARTICLE = 12
# With this many parameters, particles cost more and do worse, so more is forgiven a line.
_MANY, _LENIENCE = 7, 3.0
# Where failures have left too few members for a line, so many times more are drawn.
_SPARES = 3

SOME_MEMBERS = "some of the members, so the intervals are rougher"
PARTICLES = "the particles that so curved a model needs"
SEARCH = "the search for the change, so the estimate mixes the data on both sides of it"


@dataclass(frozen=True)
class Work:
    """It lasts for one window, and collects what was done in it.

    Attributes:
        limit: What `engine.spent` may reach for the sake of accuracy.
        last_resort: What it may reach so that the window is not skipped.
        controls: The steps taken, each named once.
        given_up: What the budget did not allow, in words.
    """

    prior: Prior
    settings: PooledSettings
    engine: Engine
    rng: np.random.Generator
    allowance: float = math.inf
    limit: float = math.inf
    last_resort: float = math.inf
    controls: dict[str, None] = field(default_factory=dict)
    given_up: dict[str, None] = field(default_factory=dict)

    @classmethod
    def of(
        cls, prior: Prior, settings: PooledSettings, engine: Engine, rng: np.random.Generator
    ) -> Self:
        spent, each = engine.spent, settings.window_budget or math.inf
        left = (settings.budget or math.inf) - spent
        allowance = min(each, _SHARE_OF_BUDGET * left)
        limits = (allowance, spent + allowance, spent + min(each, left))
        return cls(prior, settings, engine, rng, *limits)

    @property
    def wanted_particles(self) -> int:
        """How many particles there would be with no budget."""
        count = len(self.prior) + 6 * int(self.prior.gradual.sum())
        return self.settings.members or min(max(250, 100 * count), 1000)

    @property
    def particles(self) -> int:
        return int(min(self.wanted_particles, self.allowance / _RUNS_A_PARTICLE))

    @property
    def shifting_particles(self) -> int:
        wanted = self.settings.members or 2 * self.wanted_particles
        return int(min(wanted, self.allowance / _RUNS_A_PARTICLE**2))

    @property
    def fewest_particles(self) -> int:
        """With fewer, even a straight line through a curved model does better."""
        return 20 * (len(self.prior) + 1)

    @property
    def has_particles(self) -> bool:
        return self.particles >= self.fewest_particles

    @property
    def lenience(self) -> float:
        """How many times more curved than usual a model may be, and still get a line."""
        size = len(self.prior)
        return _LENIENCE if size >= _MANY and self.particles < 300 * size else 1.0

    def runners(self, unknowns: int) -> int:
        """The members of a linear fit: one for each coefficient, and some to show its error."""
        fewest = unknowns + 2 if len(self.prior) >= _MANY else max(2 * unknowns + 4, 10)
        wanted = max(self.settings.members or fewest, unknowns + 2)
        count = int(min(wanted, max(self.allowance / _RUNS_A_PARTICLE, fewest)))
        return max(count, _SPARES * fewest) if "add_members" in self.controls else count

    def affords(self, members: int, packets: Sequence[Packet]) -> bool:
        return self.engine.spent + members * len(packets) <= self.limit

    def can_run(self, members: int) -> bool:
        """Whether the budget has room to advance so many members by one window."""
        return self.engine.spent + members <= self.last_resort

    def did(self, control: str) -> None:
        self.controls[control] = None

    def gave_up(self, what: str) -> None:
        self.given_up[what] = None
