"""The settings that override each guess about how a table is written."""

import codecs
import math
from typing import Any, Literal, Self

from pydantic import field_validator, model_validator

from smud_ray.settings.base import Settings

Format = Literal["text", "excel", "parquet", "jsonl", "netcdf", "fort.61"]


class Layout(Settings):
    """How a table is written. What is left unset is detected."""

    format: Format | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: Literal[".", ","] | None = None
    thousands: Literal["", ",", ".", " ", "'"] | None = None
    comment: str | None = None
    header: bool | int | None = None
    footer: int | None = None
    sheet: str | int | None = None
    missing: tuple[str | float, ...] = ()

    @field_validator("encoding")
    @classmethod
    def _check_encoding(cls, name: str | None) -> str | None:
        try:
            if name is not None:
                "a".encode(codecs.lookup(name).name)
        except (LookupError, ValueError):
            raise ValueError('unknown encoding. Try "utf-8", "utf-16" or "windows-1252".') from None
        return name

    @field_validator("format", mode="before")
    @classmethod
    def _check_format(cls, name: Any) -> Any:
        if name in ("csv", "tsv", "txt", "rdb"):
            raise ValueError('write "text", or leave the key out: the content tells the format.')
        return name

    @field_validator("separator")
    @classmethod
    def _check_separator(cls, mark: str | None) -> str | None:
        if mark is None:
            return None
        mark = {"tab": "\t", "\\t": "\t", "space": " "}.get(mark, mark)
        if len(mark) != 1 or not mark.isascii() or mark.isalnum() or mark in '"\r\n\0':
            raise ValueError('give one character, such as "," or ";", or "tab" or "space".')
        return mark

    @field_validator("header", mode="before")
    @classmethod
    def _check_header(cls, line: Any) -> Any:
        if line is None or isinstance(line, bool) or (isinstance(line, int) and line > 0):
            return line
        raise ValueError("give the line that holds the names, from 1, or false if there is none.")

    @field_validator("footer")
    @classmethod
    def _check_footer(cls, rows: int | None) -> int | None:
        if rows is not None and rows < 0:
            raise ValueError("give the number of rows to leave out at the end, 0 or more.")
        return rows

    @field_validator("missing", mode="before")
    @classmethod
    def _list_missing(cls, marks: Any) -> Any:
        marks = marks if isinstance(marks, list | tuple) else [marks]
        if not all(isinstance(mark, str | int | float) for mark in marks):
            raise ValueError('give words in quotes, and numbers, as in ["Ice", -9999].')
        return [m if isinstance(m, str) or math.isfinite(m) else str(m) for m in marks]

    @model_validator(mode="after")
    def _check_marks(self) -> Self:
        if self.decimal is not None and self.decimal == self.thousands:
            raise ValueError("`decimal` and `thousands` are the same mark. Change one of them.")
        return self
