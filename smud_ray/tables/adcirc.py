"""ADCIRC's station files: fort.61 with levels, and fort.62 with the two parts of a velocity."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from smud_ray.arrays import Floats, Ints
from smud_ray.errors import InputError
from smud_ray.settings.layout import Layout
from smud_ray.settings.limits import Limits
from smud_ray.tables.stored import TimeAxis
from smud_ray.tables.table import Table

_DRY = -99999.0
_PARTS = {1: ("",), 2: ("_u", "_v")}
_REAL = rb"[-+]?\d*\.\d*(?:[EeDd]?[-+]?\d+)?"
_HEAD = re.compile(
    rb"[^\n]*\n *(\d+) +(\d+) +" + _REAL + rb" +\d+ +(\d)(?: +FileFmtVersion: *\d+)? *\n"
)
_FIRST_RECORD = re.compile(rb" *" + _REAL + rb" +\d+ *\n|[^\n]*\s*\Z")


def is_station_file(data: bytes) -> bool:
    head = _HEAD.match(data)
    return bool(head and _FIRST_RECORD.match(data, head.end()))


def read_stations(data: bytes, label: str, layout: Layout, limits: Limits, growing: bool) -> Table:
    """The whole records, as `time`, `station_1`, ... or `station_1_u`, `station_1_v`, ...

    A dry station is missing.
    """
    head = _HEAD.match(data)
    if not head:
        raise InputError(
            f"{label}, line 2: a fort.61 has `records stations dt nspool 1` here. Check `format`."
        )
    promised, stations, values = map(int, head.groups())
    if values not in _PARTS:
        raise InputError(f"{label}, line 2: {values} values a station. Give a file with 1 or 2.")
    count = stations * values + 1
    limits.enforce("columns", count, f"{label} has {count:,} columns")
    lines = _whole_lines(data[head.end() :], stations + 1, 1 + values, growing)
    records = len(lines) // (stations + 1)
    widths = np.tile([2] + [1 + values] * stations, records)
    numbers = _numbers(lines[: len(widths)], widths, label).reshape(records, count + stations + 1)
    times, rows = numbers[:, 0].copy(), numbers[:, 2:].reshape(records, stations, 1 + values)
    if len(wrong := np.argwhere(rows[..., 0] != np.arange(1, stations + 1))):
        record, station = wrong[0]
        raise InputError(
            f"{label}, line {4 + record * (stations + 1) + station}: station {station + 1} "
            "should be here. The file is damaged; write it again."
        )
    levels = rows[..., 1:].reshape(records, count - 1).T.copy()
    levels[levels == _DRY] = np.nan
    table = Table(
        label,
        ("time", *(f"station_{i + 1}{part}" for i in range(stations) for part in _PARTS[values])),
        [pa.array(column) for column in (times, *levels)],
        3 + np.arange(records) * (stations + 1),
        layout,
        row_word="record at line",
        described={"format": f"ADCIRC fort.{60 + values}, {stations} stations"},
        axis=TimeAxis("time", times, "second"),
    )
    if records < promised and not growing:
        table.warn(f"{label} stops after {records} of the {promised} records that it announces.")
    return table


def _whole_lines(body: bytes, per_record: int, width: int, growing: bool) -> pa.Array:
    whole, _, rest = body.rpartition(b"\n")
    # Fortran's lines have one width, so a last line without its end is whole only at that width.
    before = whole[whole.rfind(b"\n") + 1 :]
    exponent = re.search(rb"[EeDd][-+]\d\d+ *$", rest) and len(rest.split()) == width
    if not growing and (exponent or (per_record > 2 and len(rest) == len(before))):
        whole = body
    text = pa.array([whole.rstrip()], pa.large_binary()).cast(pa.large_string())
    return pc.split_pattern(text, "\n").flatten() if whole.strip() else text[:0]


def _numbers(lines: pa.Array, widths: Ints, label: str) -> Floats:
    """The numbers of all lines, flat. `widths` says how many each must have."""
    fields = pc.ascii_split_whitespace(pc.ascii_trim_whitespace(lines))
    wrong = pc.index(pc.not_equal(pc.list_value_length(fields), widths), True).as_py()
    if wrong < 0:
        words = fields.flatten()
        try:
            return np.asarray(words.cast(pa.float64()))
        except pa.ArrowInvalid:
            # Fortran drops the E before three digits, and fills a field that overflows with stars.
            words = pc.replace_substring_regex(words, r"(\d)[dD]?([-+]\d+)$", r"\1e\2")
            words = pc.replace_substring_regex(words, r"^\*+$", "nan")
        number = r"(?i)^[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|nan|inf|infinity)$"
        wrong = pc.index(pc.match_substring_regex(words, number), False).as_py()
        if wrong < 0:
            return np.asarray(words.cast(pa.float64()))
        wrong = int(widths.cumsum().searchsorted(wrong, "right"))
    raise InputError(
        f"{label}, line {wrong + 3}: {lines[wrong].as_py().strip()[:60]!r} is not "
        f"{'two' if widths[wrong] == 2 else 'three'} numbers. The file is damaged; write it again."
    )
