"""Whole jobs in one call."""

import logging
import os
from collections.abc import Iterable
from contextlib import closing
from typing import Any

import numpy as np
import pandas as pd

from smud_ray.arrays import Floats
from smud_ray.errors import InputError
from smud_ray.forward.setup import Setup
from smud_ray.result import HOLD_AT, Result
from smud_ray.runtime.coordinator.coordinator import Plan
from smud_ray.runtime.coordinator.host import open_host
from smud_ray.session.assimilation import Assimilation
from smud_ray.session.forecasting import Source, model_times
from smud_ray.settings.clock import Clock
from smud_ray.study.forcing import ForcingFeed, require
from smud_ray.study.packets import blank_packet, output_names
from smud_ray.study.study import Study, spec_of
from smud_ray.study.timeline import Timeline

_log = logging.getLogger("smud_ray")


def run(
    study: Study | str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    seed: int | None = None,
    address: str | None = None,
) -> Result:
    """Estimate the parameters after each window of the study's data.

    Args:
        study: A `Study`, or the path of one.
        out: A run folder to write. An existing run is continued. None keeps nothing on disk.
        seed: 0 unless given, or the seed of the run in `out`.
        address: A Ray cluster, or "inline" to run in this process. By default, the Ray that is
            already initialised, or else a private one that lasts as long as this process.

    Raises:
        InputError: The study, the data, the model's interface or the folder is wrong.
        RunError: The run stopped. Its finished windows are in `out`.
    """
    with Assimilation(spec_of(study), out, seed, address) as assimilation:
        if sum(1 for _ in assimilation.advance(assimilation.pending())):
            assimilation.host.retire()
        return Result(assimilation.files)


def simulate(
    study: Study | str | os.PathLike[str],
    values: pd.DataFrame,
    times: Iterable[Any],
    address: str | None = None,
    forcing: Source | None = None,
) -> dict[str, Floats]:
    """Run the study's model from time 0 for each row of `values`, with no estimation.

    Args:
        values: A row for each of k members, and a column for each parameter.
        times: T model times or dates.
        forcing: A DataFrame or a file, in place of the one that `[forcing]` names.

    Returns:
        Each output as (k, T) or (k, T, sensors), in order of time; NaN for a member that failed.
    """
    setup = Setup(spec_of(study))
    if window := getattr(values, "attrs", {}).get(HOLD_AT):
        _log.warning(
            "These values hold at the end of window %d, and `simulate` runs them from time 0. That "
            "ignores the changes or the drift in their run, so the outputs are neither its fit "
            "nor its forecast. For draws of the forecast, use `Estimator.trajectories`.",
            window,
        )
    values, names = pd.DataFrame(values), [*setup.prior.names, *setup.study.columns]
    if missing := [name for name in names if name not in values.columns]:
        raise InputError(f"`values` has no column {missing[0]!r}. Give one for each parameter.")
    setup.constants |= {name: float(values[name].iloc[0]) for name in setup.study.columns}
    settings = setup.study.observations
    after = np.nextafter(0, -1) if settings.include_start else 0.0
    wanted, timeline = model_times(times, Clock.of(settings), after), Timeline()
    feed = ForcingFeed.of(setup.study)
    if feed := feed if forcing is None else require(feed):
        feed.read(forcing)
        timeline = Timeline(feed.until(wanted[-1], "the simulation"))
        feed.review_steps(wanted[-1])
    channels = setup.all_channels(wanted, timeline.forcing)
    packet = blank_packet(channels, 1, 0.0, wanted, np.zeros((len(channels), 2)))
    with closing(open_host(Plan.of(setup, channels, 0), None, address)) as host:
        flat = host.begin("simulate", values[names].to_numpy(dtype=float), packet, timeline)(None)
    table = flat.reshape(len(values), len(wanted), len(channels))
    outputs = {}
    for name in output_names(channels):
        own = [i for i, channel in enumerate(channels) if channel.output == name]
        outputs[name] = table[..., own[0] if channels[own[0]].sensor is None else own].copy()
    return outputs
