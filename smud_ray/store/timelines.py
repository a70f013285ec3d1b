"""The forcing and the blank rows that each window added, as Parquet tables.

In a study with several experiments, the tables name the experiment of each row.
"""

import numpy as np
import pyarrow as pa

from smud_ray.store.files import Files
from smud_ray.store.tables import read_table, spare, write_table
from smud_ray.study.packets import Packet
from smud_ray.study.spec import StudySpec
from smud_ray.study.timeline import Forcing, Timeline


def write_timeline(files: Files, study: StudySpec, packet: Packet, timeline: Timeline) -> None:
    for kind in _kinds(study):
        if not packet.experiments:
            write_table(files, kind, packet.index, [_added(kind, packet, timeline)])
            continue
        parts = []
        for each in packet.experiments:
            own = _added(kind, each.packet, timeline.of(each.name))
            names = pa.array([each.name] * len(own), pa.string())
            parts.append(own.append_column(spare("experiment", own.column_names), names))
        write_table(files, kind, packet.index, [pa.concat_tables(parts).combine_chunks()])


def read_timeline(files: Files, study: StudySpec, windows: int) -> Timeline:
    if study.observations.experiment is not None:
        return Timeline(experiments=read_timelines(files, study, windows))
    return _joined(study, _tables(files, study, windows))


def read_timelines(files: Files, study: StudySpec, windows: int) -> dict[str, Timeline]:
    """Of each experiment that has one."""
    parted: dict[str, dict[str, pa.Table]] = {}
    for kind, table in _tables(files, study, windows).items():
        names, which = np.unique(table.columns[-1].to_numpy(), return_inverse=True)
        rows = np.split(np.argsort(which, kind="stable"), np.bincount(which).cumsum()[:-1])
        for name, own in zip(names, rows, strict=False):
            parted.setdefault(name, {})[kind] = table.take(own)
    return {name: _joined(study, tables) for name, tables in parted.items()}


def _kinds(study: StudySpec) -> list[str]:
    return ["forcing"] * bool(study.forcing) + ["blanks"] * study.observations.totals


def _tables(files: Files, study: StudySpec, windows: int) -> dict[str, pa.Table]:
    numbers = range(1, windows + 1)
    return {kind: read_table(files, kind, numbers) for kind in _kinds(study) if windows}


def _added(kind: str, packet: Packet, timeline: Timeline) -> pa.Table:
    if kind == "blanks":
        return pa.table({"time": timeline.between(packet.t0, packet.end).blanks})
    assert timeline.forcing is not None
    forcing = timeline.forcing.between(0.0, packet.times[-1])
    # The second row of a step is stored again, since it may have come after its window closed.
    first = int(forcing.time.searchsorted(packet.t0)) + 1 if packet.index > 1 else 0
    return pa.table(forcing[first:].as_dict())


def _joined(study: StudySpec, tables: dict[str, pa.Table]) -> Timeline:
    forcing, blanks = None, np.empty(0)
    if study.forcing and "forcing" in tables:
        table, names = tables["forcing"], study.forcing.names
        values = np.column_stack([table[name].to_numpy() for name in names])
        forcing = Forcing(names, table["time"].to_numpy(), values)
        rows = np.column_stack([forcing.time, values])
        forcing = forcing[np.append(True, (rows[1:] != rows[:-1]).any(axis=1))]
    if "blanks" in tables:
        blanks = np.unique(tables["blanks"]["time"].to_numpy())
    return Timeline(forcing, blanks)
