"""Tables whose times run along the header, and whose rows are series."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from smud_ray.arrays import Ints
from smud_ray.tables.cells import CellKind, kind, spell
from smud_ray.tables.table import Table, Undecided


@dataclass(eq=False)
class Turned(Table):
    """The column `time`, and one for each series. Its `lines` number the file's columns.

    Attributes:
        origins: Where the header and each series stand in the file.
    """

    origins: Sequence[str] = ()

    def place(self, row: int, column: str | int | None = None, among: Ints | None = None) -> str:
        row = row if among is None else among[row]
        origin = self.origins[0 if column is None else self.index(column)]
        return f"{origin}, column {self.lines[row]} ({self.columns[0][row].as_py()!r})"


def times_among(names: Sequence[str]) -> list[int]:
    """The positions of the names that are dates, or else of those that are numbers."""
    kinds = list(map(kind, names))
    wanted = CellKind.DATE if CellKind.DATE in kinds else CellKind.NUMBER
    return [position for position, found in enumerate(kinds) if found is wanted]


def turn(table: Table, rows: Ints, names: Sequence[str]) -> Turned:
    """Some rows, as columns with these names."""
    positions = times_among(table.names) if table.described.get("header") != "none" else []
    if not positions:
        raise Undecided(
            f"{table.label}: `wide` is set, but the header holds no dates or numbers. Give its "
            "line as `header`, or remove `wide`."
        )
    series = zip(*(table.columns[i].take(rows).to_pylist() for i in positions), strict=True)
    texts = [[table.names[i] for i in positions], *(list(map(spell, each)) for each in series)]
    return Turned(
        table.label,
        ("time", *names),
        [pa.array(text, pa.string()) for text in texts],
        np.array(positions) + 1,
        table.layout,
        separator=table.separator,
        described=table.described | {"wide": f"{len(positions):,} times along the header"},
        warnings=table.warnings,
        origins=[f"{table.label}, header", *map(table.place, rows)],
    )


def looks_wide(table: Table) -> bool:
    """Whether its header, or the row that was not taken for one, holds several times."""
    names: Sequence[str] = table.names
    if table.described.get("header") == "none":
        names = [cells[0].as_py() for cells in table.columns] if len(table) else []
        return sum(kind(name) is CellKind.DATE for name in names) > 2
    return len(times_among(names)) > 1 and not all(map(str.isdecimal, names))
