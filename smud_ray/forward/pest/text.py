"""What PEST's files share: their encoding, their first line and Fortran's numbers."""

import codecs
import re
from pathlib import Path

from smud_ray.errors import InputError

# Fortran writes D for a double's exponent, and leaves the letter out where that has three digits.
_NUMBER = re.compile(
    r"([-+]?(?:\d+\.?\d*|\.\d+))(?:[EDQ]([-+]?\d+))?|([-+]?\d*\.\d*)([-+]\d{1,3})",
    re.IGNORECASE | re.ASCII,
)
BOM = "\ufeff"


def number(word: str) -> float | None:
    """None unless the whole word is a number.

    >>> number("1.5D+02"), number("-0.25-100"), number("1.5%")
    (150.0, -2.5e-101, None)
    """
    found = _NUMBER.fullmatch(word)
    mantissa = found and (found[1] or found[3])
    if not found or not mantissa or not mantissa.strip("+-."):
        return None
    return float(f"{mantissa}e{found[2] or found[4] or 0}")


def read_text(path: Path, place: str) -> str:
    """Bytes that are not UTF-8 pass through unchanged. `place` is where the file is named."""
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(
            f"{place}: {path} cannot be read ({error.strerror}). Mend the name."
        ) from None
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16", errors="replace")
    return raw.decode(errors="surrogateescape").removeprefix(BOM)


def lines_of(text: str) -> list[str]:
    """Unlike `splitlines`, it ends no line at a form feed, which Fortran's listings hold."""
    return re.split(r"\r*\n|\r", text)


def encoded(text: str) -> bytes:
    return text.encode(errors="surrogateescape")


def delimiter(first_line: str, tags: tuple[str, str], forbidden: str, place: str) -> str:
    """The character that a template's or an instruction file's first line declares."""
    words = first_line.split()
    if len(words) != 2 or words[0].lower() not in tags or len(words[1]) != 1:
        raise InputError(
            f"{place}, line 1: it is {first_line[:40]!r}. Write {tags[0]}, a space and one "
            f'character as the delimiter, as in "{tags[0]} ~".'
        )
    if words[1].isalnum() or words[1] in forbidden:
        raise InputError(f"{place}, line 1: {words[1]!r} cannot be the delimiter. Choose ~ or @.")
    return words[1]
