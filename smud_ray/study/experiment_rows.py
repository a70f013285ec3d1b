"""Parts a table's rows among the experiments, and reads each one's constants."""

import re
from collections.abc import Mapping
from pathlib import PurePath
from typing import Any

import numpy as np

from smud_ray.arrays import Floats, Ints
from smud_ray.errors import InputError
from smud_ray.settings.observations import ObservationSettings
from smud_ray.study.observations import Rows, open_table
from smud_ray.study.selection import select
from smud_ray.study.spec import StudySpec
from smud_ray.tables.dates import distinct
from smud_ray.tables.names import fold
from smud_ray.tables.stored import Absent

# As `experiment`, this makes each file of a folder one, unless the files have such a column.
FILE = "file"


class ExperimentRows:
    """A table of the observations or of forcing. One of forcing may serve all experiments alike.

    Attributes:
        rows: Those of each experiment of which `where` leaves any, or None if none is named.
    """

    def __init__(
        self,
        study: StudySpec,
        settings: ObservationSettings,
        source: Any,
        *,
        growing: bool,
        forcing: bool = False,
    ) -> None:
        self._settings, self._growing, self._forcing = settings, growing, forcing
        self._column = study.observations.experiment or FILE
        self._beside = settings.file is study.observations.file
        self.table = open_table(
            settings, study.folder, study.limits, source, growing=growing, forcing=forcing
        )
        self._kept = np.ones(len(self.table), dtype=bool)
        self.rows = self._parted() if len(self.table) else {}

    def of(self, experiment: str) -> Rows:
        among = None if self.rows is None else self.rows.get(experiment, np.zeros(0, np.intp))
        return Rows(self.table, self._settings, self._growing, self._forcing, among)

    def constants(
        self, experiment: str, columns: Mapping[str, str | int], *, insist: bool
    ) -> Floats:
        """A row may leave them blank. One that no row has is NaN, unless we `insist` on it now."""
        table, rows, found = self.table, (self.rows or {})[experiment], []
        rows = rows[self._kept[rows]]
        for name, column in columns.items():
            values = table.numbers(column, rows)
            filled = np.flatnonzero(~np.isnan(values))
            for row in filled[np.isinf(values[filled]) | (values[filled] != values[filled[:1]])][
                :1
            ]:
                raise InputError(
                    f"{table.place(row, column, rows)}: {name} is {values[row]:g}, but it must be "
                    f"one finite number in all rows of the experiment {experiment!r}, whose first "
                    f"has {values[filled[0]]:g}. Correct it, or make it a series under [forcing]."
                )
            if insist and not len(filled) and not self._growing:
                raise InputError(
                    f"{table.place(0, column, rows)}: no row of the experiment {experiment!r} has "
                    f"a value for {name}. Fill it in."
                )
            found.append(values[filled[0]] if len(filled) else np.nan)
        return np.array(found)

    def _parted(self) -> dict[str, Ints] | None:
        """In the order of their first rows."""
        table, column = self.table, self._column
        if table.has(column) and not (self._forcing and self._counts_columns()):
            names, which = distinct(table.strings(column))
        elif column == FILE and table.files:
            names = [_stem(label) for label, _ in table.files]
            sizes = np.diff([first for _, first in table.files], append=len(table))
            which = np.arange(len(names)).repeat(sizes)
        elif self._forcing:
            return None
        else:
            try:
                table.index(column)
            except Absent as error:
                files = f' To take each file as one, write experiment = "{FILE}".' * bool(
                    table.files
                )
                raise Absent(
                    f"{error} `experiment` under [observations] names it.{files}"
                ) from None
        chosen = select(table, self._settings.where, self._growing)
        rows = np.argsort(which, kind="stable")
        parts = np.split(rows, np.flatnonzero(np.diff(which[rows])) + 1) if len(rows) else []
        found: dict[str, Ints] = {}
        for own in sorted(parts, key=lambda each: each[0]):
            name = names[which[own[0]]]
            found[name] = np.union1d(found.get(name, own), own)
        if chosen is not None:
            self._kept = np.isin(np.arange(len(table)), chosen)
            found = {name: own for name, own in found.items() if self._kept[own].any()}
        self._review(found)
        return found

    def _counts_columns(self) -> bool:
        """A column's number says nothing of a file other than that of the observations."""
        return isinstance(self._column, int) and not self._beside

    def _review(self, found: dict[str, Ints]) -> None:
        table, spellings = self.table, dict[str, str]()
        if (blank := found.pop("", None)) is not None:
            filled = [
                table.strings(i + 1, blank).to_numpy(False) != "" for i in range(len(table.names))
            ]
            for row in blank[np.any(filled, axis=0) & self._kept[blank]][:1]:
                raise InputError(
                    f"{table.place(row, self._column)}: the row names no experiment. Fill the name "
                    "in, or remove the row."
                )
        for name, rows in found.items():
            if (other := spellings.setdefault(_plain(name), name)) != name:
                table.warn(
                    f"{table.place(rows[0])}: {name!r} and {other!r} are taken for two "
                    "experiments. If they are one, spell them alike."
                )


def _stem(label: str) -> str:
    return PurePath(re.sub(r"\.(gz|bz2|xz|zip)$", "", PurePath(label).name)).stem


def _plain(name: str) -> str:
    """Without what differs between two spellings of one name: case, spaces and needless zeros."""
    return re.sub(r"^0+(?=\d)|\.0*$", "", fold(name))
