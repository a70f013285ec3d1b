"""A ramp: from one date on, some parameters rise or fall at a steady pace.

It needs no search of its own, since the best step explains eight ninths of a straight ramp's sum of
squares. So it is first proposed as a shift, and `other_kind.py` tries it in that shift's place.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.inference.contract import ChangeKind
from smud_ray.inference.pooled.changes.kinds import Kind
from smud_ray.inference.pooled.changes.scan import Linearised
from smud_ray.inference.pooled.context import Context
from smud_ray.inference.pooled.model.terms import Jump
from smud_ray.inference.pooled.state import Fit


@dataclass(frozen=True)
class Ramp(Kind):
    """A priori it covers one prior deviation in the time 1 / `rate`."""

    name: ClassVar[ChangeKind] = "ramp"
    rate: float

    @classmethod
    def of(cls, view: Linearised, dates: Floats, context: Context) -> Self:
        """That time is the mean age of the dates."""
        # A walk follows a ramp by itself. Where each value costs a run, a ramp costs too many.
        able = context.prior.shifts & ~context.prior.gradual & context.engine.follows
        return cls(np.flatnonzero(able), 1 / float(view.fit.segment.ends[-1] - dates.mean()))

    def guesses(self, view: Linearised, dates: Floats) -> list[Floats]:
        """Those of a shift, summed over all later dates."""
        times, effects = view.fit.segment.readings.time, view.effects[self.members]
        elapsed = np.maximum(times - dates[:, None], 0)[:, None]
        direct = self.rate * elapsed * effects
        return [direct, direct * elapsed / (2 * times[-1])]

    def jump(self, fit: Fit, date: float) -> Jump:
        return replace(super().jump(fit, date), rate=self.rate)
