"""Finds the table on a page: its header, its first row of data, and what stands between."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Protocol

from smud_ray.errors import InputError
from smud_ray.settings.layout import Layout
from smud_ray.tables.cells import CellKind, has_data, is_datum, kind
from smud_ray.tables.keys import section_hint
from smud_ray.tables.names import fold

# How far down a header is looked for, and how many rows and cells stand for a table.
HEAD_LINES, _ROWS, _CELLS = 5000, 24, 40
_UNSPLIT = re.compile(r'[\d"]\s*[,;|\t]|[,;|\t]\s*[-+]?\d|\d\s+[-+]?\d|\d  |  [-+]?\d')


class Page(Protocol):
    """The first lines of a sheet, or of a text cut into cells in one of the possible ways."""

    @property
    def lines(self) -> Sequence[str]: ...

    def cells(self, index: int) -> list[str]:
        """The trimmed cells of a line; none for a comment or an empty row."""

    def spellings(self, index: int) -> list[list[str]]:
        """The ways to read a line as names, the likeliest first."""


@dataclass(frozen=True)
class Wanted:
    """The columns that the caller will ask for. Their names are the best sign of a header.

    Attributes:
        wide: The times are in the header, so `time` names a column that labels the rows.
        gaps: What the study lists as `missing`. A row of data may hold such words.
        apart: Each of several files may hold other series.
    """

    time: Sequence[str | int] = ("time",)
    others: Sequence[str | int] = ()
    wide: bool = False
    gaps: Sequence[str | float] = ()
    apart: bool = False

    @property
    def names(self) -> set[str]:
        return {fold(name) for name in (*self.time, *self.others) if isinstance(name, str)}

    def time_among(self, names: Sequence[str]) -> int | None:
        first, folded = self.time[0], list(map(fold, names))
        if isinstance(first, int):
            return first - 1
        if first in names:
            return names.index(first)
        return folded.index(fold(first)) if fold(first) in folded else None


@dataclass(frozen=True)
class Outline:
    """Lines count from 0.

    Attributes:
        width: The usual number of cells in a row of data.
        key: The column whose number or date marks a row as data.
        timed: Whether that is the time column.
        fits: Whether there are as many names as cells.
        merit: Higher for the likelier of two readings of a page.
    """

    page: Page
    header: int | None
    names: Sequence[str]
    start: int
    width: int
    key: int = 0
    timed: bool = False
    fits: bool = True
    merit: tuple[float, ...] = field(default=())


def find_outline(pages: Sequence[Page], layout: Layout, wanted: Wanted, label: str) -> Outline:
    """The likeliest outline of a table. In a tie, the earliest page wins."""
    header = layout.header
    if header is not None and not isinstance(header, bool):
        given = [each for page in pages for each in _under(page, header - 1, wanted)]
        if not given:
            raise InputError(
                f"{label} has no names on line {header}. Correct `header`." + section_hint(layout)
            )
        return max(given, key=lambda each: each.merit)
    named = _by_names(pages, wanted) if header is not False else None
    if named and named.merit[0]:
        return named
    shaped = [found for page in pages if (found := _by_shape(page, header, wanted))]
    if shaped and not (named and named.merit[2]):
        return max(shaped, key=lambda each: each.merit)
    return named or _without_data(pages)


def _by_names(pages: Sequence[Page], wanted: Wanted) -> Outline | None:
    names, best, tried = wanted.names, None, 0
    sought = list(islice(sorted(names, key=lambda name: name != fold(str(wanted.time[0]))), 10))
    for index, line in enumerate(pages[0].lines):
        if tried > 200 or (best and all(best.merit[:3]) and index > best.start + 4 * _ROWS):
            break
        folded = fold(line)
        if not any(name in folded for name in sought):
            continue
        tried += 1
        for page in pages:
            for found in _under(page, index, wanted, by_name=True):
                if best is None or _beats(found, best):
                    best = found
            if best and best.header == index and best.merit[:4] == (True, len(names), True, 1):
                break
    return best


def _beats(found: Outline, best: Outline) -> bool:
    if found.header != best.header and found.start > best.start:
        # A header may be repeated further down. Only a plainly better one replaces the first.
        return found.merit[:3] > best.merit[:3]
    nearer = found.header != best.header and found.page is best.page
    return found.merit > best.merit or (nearer and found.merit == best.merit)


def _rows_from(page: Page, first: int) -> Iterator[tuple[int, list[str]]]:
    return ((i, cells) for i in range(first, len(page.lines)) if (cells := page.cells(i)))


def _under(page: Page, index: int, wanted: Wanted, by_name: bool = False) -> Iterator[Outline]:
    """The outlines in which the line `index` is the header."""
    spellings = page.spellings(index) if index < len(page.lines) else []
    hits = [len(wanted.names.intersection(map(fold, names))) for names in spellings]
    if by_name and not any(hits):
        return
    below = list(islice(_rows_from(page, index + 1), 2 * _ROWS))
    data = [cells for _, cells in below if has_data(cells)][:_ROWS]
    for names, count in zip(spellings, hits, strict=True):
        time = wanted.time_among(names)
        rows = [cells for cells in data if time is not None and is_datum(_at(cells, time))]
        timed = not wanted.wide and bool(rows) and 3 * len(rows) >= len(data)
        key, rows = (time or 0, rows) if timed else (_first_with_data(data), data)
        widths = Counter(map(len, rows)) or Counter([len(names)])
        width = len(names) if len(names) in widths else widths.most_common(1)[0][0]
        filled = max(map(_filled, rows), default=0)
        fits = width == len(names) or filled <= len(names) <= width or _filled(names) == width
        by_number = isinstance(wanted.time[0], int)
        if by_name and (not count or (is_datum(_at(names, key)) and (time is None or by_number))):
            continue
        if by_name and not fits and not page.cells(index):
            continue
        start = next((i for i, cells in below if _begins(cells, key, timed, rows)), None)
        regular = widths[width] / (len(data) or 1)
        empty = time is not None and not any(_at(cells, time) for cells in data)
        if empty and not wanted.wide and 0 < filled <= _filled(names):
            timed = True  # The header is right, and an error will say that its times are missing.
        merit = (timed, count, fits, regular, bool(page.cells(index)), sum(map(bool, names)) > 1)
        start = below[-1][0] + 1 if start is None and below else start
        yield Outline(page, index, names, start or index + 1, width, key, timed, fits, merit)


def _begins(cells: list[str], key: int, timed: bool, rows: list[list[str]]) -> bool:
    """Whether a row under the header is data, though perhaps faulty, and not units or formats."""
    if not has_data(cells):
        return False
    label = _at(cells, key)
    if not timed or is_datum(label):
        return True
    if kind(label) is CellKind.WORDS:
        return bool(re.search(r"\d", label)) and "since" not in label
    pairs = zip(cells, rows[0], strict=False)
    return not any(kind(cell) is CellKind.WORDS and is_datum(other) for cell, other in pairs)


def _by_shape(page: Page, header: bool | None, wanted: Wanted) -> Outline | None:
    """The table is the commonest shape of row, and the header is what fits above it."""
    shapes: dict[tuple[int, int, CellKind], list[int]] = {}
    weights: Counter[tuple[int, int, CellKind]] = Counter()
    for index, cells in islice(_rows_from(page, 0), 400):
        found = [i for i, cell in enumerate(cells[:_CELLS]) if is_datum(cell)]
        if found and not cells[0].endswith(":"):
            shape = (len(cells), found[0], kind(cells[found[0]]))
            shapes.setdefault(shape, []).append(index)
            weights[shape] += len(found)
            if len(shapes[shape]) > 4 * _ROWS:
                break
    if not shapes:
        return None
    shape = weights.most_common(1)[0][0]
    (width, key, _), members = shape, shapes[shape]
    rows, start = [page.cells(index) for index in members], members[0]
    for index in reversed(range(start)):
        cells = ["" if cell in wanted.gaps else cell for cell in page.cells(index)]
        if any(cells) and not _is_like(cells, rows[0], key):
            break
        start = index if any(cells) else start
    sample = [cell for cells in rows for cell in cells[:_CELLS]]
    unsplit = sum(map(_is_unsplit, sample))
    share = len(members) * (1 - unsplit / len(sample)) ** 3 * (1 if width > 1 else 0.01)
    time = wanted.time[0] - 1 if isinstance(wanted.time[0], int) else None
    if time is not None:
        share *= _suits_time(rows[0], time, len(wanted.time))
    above = None if header is False else _header_above(page, start, width, wanted, bool(header))
    if above:
        sound = above.fits and not has_data(above.names)
        return replace(above, merit=(share * (1.1 if sound else 0.99),))
    timed = time is not None and is_datum(_at(rows[0], time))
    names = [str(number) for number in range(1, max(width, len(page.cells(start))) + 1)]
    return Outline(
        page, None, names, start, width, time or 0 if timed else key, timed, True, (share,)
    )


def _is_unsplit(cell: str) -> bool:
    return cell.endswith(",") or (kind(cell) is CellKind.WORDS and bool(_UNSPLIT.search(cell)))


def _suits_time(row: list[str], time: int, columns: int) -> float:
    """A score for how well a row, as it was split, has as many time columns as the study names."""
    cell, following = _at(row, time), _at(row, time + 1)
    if not is_datum(cell):
        return 0.5
    clock_follows = kind(following) is CellKind.DATE and bool(re.match(r"\d\d?:", following))
    halved = _at(row, time + columns).upper() in ("AM", "PM")
    if halved or (columns == 1 and clock_follows) or (columns > 1 and ":" in cell):
        return 0.6
    return 1.2 if kind(cell) is CellKind.DATE else 1.0


def _is_like(cells: list[str], row: list[str], key: int) -> bool:
    if not has_data(cells) or _filled(cells) < 2 or cells[0].endswith(":"):
        return False
    if len(cells) == len(row) and kind(cells[key]) is kind(row[key]):
        return True
    kinds = iter(map(kind, row))  # Between spaces, a gap leaves no cell.
    if is_datum(cells[0]) and all(kind(cell) in kinds for cell in cells):
        return True
    pairs = zip(cells, row, strict=False)
    alike = all(kind(a) is kind(b) or CellKind.GAP in (kind(a), kind(b)) for a, b in pairs)
    return alike and (len(cells) <= len(row) or not has_data(cells[:key]))


def _header_above(page: Page, start: int, width: int, wanted: Wanted, sure: bool) -> Outline | None:
    above = [index for index in range(start) if page.spellings(index)][-5:]
    fitting: list[Outline] = []
    numbered = isinstance(wanted.time[0], int) and not sure
    for index in reversed(above):
        found = [each for each in _under(page, index, wanted) if each.start == start]
        full = [each for each in found if 2 * sum(map(bool, each.names)) > width]
        if numbered:  # No name is sought, so a title must not pass for one by its word count.
            full = [each for each in full if _filled(each.names) == _filled(page.cells(start))]
            full = [each for each in full if page.cells(index) or not has_data(each.names)]
            full = [each for each in full if CellKind.DATE not in map(kind, each.names)]
        if full := [each for each in full if each.fits and any(map(_is_name, each.names))]:
            fitting.append(full[0])
        elif fitting:
            break
    if fitting:
        # Names stand above their units, and are more often all there and all different.
        plain = [each for each in fitting if page.cells(each.header or 0)] or fitting
        return max(reversed(plain), key=lambda each: len(set(each.names) - {""}))
    if numbered:
        return None
    last = next((index for index in reversed(above) if page.cells(index)), start if sure else None)
    if last is None or (not sure and (_filled(page.cells(last)) < 2 or last < start - 1)):
        return None
    nearest = next(_under(page, last, wanted), None)
    return nearest if sure or (nearest and nearest.start == start) else None


def _without_data(pages: Sequence[Page]) -> Outline:
    for page in pages:
        for index, cells in islice(_rows_from(page, 0), 1):
            if len(cells) > 1 or page is pages[-1]:
                return Outline(page, index, cells, index + 1, len(cells))
    return Outline(pages[0], None, (), len(pages[0].lines), 0)


def _is_name(cell: str) -> bool:
    return any(map(str.isalpha, cell))


def _first_with_data(rows: list[list[str]]) -> int:
    firsts = Counter(next(i for i, cell in enumerate(row) if is_datum(cell)) for row in rows)
    return firsts.most_common(1)[0][0] if rows else 0


def _at(cells: Sequence[str], index: int) -> str:
    return cells[index] if index < len(cells) else ""


def _filled(cells: Sequence[str]) -> int:
    """The number of cells up to the last that holds something."""
    return next((count for count in range(len(cells), 0, -1) if cells[count - 1]), 0)
