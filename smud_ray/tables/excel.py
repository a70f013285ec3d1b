"""What the XML of an .xlsx workbook says, and its readers do not."""

import io
import posixpath
import re
import zipfile
from xml.etree import ElementTree

_BOOK = "xl/workbook.xml"
_FORMULA = re.compile(
    rb"<(?:\w+:)?c\b([^>]*)>\s*<(?:\w+:)?f\b(?:[^>]*/>|[^<]*</[\w:]+>)\s*(?:<(?:\w+:)?v>([^<]*))?"
)


def is_strict(data: bytes) -> bool:
    """Whether it is Strict Open XML, in which openpyxl finds no sheets."""
    return b"purl.oclc.org/ooxml/spreadsheetml" in zipfile.ZipFile(io.BytesIO(data)).read(_BOOK)


def unsaved_formulas(data: bytes, sheet: str) -> list[tuple[str, int, int]]:
    """The cells whose formula was never computed: each one's name, row from 1 and column from 0.

    Libraries that write workbooks leave the value out, or write 0 and ask to be recalculated.
    """
    archive = zipfile.ZipFile(io.BytesIO(data)) if data.startswith(b"PK") else None
    if archive is None or _BOOK not in archive.namelist():
        return []
    from openpyxl.utils import coordinate_to_tuple

    formulas = _FORMULA.findall(archive.read(_part_of(archive, sheet)))
    stale = re.search(rb'fullCalcOnLoad="(1|true)"', archive.read(_BOOK))
    zeros = stale and all(value in (b"", b"0") for _, value in formulas)
    cells = []
    for attributes, value in formulas:
        name = re.search(rb'\br="(\w+)"', attributes)
        if name and (zeros or not value) and b't="str"' not in attributes:
            row, column = coordinate_to_tuple(name[1].decode())
            cells.append((name[1].decode(), row, column - 1))
    return cells


def _part_of(archive: zipfile.ZipFile, sheet: str) -> str:
    sheets = ElementTree.fromstring(archive.read(_BOOK)).iterfind(".//{*}sheet")
    own = next(each for each in sheets if each.get("name") == sheet)
    link = next(value for key, value in own.items() if key.endswith("}id"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(each.attrib["Target"] for each in links if each.get("Id") == link)
    return posixpath.normpath(posixpath.join("/xl", target)).lstrip("/")
