"""How the outputs depend on the date of the latest change.

A date is one of the data's times, and no derivative serves for it: an output before the date does
not feel the change at all. So the change is run on a few other dates, the anchors, and the dates
between them are interpolated. The anchors' runs are one with no change, and then, for each date,
the centre and a small step in each jump.
"""

from dataclasses import replace

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.inference.emulator.linear import Linear, responses_between
from smud_ray.inference.pooled.design import Design, Role
from smud_ray.inference.pooled.fit import Fit
from smud_ray.inference.pooled.gauss_newton import neighbours
from smud_ray.inference.pooled.laplace import Mixture
from smud_ray.inference.pooled.unknowns import PathPrior

# A table has at most this many dates, and this many numbers.
_MOST_DATES, _MOST_NUMBERS = 32, 4e6
# A date is given up once it is this many nats below the best. That is far, since one linearisation
# judges distant dates poorly.
_HOPELESS = 12.0
# Dates this many readings apart get one more anchor between them.
_FAR = 5


def linearisation(fit: Fit) -> Linear:
    stencil, anchors, jumps = fit.stencil, fit.design.of(Role.ANCHOR), fit.unknowns.latest
    linear = Linear.through(stencil.points, stencil.outputs, float(stencil.dates[0]))
    if not len(anchors):
        return linear
    own = np.vstack([linear.outputs - anchors.outputs[0], linear.jacobian[jumps]])
    runs = anchors.outputs[1:].reshape(-1, *own.shape)
    steps = anchors.points[2 : 2 + len(jumps)] - anchors.points[1]
    slopes = (runs[:, 1:] - runs[:, :1]) / _nonzero(steps.sum(axis=1))[:, None]
    responses = np.concatenate([runs[:, :1] - anchors.outputs[0], slopes], axis=1)
    measured = np.append(anchors.dates[1 :: len(own)], linear.dates)
    order, times = np.argsort(measured), fit.segment.times
    dates = thinned(times[(times >= measured.min()) & (times <= measured.max())], own.size)
    dates = np.union1d(dates, np.append(measured, np.clip(fit.date, *measured[order][[0, -1]])))
    responses = np.concatenate([responses, own[None]])[order]
    table = responses_between(measured[order], responses, fit.segment.record.readings.time, dates)
    return replace(linear, dates=dates, jumps=jumps, table=table - own)


def thinned(dates: Floats, numbers: int) -> Floats:
    """An even choice of them, for a table with so many numbers a date."""
    most = int(np.clip(_MOST_NUMBERS / numbers, 3, _MOST_DATES))
    return np.unique(dates[np.linspace(0, len(dates) - 1, most).round().astype(int)])


def anchor_dates(fit: Fit) -> Floats:
    """The ends of the possible dates, and points between them and the likeliest."""
    if not fit.unknowns.changes:
        return np.zeros(0)
    times = fit.segment.times
    low, middle, high = np.searchsorted(times, [fit.earliest, fit.date, fit.latest])
    between = [(end + middle) // 2 for end in (low, high) if abs(end - middle) > _FAR]
    return np.setdiff1d(times[[low, high, *between]], [fit.date])


def anchor_runs(fit: Fit, prior: PathPrior, centre: Floats, steps: Floats) -> tuple[Floats, Floats]:
    """Their points and dates. `steps` are those of the latest change's jumps."""
    dates, jumps = anchor_dates(fit), fit.unknowns.latest
    if not len(dates):
        return np.zeros((0, len(centre))), dates
    unchanged = np.where(np.isin(np.arange(len(centre)), jumps), 0.0, centre)
    each = np.vstack([centre, neighbours(prior, centre, np.eye(len(centre))[jumps], steps)])
    points = np.vstack([unchanged, np.tile(each, (len(dates), 1))])
    return points, np.append(fit.date, dates.repeat(len(each)))


def sound_anchors(anchors: Design, jumps: int) -> Design:
    """Without the dates of which a run has failed."""
    if not len(anchors):
        return anchors
    whole = anchors.ok[1:].reshape(-1, 1 + jumps).all(axis=1) & anchors.ok[0]
    return anchors[np.append(whole.any(), whole.repeat(1 + jumps))]


def log_date_prior(dates: Floats, times: Floats) -> Floats:
    """The log of the time that each of the dates stands for. A change may come at any moment."""
    ends = np.append(times, times[-1])[np.searchsorted(times, dates, side="right")]
    ends = np.maximum(ends, dates + 1e-300)
    edges = np.concatenate([dates[:1], (ends[:-1] + dates[1:]) / 2, ends[-1:]])
    return np.asarray(np.log(np.maximum(np.diff(edges), 1e-300)))


def possible_dates(fit: Fit, dates: Floats, log_weights: Floats) -> Fit:
    """With `earliest` and `latest` set from a posterior over the dates, widened by a quarter.

    They reach farther where that posterior is cut off, and never to another change's date.
    """
    times = fit.segment.times
    ends = np.sort(dates[log_weights >= log_weights.max() - _HOPELESS])[[0, -1]]
    low, middle, high = np.searchsorted(times, [ends[0], fit.date, ends[1]])
    low, high = min(low, middle), max(high, middle)
    tabled = np.unique(np.searchsorted(times, dates))
    margin = max(1 + (high - low) // 4, int(np.diff(tabled, prepend=tabled[0]).max()))
    low -= margin * (3 if low <= tabled[0] else 1)
    high += margin * (3 if high >= tabled[-1] else 1)
    others = np.delete(fit.unknowns.start, fit.unknowns.latest)[
        np.delete(fit.unknowns.change, fit.unknowns.latest) >= 0
    ]
    first = np.searchsorted(times, others[others < fit.date].max(initial=0.0), side="right")
    last = np.searchsorted(times, others[others > fit.date].min(initial=times[-1])) - 1
    return replace(
        fit, earliest=float(times[max(low, first)]), latest=float(times[min(high, last)])
    )


def is_cut_off(fit: Fit, mixture: Mixture) -> bool:
    """Whether the dates need other anchors: the table ends where they are still likely, or is
    coarse.
    """
    dates = mixture.laplace.linear.dates
    weights = np.bincount(mixture.dates, mixture.weights, len(dates))
    early, late = fit.earliest < dates[0], fit.latest > dates[-1]
    wanted = np.searchsorted(fit.segment.times, [fit.earliest, fit.latest])
    inside = ((dates >= fit.earliest) & (dates <= fit.latest)).sum()
    coarse = inside < min(wanted[1] - wanted[0] + 1, len(dates)) / 2
    return bool((early and weights[0] > 0.02) or (late and weights[-1] > 0.02) or coarse)


def _nonzero(steps: Floats) -> Floats:
    return np.where(steps == 0, np.inf, steps)
