"""The stretch that particles are replayed over, and what their unknowns mean in it.

A particle's *latent* row holds, in this order and in scores:

1. the p parameters at the segment's start;
2. the logarithm of each gradual parameter's step;
3. if there is a shift, its time, and a new value for each parameter that may shift;
4. the gradual parameters' steps, knot by knot.

All are N(0, 1) beforehand, but for the first two groups where there is an anchor.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from scipy.special import gammaln, ndtr

from smud_ray.arrays import Bools, Floats, Ints
from smud_ray.inference.contract import Change, Paths
from smud_ray.inference.pooled.anchor import Anchor
from smud_ray.inference.pooled.likelihood import Likelihood
from smud_ray.study.packets import Packet
from smud_ray.study.priors import Prior

# Over a window, a gradual parameter wanders by about this share of its prior's deviation, give or
# take this many factors of e.
_STEP, _STEP_SPREAD = 0.1, 1.5
_WALK_KNOTS = 8
# A batched model is called once for each time of change, so widely spread ones are rounded.
_SHIFT_KNOTS = 64


@dataclass(frozen=True)
class Shift:
    """A change that `window` flagged. New values hold after one of `times`, but for the last."""

    window: int
    times: Floats

    def index(self, score: Floats) -> Ints:
        moment = self.times[0] + ndtr(score) * (self.times[-1] - self.times[0])
        found = np.searchsorted(self.times, moment, side="right") - 1
        return np.asarray(np.minimum(found, len(self.times) - 2))

    def change(self, dates: Ints, chances: Floats, prior: Prior) -> Change:
        """From the low, middle and high index of its time, and each parameter's chance (s,).

        That is the chance that it rose less the chance that it fell, or the other way round.
        The data cannot tell where between two of their times a change fell.
        """
        low, middle = self.times[dates[:2]].tolist()
        low = (low + self.times[max(dates[0] - 1, 0)]) / 2
        named = np.flatnonzero(prior.shifts)[chances >= min(0.5, 0.8 * chances.max())]
        names = tuple(prior.names[i] for i in named)
        return Change(self.window, middle, float(low), float(self.times[dates[2] + 1]), names)


@dataclass(frozen=True)
class Segment:
    """
    Attributes:
        anchor: None if the segment starts at time 0.
        knots: The times after which the gradual parameters step.
        spans: How long each of those steps lasts, in `unit`s: lengths of the first window.
    """

    likelihood: Likelihood
    anchor: Anchor | None = None
    packets: tuple[Packet, ...] = ()
    shift: Shift | None = None
    unit: float = 0.0
    knots: Floats = field(default_factory=lambda: np.zeros(0))
    spans: Floats = field(default_factory=lambda: np.zeros(0))

    def plus(self, packets: tuple[Packet, ...], prior: Prior) -> Self:
        """The same, longer by some packets. Their data do not enter the likelihood yet."""
        longer = replace(self, packets=self.packets + packets)
        if not prior.gradual.any():
            return longer
        unit = self.unit or packets[0].times[-1] - packets[0].t0
        times = times_of(packets)
        each = max(3, _WALK_KNOTS // int(prior.gradual.sum()))
        count = int(min(each * max(1, round((times[-1] - times[0]) / unit)), 4 * each))
        edges = times[np.unique(np.linspace(0, len(times) - 1, count + 1).round().astype(int))]
        knots, spans = np.append(self.knots, edges[:-1]), np.diff(edges) / unit
        return replace(longer, unit=float(unit), knots=knots, spans=np.append(self.spans, spans))

    def width(self, prior: Prior) -> int:
        return self._walk_column(prior) + len(self.knots) * int(prior.gradual.sum())

    def new_values(self, prior: Prior) -> slice:
        """The columns of the values after the shift."""
        first = head(prior) + 1
        return slice(first, first + (int(prior.shifts.sum()) if self.shift else 0))

    def active(self, prior: Prior, moved: Bools) -> Bools:
        """(k, width) which unknowns count, given which parameters (k, s) each particle shifts."""
        active = np.ones((len(moved), self.width(prior)), dtype=bool)
        active[:, self.new_values(prior)] = moved
        return active

    def flat(self, prior: Prior) -> Bools:
        """(width,) the unknowns that stand for something with a flat prior."""
        flat = np.zeros(self.width(prior), dtype=bool)
        flat[: len(prior)] = ~prior.gaussian
        if self.shift:
            flat[head(prior)], flat[self.new_values(prior)] = True, ~prior.gaussian[prior.shifts]
        return flat

    def paths(self, prior: Prior, latent: Floats, moved: Bools) -> Paths:
        knots, scores = self.scores(prior, latent, moved)
        if len(self.knots) or self.shift is None:
            return Paths(prior.from_scores(scores), knots)
        # Each path has two values only, and converting them is the larger part of the work.
        ends = prior.from_scores(scores[:, [0, -1]])
        return Paths(np.where(scores == scores[:, :1], ends[:, :1], ends[:, 1:]), knots)

    def scores(self, prior: Prior, latent: Floats, moved: Bools) -> tuple[Floats, Floats]:
        """The knots (m,), and each particle's scores (k, m + 1, p) between them."""
        when = np.zeros(0)
        if self.shift:
            when = self.shift.times[_rounded(self.shift.index(latent[:, head(prior)]))]
        knots = np.union1d(self.knots, when)
        walked = np.zeros((len(latent), len(knots) + 1, len(prior)))
        if len(self.knots):
            size = _STEP * np.exp(_STEP_SPREAD * np.minimum(latent[:, len(prior) : head(prior)], 2))
            steps = latent[:, self._walk_column(prior) :].reshape(len(latent), len(self.knots), -1)
            pieces = 1 + np.searchsorted(knots, self.knots)[:, None]
            walked[:, pieces, np.flatnonzero(prior.gradual)] = (
                steps * size[:, None] * np.sqrt(self.spans)[:, None]
            )
            walked = np.cumsum(walked, axis=1)
        scores = latent[:, None, : len(prior)] + walked
        if self.shift:
            first, everyone = np.searchsorted(knots, when), np.arange(len(latent))
            new, chosen = latent[:, : len(prior)].copy(), np.zeros_like(scores[:, 0], dtype=bool)
            new[:, prior.shifts], chosen[:, prior.shifts] = latent[:, self.new_values(prior)], moved
            later = np.arange(len(knots) + 1) > first[:, None]
            after = (new - walked[everyone, first])[:, None] + walked
            scores = np.where(later[..., None] & chosen[:, None], after, scores)
        return knots, scores

    def log_prior(self, prior: Prior, latent: Floats, moved: Bools) -> Floats:
        """(k,) of all unknowns but those that the anchor speaks for."""
        first = head(prior) if self.anchor else 0
        squares = (latent**2 + np.log(2 * np.pi)) * self.active(prior, moved)
        odds = log_chance(moved.sum(axis=1), moved.shape[1])
        return np.asarray(odds - 0.5 * squares[:, first:].sum(axis=1))

    def _walk_column(self, prior: Prior) -> int:
        return self.new_values(prior).stop if self.shift else head(prior)


def head(prior: Prior) -> int:
    """How many unknowns outlast a segment: the parameters, and the sizes of their steps."""
    return len(prior) + int(prior.gradual.sum())


def log_chance(count: Ints, size: int) -> Floats:
    """That a given set of `count` out of `size` parameters shifts, up to a constant.

    Every count is as likely as any other, so one parameter alone is far likelier than a given few.
    """
    return np.asarray(gammaln(count + 1) + gammaln(size - count + 1))


def times_of(packets: tuple[Packet, ...]) -> Floats:
    """Where the packets start, and the times of all their data."""
    return np.concatenate([[packets[0].t0], *(packet.times for packet in packets)])


def _rounded(indices: Ints) -> Ints:
    if len(np.unique(indices)) <= _SHIFT_KNOTS:
        return indices
    shares = np.linspace(0, 1, _SHIFT_KNOTS)
    kept = np.unique(np.quantile(indices, shares, method="nearest"))
    return np.asarray(kept[np.searchsorted((kept[1:] + kept[:-1]) / 2, indices)])
