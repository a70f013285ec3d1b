"""What the two ways to hold the estimate have in common: particles, and a linear response."""

from dataclasses import dataclass

from smud_ray.arrays import Floats
from smud_ray.inference.contract import Band, Sample
from smud_ray.inference.pooled.outlook import Outlook

# Replays reach back at most this many windows.
HORIZON = 64
# Forecasts and diagnostics look at no more outputs than this, of as many members as that allows.
VIEW_CELLS = 2_000_000


@dataclass(frozen=True)
class Prospect:
    """A packet as the members saw it before its data.

    Attributes:
        members, outputs: The members of the outlook, and their outputs (k, n).
        band: Of the readings, noise included.
    """

    outlook: Outlook
    members: Sample
    outputs: Floats
    band: Band


@dataclass(frozen=True)
class Estimate:
    """The updated density at a window's end: its MUD point (p,), intervals, and a sample."""

    point: Floats
    band: Band
    members: Sample
    effective_fraction: float
