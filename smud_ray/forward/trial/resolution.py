"""Whether a simulator's rows are close enough in time, and have digits enough, for the readings."""

from collections.abc import Iterator

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.forward.program.series import OutputSeries
from smud_ray.study.packets import Readings

# Below this share of the noise, a difference changes a datum's χ² by 1% on average.
NEGLIGIBLE = 0.1


def noise_of(readings: Readings) -> Floats:
    """Each datum's σ. Where none is given, the scatter of its channel stands in.

    Second differences of white noise have the variance 6σ² (Gasser et al., Biometrika 73, 1986).
    """
    sigma = readings.sigma
    for channel in np.unique(readings.channel[np.isnan(sigma)]):
        own = readings.channel == channel
        values = readings.value[own]
        scatter = np.sqrt(np.mean(np.diff(values, 2) ** 2) / 6) if len(values) > 2 else 0.0
        sigma[own & np.isnan(sigma)] = scatter or 0.01 * np.abs(values).max() or np.inf
    return sigma


def matters(misses: Floats) -> bool:
    """An error of length 1, in units of the noise, can move an estimate by its own deviation."""
    return bool(np.linalg.norm(misses) > 1 and misses.max() > NEGLIGIBLE)


def review(
    file: str, series: OutputSeries, channels: list[int], readings: Readings
) -> Iterator[str]:
    """Warnings of one run's output. `channels` has the channel of each column of `series`."""
    noise = noise_of(readings)
    reached = (readings.time >= series.time[0]) & (readings.time <= series.time[-1])
    for column, channel in enumerate(channels):
        own = reached & (readings.channel == channel)
        if not own.any():
            continue
        name, times, values = series.names[column], readings.time[own], series.values[:, column]
        errors, steps = _interpolation_errors(series, values, times)
        misses = np.nan_to_num(errors / noise[own])
        if matters(misses):
            worst = int(misses.argmax())
            yield (
                f"{file} is too coarse for the readings: its output step is {steps[worst]:.6g} at "
                f"time {times[worst]:.10g}, where a straight line between its rows misses {name!r} "
                f"by about {misses[worst]:.2g} times the noise. Have it write more often, or at "
                "the times of the data."
            )
        elif len(np.unique(series.time)) == 2 < len(np.unique(times[steps > 0])) and np.ptp(values):
            yield (
                f"{file} is too coarse for the readings: its output step is {steps.max():.6g}, so "
                f"{len(times):,} readings of {name!r} are compared with one straight line. Have it "
                "write more often, or at the times of the data."
            )
        # Rounding to steps of q is an error with the deviation q / √12.
        elif (last := _last_digit(values)) / np.sqrt(12) > np.median(noise[own]):
            yield (
                f"{file} is too coarse for the readings: {name!r} is rounded to steps of "
                f"{last:g}, and the noise is {np.median(noise[own]):.2g}. Write more digits."
            )


def _interpolation_errors(
    series: OutputSeries, values: Floats, times: Floats
) -> tuple[Floats, Floats]:
    """How far a parabola through the rows departs from the line, and the step, at each time.

    Of the two parabolas that span a step, the straighter counts, so that a kink is no curve.
    """
    time = series.time
    between = ~series.sample(times, interpolate=False)[1]
    if len(time) < 2 or not between.any():
        return np.zeros(len(times)), np.zeros(len(times))
    with np.errstate(divide="ignore", invalid="ignore"):
        bends = np.abs(np.diff(np.diff(values) / np.diff(time)) / (time[2:] - time[:-2]))
    bends = np.concatenate([[np.nan], np.where(np.isfinite(bends), bends, np.nan), [np.nan]])
    left = np.clip(time.searchsorted(times, "right") - 1, 0, len(time) - 2)
    bend = np.nan_to_num(np.fmin(bends[left], bends[left + 1]))
    errors = bend * (times - time[left]) * (time[left + 1] - times)
    return errors * between, (time[left + 1] - time[left]) * between


def _last_digit(values: Floats) -> float:
    """What the last digit of a usual value is worth, or 0 if too few values show that."""
    some = np.unique(np.abs(values[np.isfinite(values) & (values != 0)]))
    if len(some) < 3:
        return 0.0
    some = some[:: len(some) // 50 + 1]
    mantissas, exponents = zip(*(f"{value:.14e}".split("e") for value in some), strict=True)
    digits = np.array([len(mantissa.rstrip("0")) - 1 for mantissa in mantissas])
    sizes = np.array(list(map(int, exponents)))
    return float(10.0 ** max((sizes - digits).min() + 1, int(np.median(sizes)) - digits.max() + 1))
