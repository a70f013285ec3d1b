"""The forcing and the blank rows that each window added, as Parquet tables."""

import numpy as np
import pyarrow as pa

from smud_ray.store.files import Files
from smud_ray.store.tables import read_table, write_table
from smud_ray.study.packets import Packet
from smud_ray.study.study import Study
from smud_ray.study.timeline import Forcing, Timeline


def write_timeline(files: Files, study: Study, packet: Packet, timeline: Timeline) -> None:
    if (forcing := timeline.forcing) is not None:
        # The second row of a step is stored again, since it may have come after its window closed.
        new = forcing[int(forcing.time.searchsorted(packet.t0)) + 1 if packet.index > 1 else 0 :]
        write_table(files, "forcing", packet.index, [pa.table(new.as_dict())])
    if study._observations.totals:
        blanks = timeline.between(packet.t0, packet.end).blanks
        write_table(files, "blanks", packet.index, [pa.table({"time": blanks})])


def read_timeline(files: Files, study: Study, windows: int) -> Timeline:
    forcing, blanks, numbers = None, np.empty(0), range(1, windows + 1)
    if study._forcing and windows:
        table, names = read_table(files, "forcing", numbers), study._forcing.names
        values = np.column_stack([table[name].to_numpy() for name in names])
        forcing = Forcing(names, table["time"].to_numpy(), values)
        rows = np.column_stack([forcing.time, values])
        forcing = forcing[np.append(True, (rows[1:] != rows[:-1]).any(axis=1))]
    if study._observations.totals and windows:
        blanks = np.unique(read_table(files, "blanks", numbers)["time"].to_numpy())
    return Timeline(forcing, blanks)
