"""What `smud check` finds out."""

import logging
import math
import os
from collections import Counter
from functools import partial
from typing import Any

import numpy as np

from smud_ray.errors import InputError
from smud_ray.forward.setup import Setup
from smud_ray.forward.trial.restart_check import Findings, RestartCheck
from smud_ray.inference.noise.record import join
from smud_ray.runtime.coordinator.coordinator import Plan
from smud_ray.runtime.sandbox import try_apart
from smud_ray.session.experiment_feed import ExperimentFeed, feed_of
from smud_ray.session.feed import Feed
from smud_ray.session.intake import data_label, no_data, observe, packets_of
from smud_ray.settings.clock import Clock
from smud_ray.store.files import MemoryFiles
from smud_ray.study.observations import Observations, open_rows
from smud_ray.study.packets import Channel, Packet
from smud_ray.study.spec import StudySpec
from smud_ray.study.windows import Position

_log = logging.getLogger("smud_ray")

_QUICK_SECONDS = 0.01

_Data = tuple[tuple[Channel, ...], Observations, list[Packet]]


def check(study: StudySpec) -> dict[str, Any]:
    """Read the data and try one member, on this machine and with no Ray."""
    warnings: list[str] = []
    try:
        return _check(study, warnings)
    except InputError:
        for warning in warnings:  # One of them may be the cause.
            _log.warning("%s", warning)
        raise


def _check(study: StudySpec, warnings: list[str]) -> dict[str, Any]:
    setup = Setup(study)
    if isinstance(setup.settings.python, str):
        setup.venue = partial(try_apart, setup.settings)
    feed = feed_of(study, MemoryFiles(), 0, warnings.append)
    if isinstance(feed, ExperimentFeed):
        channels, observed, packets = _of_experiments(setup, feed)
        ready, counts = packets, Counter(e.name for packet in packets for e in packet.experiments)
    else:
        channels, observed, packets = _of_one(setup, feed, warnings)
        ready, counts = feed.driven(packets, waiting=False), Counter({"": len(packets)})
    readings, span = observed.readings, np.quantile(observed.readings.time, [0, 1])
    described, clock = dict(observed.described), Clock.of(study.observations)
    if clock.dated:
        first, last = np.datetime_as_string(clock.to_dates(span), unit="auto")
        unit = study.observations.time_unit
        described["dates"] = f"{first} to {last}; model time counts {unit}s"
    if setup.forcing is not None:
        described["forcing"] = setup.forcing.described
    columns: dict[str, list[str]] = {}
    for channel in channels:
        columns.setdefault(channel.output, []).append(channel.column)
    restart_check = setup.restart_check(ready[:2], feed.timeline(ready[:2][-1]))
    found = Findings() if setup.ensemble else setup.examine(channels, restart_check)
    doubts = [
        {"kind": "data", "message": text} for text in dict.fromkeys([*observed.warnings, *warnings])
    ]
    doubts += setup.losses(channels, ready[-1], feed.timeline(ready[-1]))
    plan = Plan.of(setup, channels, 0)
    return {
        "method": study.method.name,
        "parameters": list(setup.prior.names),
        "model": {"kind": setup.settings.kind, "columns": columns},
        "observations": {
            "file": data_label(study),
            "count": len(readings),
            "missing": observed.missing,
            "left_out": observed.left_out,
            "first_time": float(span[0]),
            "last_time": float(span[1]),
            "sum": float(readings.value.sum()),
            "windows": len(packets),
            **({"experiments": list(counts)} if packets[0].experiments else {}),
            "read_as": described,
        },
        "cost": {
            "seconds_per_run": _seconds(setup, plan, channels, restart_check, found),
            "member_windows": _member_windows(
                setup, plan, channels, restart_check, [*counts.values()]
            ),
        },
        "warnings": [*doubts, *_failed_trials(setup, plan, found), *found.warnings],
    }


def _of_one(setup: Setup, feed: Feed, warnings: list[str]) -> _Data:
    study = setup.study
    rows = open_rows(study.observations, study.folder, study.limits)
    if not len(rows.times):
        warnings += rows.warnings
        raise no_data(study, data_label(study))
    if feed.forcing is not None:
        feed.forcing.read()
        setup.forcing = feed.forcing
    channels = setup.channels(rows, insist=True)
    observed = observe(setup, rows, channels)
    if not len(observed.readings):
        raise no_data(study, data_label(study))
    return channels, observed, packets_of(study, rows, observed, Position())


def _of_experiments(setup: Setup, feed: ExperimentFeed) -> _Data:
    """The feed itself has warned of what is doubtful in the table."""
    packets = feed.in_file(setup, partial(setup.channels, insist=True), 0, growing=False)
    own = [source.observed for source in feed.sources.values()]
    readings = join([each.readings for each in own])
    missing, left_out = sum(each.missing for each in own), sum(each.left_out for each in own)
    return feed.channels, Observations(readings, missing, left_out, own[0].described, ()), packets


def runs_at_once(study: StudySpec) -> int:
    """On this machine."""
    settings = study.model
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


def _seconds(
    setup: Setup,
    plan: Plan,
    channels: tuple[Channel, ...],
    restart_check: RestartCheck,
    found: Findings,
) -> float:
    """A quick call to a batched model is all overhead, and says little of a member's share."""
    if not (plan.runner.batch_size and 0 < found.seconds < _QUICK_SECONDS):
        return found.seconds
    trial = partial(restart_check.seconds_in_a_batch, values=np.array(found.values))
    return float(setup.venue(setup.runner(channels), trial))


def _member_windows(
    setup: Setup,
    plan: Plan,
    channels: tuple[Channel, ...],
    restart_check: RestartCheck,
    windows: list[int],
) -> list[int]:
    """`windows` are those of each experiment."""
    if plan.stored is not None:  # A stored run counts in each window until it fails.
        return [len(plan.stored), len(plan.stored) * windows[0]]

    def cost(*, curved: bool) -> list[float]:
        own = [plan.method.cost(n, restart=plan.runner.restart, curved=curved) for n in windows]
        return list(map(sum, zip(*own, strict=True)))

    low, high = cost(curved=False)
    # Three more runs are made only if the answer matters.
    if (curved := cost(curved=True)) != [low, high] and setup.is_curved(channels, restart_check):
        low, high = curved
    return [math.floor(low), math.ceil(high)]
