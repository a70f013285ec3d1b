"""Reads the files that one run of a program wrote, at the times of the data."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.errors import InputError, suggest
from smud_ray.forward import fortran
from smud_ray.forward.model import MemberError, ShapeError
from smud_ray.forward.series import Series, by_output, names_of, numeric_columns, unrounded
from smud_ray.study.clock import Clock
from smud_ray.study.model_settings import OUTPUT_CSV
from smud_ray.study.observation_settings import ObservationSettings
from smud_ray.study.packets import Channel

if TYPE_CHECKING:
    from smud_ray.study.tables import Table

_BEGINS_WITH_DATA = re.compile(rb"\s*[-+.]?\d[\d\s.,;:/*+\-EeDdTZ]*?(?:\n|\Z)")


@dataclass(frozen=True)
class Earlier:
    """What the previous run left of one output file.

    Attributes:
        row: Its last row, which bridges the hot start.
        header: The lines above its rows, for a program that writes them only at time 0.
        carried: The whole file, if it was put into this run's folder to be appended to.
    """

    row: Series | None = None
    header: bytes = b""
    carried: bytes = b""


@dataclass(frozen=True)
class Reading:
    """The outputs of a run, and for each file what its next run needs.

    Attributes:
        overflow: Where a value is NaN because the program wrote stars, if it did.
    """

    outputs: dict[str, Floats]
    rows: tuple[Series | None, ...]
    headers: tuple[bytes, ...]
    overflow: str


@dataclass(frozen=True)
class _File:
    path: Path
    table: "Table"
    header: bytes
    stars: dict[int, str]


@dataclass(frozen=True)
class Readout:
    """How to read a program's output files.

    Attributes:
        from_t0: Whether their times count from the start of the run, and not from time 0.
        dates: How dates become model times, if the study has dates.
        channels: What is observed, or None for every column of numbers.
    """

    files: tuple[str, ...]
    from_t0: bool
    dates: ObservationSettings | None
    channels: tuple[Channel, ...] | None

    @staticmethod
    def dates_of(observations: ObservationSettings) -> ObservationSettings | None:
        if not Clock.of(observations).dated:
            return None
        kept = observations.model_dump(include={"start", "time_unit", "timezone", "date_order"})
        return ObservationSettings(**kept)

    def read(self, folder: Path, earlier: Sequence[Earlier], t0: float, times: Floats) -> Reading:
        """Raises `MemberError`. Files that need mending are copied to the folder's parent."""
        before = dict(zip(self.files, earlier, strict=True))
        files = {name: _open(folder, name, before[name]) for name in self.files}
        wanted = self._columns({name: file.table for name, file in files.items()})
        values, overflow = np.empty((len(times), len(wanted))), ""
        rows: list[Series | None] = []
        for name, file in files.items():
            own = [i for i, (_, holder, _) in enumerate(wanted) if holder == name]
            if not own:
                rows.append(None)
                continue
            columns = [wanted[i][2] for i in own]
            with _reading(name, file.table.label):
                series = Series.of_columns(file.table, self._times(file, t0, times), columns)
                # Where the rows are those that were asked for, a gap means that one is missing.
                interpolate = name != OUTPUT_CSV or series.has_own_steps(t0, times)
                self._refuse_other_clock(series, t0, times)
                series = series.after(before[name].row) if interpolate else series
                values[:, own] = series.at(times, interpolate)
            rows.append(series.last())
            overflow = overflow or _overflow(name, file, columns)
        outputs = by_output(values, [label for label, _, _ in wanted], self.channels)
        return Reading(outputs, tuple(rows), tuple(f.header for f in files.values()), overflow)

    def _columns(self, tables: dict[str, "Table"]) -> list[tuple[str, str, str]]:
        """Each output's name, its file, and its column there."""
        if self.channels is not None:
            return [(each.column, *_find(each, tables)) for each in self.channels]
        found = [(file, name) for file, table in tables.items() for name in numeric_columns(table)]
        # A first column is usually the time, so messages should not offer it as their example.
        found.sort(
            key=lambda each: not tables[each[0]].has("time") and each[1] == tables[each[0]].names[0]
        )
        if not found:
            raise MemberError(f"{self.files[0]}: it holds no values")
        shared = {name for _, name in found if sum(t.has(name) for t in tables.values()) > 1}
        return [(f"{file}:" * (name in shared) + name, file, name) for file, name in found]

    def _times(self, file: _File, t0: float, times: Floats) -> Floats:
        table, origin = file.table, t0 if self.from_t0 else 0.0
        if not table.has("time") and file.path.name == OUTPUT_CSV:
            raise ShapeError("it has no column 'time'. Write one, under a line of names.")
        column = "time" if table.has("time") else 1
        try:
            written = table.numbers(column)
        except InputError:
            if self.dates:
                from smud_ray.study.tables.times import read_times

                settings = self.dates.model_copy(update={"time": (column,)})
                return read_times(table, None, settings) + origin
            if table.described.get("format") != "NetCDF":
                raise
            written = _undated(file.path, table.name(column))
        return unrounded(written, t0 - origin, times - origin) + origin

    def _refuse_other_clock(self, series: Series, t0: float, times: Floats) -> None:
        last = series.time[-1]
        if t0 and not self.from_t0 and abs(last - (times[-1] - t0)) < 1e-3 * min(t0, last):
            raise ShapeError(
                f"it stops at time {last:.10g}, short of {times[-1]:.10g}, in a run from time "
                f"{t0:.10g}. If its clock begins again at each hot start, set "
                'output_clock = "run" under [model].'
            )


def _open(folder: Path, name: str, earlier: Earlier) -> _File:
    from smud_ray.study.tables import PROGRAM_OUTPUT, read_table

    path = source = folder / name
    if not path.is_file():
        raise MemberError(f"it wrote no {name}")
    if not (written := path.read_bytes()):
        raise MemberError(f"it left {name} empty")
    if earlier.carried and not path.stat().st_mtime:
        raise MemberError(f"it added nothing to {name}")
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
    with _reading(name, str(source)):
        table = read_table(source, PROGRAM_OUTPUT)
        if not len(table):
            raise MemberError("it holds no values")
    above = 0 if b"\0" in data else int(table.lines[0]) - 1
    header = b"".join(line + b"\n" for line in data.split(b"\n", above)[:above])
    table.lines = table.lines + shift
    return _File(path, table, header, {line + shift: text for line, text in stars.items()})


@contextmanager
def _reading(name: str, label: str) -> Iterator[None]:
    """Whatever is wrong with a file is the member's failure, and names the file."""
    try:
        yield
    except MemberError as error:
        raise type(error)(f"{name}: {error.reason}") from None
    except InputError as error:
        reason = str(error).replace("Correct it.", "Have the program write plain numbers there.")
        raise MemberError(reason.replace(label, name)) from None


def _find(channel: Channel, tables: dict[str, "Table"]) -> tuple[str, str]:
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


def _undated(path: Path, variable: str) -> Floats:
    """A NetCDF file's times as it counts them, for a study that has no dates."""
    import netCDF4

    with netCDF4.Dataset(path) as file:
        return np.ma.filled(file[variable][:].astype(float), np.nan)
