"""Reads the files that one run of a program wrote, at the times of the data."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.errors import suggest
from smud_ray.forward.model import MemberError, ShapeError
from smud_ray.forward.program import fortran
from smud_ray.forward.program.file_errors import blamed
from smud_ray.forward.program.series import (
    OutputSeries,
    all_names,
    by_output,
    names_of,
    numeric_columns,
    unrounded,
)
from smud_ray.settings.limits import Limits
from smud_ray.settings.model import OUTPUT_CSV
from smud_ray.study.packets import Channel

if TYPE_CHECKING:  # The reader costs a worker 40 MB, which only a program's needs.
    from smud_ray.forward.program.output_clock import OutputClock, Timed
    from smud_ray.tables import Table

_BEGINS_WITH_DATA = re.compile(rb"\s*[-+.]?\d[\d\s.,;:/*+\-EeDdTZ()]*?(?:\n|\Z)")


@dataclass(frozen=True)
class Earlier:
    """What the previous run left of one output file.

    Attributes:
        row: Its last row, which bridges the hot start.
        header: The lines above its rows, for a program that writes them only at time 0.
        carried: The whole file, if it was put into this run's folder to be appended to.
    """

    row: OutputSeries | None = None
    header: bytes = b""
    carried: bytes = b""


@dataclass(frozen=True)
class Reading:
    """The outputs of a run, and for each file what its next run needs.

    Attributes:
        overflow: Where a value is NaN because the program wrote stars, if it did.
        series: Each file's rows, with the position among the outputs of each of their columns.
        warnings: What is doubtful in the files' times.
    """

    outputs: dict[str, Floats]
    rows: tuple[OutputSeries | None, ...]
    headers: tuple[bytes, ...]
    overflow: str
    series: dict[str, tuple[OutputSeries, list[int]]]
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class _File:
    path: Path
    table: Table
    header: bytes
    stars: dict[int, str]


@dataclass(frozen=True)
class Readout:
    """How to read a program's output files.

    Attributes:
        from_t0: Whether their times count from the start of the run, and not from time 0.
        channels: What is observed, or None for every column of numbers.
    """

    files: tuple[str, ...]
    from_t0: bool
    clock: OutputClock
    channels: tuple[Channel, ...] | None

    def read(self, folder: Path, earlier: Sequence[Earlier], t0: float, times: Floats) -> Reading:
        """Raises `MemberError`. Files that need mending are copied to the folder's parent."""
        before = dict(zip(self.files, earlier, strict=True))
        files = {name: self._open(folder, name, before[name]) for name in self.files}
        tables = {name: file.table for name, file in files.items()}
        given = self.clock.format
        if "time" in given.model_fields_set and not any(
            map(self.clock.has_named_time, tables.values())
        ):
            with blamed(files[self.files[0]].table.label, self.files[0], of_study=True):
                list(map(tables[self.files[0]].index, given.time_columns))
        wanted = [(each.column, *_find(each, tables)) for each in self.channels or ()]
        used = [name for name in files if not wanted or name in (each[1] for each in wanted)]
        timed = {name: self._timed(name, files[name], t0, times) for name in used}
        wanted = wanted or self._every_column(tables, timed)
        values, overflow, found = np.empty((len(times), len(wanted))), "", {}
        for name, file in files.items():
            if not (own := [i for i, (_, holder, _) in enumerate(wanted) if holder == name]):
                continue
            columns = [wanted[i][2] for i in own]
            with blamed(file.table.label, name):
                series = OutputSeries.of_columns(file.table, timed[name], columns)
                # Where the rows are those that were asked for, a gap means that one is missing.
                interpolate = name != OUTPUT_CSV or series.has_own_steps(t0, times)
                self._refuse_other_clock(series, t0, times)
                series = series.after(before[name].row) if interpolate else series
                values[:, own] = series.at(times, interpolate)
            found[name] = series, own
            overflow = overflow or _overflow(name, file, columns)
        return Reading(
            by_output(values, [label for label, _, _ in wanted], self.channels),
            tuple(found[name][0].last() if name in found else None for name in files),
            tuple(file.header for file in files.values()),
            overflow,
            found,
            tuple(w.replace(tables[n].label, n) for n in timed for w in timed[n].warnings),
        )

    def _every_column(
        self, tables: dict[str, Table], timed: dict[str, Timed]
    ) -> list[tuple[str, str, str]]:
        """Each output's name, its file, and its column there."""
        found = [(f, name) for f in tables for name in numeric_columns(tables[f], timed[f])]
        if not found:
            raise MemberError(f"{self.files[0]}: it holds no values")
        shared = {name for _, name in found if sum(t.has(name) for t in tables.values()) > 1}
        return [(f"{file}:" * (name in shared) + name, file, name) for file, name in found]

    def _timed(self, name: str, file: _File, t0: float, times: Floats) -> Timed:
        origin, asked = t0 if self.from_t0 else 0.0, file.path.name == OUTPUT_CSV
        with blamed(file.table.label, name):
            timed = self.clock.timed(file.table, times[-1], begins=t0 - origin, strict=asked)
        written = timed.time
        if timed.elapsed:
            written = unrounded(written, t0 - origin, times - origin, own_steps=not asked)
        return replace(timed, time=written + origin)

    def _refuse_other_clock(self, series: OutputSeries, t0: float, times: Floats) -> None:
        last = series.time[-1]
        if t0 and not self.from_t0 and abs(last - (times[-1] - t0)) < 1e-3 * min(t0, last):
            raise ShapeError(
                f"it stops at time {last:.10g}, short of {times[-1]:.10g}, in a run from time "
                f"{t0:.10g}. If its clock begins again at each hot start, set "
                'output_clock = "run" under [model].'
            )

    def _open(self, folder: Path, name: str, earlier: Earlier) -> _File:
        path = source = folder / name
        written = written_to(folder, name, earlier, self.clock.limits)
        data = written.removeprefix(earlier.carried) or written
        if _BEGINS_WITH_DATA.match(data) and not data.startswith(earlier.header):
            data = earlier.header + data
        # Messages count the lines of the file as the program left it.
        shift = written.count(b"\n") - data.count(b"\n")
        data, stars = fortran.parted(data)
        if data != written:
            source = folder.parent / "as-read" / name
            source.parent.mkdir(parents=True, exist_ok=True)
            source.write_bytes(data)
        with blamed(str(source), name):
            table = self.clock.table(
                source, [each.rpartition(":")[2] for each in all_names(self.channels)]
            )
            if not len(table):
                raise MemberError("it holds no values")
        above = 0 if b"\0" in data else int(table.lines[0]) - 1
        header = b"".join(line + b"\n" for line in data.split(b"\n", above)[:above])
        table.lines = table.lines + shift
        return _File(path, table, header, {line + shift: text for line, text in stars.items()})


def written_to(folder: Path, name: str, earlier: Earlier, limits: Limits) -> bytes:
    """An output file's content, if the run has written any."""
    if not (path := folder / name).is_file():
        raise MemberError(f"it wrote no {name}")
    with blamed(name, name):
        size = path.stat().st_size / 1e6
        limits.enforce("file_megabytes", size, f"{name} has {size:,.4g} MB")
    if not (written := path.read_bytes()):
        raise MemberError(f"it left {name} empty")
    if earlier.carried and not path.stat().st_mtime:
        raise MemberError(f"it added nothing to {name}")
    return written


def _find(channel: Channel, tables: dict[str, Table]) -> tuple[str, str]:
    """A channel's file and column. `FILE:COLUMN` chooses among files that share a name."""
    names = names_of(channel)
    for name in names:
        file, _, column = name.partition(":")
        if file in tables and tables[file].has(column):
            return file, column
        holders = [file for file, table in tables.items() if table.has(name)]
        if len(holders) > 1:
            raise ShapeError(
                f"{holders[0]} and {holders[1]} both have a column {name!r}. Choose one under "
                f'[observations], as in columns = {{ "{holders[0]}:{name}" = "{channel.column}" }}.'
            )
        if holders:
            return holders[0], name
    known = [name for table in tables.values() for name in table.names]
    raise ShapeError(
        f"{', '.join(tables)}: it has no column {' or '.join(map(repr, names))}. "
        f"{suggest(channel.column, known)}"
    )


def _overflow(name: str, file: _File, columns: Sequence[str]) -> str:
    if file.stars:
        blank = np.isnan([file.table.numbers(column) for column in columns]).any(axis=0)
        for line, stars in file.stars.items():
            if blank[np.searchsorted(file.table.lines, line, side="right") - 1]:
                return f"{name}, line {line}, has {stars!r}, a number too wide for its field"
    return ""
