"""Reads a covariance matrix with its parameters' names: from CSV, or from PEST's matrix file."""

import csv
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.errors import InputError
from smud_ray.settings.layout import Layout
from smud_ray.settings.limits import Limits
from smud_ray.tables import contents

_PEST_HEADER = re.compile(r"\s*(\d{1,9})\s+(\d{1,9})\s+(-1|1|2)\s*")
# Fortran writes 1D-3 for 1E-3, and drops the letter from an exponent of three digits.
_EXPONENT = re.compile(r"(?<=[\d.])(?:[dD]|(?=[+-]\d{3}$))")
# Correlations on either side of the diagonal may differ by the rounding of four digits.
_ASYMMETRY = 1e-3

Lines = list[tuple[int, str]]


@dataclass(frozen=True)
class Covariance:
    """
    Attributes:
        correlation: (m, m), or None if the file has only variances.
        pest: Names are in any case, and logarithms are decimal.
    """

    names: list[str]
    deviations: Floats
    correlation: Floats | None
    pest: bool


def read_covariance(path: Path, limits: Limits) -> Covariance:
    try:
        if not path.is_file():
            raise InputError(f"There is no file {path}. Check the path.")
        data = contents.load(path, limits)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path.") from None
    text = contents.as_text(data, str(path), Layout(), False)[0].decode(errors="replace")
    # A spreadsheet may end its rows with empty cells.
    numbered = enumerate((line.strip().rstrip(",;") for line in text.splitlines()), start=1)
    lines = [(number, line) for number, line in numbered if line and not line.startswith("#")]
    if not lines:
        raise InputError(f"{path} is empty. Give a row and a column for each parameter.")
    pest = bool(_PEST_HEADER.fullmatch(lines[0][1]))
    names, matrix = _pest(path, lines) if pest else _csv(path, lines)
    for name, count in Counter(name.lower() if pest else name for name in names).most_common(1):
        if count > 1:
            raise InputError(f"{path} names {name!r} twice. Give each parameter once.")
    variances = matrix if matrix.ndim == 1 else matrix.diagonal()
    for i in np.flatnonzero(variances <= 0)[:1]:
        raise InputError(
            f"{path}: the variance of {names[i]!r} is {variances[i]:g}. Give one above 0, or leave "
            "that parameter out and make it a constant."
        )
    deviations = np.sqrt(variances)
    if matrix.ndim == 1:
        return Covariance(names, deviations, None, pest)
    correlation = matrix / deviations / deviations[:, None]
    for i, j in np.argwhere(np.abs(correlation - correlation.T) > _ASYMMETRY)[:1]:
        raise InputError(
            f"{path}: the covariance of {names[i]!r} and {names[j]!r} is both {matrix[i, j]:g} and "
            f"{matrix[j, i]:g}. Make the matrix symmetric."
        )
    return Covariance(names, deviations, (correlation + correlation.T) / 2, pest)


def _pest(path: Path, lines: Lines) -> tuple[list[str], Floats]:
    """The header gives the rows, the columns and a code: −1 for a diagonal, 2 for two lists."""
    (first, header), *rest = lines
    rows, columns, code = map(int, header.split())
    marks = [place for place, (_, line) in enumerate(rest) if line.startswith("*")]
    if rows != columns or not rows:
        raise InputError(f"{path}, line {first}: {rows} by {columns}. A covariance is square.")
    if len(marks) != max(code, 1):
        wanted = "'* row names' and '* column names'" if code == 2 else "'* row and column names'"
        raise InputError(f"{path}, line {first}: with the code {code}, end the file with {wanted}.")
    parts = [_numbers(path, n, line.replace(",", " ").split()) for n, line in rest[: marks[0]]]
    numbers, count = np.concatenate([[], *parts]), rows if code < 0 else rows**2
    if len(numbers) != count:
        raise InputError(
            f"{path}, line {rest[marks[0]][0]}: {len(numbers):,} numbers stand before the names, "
            f"and line {first} calls for {count:,}. Mend one or the other."
        )
    lists = []
    for mark, end in zip(marks, [*marks[1:], len(rest)], strict=True):
        lists.append([line.lower() for _, line in rest[mark + 1 : end]])
        if len(lists[-1]) != rows:
            found = f"{path}, line {rest[mark][0]}: {len(lists[-1]):,} names follow"
            raise InputError(f"{found}. Give {rows:,}, one on each line.")
    if code < 0:
        return lists[0], numbers
    return lists[-1], _in_order(path, numbers.reshape(rows, rows), lists[0], lists[-1])


def _csv(path: Path, lines: Lines) -> tuple[list[str], Floats]:
    """A header of names. Each row may begin with its own name."""
    separator = max(",;\t", key=lines[0][1].count)

    def cells(number: int, line: str) -> list[str]:
        try:
            found = [cell.strip() for cell in next(csv.reader([line], delimiter=separator))]
        except csv.Error as error:
            raise InputError(f"{path}, line {number}: {error}. Save it as CSV.") from None
        return found if separator == "," else [cell.replace(",", ".") for cell in found]

    header, size = cells(*lines[0]), len(lines) - 1
    if not size or len(header) - size not in (0, 1):
        raise InputError(
            f"{path} has {len(header)} columns and {size} rows under its header. Give a header "
            "of parameters' names and a row for each, or use PEST's matrix form."
        )
    names, labels, rows = header[-size:], [], []
    for number, line in lines[1:]:
        row = cells(number, line)
        if len(row) not in (len(header), size + 1):
            raise InputError(f"{path}, line {number}: {len(row)} cells. Give {len(header)}.")
        labels += row[:-size]
        rows.append(_numbers(path, number, row[-size:]))
    return names, _in_order(path, np.array(rows), labels or names, names)


def _numbers(path: Path, line: int, words: list[str]) -> Floats:
    def number(word: str) -> float:
        try:
            return float(_EXPONENT.sub("e", word))
        except ValueError:
            return np.nan

    try:
        found = np.array(words, dtype=float)
    except ValueError:
        found = np.array([number(word) for word in words])
    for place in np.flatnonzero(~np.isfinite(found))[:1]:
        raise InputError(f"{path}, line {line}: {words[place]!r:.40} is no number. Give one.")
    return found


def _in_order(path: Path, matrix: Floats, rows: list[str], columns: list[str]) -> Floats:
    """With its rows in the order of its columns."""
    places = {name: place for place, name in enumerate(rows)}
    for name in (name for name in columns if name not in places):
        raise InputError(f"{path} has a column {name!r:.60}, and no such row. Name both alike.")
    return matrix[[places[name] for name in columns]]
