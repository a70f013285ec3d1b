"""Tables whose cells stand apart by spaces, which may also stand inside cells or for gaps."""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from smud_ray.arrays import Bools
from smud_ray.errors import InputError
from smud_ray.tables.cells import CellKind, has_data, is_datum, kind
from smud_ray.tables.outline import Outline

MARK = "\x1f"

_DAY = r"(?:\d+[-/.]\w+[-/.]\d+|\d\d?\.? [^\W\d]{3,9}\.? \d{4}|[^\W\d]{3,9}\.? \d\d?,? \d{4})"
_CLOCK = r"\d\d?:\d\d\S*(?: [AP]M\b)?"
_QUOTED = r'"[^"]*"(?![^ \t])'


def _splitter(cell: str) -> Callable[[str], list[str]]:
    pattern = re.compile(f"{_QUOTED}|{cell}")
    return lambda line: [found.strip('"') for found in pattern.findall(_without_remark(line))]


def _without_remark(line: str) -> str:
    return re.sub(r"(?<=\d)[ \t]+#(?!N/A).*|(?<=\w)  +# \w.*", "", line) if "#" in line else line


_at_any_space = _splitter(r"[^ \t]+")
_at_wide_spaces = _splitter(r"[^ \t]+(?: [^ \t]+)*")


def _words(line: str) -> list[str]:
    plain = line.isascii() and '"' not in line and "#" not in line
    return line.split() if plain else _at_any_space(line)


ROW_SPLITS = (
    _words,
    _splitter(rf"{_DAY}(?: {_CLOCK})?(?![^ \t])|{_CLOCK}|[^ \t]+"),
    _splitter(rf"{_DAY}(?![^ \t])|{_CLOCK}|[^ \t]+"),
    _at_wide_spaces,
)
NAME_SPLITS = (_words, _at_wide_spaces, _splitter(r"[^ \t]+(?: (?:\([^)]*\)|\[[^\]]*\]))?"))


def separated(
    text: memoryview, outline: Outline, split: Callable[[str], list[str]], label: str
) -> tuple[memoryview, Outline]:
    """The rows with `MARK` between their cells, line for line.

    Where the count of cells varies, only their positions can tell which is which.
    """
    if split is _words and (regular := _when_regular(bytes(text), len(outline.names))):
        return memoryview(regular), outline
    lines = str(text, "utf-8").split("\n")
    rows = [MARK.join(split(line)) for line in lines]
    marks = len(outline.names) - 1
    uneven = [i for i, row in enumerate(rows) if row.count(MARK) != marks]
    uneven = [i for i in uneven if has_data(rows[i].split(MARK))]
    if not uneven:
        return memoryview("\n".join(rows).encode()), outline
    data = [i for i, row in enumerate(rows) if _is_data(row, outline)]
    odd, unsure = sorted(set(uneven) & set(data)), set(uneven) - set(data)
    title = "" if outline.header is None else outline.page.lines[outline.header]
    if title and len(outline.merit) == 1 and not outline.page.cells(outline.header or 0):
        title = ""  # A comment that names none of the study's columns may be no header.
    title = re.sub(r"^ *[#%!]+", lambda mark: " " * len(mark[0]), title).expandtabs()
    texts = {i: _without_remark(lines[i]).expandtabs() for i in (*data, *unsure)}
    spans = _spans(title, [_glued(texts[i], split) for i in data]) if data else []
    cut = {i: [text[a:b].strip() for a, b in spans] for i, text in texts.items()}
    if len(spans) < 2 or any(_is_several(cell) for i in data for cell in cut[i]):
        if odd:
            raise InputError(
                f"{label}, line {outline.start + odd[0] + 1} has {rows[odd[0]].count(MARK) + 1} "
                f"cells for {marks + 1} columns, and the spaces do not show which is which. Write "
                "NA in each gap, quote cells that hold spaces, or align the columns."
            )
    elif odd or len(spans) == marks + 1:
        # A row that is nearly all gaps keeps to the columns, and a note does not.
        fitting = [i for i in unsure if " ".join(cut[i]).split() == texts[i].split()]
        for index in (*data, *fitting) if odd else fitting:
            rows[index] = MARK.join(cut[index])
        if odd:
            outline = _respanned(outline, title, spans, cut[data[0]])
    return memoryview("\n".join(rows).encode()), outline


def _when_regular(text: bytes, width: int) -> bytes | None:
    """The quick way, if every line has `width` plain words."""
    if width < 1 or not text.isascii() or any(mark in text for mark in (b'"', b"#", MARK.encode())):
        return None
    letters = np.frombuffer(text.rstrip() + b"\n", dtype=np.uint8)
    ink = letters > ord(" ")
    # Of each run of spaces, the first after a word stays, unless the line ends there.
    letters = letters[ink | np.append(False, ink[:-1]) | (letters == ord("\n"))]
    gap = (letters <= ord(" ")) & (letters != ord("\n"))
    letters[gap] = ord(MARK)
    letters = letters[~(gap & np.append(letters[1:] == ord("\n"), False))]
    ends = letters[letters <= ord(" ")] == ord("\n")
    regular = len(ends) == width * ends.sum() and ends[width - 1 :: width].all()
    return letters.tobytes() if regular else None


def _respanned(
    outline: Outline, title: str, spans: list[tuple[int, int]], first: list[str]
) -> Outline:
    names = [title[a:b].strip() if title else str(i) for i, (a, b) in enumerate(spans, start=1)]
    key = _moved_key(outline, names, first)
    timed = outline.timed and is_datum(first[key])
    return replace(outline, names=names, width=len(names), key=key, timed=timed)


def _glued(line: str, split: Callable[[str], list[str]]) -> str:
    """The line with the spaces inside dates filled, so that they do not part columns."""
    for cell in (*split(line), *re.findall(_DAY, line)):
        if " " in cell and kind(cell) is CellKind.DATE:
            line = line.replace(cell, cell.replace(" ", "_"))
    return line


def _is_data(row: str, outline: Outline) -> bool:
    cells = row.split(MARK)
    if re.match(rf"(?i)[\[(]?\d+[ {MARK}](rows?|records?|lines?)\b", row):
        return False
    if outline.key == 0:
        return is_datum(cells[0])
    return has_data(cells[1:]) and sum(map(is_datum, cells)) > (1 if outline.timed else 0)


def _is_several(cell: str) -> bool:
    return " " in cell and kind(cell) is CellKind.WORDS and sum(map(is_datum, cell.split())) > 1


def _moved_key(outline: Outline, names: list[str], cells: list[str]) -> int:
    name = outline.names[outline.key] if outline.key < len(outline.names) else ""
    if name in names:
        return names.index(name)
    return next((index for index, cell in enumerate(cells) if is_datum(cell)), 0)


def _inked(lines: list[str], size: int) -> Bools:
    """The positions at which any line has a character."""
    inked, step = np.zeros(size, dtype=bool), max(1, 1_000_000 // size)
    for begin in range(0, len(lines), step):
        letters = np.array(lines[begin : begin + step], dtype=f"U{size}").view(np.uint32)
        inked |= (letters.reshape(-1, size) > ord(" ")).any(axis=0)
    return inked


def _spans(title: str, lines: list[str]) -> list[tuple[int, int]]:
    """The columns between gutters. One space does not part a name, or a date from its time."""
    size = max(len(title), *map(len, lines))
    named, used = _inked([title], size), _inked(lines, size)
    edges = np.flatnonzero(np.diff(named | used, prepend=False, append=False))
    spans: list[tuple[int, int]] = []
    for begin, end in edges.reshape(-1, 2).tolist():
        if title and spans and begin - spans[-1][1] == 1:
            left, right = slice(*spans[-1]), slice(begin, end)
            index = len(spans) == 1 and not named[left].any() and lines[0][left].strip().isdecimal()
            if not index and not all(
                ink[part].any() for ink in (named, used) for part in (left, right)
            ):
                begin = spans.pop()[0]
        spans.append((begin, end))
    return spans
