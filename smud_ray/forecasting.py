"""Forecasts from the last finished window."""

import logging
import math
import os
from collections.abc import Iterable
from contextlib import closing
from typing import Any

import numpy as np
import pandas as pd

from smud_ray.arrays import Floats
from smud_ray.errors import InputError, RunError, TooManyFailures
from smud_ray.feed import Feed
from smud_ray.forward.setup import Setup
from smud_ray.resuming import resume
from smud_ray.runtime.coordinator import Plan
from smud_ray.runtime.host import Host
from smud_ray.store import reader
from smud_ray.store.files import Files
from smud_ray.store.manifest import channels_in, study_in
from smud_ray.store.tables import read_readings
from smud_ray.study.clock import Clock
from smud_ray.study.observation_settings import RelativeNoise
from smud_ray.study.packets import Channel, blank_packet, output_names
from smud_ray.study.revisions import when
from smud_ray.study.study import Study
from smud_ray.study.timeline import Timeline
from smud_ray.study.windows import Position

_log = logging.getLogger("smud_ray")

Source = pd.DataFrame | str | os.PathLike[str]

_MOST_ROWS = 5_000_000
_RECENT_WINDOWS = 20


def model_times(times: Iterable[Any] | Any, clock: Clock, after: float) -> Floats:
    """Numbers or dates as increasing model times, all later than `after`."""
    given = times if isinstance(times, Iterable) and not isinstance(times, str) else [times]
    found = np.unique([clock.to_model(time) for time in given])
    if not len(found) or found[0] <= after:
        raise InputError(
            f"The members stand at {when(max(after, 0.0), clock)}. Give times after that."
        )
    return found


def forecast(
    host: Host,
    files: Files,
    study: Study,
    channels: tuple[Channel, ...],
    position: Position,
    times: Floats,
    timeline: Timeline,
) -> pd.DataFrame:
    """One row for each time and channel, with the mean and the central 90%, noise included."""
    noise = _latest_noise(files, study, channels, position.windows)
    packet = blank_packet(channels, position.windows + 1, position.time, times, noise)
    if study._model.kind == "ensemble":
        packet = Setup(study).served(packet, channels)
    try:
        band = host.begin("forecast", packet, timeline)(None)
    except TooManyFailures as error:
        raise RunError(
            "The model failed in the forecast. If it reads inputs, such as rain, they must reach "
            f"the forecast's end: extend them, or forecast less far.\n{error}"
        ) from None
    readings, clock = packet.readings, Clock.of(study._observations)
    table: dict[str, Any] = {"time": readings.time}
    if clock.dated:
        table["date"] = clock.to_dates(readings.time)
    table["output"] = np.array(output_names(channels))[readings.output]
    if any(channel.sensor is not None for channel in channels):
        table["column"] = np.array([str(channel.column) for channel in channels])[readings.channel]
    return pd.DataFrame(table | vars(band))


def forecast_run(
    files: Files, until: str, step: float | None, address: str | None, forcing: Source | None = None
) -> pd.DataFrame:
    """A stored run's forecast up to `until`, by default at the spacing of its latest data."""
    manifest, windows = reader.read_manifest(files), reader.count_windows(files)
    if not windows:
        raise InputError(f"{files} has no finished window yet. Run the study first.")
    study, channels = study_in(manifest, files), channels_in(manifest)
    seen = np.unique(read_readings(files, _recent(windows), channels).time)
    position = Position(windows, float(seen[-1]))
    [last] = model_times(until, Clock.of(study._observations), position.time)
    step = step or float(np.median(np.diff(seen) if len(seen) > 1 else seen)) or 1.0
    count = math.ceil((last - position.time) / step - 1e-9)
    if count * len(channels) > _MOST_ROWS:
        raise InputError(
            f"A forecast until {until} in steps of {step:g} has {count * len(channels):,} rows. "
            "Give an earlier --until or a longer --step."
        )
    times = [float(f"{position.time + i * step:.12g}") for i in range(1, count)]
    timeline = Feed(study, files, windows, _log.warning).ahead(last, position, forcing)
    plan = Plan.of(Setup(study), channels, manifest["seed"])
    with closing(resume(files, manifest, windows, plan, address)) as host:
        return forecast(host, files, study, channels, position, np.array([*times, last]), timeline)


def _recent(windows: int) -> range:
    return range(max(1, windows - _RECENT_WINDOWS + 1), windows + 1)


def _latest_noise(
    files: Files, study: Study, channels: tuple[Channel, ...], windows: int
) -> Floats:
    """Each channel's floor and relative noise. One from a column keeps its last value."""
    noise = np.zeros((len(channels), 2))
    recent = read_readings(files, _recent(windows), channels) if windows else None
    for i, channel in enumerate(channels):
        sigma = study._observations.sigma
        sigma = sigma.get(channel.output, "estimate") if isinstance(sigma, dict) else sigma
        if isinstance(sigma, RelativeNoise):
            noise[i] = sigma.floor, sigma.relative
        elif not isinstance(sigma, str):
            noise[i, 0] = sigma
        elif sigma == "estimate":
            noise[i, 0] = np.nan
        elif recent is not None and (own := recent.channel == i).any():
            noise[i, 0] = recent.floor[own][-1]
    return noise
