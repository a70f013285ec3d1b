"""The draws of the unknowns, told as parameters and changes."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.inference.contract import INTERVAL, Band, Sample, Stretch
from smud_ray.inference.pooled.model.latent import Latent
from smud_ray.inference.pooled.model.terms import Terms
from smud_ray.inference.pooled.state import PooledState
from smud_ray.inference.summaries import band


@dataclass(frozen=True)
class Estimate:
    """The parameters at the end of the last window. The intervals are quantiles of `members`."""

    point: Floats
    band: Band
    members: Sample

    @classmethod
    def of(cls, state: PooledState, latent: Latent) -> Self:
        peak, values = _values(state, latent, state.fit.segment.ends[-1:])
        members = Sample(values[:, 0], state.draws.weights)
        return cls(peak[0], band(members.values, members.weights), members)


def hindsight(state: PooledState, latent: Latent) -> tuple[Stretch, ...]:
    """Each parameter at the ends of the windows that are replayed, and back to its last move."""
    segment, draws = state.fit.segment, state.draws
    # Only windows in which something may have begun to act differ from the one before.
    knots = latent.knots(np.vstack([state.point, draws.values]))
    firsts = np.union1d([0], np.searchsorted(segment.ends, knots, "right"))
    peak, values = _values(state, latent, segment.ends[firsts])
    found = band(values.reshape(len(values), -1), draws.weights)
    rows = np.stack([peak.ravel(), found.mean, found.low, found.high], axis=1)
    rows, windows = rows.reshape(*peak.shape, 4), segment.first - 1 + firsts
    stretches: list[Stretch] = []
    for j, name in enumerate(latent.prior.names):
        starts = np.append(segment.origin.since[j] if segment.origin else 1, windows[1:])
        ends = [*(windows[1:] - 1), segment.window]
        for first, last, row in zip(starts, ends, rows[:, j].tolist(), strict=True):
            before = stretches[-1] if stretches and stretches[-1].parameter == name else None
            if before and [before.mud, before.mean, before.low, before.high] == row:
                stretches[-1] = replace(before, last=int(last))
            elif first <= last:
                stretches.append(Stretch(name, int(first), int(last), *row))
    return tuple(stretches)


def revised(latent: Latent, draws: Sample, terms: Terms) -> Terms:
    """Each change names the parameters that probably rose or fell.

    The next likeliest are added until it is as sure as an interval that one of those named moved.
    """
    points, weights, jumps = draws.values, draws.weights, []
    moved = np.maximum(weights @ (points > 0), weights @ (points < 0))
    for jump, block in zip(terms.jumps, latent.jumps, strict=True):
        named, order = moved[block] > 0.5, np.argsort(-moved[block], kind="stable")
        held = weights @ np.logical_or.accumulate(points[:, block][:, order] != 0, axis=1)
        named[order[: 1 + np.searchsorted(held, np.ptp(INTERVAL))]] = True
        names = tuple(latent.prior.names[i] for i in jump.parameters[named[: len(jump.parameters)]])
        report = replace(jump.report, parameters=names)
        if block == latent.latest:
            shares = [INTERVAL[0], 0.5, INTERVAL[1]]
            dates = np.quantile(points[:, -1], shares, weights=weights, method="inverted_cdf")
            report = replace(
                report, **dict(zip(("low", "time", "high"), dates.tolist(), strict=True))
            )
        jumps.append(replace(jump, report=report))
    return replace(terms, jumps=tuple(jumps))


def _values(state: PooledState, latent: Latent, times: Floats) -> tuple[Floats, Floats]:
    """Those (m, p) of the point and (k, m, p) of the draws, that lead up to m times."""
    values = latent.parameters(np.vstack([state.point, state.draws.values]), times)
    return values[0], values[1:]
