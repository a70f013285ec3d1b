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


def expected_cost(
    size: int, gradual: int, members: int, packets: int, *, restart: bool, curved: bool
) -> tuple[float, float]:
    """Member-windows with no shift: what every fit must spend, and what a hard one does.

    Each window advances a stencil and the runs that are kept. For a plane those are 3. A `curved`
    model needs 2 for each run of the stencil, and may keep 8 for each parameter. Moving the origin
    replays two stencils. A hard fit also searches from 3 starts of 6 Jacobians each. Its posterior
    narrows as the root of the record's length, so it replays 4 Jacobians whenever that has doubled,
    and 3 runs in every window to check the emulator. A gradual parameter adds 4 unknowns a window,
    keeps no further runs, and may need a new Jacobian in every window.
    """
    half, low, high = 4 if gradual else 24, 0.0, 3.0 * 6 * max(size + 2, members / 3)
    for window in range(1, packets + 1):
        moved = window >= 2 * half and window % half == 0
        held = window if window < 2 * half else half + window % half
        advance, replay = (1, held) if restart else (window, window)
        stencil = size + 1 + 4 * gradual * (held - 1)
        fewest, most = (0, 0) if gradual else (2 * stencil if curved else 3, 8 * size)
        jacobians = 1 if gradual else 4 * (moved or window.bit_count() == 1)
        moving = 2 * stencil * (2 * half if restart else window) * moved
        low += max(stencil + fewest, members) * advance + moving
        high += max(stencil + most, members) * advance + moving
        high += (jacobians * max(stencil, members / 2) + (0 if gradual else 3)) * replay
    return low, high
