"""What `smud check` finds out."""

from typing import Any

import numpy as np

from smud_ray.feed import Feed
from smud_ray.forward.setup import Setup
from smud_ray.intake import data_label, no_data, observe, packets_of
from smud_ray.store.files import MemoryFiles
from smud_ray.study.clock import Clock
from smud_ray.study.observations import open_rows
from smud_ray.study.study import Study
from smud_ray.study.windows import Position


def check(study: Study) -> dict[str, Any]:
    """Read the data and run one member, in this process."""
    setup = Setup(study)
    rows = open_rows(study._observations, study._folder, study._limits)
    if not len(rows.times):
        raise no_data(study, data_label(study))
    warnings: list[str] = []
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
    feed.driven(packets, waiting=False)
    if forcing is not None:
        described["forcing"] = forcing.described
    columns: dict[str, list[str]] = {}
    for channel in channels:
        columns.setdefault(channel.output, []).append(channel.column)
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
        "warnings": [{"kind": "data", "message": text} for text in (*observed.warnings, *warnings)],
    }
