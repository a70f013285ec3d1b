"""A sensor that sticks repeats one value exactly. Its repeats are left out until it moves again."""

from dataclasses import replace

import numpy as np
from scipy.special import betaln, chdtrc

from smud_ray.inference.contract import Change
from smud_ray.inference.pooled.context import Context
from smud_ray.inference.pooled.state import Fit

# Repeats are left out only if they also miss the fit, at this p-value. Others do no harm.
_MISFIT = 0.05


def without_stuck(fit: Fit, context: Context) -> Fit:
    """For a fit that has just been advanced, and so is not yet bent by the packet."""
    segment, record, rate = fit.segment, fit.segment.record, context.settings.false_alarm_rate
    rows, gaps = record.arranged((record.readings.censored == 0) & ~record.counted)
    values, follows = record.readings.value[rows], np.isfinite(gaps)
    # A dry stream or a closed valve reads 0 for long.
    repeats = follows & (values == np.roll(values, 1)) & (values != 0)
    # With one sensor, a level record may be the system's own, as that of a frozen river is.
    if not (np.ptp(record.readings.channel) and (repeats & (rows >= segment.edges[-2])).any()):
        return fit
    stuck, faults, series = segment.stuck.copy(), list(segment.faults), np.cumsum(~follows)
    z = context.likelihood(fit).z
    for first, last in np.flatnonzero(np.diff(repeats, prepend=0, append=0)).reshape(-1, 2):
        own, start = rows[first:last], np.searchsorted(series, series[first])
        if own[-1] < segment.edges[-2]:
            continue
        if not stuck[own].any():
            # The chance of so many repeats, given the earlier ones, under Jeffreys's prior.
            ties = repeats[start:first].sum() + 0.5
            others = first - start - ties
            chance = np.exp(betaln(ties + len(own), others) - betaln(ties, others))
            if chance * series[-1] >= rate or chdtrc(len(own), z[own] @ z[own]) > _MISFIT:
                continue
            since = float(record.readings.time[rows[first - 1]])
            column = context.traits.columns[record.readings.channel[own[0]]]
            until = float(record.readings.time[own[0]])
            faults.append(Change(segment.window, since, since, until, (), "sensor", column))
        stuck[own] = True
    if (stuck == segment.stuck).all():
        return fit
    segment = replace(segment, stuck=stuck, faults=tuple(faults), wild=segment.wild * ~stuck)
    return replace(fit, segment=segment, verification=None)
