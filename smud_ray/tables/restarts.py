"""A time column that begins again at each step of a test, beside one that runs on."""

import re
from contextlib import suppress

import numpy as np

from smud_ray.arrays import Floats, Ints
from smud_ray.errors import InputError
from smud_ray.tables.dates import distinct
from smud_ray.tables.stamps import read_span
from smud_ray.tables.table import Table

_TIMELIKE = re.compile(r"(?i)time|elapsed|duration|zeit|temps|^t(\b|_)")
_STEPLIKE = re.compile(r"(?i)^(step|cyc|schritt|zyklus)")
# Rounded times keep their steps to about this share. A count of processor time does not.
_SAME_PACE = 0.02


def advice(table: Table, rows: Ints | None, column: str | int, times: Floats) -> str | None:
    """Advice to use another column, if `times` go back while that one runs on at their pace."""
    steps = np.diff(times)
    if not (steps < 0).any() or not (rising := steps > 0).any():
        return None
    for number, name in enumerate(table.names[:100], start=1):
        if number - 1 == table.index(column) or not _TIMELIKE.search(name):
            continue
        with suppress(InputError):
            other = np.diff(_elapsed(table, number, rows))
            pace = other[rising] / steps[rising]
            kept = np.abs(pace - np.median(pace)) < _SAME_PACE * np.median(pace)
            if (other >= 0).all() and kept.mean() > 0.5:
                return (
                    f"{table.place(int((steps < 0).argmax()) + 1, column, rows)}: the time begins "
                    f"again, while the column {name!r} runs on. If that is the time, write "
                    f'time = "{name}" under {table.section}.'
                )
    for number, name in enumerate(table.names[:100], start=1):
        if number - 1 != table.index(column) and _STEPLIKE.search(name):
            changes = np.diff(distinct(table.strings(number, rows))[1]) != 0
            if changes[steps < 0].all() and not changes[rising].any():
                return (
                    f"{table.place(int((steps < 0).argmax()) + 1, column, rows)}: the time begins "
                    f"again with each {name!r}. Unless those are replicates, name a column that "
                    f"runs on as `time`, or choose one of them with `where`." + table.section_hint
                )
    return None


def _elapsed(table: Table, column: int, rows: Ints | None) -> Floats:
    try:
        return table.numbers(column, rows)
    except InputError:
        texts, which = distinct(table.strings(column, rows))
        return np.array(list(map(read_span, texts)), dtype=float)[which]
