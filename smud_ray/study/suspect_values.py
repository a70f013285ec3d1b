"""Values that read well, but that may not be measurements of one series."""

import re
from collections.abc import Sequence

import numpy as np

from smud_ray.arrays import Floats, Ints
from smud_ray.errors import InputError
from smud_ray.tables import Table
from smud_ray.tables.cells import CellKind, kind

# What loggers and agencies write for a gap. The second kind is more often a reading too.
_NINES = [float(f"{'9' * whole}.{'9' * part}") for whole in range(1, 10) for part in range(5)]
_SURE = [-nines for nines in _NINES if nines > 99] + [-6999, -7999, -8888, -8999, -32767, -32768]
_PERHAPS = [*(nines for nines in _NINES if nines >= 99), -99, -9.9, -9.99, -9.999, 6999, 7999]
_PERHAPS += [8888, 32767, 65535, 2**31 - 1, 1 - 2**31, -(2**31)]
_MARKS = np.array(_SURE + _PERHAPS)
_HUGE = 1e20  # NetCDF's fill value is 9.97e36, and others are 1e20, 1e30 or the largest float.


def of_values(table: Table, column: str | int, rows: Ints, values: Floats, growing: bool) -> None:
    """Refuses an infinite value, and warns of a mark for gaps that the study does not name."""
    if not len(values):
        return
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    if np.isnan(low) and not growing:
        place = f"{table.label}: column {table.name(column)!r}"
        table.warn(f"{place} has no values. If it should have some, check `columns`.")
    for extreme in filter(np.isinf, (low, high)):
        raise InputError(
            f"{table.place(int((values == extreme).argmax()), column, rows)}: the value is "
            f'infinite. Correct it, or write missing = ["{extreme}"] under [observations].'
        )
    possible = [*_MARKS[(low <= _MARKS) & (high >= _MARKS)]]
    possible += [extreme for extreme in {low, high} if abs(extreme) >= _HUGE]
    marks = [mark for mark in possible if (values == mark).any()]
    others = values[~np.isin(values, marks) & ~np.isnan(values)] if marks else values
    for mark in marks:
        found = values == mark
        if _stands_apart(mark, int(found.sum()), others):
            table.warn(
                f"{table.place(int(found.argmax()), column, rows)}: {mark:.10g} looks like a mark "
                f"for a missing value, but is used as a reading, {found.sum():,} time(s). If it is "
                f"one, write missing = [{mark:.15g}] under [observations]."
            )


def _stands_apart(mark: float, count: int, others: Floats) -> bool:
    """Whether a number that may mark gaps is unlike the others: in sign, size, or frequency."""
    if not len(others):
        return True
    low, high, share = others.min(), others.max(), np.median(np.abs(others)) / abs(mark)
    if abs(mark) >= _HUGE:
        return bool(share < 1e-3)
    gap, sure = max(low - mark, mark - high), mark in _SURE
    if mark <= -99 < 0 <= low or (sure and gap > 0 and share < 0.8):
        return True
    if max(-low, high) < abs(mark) / 2 and (len(others) > 4 or share < 0.05):
        return True
    # A further reading seldom lies beyond five or more by several times their whole range.
    if len(others) > 4 and gap > (1 if sure or mark * low < 0 else 3) * (high - low):
        return True
    # Among readings that hardly ever repeat, one value comes again and again.
    commonest = np.unique(others, return_counts=True)[1].max() if count > 2 else count
    return bool(len(others) > 4 and abs(mark) > 99 and count >= 3 * commonest)


def of_counter(table: Table, column: str | int, rows: Ints, values: Floats) -> None:
    """Warns where a count that otherwise only grows falls back to nearly nothing, and goes on."""
    some = values[:2000]
    if len(values) < 6 or (some[1:] < some[:-1]).mean() > 0.4:
        return
    rows, values = rows[~np.isnan(values)], values[~np.isnan(values)]
    steps = np.diff(values)
    if (rising := steps > 0).sum() < 4:
        return
    usual, before, after = np.median(steps[rising]), values[:-1], values[1:]
    # A meter restarts from 0, and has counted for about one step when it is read again.
    resets = (np.abs(after) < np.maximum(2 * usual, 0.1 * before)) & (after < before / 2)
    resets &= (before > 3 * usual) & np.append(values[2:] < before[:-1] / 1.5, True)
    grows = -steps[(steps < 0) & ~resets].sum() < 0.1 * steps[rising].sum()
    if resets.any() and grows and rising.sum() >= 4 * resets.sum() and resets.argmax() > 2:
        row = int(resets.argmax())
        table.warn(
            f"{table.place(row + 1, column, rows)}: the value falls from {before[row]:.10g} to "
            f"{after[row]:.10g}, though it otherwise only grows. If a meter was reset there, add "
            "its last count to the later values, or give the differences with totals = true. "
            "Otherwise the reset passes for a change in the system."
        )


def of_replicates(table: Table, rows: Ints, times: Floats, time: Sequence[str | int]) -> None:
    """Rows of one time are replicates. Warns if a column of words tells them apart."""
    repeats = np.flatnonzero(times[1:] == times[:-1])
    table.described["replicates"] = f"{len(repeats):,} rows repeat the time of another"
    if 4 * len(repeats) < len(times):
        return
    pairs = rows[repeats[:50]], rows[repeats[:50] + 1]
    for number in range(1, min(len(table.names), 100) + 1):
        name = table.names[number - 1]
        if number - 1 in map(table.index, time) or table.cells(number).type != "string":
            continue
        first, second = (table.strings(number, side).to_pylist() for side in pairs)
        clocks = all(kind(cell) is CellKind.DATE and ":" in cell for cell in first)
        if clocks and first != second and ":" not in table.strings(time[-1], rows[:1])[0].as_py():
            table.warn(
                f"{table.label}: rows of one time are used as replicates, but differ in {name!r}. "
                f'If that is their time of day, write time = ["{table.name(time[0])}", "{name}"].'
            )
            return
        worded = all(kind(cell) is CellKind.WORDS for cell in first + second)
        placed = re.search(r"(?i)site|station|sensor|region|gauge|channel|param", name)
        few = len({*first, *second}) < len(first) + 2
        if (placed or (worded and few)) and all(map(str.__ne__, first, second)):
            table.warn(
                f"{table.label}: rows of one time are used as replicates, but differ in {name!r} "
                f"({first[0][:30]!r}, {second[0][:30]!r}). If those are different series, choose "
                "one with `where`, or give `name_column` and `value_column`."
            )
            return
