"""PEST's template files, in which a number takes exactly the place of its field."""

import math
import re
from dataclasses import dataclass
from typing import NamedTuple, Self

from smud_ray.errors import InputError
from smud_ray.forward.pest.text import BOM, delimiter, encoded

_FIRST_LINE = re.compile(rf"{BOM}?[ \t]*[pj]tf(?:\s|\W?$)", re.IGNORECASE | re.MULTILINE)
# A field this wide holds any double exactly, as it does -1.2345678901234567e-100.
EXACT_WIDTH = 24


class Field(NamedTuple):
    """The `width` counts both delimiters. The `name` is in small letters."""

    name: str
    width: int
    line: int


@dataclass(frozen=True)
class Template:
    """`between` has the text before each of the `fields`, and after the last."""

    place: str
    fields: tuple[Field, ...]
    between: tuple[str, ...]

    @classmethod
    def parse(cls, text: str, place: str) -> Self:
        first, *lines = re.split(r"(?<=\n)|(?<=\r)(?![\r\n])", text.removeprefix(BOM))
        mark = delimiter(first.rstrip(), ("ptf", "jtf"), "", place)
        fields: list[Field] = []
        between: list[list[str]] = [[]]
        for line, content in enumerate(lines, start=2):
            parts = content.split(mark)
            if len(parts) % 2 == 0:
                raise InputError(
                    f"{place}, line {line}: a field is opened with {mark} and not closed. Close "
                    "it, or choose a delimiter that the program's own text does not hold."
                )
            between[-1].append(parts[0])
            for inside, after in zip(parts[1::2], parts[2::2], strict=True):
                if len(inside.split()) != 1:
                    raise InputError(
                        f"{place}, line {line}: the field {mark + inside[:60] + mark!r} does not "
                        "hold one name. Write a parameter's name between the delimiters."
                    )
                fields.append(Field(inside.strip().lower(), len(encoded(inside)) + 2, line))
                between.append([after])
        return cls(place, tuple(fields), tuple(map("".join, between)))

    def filled(self, numbers: dict[str, str]) -> str:
        pairs = zip(self.fields, self.between[1:], strict=True)
        rest = (numbers[field.name].rjust(field.width) + after for field, after in pairs)
        return self.between[0] + "".join(rest)


def is_template(text: str) -> bool:
    return bool(_FIRST_LINE.match(text))


def written(value: float, width: int) -> str | None:
    """The nearest number of at most `width` characters, or None if none is near.

    It always has a point, since a Fortran format such as F10.3 would otherwise put one in.

    >>> written(0.123456, 5), written(-123456.0, 7), written(1e-5, 30), written(-1e10, 5)
    ('.1235', '-1.23e5', '1.0e-05', None)
    """
    if not math.isfinite(value):
        return None
    exact = repr(value) if "." in repr(value) else repr(value).replace("e", ".0e")
    if len(exact) <= width:
        return exact
    forms = filter(None, (_plain(value, width), _with_exponent(value, width)))
    return min(forms, key=lambda form: abs(float(form) - value), default=None)


def _plain(value: float, width: int) -> str | None:
    for decimals in range(width - 1, -1, -1):
        form = re.sub(r"^(-?)0(?=\.\d)", r"\1", f"{value:#.{decimals}f}")
        if len(form) <= width:
            return form
    return None


def _with_exponent(value: float, width: int) -> str | None:
    for decimals in range(width - 4, -1, -1):
        mantissa, exponent = f"{value:#.{decimals}e}".split("e")
        if len(form := f"{mantissa}e{int(exponent)}") <= width:
            return form
    return None
