"""A file's bytes: unpacked within the limits, and as UTF-8 text with LF line ends."""

import bz2
import codecs
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from io import BufferedIOBase
from pathlib import Path
from typing import IO

from smud_ray.errors import InputError
from smud_ray.settings.layout import Format, Layout
from smud_ray.settings.limits import Limits
from smud_ray.tables.table import Undecided

_MEGABYTE = 1_000_000
_SIGNATURES: dict[bytes, Format] = {
    b"PAR1": "parquet",
    b"PK\x03\x04": "excel",
    b"\xd0\xcf\x11\xe0": "excel",
    b"CDF\x01": "netcdf",
    b"CDF\x02": "netcdf",
    b"CDF\x05": "netcdf",
    b"\x89HDF": "netcdf",
}
_MARKS = {
    codecs.BOM_UTF32_LE: "UTF-32",
    codecs.BOM_UTF32_BE: "UTF-32",
    codecs.BOM_UTF16_LE: "UTF-16",
    codecs.BOM_UTF16_BE: "UTF-16",
}
_WINDOWS = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(0x80, 0x100)}


def binary_format(data: bytes) -> Format | None:
    return _SIGNATURES.get(data[:4])


def load(path: Path, limits: Limits) -> bytes:
    """The unpacked bytes. They are measured piece by piece before any is kept."""
    try:
        size = path.stat().st_size
        limits.enforce("file_megabytes", size / _MEGABYTE, f"{path} has {size / _MEGABYTE:,.4g} MB")
        with _opened(path) as file:
            _measure(file, str(path), limits)
            file.seek(0)
            return file.read()
    except (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, gzip.BadGzipFile):
        raise Undecided(f"{path} is cut short or damaged. Copy or download it again.") from None
    except (OSError, RuntimeError) as error:  # zipfile refuses a password with the latter.
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{path} cannot be read: {reason}. Check the file.") from None


@contextmanager
def _opened(path: Path) -> Iterator[IO[bytes] | BufferedIOBase]:
    with path.open("rb") as file:
        head = file.read(10)
        file.seek(0)
        if head.startswith(b"\x1f\x8b"):
            yield gzip.GzipFile(fileobj=file)
        elif re.match(rb"BZh\d1AY&SY", head):
            yield bz2.BZ2File(file)
        elif head.startswith(b"\xfd7zXZ"):
            yield lzma.LZMAFile(file)  # noqa: SIM115
        elif head.startswith(b"PK\x03\x04") and (member := _only_member(file, path)):
            yield zipfile.ZipFile(file).open(member)  # noqa: SIM115
        else:
            file.seek(0)
            yield file


def _only_member(file: IO[bytes], path: Path) -> str | None:
    """The file in a zip archive, or None if the archive is a workbook."""
    names = zipfile.ZipFile(file).namelist()
    if {"[Content_Types].xml", "mimetype"} & set(names):
        return None
    names = [name for name in names if not name.endswith("/") and "__MACOSX" not in name]
    if len(names) != 1:
        raise InputError(f"{path} holds {len(names)} files. Unpack it, and name the one to read.")
    return names[0]


def _measure(file: IO[bytes] | BufferedIOBase, label: str, limits: Limits) -> None:
    textual = not binary_format(file.read(4))
    file.seek(0)
    size = run = 0
    # No piece is longer than a line may be, so only lines that cross pieces need measuring.
    while piece := file.read(min(_MEGABYTE, limits.line_length)):
        found = f"{label} unpacks to over {limits.file_megabytes:,.10g} MB"
        limits.enforce("file_megabytes", (size + len(piece)) / _MEGABYTE, found)
        ends = [at for at in (piece.find(b"\n"), piece.find(b"\r")) if at >= 0]
        run += min(ends, default=len(piece))
        if textual and run > limits.line_length:
            found = f"{label}, line {_line_at(file, size)} has {run:,} bytes or more"
            limits.enforce("line_length", run, found)
        if ends:
            run = len(piece) - 1 - max(piece.rfind(b"\n"), piece.rfind(b"\r"))
        size += len(piece)


def _line_at(file: IO[bytes] | BufferedIOBase, offset: int) -> int:
    file.seek(0)
    feeds = returns = 0
    for begin in range(0, offset, _MEGABYTE):
        piece = file.read(min(_MEGABYTE, offset - begin))
        feeds, returns = feeds + piece.count(b"\n"), returns + piece.count(b"\r")
    return (feeds or returns) + 1


def as_text(data: bytes, label: str, layout: Layout, growing: bool) -> tuple[bytes, str]:
    """UTF-8 with LF line ends, and the encoding that it had. A growing last line is left off."""
    encoding = layout.encoding or _wide_encoding(data)
    if encoding:
        try:
            data = codecs.getincrementaldecoder(encoding)().decode(data, not growing).encode()
        except UnicodeError as error:
            before = data[: getattr(error, "start", 0)].count(b"\n")
            raise InputError(
                f"{label}, line {before + 1}: this is not {encoding}. Give the right `encoding`."
            ) from None
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if growing:
        data = data[: data.rfind(b"\n") + 1]
    if not data.isascii():
        marked = " with a BOM" if data.startswith(codecs.BOM_UTF8) else ""
        data, found = _as_utf8(data.replace(codecs.BOM_UTF8, b""))
        encoding = encoding or found + marked
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", data[:2000])) > 2 + len(data[:2000]) // 50:
        raise InputError(
            f"{label} is not text, Excel, Parquet or NetCDF. Save the table as one of those."
        )
    if b"\0" in data:  # Padding, or what a logger left when its power failed.
        data = re.sub(rb"(?<=[\d.])\0+(?=[\d.])", "\ufffd".encode(), data).replace(b"\0", b"")
    return data.removesuffix(b"\x1a"), encoding or "UTF-8"


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    even, odd = data[:400:2], data[1:400:2]
    for high, low, encoding in ((odd, even, "UTF-16-LE"), (even, odd, "UTF-16-BE")):
        if high.count(0) > len(high) / 2 and low.count(0) <= len(low) / 20:
            return encoding
    return None


def _as_utf8(data: bytes) -> tuple[bytes, str]:
    """Bytes that are not UTF-8 are Windows-1252, each by itself: files get pasted together."""
    try:
        data.decode()
    except UnicodeDecodeError:
        return data.decode(errors="surrogateescape").translate(_WINDOWS).encode(), "Windows-1252"
    return data, "UTF-8"
