"""Columns that mark rows as no readings: NONMEM's MDV and EVID, and flags of quality."""

import json
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow.compute as pc

from smud_ray.arrays import Bools, Ints
from smud_ray.errors import InputError
from smud_ray.tables import Table
from smud_ray.tables.dates import distinct
from smud_ray.tables.names import fold

# Each of NONMEM's columns, and what a value other than 0 means there.
_NONMEM = {
    "mdv": "marks the value as missing",
    "evid": "marks a dose or another event",
    "amt": "marks a dose",
    "blq": "marks the value as below the limit of quantification",
    "cens": "marks the value as censored",
}
_OUTRANKED = {"evid": ("mdv",), "amt": ("mdv", "evid")}
_FLAG = re.compile(r"(?i)flag|quality|qualit[aä]t|status|valid|(?<![a-z])(qc|qa|qf|ok)(?![a-z])")
_SERIES = re.compile(r"(?i)site|station|sensor|region|gauge|channel|param|meter|(?<![a-z])id$")
_BAD = re.compile(
    r"(?i)bad|(in|not )valid|missing|err(or)?|fail(ed|ure)?|fault(y)?|suspect|reject(ed)?|offline|"
    r"no ?data|maintenance|calibration"
)
_FALSE = re.compile(r"(?i)0|false|no?")


def review(table: Table, rows: Ints, where: Mapping[str, Any], used: set[int]) -> None:
    """Warns if a column marks some of the `rows`, which hold readings, as something else.

    `used` has the positions of the columns that the study reads.
    """
    used = used | set(map(table.index, where))
    for position, name in enumerate(table.names[:200]):
        if position in used or not (fold(name) in _NONMEM or _FLAG.search(name)):
            continue
        if any(map(table.has, _OUTRANKED.get(fold(name), ()))):
            continue
        if fold(name) == "amt" and not table.has("dv"):
            continue
        with suppress(InputError):
            for marked, meaning, kept in _marks(table, position + 1, rows):
                key = name if re.fullmatch(r"[\w-]+", name, re.ASCII) else json.dumps(name)
                table.warn(
                    f"{table.place(int(marked.argmax()), position + 1, rows)}: this {meaning}, but "
                    f"{marked.sum():,} such row(s) are used as readings. To leave them out, write "
                    f"where = {{ {key} = {kept} }} under [observations]."
                )


def _marks(table: Table, column: int, rows: Ints) -> Iterator[tuple[Bools, str, str]]:
    """The marked rows, if there are any, what the mark means, and the values of the others."""
    name, (words, which) = table.name(column), distinct(table.strings(column, rows))
    if meaning := _NONMEM.get(fold(name)):
        marked = np.nan_to_num(table.numbers(column, rows)) != 0
    else:
        says_valid = re.fullmatch(r"(?i)(is.?)?(valid|ok)", name)
        bad = [bool(_BAD.fullmatch(w) or (says_valid and _FALSE.fullmatch(w))) for w in words]
        marked = np.array(bad, dtype=bool)[which]
        meaning = f"flag says {words[which[marked.argmax()]]!r}" if len(rows) else ""
    if marked.any():
        others = [words[index] for index in np.unique(which[~marked])[:8]] or ["0"]
        kept = [w if re.fullmatch(r"0|[1-9]\d*", w) else json.dumps(w) for w in others]
        yield marked, meaning, kept[0] if len(kept) == 1 else f"[{', '.join(kept)}]"


def only_flagged(table: Table, holds: Mapping[str, Bools], time: tuple[str | int, ...]) -> Bools:
    """The rows of the chosen series that `where` drops. `holds` has the rows that each key keeps.

    A column that chooses among series drops rows at the very times that it keeps, or has such a
    name. Any other drops readings of the one series.
    """
    stamps = distinct(pc.binary_join_element_wise(*map(table.strings, time), " "))[1]
    kept = np.logical_and.reduce(list(holds.values()))
    own = np.ones(len(table), dtype=bool)
    for column, holding in holds.items():
        flag = fold(column) in _NONMEM or _FLAG.search(column)
        rest = np.logical_and.reduce([~holding, *(h for h in holds.values() if h is not holding)])
        if not flag and (_SERIES.search(column) or np.isin(stamps[rest], stamps[kept]).any()):
            own &= holding
    return np.asarray(own & ~kept)
