"""Spreadsheets: which sheet holds the table, and its cells as text."""

import io
import warnings
import zipfile
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa

from smud_ray.errors import InputError, suggest
from smud_ray.settings.layout import Layout
from smud_ray.settings.limits import Limits
from smud_ray.tables import excel
from smud_ray.tables.body import Body, table_of
from smud_ray.tables.cells import has_data, spell
from smud_ray.tables.keys import section
from smud_ray.tables.names import matches
from smud_ray.tables.outline import HEAD_LINES, Outline, Wanted, find_outline
from smud_ray.tables.table import Table, Undecided

_Values = Callable[[], Iterable[Sequence[Any]]]


@dataclass
class _Sheet:
    name: str
    visible: bool
    values: _Values
    decimal: str = "."

    def spell(self, value: Any) -> str:
        """Numbers get the mark that the study states for those that were typed as text."""
        return spell(value).replace(".", self.decimal) if isinstance(value, float) else spell(value)

    def rows(self) -> Iterable[list[str]]:
        for values in self.values():
            cells = [self.spell(value).strip() for value in values]
            while cells and not cells[-1]:
                cells.pop()
            yield cells

    @cached_property
    def head(self) -> list[list[str]]:
        rows = list(islice(self.rows(), HEAD_LINES // 5))
        width = max(map(len, rows), default=0)
        return [cells and cells + [""] * (width - len(cells)) for cells in rows]

    @cached_property
    def lines(self) -> list[str]:
        return ["\t".join(cells) for cells in self.head]

    def cells(self, index: int) -> list[str]:
        return self.head[index]

    def spellings(self, index: int) -> list[list[str]]:
        return [self.head[index]] if self.head[index] else []


def read_workbook(data: bytes, label: str, layout: Layout, limits: Limits, wanted: Wanted) -> Table:
    try:
        with warnings.catch_warnings(action="ignore"):  # Of styles and charts, which are not read.
            sheet, outline = _choose(_sheets(data, label, limits), label, layout, wanted)
            rows, width = [], len(outline.names)
            label = f"{label}, sheet {sheet.name!r}"
            limits.enforce("columns", width, f"{label} has {width:,} columns")
            for number, cells in enumerate(sheet.rows(), start=1):
                if cells and number > outline.start:
                    rows.append((number, cells))
            limits.enforce_size(len(rows), width, label)
            unsaved = excel.unsaved_formulas(data, sheet.name)
    except InputError:
        raise
    except Exception as error:  # Each layer of a damaged workbook fails in its own way.
        raise Undecided(
            f"{label} cannot be read as a workbook ({error}). Save it again, with no password."
        ) from None
    texts = ([cells[i] if i < len(cells) else "" for _, cells in rows] for i in range(width))
    lines = np.array([number for number, _ in rows], dtype=np.intp)
    body = Body([pa.array(text, pa.string()) for text in texts], lines)
    table = table_of(body, outline, label, layout, "row")
    table.described = {"format": "workbook", "sheet": sheet.name, **table.described}
    used = {table.index(c) for c in (*wanted.time, *wanted.others) if matches(str(c), table.names)}
    columns = used if len(used) > len(wanted.time) else range(width)
    if lost := [cell for cell, row, column in unsaved if row > outline.start and column in columns]:
        table.warn(
            f"{label}, cell {lost[0]}: its formula has no saved value, so it reads as blank or as "
            f"0 ({len(lost):,} such cell(s)). Open the workbook in a spreadsheet program and save "
            "it, which computes them."
        )
    return table


def _sheets(data: bytes, label: str, limits: Limits) -> list[_Sheet]:
    parts = zipfile.ZipFile(io.BytesIO(data)).infolist() if data.startswith(b"PK") else []
    size = sum(part.file_size for part in parts) / 1e6
    limits.enforce("file_megabytes", size, f"{label} unpacks to {size:,.4g} MB")
    if any(part.filename == "xl/workbook.xml" for part in parts) and not excel.is_strict(data):
        # openpyxl streams rows, so one stray cell far from the table costs no memory.
        import openpyxl

        sheets = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets
        for sheet in sheets:
            sheet.reset_dimensions()  # Some programs state them wrongly.
        return [
            _Sheet(
                each.title, each.sheet_state == "visible", partial(each.iter_rows, values_only=True)
            )
            for each in sheets
        ]
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    book = CalamineWorkbook.from_filelike(io.BytesIO(data))

    def values(name: str) -> Iterable[Sequence[Any]]:
        return list(book.get_sheet_by_name(name).to_python(skip_empty_area=False))

    return [
        _Sheet(each.name, each.visible == SheetVisibleEnum.Visible, partial(values, each.name))
        for each in book.sheets_metadata
    ]


def _choose(
    sheets: list[_Sheet], label: str, layout: Layout, wanted: Wanted
) -> tuple[_Sheet, Outline]:
    if layout.decimal == "," or layout.thousands == ".":
        sheets = [replace(sheet, decimal=",") for sheet in sheets]
    if layout.sheet is not None:
        sheets = [_named(sheets, layout.sheet, label)]
    sheets = [sheet for sheet in sheets if sheet.visible] or sheets
    if not isinstance(layout.header, bool | None):
        sheets = [each for each in sheets if any(each.head[layout.header - 1 :][:1])] or sheets
    found = [(each, find_outline([each], layout, wanted, label)) for each in sheets]
    ranks = [_rank(sheet, outline) for sheet, outline in found]
    best = [pair for pair, rank in zip(found, ranks, strict=True) if rank == max(ranks)]
    if len(best) > 1 and max(ranks)[0]:
        names = [sheet.name for sheet, _ in best]
        raise InputError(
            f"{label} is ambiguous: the sheets {', '.join(map(repr, names))} could each hold the "
            f'table. Choose one under {section(layout)}, as in sheet = "{names[0]}".'
        )
    return best[0]


def _rank(sheet: _Sheet, outline: Outline) -> tuple[float, ...]:
    hits = outline.merit[1] if len(outline.merit) > 1 else 0
    return outline.timed, hits, any(map(has_data, sheet.head[outline.start :]))


def _named(sheets: list[_Sheet], sheet: str | int, label: str) -> _Sheet:
    names = [each.name for each in sheets]
    if found := matches(str(sheet), names):
        return sheets[found[0]]
    if isinstance(sheet, int) and 1 <= sheet <= len(sheets):
        return sheets[sheet - 1]
    raise InputError(f"{label} has no sheet {sheet!r}. {suggest(str(sheet), names)}")
