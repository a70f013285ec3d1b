"""A folder of packet files, as one table."""

import re
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyarrow as pa

from smud_ray.errors import InputError
from smud_ray.settings.layout import Layout
from smud_ray.settings.limits import Limits
from smud_ray.tables.cells import spell
from smud_ray.tables.names import fold
from smud_ray.tables.outline import Wanted
from smud_ray.tables.stored import TimeAxis
from smud_ray.tables.table import Table, Undecided

# Hidden files, unfinished copies, editors' backups and notes.
_IGNORED = re.compile(
    r"(?i)^[.~_]|~$|\.(tmp|temp|part|partial|filepart|crdownload|swp|bak|lock|md|toml|py|md5|sha256)$"
    r"|^(readme|licen[cs]e|thumbs\.db|desktop\.ini)"
)
# A file that has rested this long, and that a newer one has followed, is finished.
_REST_SECONDS = 5.0


def packet_files(folder: Path) -> list[Path]:
    return sorted(
        path for path in folder.iterdir() if path.is_file() and not _IGNORED.search(path.name)
    )


def read_folder(
    folder: Path,
    read: Callable[[Path, bool], Table],
    layout: Layout,
    limits: Limits,
    wanted: Wanted,
    growing: bool,
) -> Table:
    """`read` takes a file, and whether it may still be growing."""
    try:
        states = {path: path.stat() for path in packet_files(folder)}
    except OSError as error:
        raise Undecided(f"{folder} cannot be read: {error.strerror}. Check the folder.") from None
    size = sum(state.st_size for state in states.values()) / 1e6
    limits.enforce("file_megabytes", size, f"{folder} holds {size:,.4g} MB")
    newest = max(states, key=lambda path: (states[path].st_mtime_ns, path), default=None)
    tables = []
    for path, state in states.items():
        fresh = abs(time.time() - state.st_mtime) < _REST_SECONDS
        table = read(path, growing and (fresh or path == newest))
        if growing and fresh and path != newest and _has_more(read, path, table):
            # Later files must wait, or the end of this one would come after its window closed.
            break
        tables.append(table)
    if not any(map(len, tables)) and not growing:
        raise Undecided(f"{folder} holds no file with rows of data. Put the packets there.")
    return joined(tables, str(folder), layout, wanted)


def _has_more(read: Callable[[Path, bool], Table], path: Path, table: Table) -> bool:
    try:
        return len(read(path, False)) > len(table)
    except InputError:
        return True


def joined(tables: list[Table], label: str, layout: Layout, wanted: Wanted) -> Table:
    """Columns are paired by name. A file that lacks one has gaps there."""
    if not (tables := list(filter(len, tables))):
        return Table(label, (), [], np.zeros(0, dtype=np.intp), layout)
    names: dict[tuple[str, int], str] = {}
    owned = []
    for table in tables:
        table.index(wanted.time[0])
        seen: dict[str, int] = {}
        own = {}
        for name, cells in zip(table.names, table.columns, strict=True):
            seen[fold(name)] = seen.get(fold(name), 0) + 1
            own[fold(name), seen[fold(name)]] = cells
            names.setdefault((fold(name), seen[fold(name)]), name)
        owned.append(own)
    sizes = list(map(len, tables))
    columns = [_stacked([own.get(key) for own in owned], sizes) for key in names]
    first, separators = tables[0], {table.separator for table in tables}
    whole = Table(
        label,
        tuple(names.values()),
        columns,
        np.concatenate([table.lines for table in tables]),
        layout,
        first.row_word,
        separators.pop() if len(separators) == 1 else None,
        aliases={a: list(names).index((fold(first.names[i]), 1)) for a, i in first.aliases.items()},
        files=list(zip((t.label for t in tables), np.cumsum([0, *sizes]).tolist(), strict=False)),
        described={"files": f"{len(tables):,}; the first was read as follows", **first.described},
        warnings=[warning for table in tables for warning in table.warnings][:10],
        axis=TimeAxis.joined([table.axis for table in tables]),
    )
    for table, own in zip(tables, owned, strict=True):
        lacking = [name for key, name in names.items() if key not in own]
        if lacking and not wanted.apart and not own.keys() <= owned[0].keys():
            whole.warn(
                f"{table.label} names its columns otherwise than {first.label}, and has no "
                f"{lacking[0]!r}. Its values count as missing there."
            )
            break
    return whole


def _stacked(parts: list[pa.Array | None], sizes: list[int]) -> pa.Array:
    types = {part.type for part in parts if part is not None}
    kind = types.pop() if len(types) == 1 else pa.string()
    arrays = []
    for part, size in zip(parts, sizes, strict=True):
        if part is not None and part.type != kind:
            part = pa.array(map(spell, part.to_pylist()), kind)
        arrays.append(pa.nulls(size, kind) if part is None else part)
    return pa.concat_arrays(arrays)
