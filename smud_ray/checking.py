"""What `smud check` finds out."""

import logging
import math
import os
from functools import partial
from typing import Any

import numpy as np

from smud_ray.errors import InputError
from smud_ray.feed import Feed
from smud_ray.forward.examination import Examination, Findings
from smud_ray.forward.setup import Setup
from smud_ray.intake import data_label, no_data, observe, packets_of
from smud_ray.runtime.coordinator import Plan
from smud_ray.runtime.sandbox import try_apart
from smud_ray.store.files import MemoryFiles
from smud_ray.study.clock import Clock
from smud_ray.study.observations import open_rows
from smud_ray.study.packets import Channel
from smud_ray.study.study import Study
from smud_ray.study.windows import Position

_log = logging.getLogger("smud_ray")

_QUICK_SECONDS = 0.01


def check(study: Study) -> dict[str, Any]:
    """Read the data and try one member, on this machine and with no Ray."""
    warnings: list[str] = []
    try:
        return _check(study, warnings)
    except InputError:
        for warning in warnings:  # One of them may be the cause.
            _log.warning("%s", warning)
        raise


def _check(study: Study, warnings: list[str]) -> dict[str, Any]:
    setup = Setup(study)
    if isinstance(setup.settings.python, str):
        setup.venue = partial(try_apart, setup.settings)
    rows = open_rows(study._observations, study._folder, study._limits)
    if not len(rows.times):
        warnings += rows.warnings
        raise no_data(study, data_label(study))
    feed = Feed(study, MemoryFiles(), 0, warnings.append)
    if (forcing := feed.forcing) is not None:
        forcing.read()
        setup.forcing = forcing
    channels = setup.channels(rows, insist=True)
    observed = observe(setup, rows, channels)
    readings = observed.readings
    if not len(readings):
        raise no_data(study, data_label(study))
    described, clock = dict(observed.described), Clock.of(study._observations)
    if clock.dated:
        first, last = np.datetime_as_string(clock.to_dates(readings.time[[0, -1]]), unit="auto")
        unit = study._observations.time_unit
        described["dates"] = f"{first} to {last}; model time counts {unit}s"
    packets = packets_of(study, rows, observed, Position())
    ready = feed.driven(packets, waiting=False)
    if forcing is not None:
        described["forcing"] = forcing.described
    columns: dict[str, list[str]] = {}
    for channel in channels:
        columns.setdefault(channel.output, []).append(channel.column)
    examination = setup.examination(ready[:2], feed.timeline(ready[:2][-1]))
    found = Findings() if setup.ensemble else setup.examine(channels, examination)
    doubts = [
        {"kind": "data", "message": text} for text in dict.fromkeys([*observed.warnings, *warnings])
    ]
    doubts += setup.losses(channels, ready[-1], feed.timeline(ready[-1]))
    plan = Plan.of(setup, channels, 0)
    return {
        "method": study._method.name,
        "parameters": list(setup.prior.names),
        "model": {"kind": setup.settings.kind, "columns": columns},
        "observations": {
            "file": data_label(study),
            "count": len(readings),
            "missing": observed.missing,
            "left_out": observed.left_out,
            "first_time": float(readings.time[0]),
            "last_time": float(readings.time[-1]),
            "sum": float(readings.value.sum()),
            "windows": len(packets),
            "read_as": described,
        },
        "cost": {
            "seconds_per_run": _seconds(setup, plan, examination, found),
            "member_windows": _member_windows(setup, plan, channels, examination, len(packets)),
        },
        "warnings": [*doubts, *_failed_trials(setup, plan, found), *found.warnings],
    }


def runs_at_once(study: Study) -> int:
    """On this machine."""
    settings = study._model
    cpus = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    slots = max(1, int((cpus or 1) / settings.cpus))
    return min(slots, settings.max_concurrent or slots)


def _failed_trials(setup: Setup, plan: Plan, found: Findings) -> list[dict[str, str]]:
    label = plan.runner.model.label
    if setup.failure:
        message = f"{label} failed in one trial run, not in all: {setup.failure}"
    elif found.failure:
        message = f"{label} ran over the first few times, but then failed: {found.failure}"
    else:
        return []
    return [{"kind": "failed_trial", "message": message}]


def _seconds(setup: Setup, plan: Plan, examination: Examination, found: Findings) -> float:
    """A quick call to a batched model is all overhead, and says little of a member's share."""
    if not (plan.runner.batch_size and 0 < found.seconds < _QUICK_SECONDS):
        return found.seconds
    trial = partial(examination.seconds_in_a_batch, values=np.array(found.values))
    return float(setup.venue(plan.runner, trial))


def _member_windows(
    setup: Setup, plan: Plan, channels: tuple[Channel, ...], examination: Examination, windows: int
) -> list[int]:
    if plan.stored is not None:  # A stored run counts in each window until it fails.
        return [len(plan.stored), len(plan.stored) * windows]
    cost = partial(plan.method.cost, windows, restart=plan.runner.restart)
    low, high = cost(curved=False)
    # Three more runs are made only if the answer matters.
    if (curved := cost(curved=True)) != (low, high) and setup.is_curved(channels, examination):
        low, high = curved
    return [math.floor(low), math.ceil(high)]
