"""How many model runs a window may spend, and what a study can be expected to cost."""

import math
from dataclasses import dataclass, field
from typing import Self

from smud_ray.inference.engine import Engine
from smud_ray.inference.pooled.constants import WAVES
from smud_ray.settings.pooled import PooledSettings

# Nobody knows how many windows are to come. So a window takes at most these shares of what is left
# of `budget`: one for finding the peak or a change, and a smaller one for refining the emulator.
_ESSENTIAL_SHARE, _OPTIONAL_SHARE = 3 / 4, 1 / 3
# This share of it, or so many runs up to a half, serve only to advance the kept runs.
_RESERVED_SHARE, _RESERVED_RUNS = 0.1, 50
# With no budget, a window replays at most this many members for each parameter, plus one. That is
# 200 Jacobians; the hardest of NIST's certified regressions needs about as many.
CAP = 200
# A batched model is taken to be this many times cheaper.
_BATCHED = 200


class Unaffordable(Exception):
    """The budget has no room for a round of runs."""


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
        total = settings.budget or 0.0
        usable = left - min(max(_RESERVED_SHARE * total, _RESERVED_RUNS), total / 2)
        capped = settings.budget is None and settings.window_budget is None
        if capped:
            window = (CAP * (_BATCHED if batched else 1) * replay) + 10 * (settings.members or 0)
        return cls(
            engine,
            limit=math.inf if capped else spent + min(window, left),
            essential=spent + min(window, _ESSENTIAL_SHARE * usable),
            optional=spent + min(window, _OPTIONAL_SHARE * usable),
            capped=capped,
        )

    def room(self, each: float, *, essential: bool) -> int:
        """How many members fit, that cost so many member-windows each."""
        left = (self.essential if essential else self.optional) - self.engine.spent
        return int(min(max(left / each + 1e-9, 0), 1e9))

    def drop(self, what: str) -> None:
        if what not in self.dropped:
            self.dropped.append(what)


def wave_runs(unknowns: int) -> int:
    return min(round(WAVES.runs_an_unknown * unknowns) + 4, WAVES.widest)


def first_draws(size: int, members: int) -> int:
    """Draws of the prior that go with the first stencil: to make up two waves, or half of one."""
    wave = wave_runs(size)
    return max(min(2 * wave, WAVES.widest + 9) - size - 1, wave // 2, members - size - 1)


def expected_cost(
    size: int, gradual: int, members: int, packets: int, *, restart: bool, curved: bool
) -> tuple[float, float]:
    """Member-windows with no shift: what every fit must spend, and what a hard one does.

    Each window advances a stencil and the runs that are kept: one wave of them for a plane, and
    for a `curved` model those of the first window or more. The posterior narrows as the root of the
    record's length, so a hard fit runs two waves and four Jacobians whenever that has doubled. A
    gradual parameter adds 4 unknowns a window, and needs that in every window.
    """
    wave, first = max(wave_runs(size), members), first_draws(size, members)
    fewest = 0 if gradual else first if curved else min(first, wave_runs(size) // 2)
    most = max(wave if gradual else WAVES.kept * wave_runs(size), members)
    low, high = float(first - fewest), float(first + 4 * wave)
    for window in range(1, packets + 1):
        held = window if window < 8 or not gradual else 4 + window % 4
        advance, replay = (1, held) if restart else (window, window)
        stencil = size + 1 + 4 * gradual * (held - 1)
        low += (stencil + fewest) * advance
        high += (stencil + most) * advance
        high += (2 * wave + 4 * (stencil + 6)) * replay * bool(gradual or window.bit_count() == 1)
    return low, high
