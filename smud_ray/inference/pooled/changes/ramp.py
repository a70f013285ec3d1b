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
from smud_ray.inference.pooled.changes.proposal import with_jumps
from smud_ray.inference.pooled.changes.scan import Linearised
from smud_ray.inference.pooled.context import Context
from smud_ray.inference.pooled.fit.linear_gaussian import LinearGaussian, gram_of
from smud_ray.inference.pooled.model.terms import Jump
from smud_ray.inference.pooled.state import Fit

# A ramp that passes for a shift began before it, by about these shares of the time since. For a
# model that responds at once, the share is a half.
_LEADS = np.array([0.25, 0.5, 1.0])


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

    def resembling(
        self, shifted: Linearised, without: Fit, dates: Floats, context: Context
    ) -> tuple[Floats, float]:
        """Ramps like the latest shift of a fit, as points, and the log odds of the best one.

        Each is run once, and the other unknowns are fitted to it on the shift's linearisation.
        """
        fit, shift = shifted.fit, shifted.fit.terms.jumps[-1]
        ramp = with_jumps(without, self.jump(without, shift.date))
        sizes = fit.peak[shifted.latent.latest] @ shifted.latent.acts[shifted.latent.latest]
        if not sizes[self.members].any() or context.room(fit, essential=False) < len(_LEADS):
            return ramp.peak[None][:0], -np.inf
        age = fit.segment.ends[-1] - shift.date
        begun = np.unique(dates[np.searchsorted(dates[1:], shift.date - _LEADS * age, "right")])
        # These slopes fit a step of 1 by least squares.
        spans = fit.segment.ends[-1] - begun
        slopes = 1.5 * (spans**2 - (spans - age) ** 2) / spans**3
        points = np.tile(ramp.peak, (len(begun), 1))
        points[:, context.latent(ramp).latest] = np.outer(slopes / self.rate, sizes[self.members])
        points[:, -1] = begun
        context.did("test_change")
        runs, likelihood = context.replay(ramp, points), shifted.likelihood
        residuals = likelihood.residuals(runs.outputs[runs.ok])
        design = np.broadcast_to(shifted.rows[1:], (len(residuals), *shifted.rows[1:].shape))
        found = LinearGaussian(gram_of(residuals, design), shifted.tangent.position)
        best = found.log_evidence(likelihood.marginal).max(initial=-np.inf)
        return points, float(best - shifted.linear.log_evidence(likelihood.marginal))
