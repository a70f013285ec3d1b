"""PEST's instruction files, which say where in a program's output each number stands."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, NoReturn, Self

from smud_ray.errors import InputError
from smud_ray.forward.model import MemberError
from smud_ray.forward.pest.text import delimiter, encoded, lines_of, number

Kind = Literal["line", "marker", "whitespace", "tab", "fixed", "semi-fixed", "free"]

_DUMMY = "dum"
_COUNTED = re.compile(r"([lt])0*([1-9]\d{0,8})", re.ASCII)
_FREE = re.compile(r"!([^!]+)!")
_IN_COLUMNS = re.compile(r"(?:\[([^\[\]]+)\]|\(([^()]+)\))(\d{1,9}):(\d{1,9})", re.ASCII)


class Item(NamedTuple):
    """One instruction, as it is `written` on a `line` of its file.

    Attributes:
        name: An observation's, in small letters, or the text of a marker.
        first, last: Columns, from 1. `first` is also the number of a line advance or a tab.
    """

    kind: Kind
    written: str
    line: int
    name: str = ""
    first: int = 0
    last: int = 0

    @property
    def is_observation(self) -> bool:
        return self.kind in ("fixed", "semi-fixed", "free") and self.name != _DUMMY


@dataclass(frozen=True)
class Instructions:
    """Each of the `groups` finds one line of the output, and reads along it."""

    place: str
    groups: tuple[tuple[Item, ...], ...]

    @classmethod
    def parse(cls, text: str, place: str) -> Self:
        first, *lines = lines_of(text)
        mark = delimiter(first, ("pif", "jif"), "![]():&", place)
        groups: list[list[Item]] = []
        for line, content in enumerate(lines, start=2):
            continues = content.split()[:1] == ["&"]
            items = list(_items(content.lstrip()[continues:], mark, place, line))
            if continues and not groups:
                raise InputError(f"{place}, line {line}: & continues no line. Remove it.")
            if items and not continues and items[0].kind not in ("line", "marker"):
                raise InputError(
                    f"{place}, line {line}: it begins with {items[0].written}. Begin with a "
                    "marker or a line advance such as l1, or with & to go on with the line before."
                )
            for item in items[not continues :]:
                if item.kind == "line":
                    raise InputError(
                        f"{place}, line {line}: the line advance {item.written} is not the first "
                        "instruction of its line. Begin a new line with it."
                    )
            if continues:
                groups[-1] += items
            elif items:
                groups.append(items)
        return cls(place, tuple(map(tuple, groups)))

    @property
    def observations(self) -> list[Item]:
        return [item for group in self.groups for item in group if item.is_observation]

    def read(self, output: bytes, name: str, delimiters: str = "") -> dict[str, float]:
        """The observations in the file `name`. Raises `MemberError`."""
        cursor = _Cursor(output, name, self.place, delimiters)
        return dict(pair for group in self.groups for pair in cursor.follow(group))


def places_of(files: Sequence[Instructions]) -> dict[str, str]:
    """Where each observation is read, which must be in only one place."""
    places: dict[str, str] = {}
    for file in files:
        for item in file.observations:
            place = f"{file.place}, line {item.line}"
            if item.name in places:
                raise InputError(
                    f"{place}: {item.name!r} is also read in {places[item.name]}. Give each "
                    "observation a name of its own, or write dum for a number to pass over."
                )
            places[item.name] = place
    return places


def _items(content: str, mark: str, place: str, line: int) -> Iterator[Item]:
    parts = content.split(mark)
    if len(parts) % 2 == 0:
        raise InputError(f"{place}, line {line}: a marker is not closed. End it with {mark}.")
    for position, part in enumerate(parts):
        if position % 2 == 0:
            yield from (_item(word, place, line) for word in part.split())
        elif part:
            yield Item("marker", mark + part + mark, line, part)
        else:
            raise InputError(f"{place}, line {line}: a marker is empty. Give the text to look for.")


def _item(word: str, place: str, line: int) -> Item:
    small = word.lower()
    if small == "w":
        return Item("whitespace", word, line)
    if found := _COUNTED.fullmatch(small):
        return Item("line" if found[1] == "l" else "tab", word, line, first=int(found[2]))
    if found := _FREE.fullmatch(small):
        return Item("free", word, line, found[1])
    if found := _IN_COLUMNS.fullmatch(small):
        first, last = int(found[3]), int(found[4])
        if not 0 < first <= last:
            raise InputError(
                f"{place}, line {line}: {word} has no columns. Count from 1, the first one first."
            )
        kind: Kind = "fixed" if found[1] else "semi-fixed"
        return Item(kind, word, line, found[1] or found[2], first, last)
    raise InputError(
        f"{place}, line {line}: {word[:60]!r} is no instruction. Write a marker, or one as in "
        "l1, w, t20, !name!, [name]1:10 or (name)1:10."
    )


class _Cursor:
    """A place in an output file, which moves only down and to the right. Columns count bytes."""

    def __init__(self, output: bytes, name: str, place: str, delimiters: str) -> None:
        self._lines, self._name, self._place = output.splitlines(), name, place
        self._row, self._passed, self._line = 0, 0, b""
        blank = b" \t" + re.escape(encoded(delimiters))
        self._word = re.compile(b"[^,%s]+" % blank)
        self._gaps = [re.compile(b"[%s]+(?=[^%s])" % (b, b)) for b in (blank, b"," + blank)]

    def follow(self, group: tuple[Item, ...]) -> Iterator[tuple[str, float]]:
        done = self._find_line(group)
        for item, following in zip(group[done:], [*group[done + 1 :], None], strict=False):
            if item.kind == "marker":
                if not self._pass_marker(item):
                    self._fail(item, "the rest of the line does not hold that marker")
            elif item.kind == "whitespace":
                self._pass_whitespace(item)
            elif item.kind == "tab":
                if not self._passed <= item.first <= len(self._line):
                    self._fail(item, "that column is already passed, or beyond the line's end")
                self._passed = item.first
            else:
                word = self._take_word(item, following).decode(errors="replace")
                if item.is_observation:
                    if (value := number(word)) is None:
                        self._fail(item, f"{word[:40]!r} is no number")
                    yield item.name, value

    def _find_line(self, group: tuple[Item, ...]) -> int:
        """Returns how many items that took. Leading markers must all be on one line."""
        if group[0].kind == "line":
            self._advance(group[0].first, group[0])
            return 1
        count = next((i for i, item in enumerate(group) if item.kind != "marker"), len(group))
        self._advance(1, group[0])
        while not all(map(self._pass_marker, group[:count])):
            self._advance(1, group[0])
        return count

    def _advance(self, lines: int, item: Item) -> None:
        self._row, self._passed = self._row + lines, 0
        if self._row > len(self._lines):
            raise MemberError(
                f"its {self._name} ends after {len(self._lines):,} lines, before what "
                f"{item.written} looks for in {self._place}, line {item.line}"
            )
        self._line = self._lines[self._row - 1]

    def _pass_marker(self, item: Item) -> bool:
        text = encoded(item.name)
        if (start := self._line.find(text, self._passed)) >= 0:
            self._passed = start + len(text)
        return start >= 0

    def _pass_whitespace(self, item: Item) -> None:
        # The manual of PEST++ takes a comma for whitespace here, and its code does not. So a comma
        # counts only where the code would find no whitespace, and fail.
        for gap in self._gaps:
            if found := gap.search(self._line, self._passed):
                self._passed = found.end()
                return
        self._fail(item, "the line has no further word")

    def _take_word(self, item: Item, following: Item | None) -> bytes:
        line = self._line
        if item.kind == "fixed":
            self._passed = item.last
            return line[item.first - 1 : item.last].strip()
        found = self._word.search(line, self._passed if item.kind == "free" else item.first - 1)
        if not found or (item.kind == "semi-fixed" and found.start() >= item.last):
            self._fail(item, "there is no number")
        start, end = found.span()
        if item.kind == "semi-fixed":
            while start and self._word.match(line, start - 1):
                start -= 1
        elif following and following.kind == "marker":
            ahead = line.find(encoded(following.name), start + 1)
            end = min(end, ahead) if ahead >= 0 else end
        self._passed = end
        return line[start:end]

    def _fail(self, item: Item, finding: str) -> NoReturn:
        raise MemberError(
            f"its {self._name}, line {self._row}, does not suit {item.written} in {self._place}, "
            f"line {item.line}: {finding}",
            f"That line is {self._line.decode(errors='replace')[:300]!r}",
        )
