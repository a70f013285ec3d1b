"""Tables that bring their own names and types: DataFrames, Parquet and JSON."""

import json
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from smud_ray.errors import InputError
from smud_ray.settings.layout import Layout
from smud_ray.settings.limits import Limits
from smud_ray.tables.cells import spell
from smud_ray.tables.table import Table, Undecided


def read_frame(frame: Any, layout: Layout, limits: Limits) -> Table:
    """An index counts as a column if it has a name, and as `time` if it holds dates."""
    label = "The DataFrame"
    limits.enforce("columns", frame.shape[1], f"{label} has {frame.shape[1]:,} columns")
    names = [
        " ".join(map(str, n)).strip() if isinstance(n, tuple) else str(n) for n in frame.columns
    ]
    if names == list(map(str, range(len(names)))):  # Unnamed columns go by number, from 1.
        names = [str(number) for number in range(1, len(names) + 1)]
    series = [column for _, column in frame.items()]
    for level, name in enumerate(frame.index.names):
        values = frame.index.get_level_values(level)
        name = "time" if name is None and values.dtype.kind in "Mm" else name
        if name is not None and str(name) not in names:
            names.append(str(name))
            series.append(values.to_series())
    return _table(label, "DataFrame", names, list(map(_from_series, series)), len(frame), layout)


def _from_series(series: Any) -> pa.Array:
    if str(series.dtype).startswith("period"):
        series = series.dt.to_timestamp()
    if series.dtype != object:
        try:
            return _simple(pa.array(series, from_pandas=True))
        except (pa.ArrowException, TypeError):
            pass
    # Arrow would give mixed objects the type and the time zone of the first.
    cells = zip(series.tolist(), series.isna().tolist(), strict=True)
    return pa.array(["" if gap else spell(value) for value, gap in cells], pa.string())


def _simple(cells: pa.Array | pa.ChunkedArray) -> pa.Array:
    if pa.types.is_dictionary(cells.type):
        cells = cells.cast(cells.type.value_type)
    if pa.types.is_large_string(cells.type):
        cells = cells.cast(pa.string())
    return cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells


def _table(
    label: str, kind: str, names: Sequence[str], columns: list[pa.Array], rows: int, layout: Layout
) -> Table:
    lines = np.arange(1, rows + 1)
    return Table(label, tuple(names), columns, lines, layout, described={"format": kind})


def read_parquet(data: bytes, label: str, layout: Layout, limits: Limits) -> Table:
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        about = file.metadata
        limits.enforce("columns", about.num_columns, f"{label} has {about.num_columns:,} columns")
        stored = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
        size = max(stored, 8 * about.num_rows * about.num_columns) / 1e6
        limits.enforce("file_megabytes", size, f"{label} unpacks to {size:,.4g} MB")
        table = file.read(use_threads=False)
    except (pa.ArrowException, OSError) as error:
        raise Undecided(f"{label} cannot be read as Parquet ({error}). Write it again.") from None
    names, columns = table.column_names, list(map(_simple, table.columns))
    # pandas keeps an evenly spaced index as a description, and an unnamed one under a code.
    for index in (table.schema.pandas_metadata or {}).get("index_columns", ()):
        if isinstance(index, dict) and index.get("name") not in (None, *names):
            steps = range(index["start"], index["stop"], index["step"])
            if len(steps) == len(table):
                names.append(str(index["name"]))
                columns.append(pa.array(steps, pa.int64()))
        elif index == "__index_level_0__" and index in names and "time" not in names:
            dated = pa.types.is_temporal(table[index].type)
            names[names.index(index)] = "time" if dated else index
    return _table(label, "Parquet", names, columns, len(table), layout)


def is_json(data: bytes) -> bool:
    return bool(re.match(rb'(\s*+(#|//|```).*\n)*+\s*(\[\s*)?\{\s*["}]', data))


def read_json(data: bytes, label: str, layout: Layout, limits: Limits) -> Table:
    """One object a line, or one list of objects. A nested key reads as `outer.inner`.

    Arrow's reader would drop the offsets of dates, and refuse a flag among numbers.
    """
    records, word = _document(data), "record"
    if records is None:
        records, word = _lines(data, label), "line"
    cells: dict[str, dict[int, str]] = {}
    lines: list[int] = []
    for number, record in records:
        if not len(lines) % 100:
            limits.enforce_size(len(lines), len(cells), label)
        for name, value in _flattened(record):
            if name not in cells:
                count = len(cells) + 1
                limits.enforce("columns", count, f"{label} has {count:,} columns or more")
            cells.setdefault(name, {})[len(lines)] = spell(value)
        lines.append(number)
    padded = ([column.get(row, "") for row in range(len(lines))] for column in cells.values())
    columns = [pa.array(column, pa.string()) for column in padded]
    described = {"format": "JSON Lines" if word == "line" else "JSON"}
    numbers = np.array(lines, dtype=np.intp)
    return Table(label, tuple(cells), columns, numbers, layout, word, described=described)


def _lines(data: bytes, label: str) -> Iterator[tuple[int, dict[str, Any]]]:
    for number, line in enumerate(data.decode().split("\n"), start=1):
        if line.strip() and not line.lstrip().startswith(("#", "//", "```")):
            try:
                record = json.loads(line)
            except (ValueError, RecursionError):
                record = None
            if not isinstance(record, dict):
                raise InputError(
                    f"{label}, line {number}: {line.strip()[:60]!r} is not a whole JSON object. "
                    'Write one a line, as in {"time": 1, "level": 0.5}.'
                )
            yield number, record


def _document(data: bytes) -> Iterator[tuple[int, dict[str, Any]]] | None:
    try:
        whole = json.loads(data)
    except (ValueError, RecursionError):
        return None
    parts = whole.values() if isinstance(whole, dict) else [whole]
    lists = [p for p in parts if p and isinstance(p, list) and all(isinstance(r, dict) for r in p)]
    return enumerate(lists[0], start=1) if len(lists) == 1 else None


def _flattened(record: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in record.items():
        if isinstance(value, list):
            yield from ((f"{prefix}{key}_{i}", item) for i, item in enumerate(value, start=1))
        elif isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value
