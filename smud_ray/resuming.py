"""Starts a coordinator where a stored run stopped, and rebuilds a state that cannot be read."""

import logging
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from smud_ray.inference.contract import Change
from smud_ray.runtime.checkpoint import blank
from smud_ray.runtime.coordinator import Plan
from smud_ray.runtime.handover import Handover
from smud_ray.runtime.host import Host, open_host
from smud_ray.store import reader
from smud_ray.store.files import Files
from smud_ray.store.manifest import channels_in
from smud_ray.store.tables import read_readings
from smud_ray.study.packets import Packet

_log = logging.getLogger("smud_ray")

# Stores the checkpoint of a window.
Keep = Callable[[int, bytes], None]


def resume(
    files: Files,
    manifest: dict[str, Any],
    windows: int,
    plan: Plan,
    address: str | None,
    keep: Keep | None = None,
) -> Host:
    """A coordinator that stands after so many windows. Only `keep` writes to the folder."""
    if manifest.get("trial", {}).get("ignores_schedule"):
        plan = replace(plan, runner=replace(plan.runner, follows=False))
    if not windows:
        return open_host(plan, None, address)
    name = reader.checkpoint_name(files, windows)
    if name.endswith(reader.STATE) or manifest["study"]["method"]["name"] == "windowed":
        return open_host(plan, reader.read_checkpoint(files, name), address)
    return _rebuild(files, manifest, windows, plan, address, keep)


def _rebuild(
    files: Files,
    manifest: dict[str, Any],
    windows: int,
    plan: Plan,
    address: str | None,
    keep: Keep | None,
) -> Host:
    """Step the method over the stored data, going on from where an earlier attempt stopped."""
    records = [reader.read_record(files, window) for window in range(1, windows + 1)]
    done = max((w for w in reader.windows_with_a_state(files) if w < windows), default=0)
    starts, channels = [0.0, *(record["last_time"] for record in records)], channels_in(manifest)
    packets = [
        Packet(w, starts[w - 1], records[w - 1]["end"], read_readings(files, [w], channels))
        for w in range(done + 1, windows + 1)
    ]
    before = records[-1]["member_windows"]
    _log.warning(
        "%s was stored by an earlier release, so the method's state is rebuilt from the data of "
        "windows %d to %d. This runs the model again: the run first took %s member-windows. The "
        "finished windows stay as they are. %s",
        files,
        done + 1,
        windows,
        f"{before:,}",
        "If this is stopped, the same command goes on with it. Any `budget` counts anew from here."
        if keep
        else "A forecast stores nothing, so each one does this until the run is continued.",
    )
    if done:
        saved = reader.read_checkpoint(files, reader.checkpoint_name(files, done))
    else:
        saved = blank(_handover(manifest, records))
    host = open_host(plan, saved, address)
    try:
        for packet in packets:
            step = host.begin("step", packet)(None)
            if keep:
                keep(packet.index, step.checkpoint)
            cost = f"{step.spent - before:,.0f}"
            _log.warning(
                "Rebuilt %d of %d windows in %s member-windows.", packet.index, windows, cost
            )
    except BaseException:
        host.close()
        raise
    return host


def _handover(manifest: dict[str, Any], records: list[dict[str, Any]]) -> Handover:
    summary, limited = (
        reader.summarise(manifest, records),
        manifest["study"]["method"].get("budget"),
    )
    return Handover(
        ends=tuple(record["end"] for record in records),
        owed=tuple(bool(limited) and record["status"] == "accepted" for record in records),
        recorded=tuple(Change(**change) for change in summary["changes"]),
        spent=summary["member_windows"],
        before=summary["member_windows"],
    )
