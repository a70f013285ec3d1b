"""What to do with a packet that fails the drift test: look back, and fit a change."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from smud_ray.inference.contract import Change
from smud_ray.inference.pooled.choice import Fit, as_cloud, first_course, prefers_line
from smud_ray.inference.pooled.cloud import Cloud
from smud_ray.inference.pooled.linear import Linear
from smud_ray.inference.pooled.outlook import Outlook
from smud_ray.inference.pooled.scan import scan
from smud_ray.inference.pooled.work import SEARCH, Work
from smud_ray.study.packets import Packet
from smud_ray.study.priors import Prior

# A change is sought over this many windows, or more of them while they hold fewer times than this.
_WINDOWS, _TIMES, _MOST_WINDOWS = 6, 24, 12
_WALK_WINDOWS, _WALK_TIMES = 1, 6
# So few windows before it are replayed from time 0, which is exact.
_SHORT = 6


@dataclass(frozen=True)
class Lookback:
    """The last few packets, each with the fit before it. That has no states, and may be None."""

    fits: tuple[Fit | None, ...] = ()
    packets: tuple[Packet, ...] = ()

    def plus(self, fit: Fit | None, packet: Packet, prior: Prior) -> Self:
        fits = (*self.fits, fit and replace(fit, states=None))
        packets = (*self.packets, packet)
        windows, times = (_WALK_WINDOWS, _WALK_TIMES) if prior.gradual.any() else (_WINDOWS, _TIMES)
        held = np.cumsum([len(each.times) for each in reversed(packets)])
        count = int(np.clip(np.searchsorted(held, times) + 1, windows, _MOST_WINDOWS))
        return type(self)(fits[-count:], packets[-count:])

    def restored(self, packet: Packet | None) -> Self:
        """With this version of the packet before the last."""
        if packet is None or len(self.packets) < 2:
            return self
        return replace(self, packets=(*self.packets[:-2], packet, self.packets[-1]))


def fit_change(lookback: Lookback, work: Work) -> tuple[Fit, Outlook, Change] | None:
    """The fit with a change somewhere in the look-back, or None if the runs cannot be had."""
    before, packets = lookback.fits[0], lookback.packets
    stretch = (*(before.packets if before else ()), *packets)
    count = len(before) if isinstance(before, Cloud) else work.particles
    affordable = work.affords(4 * count, stretch)
    if isinstance(lookback.fits[-1], Linear) and (prefers_line(work) or not affordable):
        # The earliest fit that is a line. At time 0 the prior is one.
        first, line = next((i, f) for i, f in enumerate(lookback.fits) if not isinstance(f, Cloud))
        return scan(line or Linear.begin(first_course(work), work), packets[first:], work)
    if not work.affords(2 * count, stretch):
        work.gave_up(SEARCH)
        return None
    cloud = as_cloud(before, work)
    if not cloud.from_time_zero or len(cloud.packets) > _SHORT:
        cloud = cloud.folded(work)
    # A shift doubles the unknowns.
    cloud = cloud.thinned(max(len(cloud), work.shifting_particles), work)
    cloud, fitted = cloud.shifted(packets, work).advance(packets, work).absorb(packets)
    change = cloud.change(work.prior)
    return (cloud, fitted, change) if change else None
