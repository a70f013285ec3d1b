"""Reads a study's TOML, and tells on which line a setting stands."""

import codecs
import os
import re
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from smud_ray.errors import InputError

_LARGEST = 10_000_000
_SLASHES = 'Write the path with forward slashes, as in "data/flu.csv"; they work on Windows too.'
_WINDOWS_PATH = f"In double quotes a backslash starts an escape. {_SLASHES}"
# What a line that is not TOML may hold, and the cure.
_SLIPS = {
    r'"[^"]*\\': _WINDOWS_PATH,
    "[\u201c\u201d\u2018\u2019]": 'Use straight quotes (").',
    "[\u00a0\u202f\u200b]": "It holds a no-break space, as copied text may. Type the spaces again.",
    "[\u2212\u2013]": "Type the minus sign as a plain hyphen (-).",
    "^```": "Remove this fence, which was copied with the study.",
    r"=\s*(True|False|TRUE|FALSE)\b": "Write true and false in small letters.",
    r"^[^\[{]*=\s*-?\d+,\d|[=\[,]\s*-?\.\d|\d\.\s*([,\]]|$)": "Write a number as 0.5 or 5.0.",
    r"=\s*\d+[/.]\d+[/.]\d|=\s*\d+-\d+-\d": "Write a date as 2021-03-04 or 2021-03-04T12:00:00.",
    r"^\s*\w+\s*:|\{[^=]*:": "Write key = value, with no colon.",
}
_PLAIN = {
    "missing": "it is missing. Add it.",
    "model_type": "it must be a table, as in {{ key = value }}.",
    "dict_type": "it must be a table, as in {{ key = value }}.",
    "tuple_type": "it must be a list, as in [1, 2].",
    "too_long": "the list is too long. Give {max_length} values.",
}


def read_study_file(path: Path) -> tuple[dict[str, Any], str]:
    """The file's tables and its text."""
    try:
        with path.open("rb") as file:
            raw = file.read(_LARGEST + 1)
    except OSError as error:
        raise InputError(
            f"Cannot read the study {path}: {error.strerror}. "
            "Name a study's TOML file; `smud init DIR` writes one."
        ) from None
    if len(raw) > _LARGEST:
        raise InputError(f"{path} is over 10 MB, so it is no study. Name the study's TOML file.")
    text = re.sub(r"\r*\n|\r", "\n", _decode(raw, path))
    try:
        return tomllib.loads(text), text
    except tomllib.TOMLDecodeError as error:
        raise InputError(_syntax_error(path, text, str(error))) from None


def _decode(raw: bytes, path: Path) -> str:
    utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return raw.decode("utf-16" if utf16 else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: this is not UTF-8. Save it as UTF-8.") from None


def _syntax_error(path: Path, text: str, message: str) -> str:
    lines = text.rstrip("\n").split("\n")
    found = re.search(r"\(at line (\d+)", message)
    number = min(int(found[1]), len(lines)) if found else len(lines)
    line = lines[number - 1]
    cures = (cure for slip, cure in _SLIPS.items() if re.search(slip, line))
    cure = next(cures, "Mend the line. Text takes quotes, and brackets and quotes come in pairs.")
    if re.search("overwrite|twice|Duplicate", message):
        cure = "A key or a table stands only once. Remove one of the two."
    problem = message.partition(" (at ")[0]
    return f"{path}, line {number}: not valid TOML: {problem}.\n    {line.strip()[:200]}\n{cure}"


def refuse_escaped_paths(tables: dict[str, Any], path: Path, text: str) -> None:
    r"""Catch "data\new.csv", which is valid TOML for a name with a line break in it."""
    for table in ("model", "observations", "forcing", "alerts"):
        for key in ("python", "command", "ensemble", "outputs", "output", "file"):
            value = tables[table].get(key) if isinstance(tables.get(table), dict) else None
            value = value[0] if isinstance(value, list) and value else value
            if not isinstance(value, str):
                continue
            if re.search("[\0\b\t\n\f\r\x1b]", value):
                raise InputError(f"{locate(path, text, (table, key))}: {_WINDOWS_PATH}")
            if "\\" in value and os.sep == "/":
                place = locate(path, text, (table, key))
                raise InputError(f"{place}: here a backslash parts no folders. {_SLASHES}")


def locate(path: Path | None, text: str, keys: Sequence[str | int]) -> str:
    """Where a setting is, as in "study.toml, line 7, [method] members"."""
    names = [key for key in keys if isinstance(key, str)]
    setting = f"[{names[0]}] {'.'.join(names[1:])}".strip() if names else ""
    best, number, table = 0, None, []
    for index, line in enumerate(text.split("\n"), start=1):
        if header := re.match(r"\s*\[\[?([^\[\]=]+)\]\]?\s*(#|$)", line):
            here = table = _dotted(header[1])
        elif assignment := re.match(r"([^=#]+)=", line):
            here = table + _dotted(assignment[1])
        else:
            continue
        if best < len(here) and here == names[: len(here)]:
            best, number = len(here), index
    return ", ".join(
        filter(None, [str(path or "Study"), f"line {number}" if number else "", setting])
    )


def _dotted(key: str) -> list[str]:
    return [part.strip().strip("\"'") for part in key.split(".")]


def explain(error: ValidationError, path: Path | None, text: str, table: Sequence[str]) -> str:
    """Pydantic's findings in plain words, one line for each faulty setting."""
    lines: dict[str, str] = {}
    for found in error.errors():
        context = found.get("ctx", {})
        # Inside a union, pydantic adds the names of types to the place.
        keys = [*table, *(key for key in found["loc"] if not re.search(r"\[.*\]$", str(key)))]
        if found["type"] == "faulty_key":
            keys.append(context["key"])
        if found["type"] == "missing" and isinstance(keys[-1], int):
            message = "the list is too short. Give two values."
        elif found["type"] in _PLAIN:
            message = _PLAIN[found["type"]].format(**context)
        elif found["type"] in ("value_error", "faulty_key"):
            message = found["msg"].removeprefix("Value error, ")
        else:
            wanted = found["msg"].replace("Input should", "it must").partition(", unable")[0]
            message = f"{wanted}, not {found['input']!r:.60}."
        lines.setdefault(locate(path, text, keys), message)
    return "\n".join(f"{place}: {message}" for place, message in list(lines.items())[:10])
