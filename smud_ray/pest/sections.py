"""A control file as sections of rows, whether they stand in it or in external tables."""

import csv
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, Self

from smud_ray.errors import InputError
from smud_ray.forward.pest.text import lines_of, number, read_text

_WORD = re.compile(r"\"([^\"]*)\"|'([^']*)'|(\S+)")
_COMMENT = re.compile(r"""("[^"]*"|'[^']*')|(?<!\S)#.*""")
_OPTION = re.compile(r"(?:\+\+)?\s*(\w+)\s*\(([^()]*)\)\s*")
_SPELLINGS = {"model inputoutput": "model input/output", "regularisation": "regularization"}


class ControlLine(NamedTuple):
    place: str
    text: str

    @property
    def words(self) -> list[str]:
        return ["".join(found) for found in _WORD.findall(self.text)]

    def error(self, message: str) -> InputError:
        return InputError(f"{self.place}: {message}")


class ControlRow(NamedTuple):
    """One entry of a section, by PEST's names for its columns. A blank cell is left out."""

    line: ControlLine
    cells: dict[str, str]

    def text(self, column: str) -> str:
        if column not in self.cells:
            raise self.line.error(f"{column.upper()} is missing. Give it.")
        return self.cells[column]

    def number(self, column: str, default: float | None = None) -> float:
        if default is not None and column not in self.cells:
            return default
        value = number(word := self.text(column))
        if value is None or not math.isfinite(value):
            raise self.line.error(f"{column.upper()} is {word[:40]!r}. Give a number.")
        return value


@dataclass
class Sections:
    """
    Attributes:
        lines: Each section's, by its title. `starts` has the title's own line.
        options: Those of PEST++, from its ++ lines and its keywords, with their values as text.
    """

    path: Path
    end: ControlLine
    lines: dict[str, list[ControlLine]] = field(default_factory=dict)
    starts: dict[str, ControlLine] = field(default_factory=dict)
    options: dict[str, ControlLine] = field(default_factory=dict)

    @classmethod
    def read(cls, path: Path) -> Self:
        lines = [
            ControlLine(line.place, text)
            for line in _lines(path, "The control file")
            if (text := _COMMENT.sub(lambda found: found[1] or "", line.text).strip())
        ]
        if not lines or lines[0].text.lower().split()[0] != "pcf":
            place = lines[0].place if lines else f"{path}, line 1"
            raise InputError(f"{place}: a PEST control file begins with pcf. Name such a file.")
        found, title = cls(path, lines[-1]), ""
        for line in lines[1:]:
            if line.text.startswith("++"):
                found._add_options(line)
            elif line.text.startswith("*"):
                title = " ".join(line.text[1:].lower().split())
                title = _SPELLINGS.get(title, title)
                if title in found.lines:
                    raise line.error(
                        f"* {title} is also at {found.starts[title].place}. Join them."
                    )
                found.lines[title], found.starts[title] = [], line
            elif not title:
                raise line.error("this is in no section. Put * control data above it.")
            elif title == "control data keyword":
                key, *value = line.text.split(maxsplit=1)
                found.options[key.lower()] = ControlLine(line.place, "".join(value).strip("\"'"))
            else:
                found.lines[title].append(line)
        return found

    def rows(
        self, title: str, columns: str, fewest: int, aliases: dict[str, str]
    ) -> list[ControlRow]:
        """A section's own lines, which have at least the `fewest` columns, and its tables."""
        names = columns.split()
        own = [row_of(line, names, fewest) for line in self.lines.get(title, [])]
        return own + self.external(title, aliases)

    def external(self, title: str, aliases: dict[str, str]) -> list[ControlRow]:
        tables = self.lines.get(f"{title} external", [])
        return [row for line in tables for row in self._table(line, aliases)]

    def file(self, name: str) -> Path:
        """A file that the control file names, perhaps as on Windows: in any case, and with \\."""
        path = self.path.parent
        for part in Path(name.replace("\\", "/")).parts:
            if path.is_dir() and not (path / part).exists():
                alike = [each.name for each in path.iterdir() if each.name.lower() == part.lower()]
                part = alike[0] if len(alike) == 1 else part
            path /= part
        return path

    def _add_options(self, line: ControlLine) -> None:
        text = line.text[2:].partition("#")[0].strip()
        if _OPTION.sub("", text):
            raise line.error("write each option as ++name(value).")
        for key, value in _OPTION.findall(text):
            self.options[key.lower()] = ControlLine(line.place, value.strip().strip("\"'"))

    def _table(self, line: ControlLine, aliases: dict[str, str]) -> Iterator[ControlRow]:
        name, *rest = line.words
        words = [part for word in rest for part in word.split("=", 1) if part]
        given = dict(zip(map(str.lower, words[::2]), words[1::2], strict=False))
        separator, missing = given.pop("sep", ""), given.pop("missing_values", "").lower()
        if given or len(words) % 2 or len(separator) > 1:
            raise line.error("after the file's name, give only such as: sep w missing_values nan.")
        header: list[str] = []
        for each in _lines(self.file(name), line.place):
            if not each.text.strip(f" \t,;{separator}") or each.text.lstrip().startswith("#"):
                continue
            separator = separator or max(",;\t", key=each.text.count)
            cells = [cell.strip() for cell in _cells(each, separator)]
            if not header:
                header = [aliases.get(cell.lower(), cell.lower()) for cell in cells]
                # An alias is only a further column, where the formal name is there too.
                formal = [cell.lower() for cell in cells]
                header = [b if a in formal else a for a, b in zip(header, formal, strict=True)]
                if len(header) < 2:
                    raise each.error(f"the header has one column. Give `sep` at {line.place}.")
            elif len(cells) != len(header):
                raise each.error(f"it has {len(cells)} cells. Give the header's {len(header)}.")
            else:
                pairs = zip(header, cells, strict=True)
                yield ControlRow(
                    each, {key: cell for key, cell in pairs if cell.lower() not in ("", missing)}
                )


def row_of(line: ControlLine, names: list[str], fewest: int) -> ControlRow:
    if len(words := line.words) < fewest:
        raise line.error(f"it has {len(words)} entries. Give {' '.join(names[:fewest]).upper()}.")
    return ControlRow(line, dict(zip(names, words, strict=False)))


def _lines(path: Path, place: str) -> Iterator[ControlLine]:
    for count, text in enumerate(lines_of(read_text(path, place).rstrip("\x1a")), start=1):
        line = ControlLine(f"{path}, line {count}", text)
        if "\0" in text:
            raise line.error("it holds a zero byte, so it is no text. Save the file as UTF-8.")
        yield line


def _cells(line: ControlLine, separator: str) -> list[str]:
    if separator.lower() == "w":
        return line.words
    try:
        return next(csv.reader([line.text], delimiter=separator, skipinitialspace=True))
    except (csv.Error, ValueError) as error:
        raise line.error(f"it is no row of a table ({error}). Mend it.") from None
