"""What one written cell is: a gap, a number, a date or words."""

import re
from collections.abc import Iterable
from datetime import date, datetime, time, timedelta
from enum import Enum
from functools import lru_cache
from typing import Any

from smud_ray.tables.stamps import read_period, read_span, read_stamp

GAPS = frozenset(
    {"", "na", "n/a", "n.a.", "<na>", "#n/a", "#na", "#nv", "nan", "+nan", "-nan", "nat"}
    | {"null", "none", "\\n", ".", "..", "-", "--", "---", "----", "–", "—", "−"}
)
SPACES = " \u00a0\u2009\u202f"
GROUPS = SPACES + "'\u2019"
# A number whose mark may be of decimals or of thousands, such as 1.234.
EITHER = r"[-+]?[1-9]\d{0,2}[.,]\d{3}"
# What stands before the limit of a censored reading.
CENSOR = r"^(?:[<>]=?|[≤≥])\s*"


class CellKind(Enum):
    GAP = "gap"
    NUMBER = "number"
    DATE = "date"
    WORDS = "words"


def number_pattern(decimal: str, groups: str | None = None) -> str:
    """Matches a number with this decimal mark, and one of `groups` between its thousands."""
    groups = GROUPS + ",.".replace(decimal, "") if groups is None else groups
    whole = r"\d+" + "".join(rf"|[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+" for mark in groups)
    if "," in groups:
        whole += r"|[1-9]\d?(?:,\d\d)+,\d{3}"  # Lakhs and crores.
    return rf"[-+]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eEdD][-+]?\d+)?"


POINTED, COMMAED = re.compile(number_pattern(".")), re.compile(number_pattern(","))


@lru_cache(maxsize=4096)
def kind(cell: str) -> CellKind:
    cell = cell.strip().replace("−", "-")
    if cell.lower() in GAPS:
        return CellKind.GAP
    number = re.sub(CENSOR, "", cell)
    if POINTED.fullmatch(number) or COMMAED.fullmatch(number):
        return CellKind.NUMBER
    if len(cell) < 80 and re.search(r"\d", cell):
        dated = read_stamp(cell) or read_span(cell) is not None or read_period(cell)
        return CellKind.DATE if dated else CellKind.WORDS
    return CellKind.WORDS


def is_datum(cell: str) -> bool:
    return kind(cell) in (CellKind.NUMBER, CellKind.DATE)


def has_data(cells: Iterable[str]) -> bool:
    return any(map(is_datum, cells))


def spell(value: Any) -> str:
    """A typed value as text that can be read in one way only."""
    if isinstance(value, str):
        return value
    if value is None:
        return ""
    if isinstance(value, float):
        text = repr(float(value)).removesuffix(".0")
        return f"{text}0" if text[-4:-3] == "." and re.fullmatch(EITHER, text) else text
    if isinstance(value, datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, timedelta) and value >= timedelta(0):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return str(value)
