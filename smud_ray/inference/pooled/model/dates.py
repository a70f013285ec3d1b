"""How the outputs depend on the date of the latest change.

A date is one of the data's times, and no derivative serves for it: an output before the date does
not feel the change at all. So the change is run on a few dates, the anchors, and the dates between
them are interpolated. The anchors' runs are one with no change, and then, for each date, the centre
and a small step in each jump.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from smud_ray.arrays import Floats, Ints
from smud_ray.inference.pooled.constants import CHANGES
from smud_ray.inference.pooled.model.latent import Latent
from smud_ray.inference.pooled.model.segment import Segment
from smud_ray.inference.pooled.runs.design import Design

# A table has at most this many dates, and this many numbers.
_MOST_DATES, _MOST_NUMBERS = 32, 4e6
# Dates this many readings apart get one more anchor between them.
_FAR = 5
# The step of a first difference, in prior deviations. PEST's default is 1% of the value.
STEP = 0.02


@dataclass(frozen=True)
class DateEffect:
    """T₀(τ) + Σⱼ (x − centre)ⱼ Tⱼ(τ), summed over the `jumps`, for the `table` (m, 1 + j, n)."""

    dates: Floats
    jumps: slice
    centre: Floats
    table: Floats

    @classmethod
    def of(cls, anchors: Design, latent: Latent, segment: Segment, date: float) -> Self:
        """Without anchors, it is 0 on the one `date`."""
        jumps, size = latent.latest, latent.latest.stop - latent.latest.start + 1
        sound = anchors.ok[1:].reshape(-1, size).all(axis=1) & anchors.ok[:1].all()
        if not sound.any():
            return cls(
                np.array([date]), slice(0, 0), np.zeros(0), np.zeros((1, 1, len(segment.wild)))
            )
        runs, points = anchors.outputs[1:].reshape(len(sound), size, -1)[sound], anchors.points[1:]
        steps = (points[1:size] - points[0]).sum(axis=1, keepdims=True)
        slopes = (runs[:, 1:] - runs[:, :1]) / steps
        responses = np.concatenate([runs[:, :1] - anchors.outputs[0], slopes], axis=1)
        measured, times = points[::size, -1][sound], segment.times
        between = times[(times >= measured[0]) & (times <= measured[-1])]
        dates = np.union1d(thinned(between, responses[0].size), measured)
        table = responses_between(measured, responses, segment.readings.time, dates)
        return cls(dates, jumps, points[0, jumps], table)

    def __call__(self, points: Floats) -> Floats:
        """(k, n)."""
        found, index = np.zeros((len(points), self.table.shape[2])), self.index(points[:, -1])
        for date in np.unique(index) if len(self.centre) else ():
            own, table = index == date, self.table[date]
            found[own] = table[0] + (points[own, self.jumps] - self.centre) @ table[1:]
        return found

    def plus_slopes(self, jacobian: Floats, points: Floats) -> Floats:
        """The Jacobian (k, d, n), with this effect's added in place."""
        jacobian[:, self.jumps] += self.table[self.index(points[:, -1]), 1:]
        return jacobian

    def index(self, dates: Floats) -> Ints:
        """Of the nearest date in the table."""
        return np.searchsorted((self.dates[1:] + self.dates[:-1]) / 2, dates)

    @property
    def curves(self) -> Floats:
        return self.table.reshape(-1, self.table.shape[2])

    def mapped(self, change: Callable[[Floats], Floats]) -> Self:
        """With a linear change of the outputs."""
        return replace(self, table=change(self.curves).reshape(*self.table.shape[:2], -1))


def thinned(dates: Floats, numbers: int) -> Floats:
    """An even choice of them, for a table with so many numbers a date."""
    most = int(np.clip(_MOST_NUMBERS / numbers, 3, _MOST_DATES))
    return np.unique(dates[np.linspace(0, len(dates) - 1, most).round().astype(int)])


def stepped(latent: Latent, point: Floats, unknowns: Ints) -> Floats:
    """A step from the point in each of these unknowns, towards the middle of its prior."""
    signs = np.where(latent.scores(latent.z(point[None]))[0] > 0, -1.0, 1.0)
    return np.asarray(point + (STEP * signs[:, None] * np.eye(len(signs), len(point)))[unknowns])


def anchor_points(latent: Latent, centre: Floats, dates: Floats) -> Floats:
    unchanged = centre.copy()
    unchanged[latent.latest] = 0
    each = np.vstack([centre, stepped(latent, centre, np.arange(len(latent))[latent.latest])])
    points = np.tile(each, (len(dates), 1))
    points[:, -1] = dates.repeat(len(each))
    return np.vstack([unchanged, points])


def anchor_dates(latent: Latent, times: Floats, dates: Floats, log_weights: Floats) -> Floats:
    """Those that span a posterior over the dates, widened by a quarter.

    They reach farther where that posterior is cut off, and never to another change's date.
    """
    date, likely = (
        latent.terms.jumps[-1].date,
        dates[log_weights >= log_weights.max() - CHANGES.hopeless],
    )
    low, middle, high = np.searchsorted(times, [min(*likely, date), date, max(*likely, date)])
    tabled = np.unique(np.searchsorted(times, dates))
    margin = max(1 + (high - low) // 4, int(np.diff(tabled, prepend=tabled[0]).max()))
    low -= margin * (3 if low <= tabled[0] else 1)
    high += margin * (3 if high >= tabled[-1] else 1)
    others = np.array([each.date for each in latent.terms.jumps[:-1]])
    low = max(low, np.searchsorted(times, others[others < date].max(initial=0.0), side="right"))
    high = min(high, np.searchsorted(times, others[others > date].min(initial=times[-1])) - 1)
    between = [(end + middle) // 2 for end in (low, high) if abs(end - middle) > _FAR]
    return np.unique(times[[low, middle, high, *between]])


def is_cut_off(tabled: Floats, weights: Floats, wanted: Floats, times: Floats) -> bool:
    """Whether a table needs the `wanted` anchors: it ends on likely dates, or is coarse."""
    early, late = wanted[0] < tabled[0], wanted[-1] > tabled[-1]
    inside = [((each >= wanted[0]) & (each <= wanted[-1])).sum() for each in (tabled, times)]
    coarse = inside[0] < min(inside[1], len(tabled)) / 2
    return bool((early and weights[0] > 0.02) or (late and weights[-1] > 0.02) or coarse)


def log_date_prior(dates: Floats, times: Floats) -> Floats:
    """The log of the time that each of the dates stands for. A change may come at any moment."""
    ends = np.append(times, times[-1])[np.searchsorted(times, dates, side="right")]
    ends = np.maximum(ends, dates + 1e-300)
    edges = np.concatenate([dates[:1], (ends[:-1] + dates[1:]) / 2, ends[-1:]])
    return np.asarray(np.log(np.maximum(np.diff(edges), 1e-300)))


def responses_between(anchors: Floats, responses: Floats, times: Floats, dates: Floats) -> Floats:
    """Responses (m, j, n) to steps on `dates`, from those (a, j, n) to steps on the `anchors`.

    For a date τ between the anchors a and b, an output after b is interpolated linearly. One at a
    time t from τ to b is the response to a, times c + (1 − c) (t − τ) / (t − a). The directness c
    is 1 for a model that responds at once, and 0 for one that integrates. It is read off the first
    outputs after b.

    Args:
        anchors, dates: Increasing. No date lies before the first anchor.
        times: (n,) of the outputs, increasing.
    """
    found, direct = np.zeros((len(dates), *responses.shape[1:])), np.ones((responses.shape[1], 1))
    for i, (a, b) in enumerate(zip(anchors, [*anchors[1:], np.inf], strict=True)):
        after = int(np.searchsorted(times, b, side="right"))
        if after < len(times):
            first = slice(after, np.searchsorted(times, times[after], side="right"))
            early, late = responses[i, :, first], responses[i + 1, :, first]
            size, ramp = (early**2).sum(axis=1), (times[after] - b) / (times[after] - a)
            ratio = np.divide((early * late).sum(axis=1), size, np.ones(len(size)), where=size > 0)
            direct = np.clip((ratio - ramp) / (1 - ramp), -0.5, 1)[:, None]
        for m in np.flatnonzero((dates >= a) & (dates < b)):
            near = slice(np.searchsorted(times, dates[m], side="right"), after)
            elapsed = (times[near] - dates[m]) / (times[near] - a)
            found[m, :, near] = responses[i, :, near] * np.maximum(
                direct + (1 - direct) * elapsed, 0
            )
            if after < len(times):
                early, late = responses[i, :, after:], responses[i + 1, :, after:]
                found[m, :, after:] = early + (dates[m] - a) / (b - a) * (late - early)
    return found
