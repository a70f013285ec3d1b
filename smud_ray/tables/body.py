"""Makes a table of the rows under a header: without empty rows, notes and a footer."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from smud_ray.arrays import Bools, Ints
from smud_ray.errors import InputError
from smud_ray.settings.layout import Layout
from smud_ray.tables.cells import CellKind, has_data, is_datum, kind
from smud_ray.tables.names import fold
from smud_ray.tables.outline import Outline
from smud_ray.tables.table import Table

_SUMMARY = re.compile(
    r"(?i)\W*(grand |sub)?(total|sum|mean|average|avg|median|min|max|count|std|gesamt|summe|mittel|"
    r"moyenne|source|quelle|note|generated|exported|created|downloaded|copyright|end)"
    r"(s|e|al|imum|wert)?\b|[©*†]|\(c\)"
)
_ROW_COUNT = re.compile(r"(?i)[\[(]?\d+ +(data )?(rows?|records?|lines?|samples|values|readings)\b")
_OTHER_SEPARATOR = re.compile(r"\d[;|\t]\s*-?\d|[,;|\t]-?\d[^,;|\t ]*[,;|\t]-?\d")


@dataclass
class Body:
    """Every row from the outline's start on, as text.

    Attributes:
        lines: Each row's number in the file, from 1.
        uneven: For the lines with more or fewer cells than there are names, how many they have.
    """

    columns: list[pa.Array]
    lines: Ints
    uneven: dict[int, int] = field(default_factory=dict)

    def rows(self, positions: Ints) -> Iterator[tuple[int, list[str]]]:
        for begin in range(0, len(positions), 1000):
            some = positions[begin : begin + 1000]
            columns = [column.take(some).to_pylist() for column in self.columns]
            for position, *cells in zip(some.tolist(), *columns, strict=True):
                yield position, [cell.strip() for cell in cells]


def table_of(body: Body, outline: Outline, label: str, layout: Layout, row_word: str) -> Table:
    names = [" ".join(name.split()) for name in outline.names]
    names += [""] * (len(body.columns) - len(names))
    names = [name or f"column {number}" for number, name in enumerate(names, start=1)]
    table = Table(label, tuple(names), body.columns, body.lines, layout, row_word)
    header = outline.header
    table.described["header"] = "none" if header is None else f"{row_word} {header + 1}"
    skipped = _review_head(table, outline)
    if len(table):
        keep = _sift(body, table, outline, skipped)
        if not keep.all():
            table.columns = [column.filter(keep) for column in body.columns]
            table.lines = body.lines[keep]
    if skipped:
        table.described["skipped"] = "; ".join(skipped)
    _review_uneven(table, body.uneven, len(outline.names))
    return table


def _review_head(table: Table, outline: Outline) -> list[str]:
    """Says what stands between the header and the data, and warns if data may be among it."""
    page, word, key = outline.page, table.row_word, outline.key
    top = outline.start if outline.header is None else outline.header
    units = [index for index in range(top + 1, outline.start) if page.cells(index)]
    first = page.cells(outline.start) if outline.start < len(page.lines) else []
    shape = [kind(cell) for cell in first[: key + 2]]
    alike = [
        index
        for index in range(top)
        if len(cells := page.cells(index)) > 1 and [*map(kind, cells[: key + 2])] == shape
    ]
    if len(alike) > 1 and has_data(first[: key + 2]):
        table.warn(
            f"{table.label}: {_some(word, alike, 1)} above the table look like data, and are not "
            "used. If they are data, give `header`."
        )
    if numbered := [index for index in units if has_data(page.cells(index))]:
        table.warn(
            f"{table.label}: {_some(word, numbered, 1)} under the header has numbers but no time, "
            "and is not used."
        )
    guessed = outline.header is not None and table.layout.header is None and len(outline.merit) < 2
    if guessed and has_data(outline.names):
        table.warn(
            f"{table.label}, {word} {top + 1} is taken as the header, though it has numbers. "
            f"Write header = {top + 1} to confirm that, or header = false."
        )
    return [f"{_some(word, units, 1)} under the header"] if units else []


def _sift(body: Body, table: Table, outline: Outline, skipped: list[str]) -> Bools:
    """Which rows are data. A faulty row of data stays, for its error to be raised later."""
    keep = np.ones(len(body.lines), dtype=bool)
    doubtful = _without_key(body.columns[outline.key])
    filled = np.zeros(len(doubtful), dtype=bool)
    for column in body.columns if len(doubtful) else ():
        filled |= np.asarray(pc.utf8_length(pc.utf8_trim_whitespace(column.take(doubtful)))) > 0
    keep[doubtful[~filled]] = False
    footer = _footer(body, table, outline, keep)
    keep[footer] = False
    known = {_essence(outline.page.cells(index)) for index in range(outline.start)}
    known.add(_essence(list(outline.names)))
    notes = []
    for row, cells in body.rows(doubtful[keep[doubtful]]):
        if _essence(cells) in known or not _essence(cells):
            keep[row] = False
        elif _is_note(cells, outline):
            _refuse_second_header(cells, table, outline, row)
            keep[row] = False
            notes.append(row)
    for what, rows in (("of notes", notes), ("as a footer", footer)):
        if len(rows):
            skipped.append(f"{_some(table.row_word, body.lines[rows].tolist())} {what}")
    if notes:
        [(_, cells)] = body.rows(np.array(notes[:1]))
        table.warn(
            f"{table.place(notes[0])}: {' '.join(filter(None, cells))[:60]!r} stands among the "
            f"data, and is skipped{_and_more(len(notes))}. Check that the rows after it belong "
            "to the same series."
        )
    return keep


def _without_key(key: pa.Array) -> Ints:
    """The rows whose key cell does not begin as a number does, and is no date."""
    digit = pc.and_(pc.greater_equal(key, "0"), pc.less(key, ":"))
    rows = np.flatnonzero(~digit.to_numpy(zero_copy_only=False))
    if len(rows):
        signed = pc.match_substring_regex(key.take(rows), r"^\s*[-+]?[.,]?\d")
        rows = rows[~signed.to_numpy(zero_copy_only=False)]
        words = key.take(rows).dictionary_encode()
        dated = np.array(list(map(is_datum, words.dictionary.to_pylist())), dtype=bool)
        rows = rows[~dated[np.asarray(words.indices)]]
    return rows


def _footer(body: Body, table: Table, outline: Outline, keep: Bools) -> list[int]:
    rows, given = np.flatnonzero(keep), table.layout.footer
    if given is not None:
        return list(rows[max(len(rows) - given, 0) :].tolist())
    # Going up from the end. A row of numbers with an unknown label is in the footer only if a gap
    # or another row of the footer stands above it.
    sure = 0
    for count, row in enumerate(rows[:-201:-1].tolist(), start=1):
        cells = [column[row].as_py().strip() for column in body.columns]
        role = _role(cells, outline, body.lines[row] in body.uneven)
        apart = row > 0 and not keep[row - 1]
        # A faulty row between two notes is data, so that its error is raised.
        if role == "data" or (
            count - 1 > sure and role == "footer" and not has_data(cells) and not apart
        ):
            break
        if role == "footer" or (role == "labelled" and apart):
            sure = count
        elif role == "unlabelled" and count - 1 == sure and _is_timed(body, outline, rows[:-count]):
            sure = count
            table.warn(
                f"{table.place(row)} has numbers but no time, and is skipped as a footer. "
                "If it is a reading, give it its time."
            )
    return list(rows[len(rows) - sure :].tolist())


def _is_timed(body: Body, outline: Outline, rows: Ints) -> bool:
    """Whether the last of the rows has its time."""
    return len(rows) > 0 and is_datum(body.columns[outline.key][rows[-1]].as_py())


def _role(cells: list[str], outline: Outline, uneven: bool) -> str:
    """What a row near the end is: "data", "footer", or numbers, "labelled" or "unlabelled"."""
    label, first = cells[outline.key], next(filter(None, cells), "")
    counted = _ROW_COUNT.match(" ".join(filter(None, cells)))
    credit = _SUMMARY.match(first) and (":" in first or uneven)
    if is_datum(label) and outline.timed:
        return "footer" if (counted or credit) and kind(label) is CellKind.NUMBER else "data"
    if counted or _is_note(cells, outline) or not _essence(cells):
        return "footer"
    if not outline.timed:
        return "footer" if fold(first) in ("total", "sum", "mean", "average") else "data"
    if _SUMMARY.match(first) or _SUMMARY.match(label):
        return "footer"
    if label[:1].isdecimal() or not has_data(cells) or CellKind.DATE in map(kind, cells):
        return "data"
    return "unlabelled" if kind(label) is CellKind.GAP else "labelled"


def _is_note(cells: list[str], outline: Outline) -> bool:
    """Whether a row holds only words, so that skipping it loses no value."""
    first = next(filter(None, cells), "")
    if has_data(cells) or any(map(_OTHER_SEPARATOR.search, cells)):
        return False
    if first[:1].isdecimal() and not re.match(r"\d[.)]? [^\W\d]{2}", first):
        return False
    return outline.timed or bool(re.search(r"[ :`]", first))


def _refuse_second_header(cells: list[str], table: Table, outline: Outline, row: int) -> None:
    key = outline.names[outline.key] if outline.key < len(outline.names) else ""
    if outline.header is not None and sum(map(bool, cells)) > 1 and fold(key) in map(fold, cells):
        raise InputError(
            f"{table.place(row)}: a second table begins here, with other columns than the first. "
            f"Put each in its own file, or choose one with `header` and `footer`."
            + table.section_hint
        )


def _review_uneven(table: Table, uneven: dict[int, int], expected: int) -> None:
    found = np.fromiter(uneven, dtype=np.intp)
    lines: list[int] = np.sort(found[np.isin(found, table.lines)]).tolist() if uneven else []
    for line in lines:
        if uneven[line] > expected:
            raise InputError(
                f"{table.label}, line {line} has {uneven[line]} cells, but the table has "
                f'{expected} columns. Quote a cell that holds the separator, such as "1,234"; '
                f"name every column; or give `separator`, `header` or `footer`."
                + table.section_hint
            )
    if lines:
        table.warn(
            f"{table.label}, line {lines[0]} has only {uneven[lines[0]]} of {expected} cells"
            f"{_and_more(len(lines))}. The last cells count as missing; check that none was "
            "lost before them."
        )


def _essence(cells: list[str]) -> tuple[str, ...]:
    """A row's words, without gaps and ruled lines."""
    return tuple(
        fold(cell)
        for cell in cells
        if kind(cell) is not CellKind.GAP and re.search(r"[^\W_]", cell)
    )


def _some(word: str, numbers: list[int], shift: int = 0) -> str:
    first, last = numbers[0] + shift, numbers[-1] + shift
    if len(numbers) == 1:
        return f"{word} {first}"
    return (
        f"{word}s {first} to {last}"
        if last - first < len(numbers)
        else (f"{len(numbers)} {word}s from {first} to {last}")
    )


def _and_more(count: int) -> str:
    return f", as with {count - 1:,} more" if count > 1 else ""
