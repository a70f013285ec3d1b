"""All that is known after a window. What happened in it is in its `Update`."""

from dataclasses import dataclass, field

from smud_ray.arrays import Floats
from smud_ray.inference.contract import ChangeKind, Sample, Verification
from smud_ray.inference.noise.model import Noise
from smud_ray.inference.pooled.model.segment import Segment
from smud_ray.inference.pooled.model.terms import Terms
from smud_ray.inference.pooled.runs.design import Design


@dataclass(frozen=True)
class WalkEvidence:
    """What tells the size of the gradual parameters' steps.

    Attributes:
        squares, count: (p,) the evidence from before the origin, with the prior's.
        factor: The step deviation in use, over that which the evidence favours.
        earlier, latest: How badly each candidate forecast those windows: those for the factor, and
            then those for the persistence of a trend.
    """

    squares: Floats
    count: Floats
    factor: float
    earlier: Floats
    latest: Floats


@dataclass(frozen=True)
class Suspected:
    """A change that was fitted, and that the data did not yet show clearly enough.

    Attributes:
        peak, noise: Those of the fit with it.
        tested: The end of the record then.
    """

    kind: ChangeKind
    peak: Floats
    noise: Noise
    log_factor: float
    tested: float


@dataclass(frozen=True)
class Fit:
    """One set of terms, with the runs that were made of it.

    Attributes:
        peak, fitted: The likeliest point (d + 1,), and the outputs (n,) there.
        spread: (d + 1,) the deviations of the posterior.
        searched: The number of readings when the model was last searched from far starts.
        verification: The last check of these terms on the model.
    """

    segment: Segment
    terms: Terms
    design: Design
    peak: Floats
    fitted: Floats
    spread: Floats
    noise: Noise
    walk: WalkEvidence
    searched: int = 0
    verification: Verification | None = None
    suspected: Suspected | None = None


@dataclass(frozen=True)
class Track:
    """Fading counts: of windows, of the share of each that fell in its forecast, and of changes.

    `unexplained` counts the packets that fitted badly, also with any change that was found.
    """

    windows: float = 0.0
    inside: float = 0.0
    forecasts: float = 0.0
    changes: float = 0.0
    unexplained: float = 0.0


@dataclass(frozen=True)
class PooledState:
    """
    Attributes:
        draws, point: Points of the posterior, and the MUD point.
        effective: About as many independent draws as those are worth.
        dropped: All that the budget has not allowed so far.
        sampled: The runs at the draws, if the model itself was sampled.
    """

    fit: Fit
    draws: Sample
    point: Floats
    effective: float
    track: Track = field(default_factory=Track)
    dropped: tuple[str, ...] = ()
    sampled: Design | None = None

    @property
    def time(self) -> float:
        return float(self.fit.segment.ends[-1])
