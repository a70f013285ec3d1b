"""Fortran's fixed-width output: fields that touch, and fields of stars where a number overflows."""

import re
from itertools import pairwise

_TROUBLE = re.compile(rb"\*\*\*|\.\d*(?:[EeDd][-+]\d+)?[-+]?\d*\.|\d-\d*\.\d")
_NUMBERS = re.compile(rb"[\s.,;:/*+\-EeDdT]*\d[\d\s.,;:/*+\-EeDdT]*")
_STARS = re.compile(rb"\*{3,}")


def parted(data: bytes) -> tuple[bytes, dict[int, str]]:
    r"""The text with its numbers apart and NaN for stars, and the stars by line, from 1.

    >>> parted(b"1.0 3.0E-01-3.0E-014.0E-01\n2.0******* 1.5")
    (b'1.0 3.0E-01 -3.0E-01 4.0E-01\n2.0 NaN 1.5', {2: '*******'})
    """
    if b"\0" in data or not _TROUBLE.search(data):
        return data, {}
    lines, stars = data.split(b"\n"), {}
    rows = [i for i, line in enumerate(lines) if _NUMBERS.fullmatch(line)]
    troubled = [i for i in rows if _TROUBLE.search(lines[i])]
    # A row of the same length whose fields stand apart shows where each of them ends.
    rulers = {len(lines[i].rstrip()): lines[i] for i in sorted(set(rows) - set(troubled))}
    digits = 2 if re.search(rb"[EeDd][-+]\d\d(?:\s|$)", data) else 3
    places = {len(found) for i in rows for found in re.findall(rb"\.(\d*)(?:\s|$)", lines[i])}
    for i in troubled:
        line = lines[i]
        if found := _STARS.search(line):
            stars[i + 1] = found[0].decode()
        if b"," in line or b";" in line:
            lines[i] = _STARS.sub(b"NaN", line)
            continue
        cut = _by_ruler(line, rulers.get(len(line.rstrip())))
        cut = _STARS.sub(b" NaN ", cut or _by_form(line, digits, places))
        lines[i] = line if cut == line else b" ".join(cut.split())
    return b"\n".join(lines), stars


def _by_ruler(line: bytes, ruler: bytes | None) -> bytes | None:
    """None unless each field then holds one number, or stars, at its right."""
    ends = [found.end() for found in re.finditer(rb"\S+", ruler or b"")]
    fields = [line[first:last].lstrip() for first, last in pairwise([0, *ends])]
    whole = rb"\*+|[-+]?\d*\.?\d+\.?(?:[EeDd]?[-+]\d+)?"
    return b" ".join(fields) if all(re.fullmatch(whole, field) for field in fields) else None


def _by_form(line: bytes, digits: int, places: set[int]) -> bytes:
    """Numbers part after an exponent, before a sign or a mantissa, or after the usual decimals."""
    line = re.sub(rb"([EeDd][-+]\d{%d})(?=\d*\.\d)" % digits, rb"\1 ", line)
    line = re.sub(rb"(?<=[\d.])(?=[-+]\d*\.\d)", b" ", line)
    if len(places) == 1:
        line = re.sub(rb"(\.\d{%d})(?=\d+\.)" % min(places), rb"\1 ", line)
    return re.sub(rb"(\.\d+)(?=\d\.\d+[EeDd])", rb"\1 ", line)
