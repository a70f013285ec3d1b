"""Starts a coordinator where a stored run stopped, and rebuilds a state that cannot be used."""

import logging
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

from smud_ray.errors import InputError
from smud_ray.inference.contract import Change
from smud_ray.runtime.coordinator.checkpoint import blank, edits_before, is_readable
from smud_ray.runtime.coordinator.coordinator import Plan
from smud_ray.runtime.coordinator.handover import Handover
from smud_ray.runtime.coordinator.host import Host, open_host
from smud_ray.session.edits import edited_parts
from smud_ray.store import reader
from smud_ray.store.files import Files
from smud_ray.store.manifest import channels_in, model_in
from smud_ray.store.tables import read_packet
from smud_ray.store.timelines import read_timeline
from smud_ray.study.packets import Packet
from smud_ray.study.spec import StudySpec
from smud_ray.study.timeline import Timeline

_log = logging.getLogger("smud_ray")

# Stores the checkpoint of a window.
Keep = Callable[[int, bytes], None]

_EDITED = "the model was edited"


def resume(
    files: Files,
    study: StudySpec,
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
    # A run that goes on has already counted an edit in its manifest, and a forecast has not.
    edited = not keep and edited_parts(model_in(manifest)["files"], plan.runner.model)
    done, saved = (0, None) if edited else next(checkpoints(files, manifest, windows), (0, None))
    if done == windows:
        return open_host(plan, saved, address)
    records = [reader.read_record(files, window) for window in range(1, windows + 1)]
    cause = _EDITED if edited else _why_not_usable(files, manifest, windows)
    spent = [0, *(record["member_windows"] for record in records)]
    _log.warning(
        "The method's state in %s cannot be used, since %s. It is rebuilt from the data of "
        "windows %d to %d. This runs the model again: those windows first took %s member-windows. "
        "The finished windows stay as they are. %s",
        files,
        cause,
        done + 1,
        windows,
        f"{spent[-1] - spent[done]:,}",
        "If this is stopped, the same command goes on with it."
        + " Any `budget` counts anew from here." * (not done)
        if keep
        else "A forecast stores nothing, so each one does this until the run is continued.",
    )
    starts, channels = [0.0, *(record["last_time"] for record in records)], channels_in(manifest)
    packets = [
        read_packet(files, w, starts[w - 1], records[w - 1]["end"], channels)
        for w in range(done + 1, windows + 1)
    ]
    timeline = read_timeline(files, study, windows)
    saved = saved or blank(_handover(manifest, records, cause), records[-1]["rounds"])
    host = open_host(plan, saved, address)
    try:
        for packet in packets:
            step = host.begin("step", packet, _through(timeline, packet))(None)
            if keep:
                keep(packet.index, step.checkpoint)
            _log.warning("Rebuilt %d of %d windows.", packet.index, windows)
    except BaseException:
        host.close()
        raise
    return host


def checkpoints(files: Files, manifest: dict[str, Any], last: int) -> Iterator[tuple[int, bytes]]:
    """Those up to a window that are whole, and of this format and model; the latest first."""
    for window in reversed([w for w in reader.windows_with_a_checkpoint(files) if w <= last]):
        with suppress(InputError):
            saved = reader.read_checkpoint(files, reader.checkpoint_name(files, window))
            if not _fault_of(saved, manifest):
                yield window, saved


def _fault_of(saved: bytes, manifest: dict[str, Any]) -> str | None:
    if not is_readable(saved, manifest["study"]["method"]["name"]):
        return "an earlier release stored it"
    return _EDITED if edits_before(saved) != model_in(manifest)["edits"] else None


def _why_not_usable(files: Files, manifest: dict[str, Any], window: int) -> str:
    name = reader.checkpoint_name(files, window)
    with suppress(InputError):
        if fault := _fault_of(reader.read_checkpoint(files, name), manifest):
            return fault
    return f"{name} was missing or damaged"


def _through(timeline: Timeline, packet: Packet) -> Timeline:
    """As it first came with the packet."""
    forcing = timeline.forcing and timeline.forcing.between(0.0, packet.times[-1])
    return replace(timeline, forcing=forcing, blanks=timeline.blanks[timeline.blanks <= packet.end])


def _handover(manifest: dict[str, Any], records: list[dict[str, Any]], cause: str) -> Handover:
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
        cause=cause,
        edits=model_in(manifest)["edits"],
    )
