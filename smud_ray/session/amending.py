"""`smud run --from OLD`: begins a run folder with the windows of another that still hold.

A window holds if the amended study would have given it the same data, model and settings. The new
folder gets a copy of such windows up to one that has a checkpoint, and goes on from there as any
run does. So it ends with the numbers of a fresh run, or after a stricter `false_alarm_rate` with
those of a fresh run that had drawn other random numbers.
"""

import os
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.errors import InputError
from smud_ray.inference.noise.record import join
from smud_ray.report.text import counted, listed
from smud_ray.runtime.coordinator.checkpoint import handover_in
from smud_ray.runtime.coordinator.coordinator import Plan
from smud_ray.session.assimilation import Assimilation
from smud_ray.session.edits import OUTPUTS, edited_parts, gives_the_same
from smud_ray.session.inheriting import InheritedFeed, OldRun
from smud_ray.session.resuming import checkpoints
from smud_ray.store import reader
from smud_ray.store.files import DiskFiles, Files, files_at
from smud_ray.store.manifest import amended_settings, first_other_change, model_in
from smud_ray.store.outbox import Outbox
from smud_ray.store.reader import CHECKPOINTS, WINDOWS, numbered
from smud_ray.study.packets import Packet, Readings, output_names
from smud_ray.study.revisions import when
from smud_ray.study.spec import StudySpec


@dataclass(frozen=True)
class Difference:
    """`what` differs, in a few words. The old windows whose data end before `time` still hold."""

    what: str
    time: float = -np.inf


def open_amended(
    study: StudySpec,
    out: str,
    seed: int | None,
    address: str | None,
    *,
    source: str,
    say: Callable[[str], None],
    growing: bool = False,
) -> Assimilation:
    """The run in `out`. It is begun from the one in `source`, unless that has been done."""
    theirs, ours = files_at(source), files_at(out)
    _require_apart(theirs, ours)
    if not reader.count_windows(ours):
        old = OldRun.of(theirs)
        if study.observations.experiment or old.manifest["study"]["observations"].get("experiment"):
            raise InputError(
                "--from cannot keep the windows of a study with `experiment`. Leave it out, and "
                "the study is run anew into --out."
            )
        seed = old.manifest["seed"] if seed is None else seed
        with Assimilation(study, out, seed, address) as run:
            _begin(run, old, say, growing)
    origin = reader.read_manifest(ours).get("origin")
    if not origin:
        raise InputError(
            f"{ours} already holds a run, and --from begins a new one. Choose a new --out, or "
            "leave --from out to continue this one."
        )
    windows = reader.count_windows(ours)
    # The old folder may be deleted once the new one has passed it.
    if windows < origin["kept"] or reader.count_windows(theirs):
        _require_origin(origin, theirs, ours)
    if windows < origin["kept"]:
        with ours.locked():
            for window in range(windows + 1, origin["kept"] + 1):
                _copy(theirs, ours, numbered(WINDOWS, window, "json"))
    run = Assimilation(study, out, seed, address)
    try:
        if run.writer.position.time < origin["needed_until"]:
            run.use(InheritedFeed(run, OldRun.of(theirs)))
    except BaseException:
        run.__exit__(None, None, None)
        raise
    return run


def _begin(run: Assimilation, old: OldRun, say: Callable[[str], None], growing: bool) -> None:
    """Write all but the records of the kept windows, which make them count."""
    if run.writer.position.windows:
        return  # Another process has come first.
    run.use(feed := InheritedFeed(run, old))
    packets = run.pending(growing=growing)
    if not packets and old.records:
        raise InputError(
            f"The study's data make no whole window yet, so they cannot be compared with "
            f"{old.files}. Wait for them, and run the same command again."
        )
    differences = list(_differences(run, old, packets))
    first = min((each.time for each in differences), default=np.inf)
    holding = sum(record["last_time"] < first for record in old.records)
    kept = _last_with_a_state(old, holding)
    if kept and not _same_outputs(run, old):
        differences, kept = [*differences, Difference(f"the model ({OUTPUTS})")], 0
    changed = [each.what for each in differences]
    coming = [p for p in packets if not kept or p.times[-1] > old.records[kept - 1]["last_time"]]
    last = min(old.records[-1]["last_time"], packets[-1].times[-1]) if old.records else 0.0
    for line in _announcement(old, changed, holding, kept, len(coming)):
        say(line)
    if feed.first_own_time is not None:
        say(
            f"The study's files have dropped rows before {when(feed.first_own_time, run.clock)}. "
            f"Those that {old.files} has stored are used."
        )
    amendment = {
        "from": str(old.files),
        "window": kept,
        "changed": changed,
        "message": f"This run was begun from {old.files}, with "
        + (f"its first {counted(kept, 'window')}" if kept else "none of its windows")
        + f". What differs: {listed(changed) or 'nothing'}.",
    }
    manifest = run.writer.manifest
    manifest["amendments"] = [*old.manifest.get("amendments", []), amendment]
    manifest["origin"] = {
        "kept": kept,
        "windows": len(old.records),
        "last": OldRun.print_of(old.files, len(old.records)),
        "needed_until": 0.0 if feed.first_own_time is None else float(last),
    }
    if kept:
        manifest["model"] = model_in(old.manifest)
        manifest |= {key: old.manifest[key] for key in old.manifest.keys() & {"trial"}}
    run.writer.start()
    _copy_windows(old.files, run.files, kept)
    if outbox := Outbox.read(old.files):  # Redoing the past does not tell of it again.
        replace(outbox, since=float(last)).write(run.files)


def _differences(run: Assimilation, old: OldRun, packets: list[Packet]) -> Iterator[Difference]:
    settings = amended_settings(old.manifest, run.writer.manifest)
    for key in settings:
        yield Difference(key, _holds_until(key, old, run.writer.manifest))
    if (time := first_other_change(old.manifest, run.writer.manifest)) < np.inf:
        words = f"the known changes from {when(time, run.clock)} on"
        yield Difference(words, float(np.nextafter(time, np.inf)))
    channels, model = run.writer.channels, model_in(old.manifest)
    if edited := edited_parts(model["files"], run.setup.runner(channels).model):
        yield Difference(f"the model ({listed(edited)})")
    elif model["edits"]:
        yield Difference("the model, which was edited during that run")
    if old.damage:
        yield Difference(old.damage, np.inf)
    was, now = ([(c.output, c.sensor) for c in each] for each in (old.channels, channels))
    more = output_names(old.channels) != output_names(channels)
    # A method's state knows a sensor by its place in the list.
    if was != now[: len(was)] or (more and not _takes_more_outputs(run)):
        yield Difference("the observed outputs")
    elif old.records and old.has_the_clock_of(run.writer.manifest):
        yield from _differences_in_data(run, old, packets)
    yield from _differences_in_budget(run, old)


def _holds_until(key: str, old: OldRun, manifest: dict[str, Any]) -> float:
    """The `time` of the difference that another value of this setting makes."""
    if key == "[observations] sigma":
        return np.inf  # Each reading has its own σ, so the data show from when on it matters.
    was, now = (each["binding"].get(key) for each in (old.manifest, manifest))
    if key == "[observations] noise":
        kinds = (
            [each.get(name, "auto") if isinstance(each, dict) else each for each in (was, now)]
            for name in output_names(old.channels)
        )
        return np.inf if all(one == other for one, other in kinds) else -np.inf
    if key == "[method] false_alarm_rate" and None not in (was, now) and now < was:
        # A stricter test flags nothing where a laxer one has not. The last window is redone in any
        # case, since the shifts that it calls detectable depend on the rate.
        flags = (r for r in old.records if any(not c.get("known") for c in r["changes"]))
        return float(min((r["last_time"] for r in (*flags, *old.records[-1:])), default=-np.inf))
    return -np.inf


def _takes_more_outputs(run: Assimilation) -> bool:
    """Whether the method can go on from a state that it made for fewer outputs."""
    method = Plan.of(run.setup, run.writer.channels, 0).method
    return bool(getattr(method, "takes_more_outputs", False))


def _differences_in_data(
    run: Assimilation, old: OldRun, packets: list[Packet]
) -> Iterator[Difference]:
    def columns(readings: Readings) -> Floats:
        return np.column_stack([getattr(readings, each.name) for each in fields(readings)])

    last, readings = old.records[-1]["last_time"], join([packet.readings for packet in packets])
    used, given = old.timeline(run.study), run.feed.timeline(packets[-1])
    found = {
        "the readings": _parting(columns(old.readings), columns(readings)),
        "the blank rows": _parting(used.blanks[:, None], given.blanks[:, None]),
    }
    if used.forcing and given.forcing:
        tables = (np.column_stack([f.time, f.values]) for f in (used.forcing, given.forcing))
        # The model gets the rows up to the first one at or after a window's last reading.
        if (time := _parting(*tables)) <= used.forcing.time[-1]:
            before = used.forcing.time[used.forcing.time < time].max(initial=-np.inf)
            words = f"the forcing from {when(time, run.clock)} on"
            yield Difference(words, float(np.nextafter(before, np.inf)))
    for what, time in found.items():
        if time <= last:
            yield Difference(f"{what} from {when(time, run.clock)} on", time)


def _parting(one: Floats, other: Floats) -> float:
    """The first time at which two tables differ. Each has its increasing times in column 0."""
    shared = min(len(one), len(other))
    a, b = one[:shared], other[:shared]
    unequal = np.flatnonzero(((a != b) & ~(np.isnan(a) & np.isnan(b))).any(axis=1))
    row = unequal[0] if len(unequal) else shared
    return float(min((table[row, 0] for table in (one, other) if row < len(table)), default=np.inf))


def _differences_in_budget(run: Assimilation, old: OldRun) -> Iterator[Difference]:
    """Another budget undoes only the windows from the first in which work was given up."""
    was, now = old.manifest["study"]["method"], run.writer.manifest["study"]["method"]
    short = (
        record["last_time"]
        for record in old.records
        if record["status"] == "skipped" or any(w["kind"] == "budget" for w in record["warnings"])
    )
    time = next(short, np.inf)
    for key in ("budget", "window_budget"):
        if was.get(key) != now.get(key):
            yield Difference(f"[method] {key}", time)


def _last_with_a_state(old: OldRun, holding: int) -> int:
    """A state that was being rebuilt serves only the run whose later windows it is to join."""
    for window, saved in checkpoints(old.files, old.manifest, holding):
        if not (handover := handover_in(saved)) or len(handover.ends) <= window:
            return window
    return 0


def _same_outputs(run: Assimilation, old: OldRun) -> bool:
    first = old.records[0]
    packet = Packet(1, 0.0, first["end"], old.readings[old.readings.time <= first["last_time"]])
    restart_check = run.setup.restart_check([packet], run.feed.timeline(packet))
    trial = model_in(old.manifest)["trial"]
    return gives_the_same(run.setup, run.writer.channels, restart_check, trial)


def _announcement(
    old: OldRun, changed: list[str], holding: int, kept: int, coming: int
) -> Iterator[str]:
    spent = [0, *(record["member_windows"] for record in old.records)]
    yield f"What differs from {old.files}: {listed(changed) or 'nothing'}."
    more = f" Up to window {holding} they hold, but have no checkpoint." * (0 < kept < holding)
    if kept:
        yield f"Keeping {kept:,} of its {counted(len(old.records), 'window')}.{more}"
    elif holding:
        yield "Keeping none of its windows: those that hold have no checkpoint that can be used."
    else:
        yield f"Keeping none of its {counted(len(old.records), 'window')}."
    if redone := len(old.records) - kept:
        each = (spent[-1] - spent[kept]) / redone
        yield (
            f"Running {counted(coming, 'window')}, for about {each * coming:,.0f} member-windows. "
            f"The whole of {old.files} took {spent[-1]:,}."
        )


def _copy_windows(old: Files, new: Files, windows: int) -> None:
    """Each kind of table, and the checkpoints, for a later amendment too."""
    for name in new.names(CHECKPOINTS):
        new.remove(f"{CHECKPOINTS}/{name}")
    for folder in (name for name in old.names() if "." not in name and name != WINDOWS):
        for name in old.names(folder):
            if re.fullmatch(r"\d{6}\.\w+", name) and int(name[:6]) <= windows:
                _copy(old, new, f"{folder}/{name}")


def _copy(old: Files, new: Files, name: str) -> None:
    try:
        content = old.read(name)
    except OSError as error:
        if name.startswith(CHECKPOINTS):  # A run that is still going has removed it.
            return
        raise reader.damaged(old, name, error) from None
    with new.writing(name) as file:
        file.write(content)


def _require_apart(old: Files, new: Files) -> None:
    theirs, ours = (
        Path(os.path.realpath(each.root) if isinstance(each, DiskFiles) else str(each))
        for each in (old, new)
    )
    if ours.is_relative_to(theirs):
        raise InputError(
            f"--from leaves {old} as it is, so --out cannot be that folder or lie in it. "
            "Choose a new --out."
        )


def _require_origin(origin: dict[str, Any], old: Files, new: Files) -> None:
    if OldRun.print_of(old, origin["windows"]) != origin["last"]:
        raise InputError(
            f"{new} was begun from another run than {old}. Name that one after --from, or "
            "choose a new --out."
        )
