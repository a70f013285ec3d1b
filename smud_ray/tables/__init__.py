"""One reader for every table: observations, stored ensembles and a command's output."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from smud_ray.errors import InputError, suggest
from smud_ray.settings.layout import Layout
from smud_ray.settings.limits import Limits
from smud_ray.tables import adcirc, contents, openfoam, typed
from smud_ray.tables.delimited import read_text
from smud_ray.tables.folder import joined, read_folder
from smud_ray.tables.netcdf import read_netcdf
from smud_ray.tables.outline import Wanted
from smud_ray.tables.table import Table
from smud_ray.tables.workbook import read_workbook

__all__ = ["Layout", "Table", "read_table"]


def read_table(
    source: Any,
    layout: Layout | None = None,
    limits: Limits | None = None,
    *,
    time: Sequence[str | int] = ("time",),
    wanted: Sequence[str | int] = (),
    wide: bool = False,
    growing: bool = False,
    apart: bool = False,
) -> Table:
    """Read a file, a folder or tuple of files, or a DataFrame. The content tells the format.

    Args:
        time: The time columns, if the table has any.
        wanted: Other columns that will be asked for. Names help to find the header and the sheet.
        wide: The times are in the header, so `time` names a column that labels the rows.
        growing: The file is still being written, so a last line with no end is not read.
        apart: Each of several files may hold other series.

    Raises:
        InputError: It is an `Undecided` if the rest of a growing file could mend it.
    """
    how, bounds = layout or Layout(), limits or Limits()
    sought = Wanted(time, wanted, wide, how.missing, apart)
    if not isinstance(source, Path | tuple):
        return typed.read_frame(source, how, bounds)

    def read(path: Path, unfinished: bool) -> Table:
        return _read_file(path, how, bounds, sought, unfinished)

    try:
        if isinstance(source, tuple):
            for path in (path for path in source if not path.is_file()):
                raise _absent(path)
            tables = [read(path, growing) for path in source]
            return joined(tables, " and ".join(map(str, source)), how, sought)
        if source.is_dir():
            return read_folder(source, read, how, bounds, sought, growing)
        if not source.is_file():
            raise _absent(source)
    except OSError as error:
        raise InputError(f"{source} cannot be read: {error.strerror}. Check the path.") from None
    return read(source, growing)


def _read_file(path: Path, layout: Layout, limits: Limits, wanted: Wanted, growing: bool) -> Table:
    label, data = str(path), contents.load(path, limits)
    form = layout.format or contents.binary_format(data)
    if form == "parquet":
        return typed.read_parquet(data, label, layout, limits)
    if form == "excel":
        return read_workbook(data, label, layout, limits, wanted)
    if form == "netcdf":
        return read_netcdf(data, label, layout, limits, wanted)
    data, encoding = contents.as_text(data, label, layout, growing)
    if form == "fort.61" or (form is None and adcirc.is_station_file(data)):
        return adcirc.read_stations(data, label, layout, limits, growing)
    if form == "jsonl" or (form is None and typed.is_json(data)):
        table = typed.read_json(data, label, layout, limits)
    else:
        data, aliases = openfoam.flattened(data)
        table = read_text(data, label, layout, limits, wanted)
        table.aliases = aliases
        limits.enforce("columns", len(table.names), f"{label} has {len(table.names):,} columns")
    table.described = {"encoding": encoding, **table.described}
    return table


def _absent(path: Path) -> InputError:
    if path.exists():
        return InputError(f"{path} is no ordinary file. Save the data to a file, and name that.")
    hint = ""
    if "\\" in str(path):
        hint = 'Write the path with forward slashes, as in "data/flu.csv".'
    elif "http:/" in str(path) or "https:/" in str(path):
        hint = "Download the file, and name the copy."
    elif path.parent.is_dir():
        hint = suggest(path.name, [other.name for other in path.parent.iterdir()])
        hint = hint if hint.startswith("Did") else ""
    return InputError(
        f"{path} does not exist. {hint or 'Check the path, which starts from the study file.'}"
    )
