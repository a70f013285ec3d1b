"""Users' names and models' messages, made safe to show; and numbers, rounded to what is known."""

import math
import re
from collections.abc import Sequence
from typing import Any

_CONTROLS = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def printable(text: object) -> str:
    r"""Control codes spelt out, so that they cannot steer a terminal.

    >>> printable("a\x1b[2Jb")
    'a\\x1b[2Jb'
    """
    return _CONTROLS.sub(lambda code: ascii(code[0])[1:-1], str(text))


def cell_text(text: str) -> str:
    """With an apostrophe in front, if a spreadsheet would take it for a formula."""
    return f"'{printable(text)}" if text.lstrip()[:1] in tuple("=+-@") else printable(text)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def listed(words: Sequence[str], most: int = 6, glue: str = " and ") -> str:
    if len(words) > most:
        words = [*words[: most - 1], f"{len(words) - most + 1:,} more"]
    return glue.join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def percent(share: float) -> str:
    return "under 0.1%" if share < 0.001 else f"{share:.1%}" if share < 0.0995 else f"{share:.0%}"


def with_unit(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def units_of(manifest: dict[str, Any]) -> dict[str, str]:
    """The `unit` of each scalar parameter that has one."""
    units: dict[str, str] = {}
    for name, line in manifest["study"]["parameters"].items():
        if isinstance(line, dict) and line.get("unit"):
            size = line.get("size")
            scalars = [name] if size is None else [f"{name}[{i}]" for i in range(size)]
            units |= dict.fromkeys(scalars, line["unit"])
    return units


def rounded(value: float, width: float) -> str:
    """With as many digits as an interval of that width supports.

    >>> rounded(1.67123, 0.089), rounded(3.14159e-9, 2e-11), rounded(15234.0, 4000.0)
    ('1.671', '3.142e-09', '15234')
    """
    size = max(abs(value), width)
    if not width > 0 or not math.isfinite(size):
        return f"{value:.4g}"
    last, first = math.floor(math.log10(width)) - 1, math.floor(math.log10(size))
    if -4 <= first < 6:
        return f"{value:z.{min(max(-last, 0), 12)}f}"
    return f"{value:.{min(max(first - last, 1), 12)}e}"


def within(value: float, estimate: dict[str, float]) -> str:
    """Rounded to suit an estimate's interval, which may span orders of magnitude.

    >>> within(3.3e-7, {"low": 2e-8, "high": 0.003}), within(-0.001, {"low": -1.0, "high": 1.0})
    ('3.3e-07', '0.0')
    """
    low, high = estimate["low"], estimate["high"]
    return rounded(value, min(high - low, abs(value)) if 0 < 10 * low < high else high - low)


def interval(estimate: dict[str, float]) -> tuple[str, str, str]:
    """The MUD point and the ends of its interval."""
    point, low, high = (within(estimate[key], estimate) for key in ("mud", "low", "high"))
    return point, low, high
