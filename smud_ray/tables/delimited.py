"""Text tables: which separator they have, and their rows through Arrow's CSV reader."""

import csv
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

from smud_ray.arrays import Ints
from smud_ray.errors import InputError
from smud_ray.settings.layout import Layout
from smud_ray.settings.limits import Limits
from smud_ray.tables import aligned
from smud_ray.tables.body import Body, table_of
from smud_ray.tables.cells import has_data, is_datum
from smud_ray.tables.outline import HEAD_LINES, Outline, Wanted, find_outline
from smud_ray.tables.table import Table, Undecided

_SEPARATORS = {"\t": "tab", ";": "semicolon", "|": "bar", ",": "comma", " ": "spaces"}
# A spreadsheet's #N/A begins no comment, nor does a column that is named # or %.
_COMMENT = r"[ ]*(?:#(?!N/A|NV\b|[A-Z/0]+[!?])|//|[%!](?![,;|\t]))"
# The names of last columns that rows may leave off.
_OPTIONAL = re.compile(r"(?i)|(comment|remark|note|flag)s?|bemerkung(en)?")
_HEAD_BYTES = 8_000_000


@dataclass
class _Page:
    lines: Sequence[str]
    separator: str
    split: Callable[[str], list[str]]
    comment: re.Pattern[str] | None
    admit: Callable[[int], None]
    known: dict[int, list[str]] = field(default_factory=dict)

    def cells(self, index: int) -> list[str]:
        if index not in self.known:
            line = self.lines[index]
            cells = [] if self.comment and self.comment.match(line) else self.split(line)
            self.admit(len(cells))
            self.known[index] = cells if any(cells) else []
        return self.known[index]

    def spellings(self, index: int) -> list[list[str]]:
        line = self.lines[index]
        mark = self.comment.match(line) if self.comment else None
        texts = [line]
        if mark:
            bare = line[mark.end() :].lstrip(f"{mark[0]} ")
            texts = [bare, re.sub(r"^\w+ ?[:=] *", "", bare), line]
        splits = [self.split, *(aligned.NAME_SPLITS if mark or self.separator == " " else ())]
        if mark and self.separator != ",":
            splits.append(partial(_split, ","))
        found = [split(text) for text in dict.fromkeys(texts) for split in splits]
        below = "".join(self.lines[index + 1 : index + 2])
        if mark and self.separator in " \t":
            # A lone # is a column's name only if it stands above row numbers and other columns.
            counted = re.match(r"\s*(\d+\s|[^\s\d.+-]|$)", below)
            lone = [mark[0].strip()]
            found = [names for names in found if names[:1] != lone or (counted and names[2:])]
        # R writes no name above its row names.
        if line.startswith('"') and re.match(r'"\w+"', below) and not re.search(r'"\d+"$', below):
            found.append(["", *found[0]])
        return [list(names) for names in dict.fromkeys(map(tuple, found)) if any(names)]


def _split(separator: str, line: str) -> list[str]:
    cells = line.split(separator)
    if '"' in line:
        with suppress(csv.Error):
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def read_text(data: bytes, label: str, layout: Layout, limits: Limits, wanted: Wanted) -> Table:
    """`data` is UTF-8 with LF line ends."""
    if re.match(rb"(?i)\s*<(!doctype|html|\?xml|table)", data):
        raise InputError(f"{label} is a web page or XML, not a table. Export the data as CSV.")
    if layout.comment:
        mark = re.escape(layout.comment.encode())
        data = re.sub(rb'(?m)^([^"\n]*?\S)[ \t]+' + mark + rb".*", rb"\1", data)
    reach = max(_HEAD_BYTES, 4 * limits.line_length)
    head = data[:reach].split(b"\n", HEAD_LINES)
    head = head[:-1] if len(head) > HEAD_LINES or len(data) > reach else head
    lines = _with_whole_names([line.decode() for line in head])

    def outline_with(comment: str | None) -> Outline:
        pages = _pages(lines, layout, comment, partial(_admit, limits, label))
        return find_outline(pages, layout, wanted, label)

    given = layout.comment and f" *{re.escape(layout.comment)}"
    outline = outline_with(_COMMENT if layout.comment is None else given)
    if layout.comment is None and not outline.timed and _labels_begin_like_comments(outline):
        outline = outline_with(None)
    page = outline.page
    assert isinstance(page, _Page)
    if (columns := max(outline.width, len(outline.names))) > 20:
        limits.enforce_size(data.count(b"\n"), columns, label)
    offset = sum(map(len, head[: outline.start])) + outline.start
    rest, comments = _without_comments(data, offset, page)
    if page.separator == " ":
        rest, outline = aligned.separated(rest, outline, page.split, label)
    body = _parse(rest, outline, aligned.MARK if page.separator == " " else page.separator, label)
    table = table_of(body, outline, label, layout, "line")
    table.separator = page.separator
    name = _SEPARATORS.get(page.separator, page.separator)
    table.described = {"separator": name, **table.described}
    _review_comments(table, comments, page, outline)
    return table


def _admit(limits: Limits, label: str, columns: int) -> None:
    if columns > limits.columns:
        limits.enforce("columns", columns, f"{label} has {columns:,} columns")


def _with_whole_names(lines: list[str]) -> list[str]:
    """Joins a header whose quoted names wrap, as a spreadsheet's do. Line numbers are kept."""
    for index, line in enumerate(lines[:50]):
        if line.count('"') % 2 and re.search(r'(^|[,;|\t]) *"([^"]|"")*$', line):
            for last in range(index + 1, min(index + 30, len(lines))):
                line = f"{line} {lines[last]}"
                if line.count('"') % 2 == 0:
                    if not any(has_data(_split(mark, line)) for mark in ",;|\t"):
                        lines[index : last + 1] = [line] + [""] * (last - index)
                    break
            break
    return lines


def _pages(
    lines: list[str], layout: Layout, comment: str | None, admit: Callable[[int], None]
) -> list[_Page]:
    declared = re.fullmatch(r'"?sep=(.)"?[,;]*', lines[0]) if lines else None
    given = layout.separator or (declared and declared[1])
    text, pattern = "".join(lines), re.compile(comment) if comment else None
    marks = [given] if given else [mark for mark in _SEPARATORS if mark in text or mark == " "]
    pages = [_Page(lines, m, partial(_split, m), pattern, admit) for m in marks if m != " "]
    splits = aligned.ROW_SPLITS if " " in marks else ()
    # The limit on columns is not applied to spaces, since a long line of prose would exceed it.
    return pages + [_Page(lines, " ", split, pattern, lambda _: None) for split in splits]


def _labels_begin_like_comments(outline: Outline) -> bool:
    """Whether all the rows begin as #1, #2, ... do."""
    page = outline.page
    rest = range(outline.start, len(page.lines))
    marked = any(re.match(r"#\w", page.lines[index]) for index in range(1, len(page.lines)))
    return marked and not any(has_data(page.cells(index)) for index in rest)


def _without_comments(data: bytes, offset: int, page: _Page) -> tuple[memoryview, list[bytes]]:
    """The text from `offset` on with its comments emptied, and those comments."""
    rest = memoryview(data)[offset:]
    if not page.comment:
        return rest, []
    usual = page.comment.pattern == _COMMENT
    # The search for one byte is quicker than that for two.
    marks = (b"#", b"%", b"!", b"//" if data.find(b"/", offset) >= 0 else b"/")
    if usual and all(data.find(mark, offset) < 0 for mark in marks):
        return rest, []
    pattern = re.compile(b"\n" + page.comment.pattern.encode() + b"[^\n]*")
    comments = pattern.findall(data, offset)
    return (memoryview(pattern.sub(b"\n", rest)) if comments else rest), comments


def _review_comments(table: Table, comments: list[bytes], page: _Page, outline: Outline) -> None:
    if not comments:
        return
    said = filter(None, [table.described.get("skipped"), f"{len(comments):,} comment(s)"])
    table.described["skipped"] = "; ".join(said)
    for comment in comments if outline.key and table.layout.comment is None else ():
        cells = page.split(text := comment.decode().strip())
        if len(cells) == outline.width and is_datum(cells[outline.key]):
            table.warn(
                f"{table.label}: {text[:60]!r} is skipped as a comment, but looks like data. "
                f'Write comment = "" to use it, or comment = "{text[0]}" to confirm.'
            )
            return


def _parse(text: memoryview, outline: Outline, separator: str, label: str) -> Body:
    width, named = outline.width, len(outline.names)
    if not len(text) or not width:
        return Body([pa.array([], pa.string())] * named, np.zeros(0, dtype=np.intp))
    whole = text.obj  # Searching it spares a copy of the rows, which are its end.
    assert isinstance(whole, bytes)
    quoted = separator != aligned.MARK and whole.find(b'"', -len(text)) >= 0
    raw = bytes(text).removesuffix(b"\n") + b"\n" if quoted else b""
    if b' "' in raw:
        raw = re.sub(rb'(?m)(^|%b) +"' % re.escape(separator.encode()), rb'\1"', raw)
    columns, odd = _read_csv(raw or text, width, separator, quoted)
    size = max(width, named, outline.key + 1)
    columns += [pa.repeat("", len(columns[0]))] * (size - width)
    counts = {row: _count(cells, named, columns, separator) for row, cells in odd.items()}
    if odd:
        columns = _with_rows(columns, odd)
    lines = outline.start + 1 + np.arange(len(columns[0]))
    if quoted:
        lines = _past_line_breaks(columns, odd, lines, raw, separator, label)
    needed = (i + 1 for i, name in enumerate(outline.names) if not _OPTIONAL.fullmatch(name))
    expected = max(needed, default=0)
    uneven = dict.fromkeys(lines.tolist(), width) if width < expected else {}
    for index in range(named, width):
        filled = np.asarray(pc.utf8_length(pc.utf8_trim_whitespace(columns[index]))) > 0
        uneven |= dict.fromkeys(lines[filled].tolist(), index + 1)
    for row, count in counts.items():
        uneven.pop(int(lines[row]), None)
        if not expected <= count <= named:
            uneven[int(lines[row])] = count
    return Body(columns[: max(named, outline.key + 1)], lines, uneven)


def _read_csv(
    raw: bytes | memoryview, width: int, separator: str, quoted: bool
) -> tuple[list[pa.Array], dict[int, list[str]]]:
    """The columns of the rows that have `width` cells, and the other rows by position."""
    odd: dict[int, str] = {}

    def set_aside(row: arrow_csv.InvalidRow) -> str:
        odd[row.number - 1] = row.text
        return "skip"

    names = [str(index) for index in range(width)]
    table = arrow_csv.read_csv(
        pa.BufferReader(pa.py_buffer(raw)),
        arrow_csv.ReadOptions(
            column_names=names, use_threads=False, block_size=min(len(raw) + 1, 2**30)
        ),
        arrow_csv.ParseOptions(
            delimiter=separator,
            quote_char='"' if quoted else False,
            newlines_in_values=quoted,
            ignore_empty_lines=False,
            invalid_row_handler=set_aside,
        ),
        arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
    )
    columns = [c.chunk(0) if c.num_chunks == 1 else c.combine_chunks() for c in table.columns]
    split = partial(_split, separator) if quoted else lambda line: line.split(separator)
    return columns, {row: split(line) for row, line in odd.items()}


def _count(cells: list[str], named: int, columns: list[pa.Array], separator: str) -> int:
    """The cells of a row, without those that only separators at its end make."""
    if len(cells) <= named or any(cell.strip() for cell in cells[named:]):
        return len(cells)
    # An unquoted 1,234 pushes an empty last cell out, and a number into its place.
    usual = columns[named - 1][:50].to_pylist()
    pushed = separator == "," and cells[named - 1].isdecimal() and usual and not all(usual)
    return len(cells) if pushed else named


def _with_rows(columns: list[pa.Array], odd: dict[int, list[str]]) -> list[pa.Array]:
    total = len(columns[0]) + len(odd)
    aside = np.zeros(total, dtype=bool)
    aside[list(odd)] = True
    order = np.argsort(np.argsort(aside, kind="stable"))
    extra = (
        [cells[i] if i < len(cells) else "" for cells in odd.values()] for i in range(len(columns))
    )
    return [
        pa.concat_arrays([column, pa.array(cells, pa.string())]).take(order)
        for column, cells in zip(columns, extra, strict=True)
    ]


def _past_line_breaks(
    columns: list[pa.Array],
    odd: dict[int, list[str]],
    lines: Ints,
    raw: bytes,
    separator: str,
    label: str,
) -> Ints:
    """Line numbers where quoted cells hold line breaks. A stray quote must not swallow rows."""
    if raw.count(b"\n") == len(lines):
        return lines
    breaks = sum(np.asarray(pc.count_substring(column, "\n")) for column in columns)
    breaks = np.array(breaks, dtype=np.intp)
    for row, cells in odd.items():
        breaks[row] = sum(cell.count("\n") for cell in cells)
    lines = np.asarray(lines + np.cumsum(breaks) - breaks, dtype=np.intp)
    for row in np.flatnonzero(breaks).tolist():
        cells = odd.get(row) or [column[row].as_py() for column in columns]
        inner = [line.split(separator) for cell in cells for line in cell.split("\n")[1:]]
        if any(len(each) >= max(len(columns) - 1, 2) and has_data(each) for each in inner):
            raise Undecided(
                f'{label}, line {lines[row]}: a quote (") opens here and runs on over rows of '
                "data. Close it, or remove it."
            )
    return lines
