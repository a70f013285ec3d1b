"""Numbers from a column, whatever its decimal mark, thousands marks and gaps."""

import json
import re
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from smud_ray.arrays import Bools, Floats, Ints
from smud_ray.errors import InputError
from smud_ray.tables.cells import (
    CENSOR,
    COMMAED,
    EITHER,
    GAPS,
    GROUPS,
    POINTED,
    SPACES,
    CellKind,
    kind,
    number_pattern,
)
from smud_ray.tables.stored import StoredTable, Undecided

_SAMPLE = 200
_OTHER = {".": ",", ",": "."}
_NAMES = {".": "point", ",": "comma"}
_GAPS = pa.array(sorted(GAPS))
_USUAL_GAPS = pa.array(["", "-", "NA"])
_UNCENSORED: Ints = np.zeros((), np.int8)
_EITHER = re.compile(EITHER)
_LOOKALIKES = {0xFF00 + i: 0x20 + i for i in range(11, 26)}
_LOOKALIKES |= {ord(dash): ord("-") for dash in "−–\u2010\u2011"}


def read_numbers(table: StoredTable, column: str | int, rows: Ints | None) -> Floats:
    """NaN where a value is missing. Anything else that is no number is an error."""
    cells = table.cells(column, rows)
    if pa.types.is_floating(cells.type) and cells.type != pa.float64():
        # By way of text, so that a single-precision 0.1 is 0.1.
        values = _floats(cells.cast(pa.float32()).cast(pa.string()))
    elif pa.types.is_floating(cells.type) or pa.types.is_integer(cells.type):
        values = _floats(cells)
    elif pa.types.is_decimal(cells.type):
        values = _floats(cells.cast(pa.string()))
    else:
        values = _Column(table, column, rows).numbers()
    for mark in table.layout.missing:
        with suppress(ValueError):
            sentinel = float(mark)
            # A huge fill value is written with as many digits as each program likes.
            slack = 1e-5 * abs(sentinel) if 1e15 < abs(sentinel) < np.inf else 0.0
            values[(values >= sentinel - slack) & (values <= sentinel + slack)] = np.nan
    return values


def read_censored(table: StoredTable, column: str | int, rows: Ints) -> tuple[Floats, Ints]:
    """Numbers of which some may be limits, and their sides: -1 for `<0.5`, +1 for `>200`, or 0."""
    try:
        return read_numbers(table, column, rows), np.broadcast_to(_UNCENSORED, len(rows))
    except InputError:
        text = without_gaps(table.strings(column), table)
        below, above = (matching(text, rf"[{signs}]=?\s*[-+−.,]*\d.*") for signs in ("<≤", ">≥"))
        if not (below | above)[rows].any():
            raise
    columns = list(table.columns)
    limits = pc.if_else(below | above, pc.replace_substring_regex(text, CENSOR, ""), text)
    columns[table.index(column)] = limits.fill_null("")
    values = read_numbers(replace(table, columns=columns, proven_marks=None), column, rows)
    return values, np.asarray(np.subtract(above, below, dtype=np.int8)[rows])


def without_gaps(text: pa.Array, table: StoredTable) -> pa.Array:
    """Trimmed text, with null for each gap and each word that the study declares missing."""
    declared = [mark.strip().lower() for mark in table.layout.missing if isinstance(mark, str)]
    gaps = pa.concat_arrays([_GAPS, pa.array(declared, pa.string())])
    blank = pc.is_in(pc.utf8_lower(text), gaps)
    return pc.if_else(blank, None, text) if blank.true_count else text


def _without_usual_gaps(text: pa.Array) -> pa.Array:
    """A quick pass for short gaps, which spares most columns the trimming."""
    if text.null_count:
        return text
    short = np.flatnonzero(np.asarray(pc.binary_length(text)) <= 2)
    if not len(short) or not (blank := pc.is_in(text.take(short), _USUAL_GAPS)).true_count:
        return text
    valid = np.ones(text.offset + len(text), dtype=bool)
    valid[text.offset + short[np.asarray(blank)]] = False
    buffers = [pa.py_buffer(np.packbits(valid, bitorder="little")), *text.buffers()[1:]]
    return pa.Array.from_buffers(text.type, len(text), buffers, offset=text.offset)  # No copy.


def _floats(cells: pa.Array) -> Floats:
    floats = cells.cast(pa.float64(), safe=False)
    return np.asarray(floats.to_numpy(zero_copy_only=False, writable=True))


def plain_numbers(text: pa.Array) -> Floats | None:
    """The numbers, if all are written as programs write them."""
    try:
        text[:_SAMPLE].cast(pa.float64())  # Failing on every cell of a long column is slow.
        return _floats(text)
    except pa.ArrowInvalid:
        return None


def matching(text: pa.Array, pattern: str) -> Bools:
    found = pc.match_substring_regex(text, f"^(?:{pattern})$").fill_null(False)
    return np.asarray(found.to_numpy(zero_copy_only=False))


class _Column:
    """A column of text on its way to numbers."""

    def __init__(self, table: StoredTable, column: str | int, rows: Ints | None) -> None:
        self.table, self.column, self.rows = table, column, rows
        self.given = table.layout.decimal or _OTHER.get(table.layout.thousands or "")

    def numbers(self) -> Floats:
        table, text = self.table, self.table.cells(self.column, self.rows)
        declared = any(isinstance(mark, str) for mark in table.layout.missing)
        values = None
        if text.type == pa.string() and not declared:
            values = plain_numbers(text := _without_usual_gaps(text))
        if values is None:
            text = without_gaps(table.strings(self.column, self.rows), table)
            values = plain_numbers(text)
        if values is not None and self.given != "," and self._is_pointed(text, values):
            return values
        if values is None and self.given != "." and not pc.match_substring(text, ".").true_count:
            pointed = pc.replace_substring(text, ",", ".")
            values = plain_numbers(pointed)
            if values is not None and not _in_doubt(pointed):
                table.described["decimal mark"] = "comma"
                return values
        return self._spelled_out(_tidied(without_gaps(text, table)))

    def _is_pointed(self, text: pa.Array, values: Floats) -> bool:
        """Whether it is quickly seen that the points in plain numbers mark decimals."""
        table = self.table
        if self.given or table.layout.thousands is not None:
            return True
        if _begins_sure(text):
            return True
        whole = values == np.floor(values)
        marked = pc.match_substring(text if whole.all() else text.filter(whole), ".")
        if not marked.true_count and (whole | np.isnan(values)).all():
            return True
        proven = _proven_marks(table)
        foreign = table.separator == ";" or (table.separator != "," and _has_dotted_dates(table))
        customary = not proven and not foreign
        return proven == {"."} or (customary and not marked.false_count) or not _in_doubt(text)

    def _spelled_out(self, text: pa.Array) -> Floats:
        thousands = self.table.layout.thousands
        groups = (
            None if thousands is None else {" ": SPACES, "'": GROUPS[-2:]}.get(thousands, thousands)
        )
        special = np.asarray(text.is_null()) | matching(text, "(?i:[-+]?inf(?:inity)?)")
        fits = {mark: special | matching(text, number_pattern(mark, groups)) for mark in _OTHER}
        mark = self.given or max(fits, key=lambda each: int(fits[each].sum()))
        if not fits[mark].all():
            raise self._stray(int(np.argmin(fits[mark])), fits, mark)
        either = matching(text, EITHER)
        if not self.given and either.any():
            if fits[_OTHER[mark]].all():
                mark = self._settle(text, either)
            else:
                self._refuse_odd_one(text, either, mark)
        if pc.match_substring(text, _OTHER[mark]).true_count:
            self.table.described["thousands mark"] = _NAMES[_OTHER[mark]]
        if mark == ",":
            self.table.described["decimal mark"] = "comma"
        text = pc.replace_substring_regex(text, f"[{GROUPS}{_OTHER[mark]}]", "")
        return _floats(
            pc.replace_substring_regex(pc.replace_substring(text, ",", "."), "[dD]", "e")
        )

    def _settle(self, text: pa.Array, either: Bools) -> str:
        """The decimal mark of a column whose only marks stand before three digits."""
        row, separator = int(np.argmax(either)), self.table.separator
        written = {mark for mark in _OTHER if pc.match_substring(text, mark).true_count}
        if len(written) > 1:
            raise self._ambiguous(text, row)
        [mark] = written
        proven = _proven_marks(self.table)
        if len(proven) == 1 and (separator, mark, *proven) != (",", ".", ","):
            return next(iter(proven))
        if matching(text, r"[-+]?\d{4,}").any() and matching(text, r"[-+]?\d\D\d+").any():
            return str(mark)  # Beside 1234, the mark is not one of thousands.
        # Beside whole numbers such as 987, 1.234 may mean 1234. Else the rest of the file decides.
        wholes = len(text.filter(matching(text, r"[-+]?[1-9]\d{0,2}")).unique())
        hundreds = len(text.filter(matching(text, r"[-+]?[1-9]\d\d")).unique())
        padded = wholes and matching(text, r".*[.,]\d\d0").any()
        if separator == "," and not proven:
            # One whole number among decimals is a logger's mark, or a correction by hand.
            counts = wholes > 1 and (hundreds > 1 or padded)
            if (hundreds or padded) if mark == "," else not counts:
                return "."
        elif not wholes and not proven:
            if (mark, separator) == (",", ";"):
                return ","
            if mark == "." and separator != ";" and not _has_dotted_dates(self.table):
                return "."
        raise self._ambiguous(text, row)

    def _refuse_odd_one(self, text: pa.Array, either: Bools, mark: str) -> None:
        """Among 1.5 and 1.7, a lone 1,234 is more likely a slip than a thousand."""
        grouped = either & matching(text, f".*[{_OTHER[mark]}].*")
        small = matching(text, rf"[-+]?\d?\d?[{mark}]\d+") | np.asarray(text.is_null())
        if grouped.any() and (small | grouped).all():
            raise self._ambiguous(text, int(np.argmax(grouped)))

    def _ambiguous(self, text: pa.Array, row: int) -> Undecided:
        cell = text[row].as_py()
        mark = cell[-4]
        cure = f'Write decimal = "{mark}" or thousands = "{mark}" under {self.table.section}.'
        return Undecided(
            f"{self.table.place(row, self.column, self.rows)}: {cell!r} is ambiguous: the "
            f"{_NAMES[mark]} may mark decimals or thousands. "
            + (cure if self.table.has_settings else "Write four decimals, or no thousands mark.")
        )

    def _stray(self, row: int, fits: dict[str, Bools], mark: str) -> InputError:
        cell = self.table.strings(self.column, self.rows)[row].as_py()
        place = self.table.place(row, self.column, self.rows)
        if not self.table.has_settings:
            return InputError(f"{place}: {cell[:60]!r} is not a number. Correct it.")
        if fits[_OTHER[mark]][row]:
            reason = "the study sets" if self.given else "other cells of the column have"
            return InputError(
                f"{place}: {cell[:60]!r} is no number with a decimal {_NAMES[mark]}, which "
                f"{reason}. Correct the cell, or set `decimal` and `thousands`."
            )
        flags = [*self.table.layout.missing, cell[:60]]
        listed = ", ".join(
            json.dumps(f, ensure_ascii=False) if isinstance(f, str) else f"{f:.15g}" for f in flags
        )
        return InputError(
            f"{place}: {cell[:60]!r} is not a number. Correct it or, if it stands for a missing "
            f"value, write missing = [{listed}] under {self.table.section}."
            + self.table.footer_hint(row if self.rows is None else self.rows[row])
        )


def _begins_sure(text: pa.Array) -> bool:
    cells = text[: _SAMPLE // 4].to_pylist()
    return any(cell and "." in cell and not _EITHER.fullmatch(cell) for cell in cells)


def _in_doubt(text: pa.Array) -> bool:
    """Whether plain numbers have points, and every one of them could mark thousands."""
    if _begins_sure(text):
        return False
    pointed = text.filter(pc.match_substring(text, "."))
    return len(pointed) > 0 and bool(matching(pointed, EITHER).all())


def _tidied(text: pa.Array) -> pa.Array:
    """Without remarks, typographic signs, and Fortran's way with three-digit exponents."""
    if pc.string_is_ascii(text).false_count:
        cells = [cell and cell.translate(_LOOKALIKES) for cell in text.to_pylist()]
        text = pa.array(cells, pa.string())
    text = pc.replace_substring_regex(text, r"\s+#.*$", "")
    return pc.replace_substring_regex(text, r"^([-+]?\d?\.\d{4,})([-+][123]\d\d)$", r"\1e\2")


def _samples(table: StoredTable) -> list[list[str]]:
    texts = (cells for cells in table.columns[:_SAMPLE] if cells.type == pa.string())
    return [[cell.strip() for cell in text[:_SAMPLE].drop_null().to_pylist()] for text in texts]


def _proven_marks(table: StoredTable) -> frozenset[str]:
    """The decimal marks that the table's columns of numbers leave in no doubt."""
    if table.proven_marks is not None:
        return table.proven_marks
    proven = set()
    for sample in _samples(table):
        cells = [cell for cell in sample if cell.lower() not in GAPS]
        point, comma = (all(map(pattern.fullmatch, cells)) for pattern in (POINTED, COMMAED))
        if point != comma:
            proven.add("." if point else ",")
    table.proven_marks = frozenset(proven)
    return table.proven_marks


def _has_dotted_dates(table: StoredTable) -> bool:
    """Those who write 31.12.2021 mostly write decimal commas."""
    texts = (cells for cells in table.columns[:20] if cells.type == pa.string())
    cells = ((text[0].as_py() or "").strip() for text in texts)
    return any(kind(cell) is CellKind.DATE and re.match(r"\d+\.\d+\.", cell) for cell in cells)
