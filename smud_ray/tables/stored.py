"""Named columns as a file stored them, and where each cell stands in that file."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from smud_ray.arrays import Floats, Ints
from smud_ray.errors import InputError, ReadError, suggest
from smud_ray.settings.layout import Layout
from smud_ray.tables import keys
from smud_ray.tables.cells import spell
from smud_ray.tables.names import fold


class Undecided(ReadError):
    """What the file holds so far does not settle how to read it. More rows may."""


class Absent(InputError):
    """The file has no such column or series."""


@dataclass(frozen=True)
class TimeAxis:
    """What a format itself says of its column of times.

    Attributes:
        numbers: The times as the file counts them.
        unit: What they count, if that is known.
        days_360: On a calendar of twelve months of 30 days, each row's days since 1970 began.
    """

    name: str
    numbers: Floats
    unit: str | None
    days_360: Floats | None = None

    @classmethod
    def joined(cls, axes: Sequence["TimeAxis | None"]) -> "TimeAxis | None":
        """The axis of several files, one after another, if they all count alike."""
        known = [axis for axis in axes if axis]
        forms = {(axis.name, axis.unit, axis.days_360 is None) for axis in known}
        if len(known) < len(axes) or len(forms) != 1:
            return None
        days = [axis.days_360 for axis in known if axis.days_360 is not None]
        numbers = np.concatenate([axis.numbers for axis in known])
        return cls(known[0].name, numbers, known[0].unit, np.concatenate(days) if days else None)


@dataclass(eq=False)
class StoredTable:
    """Columns as they were stored. Only those that are asked for are converted.

    Attributes:
        columns: One Arrow array a name. A text file's hold strings.
        lines: The number of each row in its file.
        row_word: What `lines` counts.
        separator: A text file's, which hints at its decimal mark.
        aliases: Other names of columns, with their positions.
        files: For a folder, each file's label and the position of its first row.
        described: How the file was read. Converting a column may add to it, and to `warnings`.
        proven_marks: The decimal marks that its columns leave in no doubt, once that is asked.
    """

    label: str
    names: tuple[str, ...]
    columns: Sequence[pa.Array]
    lines: Ints
    layout: Layout
    row_word: str = "row"
    separator: str | None = None
    aliases: dict[str, int] = field(default_factory=dict)
    files: Sequence[tuple[str, int]] = ()
    described: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    proven_marks: frozenset[str] | None = None
    axis: TimeAxis | None = None

    def __len__(self) -> int:
        return len(self.lines)

    def has(self, column: str | int) -> bool:
        return bool(self._find(column))

    def index(self, column: str | int) -> int:
        """The position from 0 of a column given by name, or by number from 1."""
        found = self._find(column)
        if len(found) == 1:
            return found[0]
        if found:
            numbers = " and ".join(str(i + 1) for i in found)
            raise InputError(
                f"{self.label}: columns {numbers} are all named {column!r}. "
                "Give the number of the one to use."
            )
        raise Absent(f"{self.label} has no column {column!r}. {self._hint(column)}")

    def axis_of(self, column: str | int) -> TimeAxis | None:
        return self.axis if self.axis and self.axis.name == self.name(column) else None

    def name(self, column: str | int) -> str:
        return self.names[self.index(column)]

    def cells(self, column: str | int, rows: Ints | None = None) -> pa.Array:
        """A column, or some rows of it, in its stored type."""
        cells = self.columns[self.index(column)]
        if rows is None:
            return cells
        if len(rows) and rows[-1] - rows[0] == len(rows) - 1 and (rows[1:] > rows[:-1]).all():
            return cells.slice(rows[0], len(rows))
        return cells.take(rows)

    def strings(self, column: str | int, rows: Ints | None = None) -> pa.Array:
        """A column as Arrow strings with no padding and no nulls."""
        cells = self.cells(column, rows)
        if pa.types.is_duration(cells.type):  # Arrow would write a bare count of its unit.
            return pa.array(map(spell, cells.to_pylist()), pa.string())
        try:
            return pc.utf8_trim_whitespace(cells.cast(pa.string())).fill_null("")
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            raise InputError(
                f"{self.label}: column {self.name(column)!r} holds {self.cells(column).type}. "
                "Choose a column of single numbers, dates or words."
            ) from None

    def text(self, column: str | int) -> list[str]:
        """A column as it is written."""
        return list(self.strings(column).to_pylist())

    def place(self, row: int, column: str | int | None = None, among: Ints | None = None) -> str:
        """Where a row stands in the file. `row` counts from 0, in the table or in `among`."""
        row = row if among is None else among[row]
        label = next((file for file, first in reversed(self.files) if first <= row), self.label)
        place = f"{label}, {self.row_word} {self.lines[row]}"
        if column is not None and self.files:
            return f"{place}, column {self.name(column)!r}"
        if column is None:
            return place
        number, name = self.index(column) + 1, self.name(column)
        return f"{place}, column {number}" + ("" if name == str(number) else f" ({name!r})")

    def warn(self, warning: str) -> None:
        if warning not in self.warnings:
            self.warnings.append(warning)

    @property
    def has_settings(self) -> bool:
        """Whether the study can say how to read it, which it cannot for a table of runs."""
        return type(self.layout) is not Layout

    @property
    def section(self) -> str:
        return keys.section(self.layout)

    @property
    def section_hint(self) -> str:
        return keys.section_hint(self.layout)

    def footer_hint(self, row: int) -> str:
        last = len(self) - 3 <= row > 2 and "header" in self.described and self.has_settings
        return " To leave out rows at the end, give their number as `footer`." * bool(last)

    def encoding_hint(self) -> str:
        guessed = self.described.get("encoding") == "Windows-1252" and not self.layout.encoding
        return " The file was read as Windows-1252; name another as `encoding`." * guessed

    @cached_property
    def _positions(self) -> tuple[dict[str, list[int]], dict[str, list[int]]]:
        exact: dict[str, list[int]] = {}
        folded: dict[str, list[int]] = {}
        for position, name in enumerate(self.names):
            exact.setdefault(name, []).append(position)
            folded.setdefault(fold(name), []).append(position)
        for name, position in self.aliases.items():
            folded.setdefault(fold(name), [position])
        return exact, folded

    def _find(self, column: str | int) -> list[int]:
        if isinstance(column, str):
            exact, folded = self._positions
            found = exact.get(column) or folded.get(fold(column))
            if found or not column.isdecimal():
                return found or []
            # Among names that are numbers, a name that is absent must not pass as a position.
            if any(name.isdecimal() for name in self.names):
                return []
        return [int(column) - 1] if 1 <= int(column) <= len(self.names) else []

    def _hint(self, column: str | int) -> str:
        if not self.names:
            return "It is empty."
        if self.described.get("header") == "none":
            return (
                f"No header was found, so give columns by number, from 1 to {len(self.names)}, "
                f"or give the header's line as `header`." + self.section_hint
            )
        if isinstance(column, int):
            return f"Its columns go from 1 to {len(self.names)}."
        longer = [name for name in self.names if fold(name).startswith(fold(column))]
        hint = f"Did you mean {longer[0]!r}?" if len(longer) == 1 else suggest(column, self.names)
        if self.encoding_hint():
            return hint + self.encoding_hint()
        if hint.startswith("Choose") and "header" in self.described:
            return (
                f"{hint} If those are not its names, give `header` or `separator`."
                + self.section_hint
            )
        return hint
