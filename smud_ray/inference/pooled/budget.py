"""How many model runs a window may spend, and what a study can be expected to cost."""

import math
from dataclasses import dataclass, field, replace
from typing import Self

from smud_ray.inference.contract import Engine
from smud_ray.inference.pooled.settings import PooledSettings

# Nobody knows how many windows are to come. So a window takes at most these shares of what is left
# of `budget`: one for finding the peak or a change, and a smaller one for refining the emulator.
_ESSENTIAL_SHARE, _OPTIONAL_SHARE = 3 / 4, 1 / 3
# With no budget, a window replays at most this many members for each parameter, plus one. That is
# 200 Jacobians; the hardest of NIST's certified regressions needs about as many.
CAP = 200
# A batched model is taken to be this many times cheaper.
_BATCHED = 100


@dataclass
class Budget:
    """One window's allowance, as readings of `Engine.spent` that it may not pass.

    Attributes:
        limit: For advancing the members, without which the window is skipped.
        capped: It is our own cap that binds, and not a setting.
        dropped: What could not be afforded, in words.
    """

    engine: Engine
    limit: float = math.inf
    essential: float = math.inf
    optional: float = math.inf
    capped: bool = False
    dropped: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, settings: PooledSettings, engine: Engine, replay: float, *, batched: bool) -> Self:
        """`replay` is the cost of a Jacobian: p + 1 members, over all the windows in use."""
        spent, left = engine.spent, (settings.budget or math.inf) - engine.spent
        window = settings.window_budget or math.inf
        capped = settings.budget is None and settings.window_budget is None
        if capped:
            window = (CAP * (_BATCHED if batched else 1) * replay) + 10 * (settings.members or 0)
        return cls(
            engine,
            limit=math.inf if capped else spent + min(window, left),
            essential=spent + min(window, _ESSENTIAL_SHARE * left),
            optional=spent + min(window, _OPTIONAL_SHARE * left),
            capped=capped,
        )

    def room(self, each: float, *, essential: bool) -> int:
        """How many members fit, that cost so many member-windows each."""
        left = (self.essential if essential else self.optional) - self.engine.spent
        return int(min(max(left / each + 1e-9, 0), 1e9))

    def leaving_most(self) -> Self:
        """For a task that may take a quarter of what is left. It notes its own losses."""
        limit = self.engine.spent + (self.essential - self.engine.spent) / 4
        return (
            self
            if self.capped
            else replace(self, essential=limit, optional=min(self.optional, limit), dropped=[])
        )

    def drop(self, what: str) -> None:
        if what not in self.dropped:
            self.dropped.append(what)


def expected_cost(size: int, gradual: int, members: int, packets: int) -> tuple[float, float]:
    """Member-windows with no shift: for a linear model, and for a strongly curved one."""
    fewest = max(size + 4, members) * packets
    # A curved model takes about 40 Jacobians to find the first peak, keeps 10 runs an unknown, and
    # replays about 6 Jacobians' worth in each window.
    unknowns, reach = size + 1 + 24 * gradual, 6 if gradual else 36
    replayed = sum(min(window, reach) for window in range(1, packets + 1))
    width = max(10 * unknowns, members)
    return fewest, 40 * unknowns + width * packets + max(6 * unknowns, 2 * members) * replayed
