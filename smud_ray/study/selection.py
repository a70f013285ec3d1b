"""Chooses rows by what a column says: `where`, the sensor of a reading, the row of a series."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from decimal import Decimal, InvalidOperation
from typing import Any

import numpy as np
import pyarrow.compute as pc

from smud_ray.arrays import Bools, Ints
from smud_ray.errors import InputError, suggest
from smud_ray.settings.observations import ObservationSettings
from smud_ray.study.channels import channels_of
from smud_ray.tables import Table, wide
from smud_ray.tables.dates import distinct
from smud_ray.tables.names import fold
from smud_ray.tables.stored import Absent


class Labels:
    """The distinct texts of a column, or of several joined by spaces.

    Their letter case, spaces and accents do not count.
    """

    def __init__(self, table: Table, *columns: str | int) -> None:
        self._table, self._place = table, " and ".join(repr(table.name(each)) for each in columns)
        texts = pc.binary_join_element_wise(*map(table.strings, columns), " ")
        self.names, self._which = distinct(texts)
        self._alike: dict[str, list[int]] = {}
        for index, name in enumerate(self.names):
            self._alike.setdefault(fold(name), []).append(index)
        if len(columns) > 1:
            firsts = np.unique(self._which, return_index=True)[1]
            parts = zip(*(table.strings(each, firsts).to_pylist() for each in columns), strict=True)
            for index, cells in enumerate(parts):
                for joint in "/_,":
                    self._alike.setdefault(fold(joint.join(cells)), [index])

    def of(self, rows: Ints) -> list[str]:
        return [self.names[index] for index in self._which[rows]]

    def holding(self, choices: Sequence[Any], *, insist: bool) -> Bools:
        """The rows with any of the choices. If we `insist`, each must be there."""
        chosen = np.zeros(len(self.names), dtype=bool)
        for choice in choices:
            found = self._find(choice)
            if insist and not found:
                raise Absent(
                    f"{self._table.label}: no row has {choice!r} in column "
                    f"{self._place}. {suggest(str(choice), self.names[:5000])}"
                    + self._table.encoding_hint()
                )
            chosen[found] = True
        return chosen[self._which]

    def _find(self, choice: Any) -> list[int]:
        if not isinstance(choice, str | bool):
            return [i for i, name in enumerate(self.names) if _number(name) == Decimal(str(choice))]
        found = self._alike.get(fold(str(choice)), [])
        spellings = {" ".join(self.names[index].split()) for index in found}
        if len({fold(name, case=True) for name in spellings}) > 1:
            self._table.warn(
                f"{self._table.label}: {' and '.join(map(repr, sorted(spellings)[:3]))} in column "
                f"{self._place} all count as {choice!r}. If they differ, "
                "rename one."
            )
        near = {fold(str(choice)) + mark for mark in ".,;:*"} & self._alike.keys()
        for name in (self.names[self._alike[key][0]] for key in sorted(near)):
            self._table.warn(
                f"{self._table.label}: rows with {name!r} in column "
                f"{self._place} do not count as {choice!r}. List both, or "
                "correct the rows."
            )
        return found


def _number(text: str) -> Decimal | None:
    with suppress(InvalidOperation):
        number = Decimal(text.replace(",", "."))
        return number if number.is_finite() else None
    return None


def holding(table: Table, where: Mapping[str, Any], growing: bool) -> dict[str, Bools]:
    """The rows that each key of `where` keeps."""
    listed = {key: each if isinstance(each, tuple) else (each,) for key, each in where.items()}
    return {key: Labels(table, key).holding(listed[key], insist=not growing) for key in listed}


def select(table: Table, where: Mapping[str, Any], growing: bool) -> Ints | None:
    """The rows for which all of `where` holds, or None for all rows."""
    if not where:
        return None
    kept = np.logical_and.reduce(list(holding(table, where, growing).values()))
    table.described["where"] = f"keeps {kept.sum():,} of {len(table):,} rows"
    return np.flatnonzero(kept)


def turned(table: Table, chosen: Ints | None, settings: ObservationSettings) -> Table:
    """The rows of a wide table that the study uses, as columns."""
    rows, channels = np.arange(len(table)) if chosen is None else chosen, channels_of(settings)
    if settings.name_columns:
        labels = Labels(table, *settings.name_columns)
        if channels is None:
            return wide.turn(table, rows, labels.of(rows))
        series = {c.column: rows[labels.holding([c.column], insist=True)[rows]] for c in channels}
    elif len(channels or ()) > 1:
        raise InputError(
            f"{table.label}: with `wide`, `where` picks one row. For several, give `name_column`, "
            "and name its values in `columns`."
        )
    else:
        series = {" ".join(map(str, settings.where.values())) or "row": rows}
    for name, own in series.items():
        if len(own) != 1:
            some = " and ".join(map(str, table.lines[own[:2]]))
            lines = f", such as {table.row_word}s {some}" if some else ""
            raise InputError(
                f"{table.label}: with `wide`, a series is one row, but {len(own):,} fit {name!r}"
                f"{lines}. Pick one with `where`, by as many columns as that takes."
            )
    return wide.turn(table, np.concatenate(list(series.values())), list(series))
