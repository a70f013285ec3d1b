"""The draws of the unknowns, told as parameters and changes."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.inference.contract import INTERVAL, Band, Change, Sample, Stretch
from smud_ray.inference.pooled.fit import Fit
from smud_ray.inference.pooled.posterior import Draws
from smud_ray.inference.summaries import band
from smud_ray.study.priors import Prior


@dataclass(frozen=True)
class Estimate:
    """The parameters at the end of the last window. The intervals are quantiles of `members`."""

    point: Floats
    band: Band
    members: Sample

    @classmethod
    def of(cls, fit: Fit, draws: Draws, point: Floats, prior: Prior) -> Self:
        peak, values = _values(fit, draws, point, fit.segment.times[-1:], prior)
        return cls(peak[0], band(values[:, 0], draws.weights), Sample(values[:, 0], draws.weights))


def hindsight(fit: Fit, draws: Draws, point: Floats, prior: Prior) -> tuple[Stretch, ...]:
    """Each parameter at the ends of the windows that are replayed, and back to its last move."""
    packets, origin = fit.segment.packets, fit.segment.origin
    ends = np.array([packets[0].t0, *(packet.times[-1] for packet in packets)])
    # Only windows in which something may have begun to act differ from the one before.
    begun = np.searchsorted(
        ends, np.append(fit.unknowns.start, draws.dates if fit.changes else []), "right"
    )
    firsts = np.union1d(
        [0],
        begun[
            np.append(
                np.isfinite(fit.unknowns.start), np.ones(len(draws) * bool(fit.changes), bool)
            )
        ],
    )
    peak, values = _values(fit, draws, point, ends[firsts], prior)
    found = band(values.reshape(len(draws), -1), draws.weights)
    rows = np.stack([peak.ravel(), found.mean, found.low, found.high], axis=1).reshape(
        *peak.shape, 4
    )
    windows = packets[0].index - 1 + firsts
    stretches: list[Stretch] = []
    for j, name in enumerate(prior.names):
        starts = np.append(origin.since[j] if origin else 1, windows[1:])
        for first, last, row in zip(
            starts, [*(windows[1:] - 1), packets[-1].index], rows[:, j].tolist(), strict=True
        ):
            before = stretches[-1] if stretches and stretches[-1].parameter == name else None
            if before and [before.mud, before.mean, before.low, before.high] == row:
                stretches[-1] = replace(before, last=int(last))
            elif first <= last:
                stretches.append(Stretch(name, int(first), int(last), *row))
    return tuple(stretches)


def revised_changes(fit: Fit, draws: Draws, prior: Prior) -> tuple[Change, ...]:
    """Each names the parameters that probably rose, or probably fell, and at least the
    likeliest.
    """
    moved, found = draws.moved, []
    for number, change in enumerate(fit.changes):
        own = np.flatnonzero(fit.unknowns.change == number)
        named = own[(moved[own] > 0.5) | (np.arange(len(own)) == moved[own].argmax())]
        found.append(
            replace(change, parameters=tuple(prior.names[i] for i in fit.unknowns.parameter[named]))
        )
    if found and (fit.earliest < fit.latest or np.ptp(draws.dates) > 0):
        shares = [INTERVAL[0], 0.5, INTERVAL[1]]
        low, time, high = np.quantile(
            draws.dates, shares, weights=draws.weights, method="inverted_cdf"
        ).tolist()
        found[-1] = replace(found[-1], time=time, low=low, high=high)
    return tuple(found)


def _values(
    fit: Fit, draws: Draws, point: Floats, times: Floats, prior: Prior
) -> tuple[Floats, Floats]:
    """Those (m, p) of the point and (k, m, p) of the draws, that lead up to m times."""
    values = fit.unknowns.values(
        prior, np.vstack([point, draws.points]), np.append(fit.date, draws.dates), times
    )
    return values[0], values[1:]
