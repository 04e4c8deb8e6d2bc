"""Measures the sheets of a workbook before calamine, which allocates every cell up to the last."""

from __future__ import annotations

import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from xml.etree import ElementTree

from ..._base.runtime import limits
from .content import BLOCK_BYTES, check_fits

BYTES_PER_CELL = 100  # in calamine, as a Python object and as text
# The address of a cell that has content. One that has only a style is closed at once.
FILLED_CELL = re.compile(rb"""<(?:\w+:)?c\s[^<>]*?\br=["']([A-Z]+)(\d+)["'][^<>]*(?<!/)>(?!</)""")
ODS_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"


class Extents:
    """Of `.xlsx` and `.ods`. The older `.xls` is small by design, and `.xlsb` is not measured."""

    def __init__(self, content: bytes) -> None:
        self._size, self._parts = len(content), dict[str, str]()
        if not content.startswith(b"PK"):
            return
        self._archive = zipfile.ZipFile(io.BytesIO(content))
        expanded = sum(member.file_size for member in self._archive.infolist())
        limits.check_expansion(expanded, len(content), "the workbook")
        if "content.xml" in self._archive.namelist():  # calamine reads all its sheets at once
            for name, height, width in self._ods_sheets():
                self._check(name, height, width)
        elif "xl/workbook.xml" in self._archive.namelist():
            self._parts = self._xlsx_parts()

    def check(self, sheet: str) -> None:
        if self._parts.get(sheet) in (self._archive.namelist() if self._parts else ()):
            self._check(sheet, *self._xlsx_extent(self._parts[sheet]))

    def _check(self, sheet: str, height: int, width: int) -> None:
        if 8 * height * width > limits.allowed_size(self._size):
            raise ValueError(
                f"sheet {sheet!r} reaches to row {height:,} and column {_letters(width)}, far "
                f"beyond what it holds. Delete the stray cell there, or set "
                f"{limits.VARIABLE} higher"
            )
        check_fits(BYTES_PER_CELL * height * width)

    def _xlsx_parts(self) -> dict[str, str]:
        """The member of the archive that holds each sheet."""
        links = ElementTree.fromstring(self._archive.read("xl/_rels/workbook.xml.rels"))
        targets = {link.get("Id"): link.get("Target", "") for link in links}
        book = ElementTree.fromstring(self._archive.read("xl/workbook.xml"))
        return {
            sheet.get("name", ""): posixpath.join("xl", targets.get(value, "")).lstrip("/")
            for sheet in book.iterfind(".//{*}sheet")
            for key, value in sheet.items()
            if key.endswith("}id")
        }

    def _xlsx_extent(self, part: str) -> tuple[int, int]:
        height, columns, tail = 0, {b"A"}, b""
        with self._archive.open(part) as stream:
            while block := stream.read(BLOCK_BYTES):
                cells, tail = FILLED_CELL.findall(tail + block), block[-1000:]
                columns.update(letters for letters, _ in cells)
                height = max([height, *map(int, {row for _, row in cells})])
        last = max(columns, key=lambda letters: (len(letters), letters))
        return height, sum((code - 64) * 26**k for k, code in enumerate(last[::-1][:8]))

    def _ods_sheets(self) -> Iterator[tuple[str, int, int]]:
        """ODS stores a run of like cells or rows once, with a count."""
        row = column = height = width = 0
        is_filled = False
        with self._archive.open("content.xml") as stream:
            for _, element in ElementTree.iterparse(stream):
                tag = element.tag.removeprefix(ODS_TABLE)
                if tag in ("table-cell", "covered-table-cell"):
                    column += int(element.get(f"{ODS_TABLE}number-columns-repeated", 1))
                    if len(element) or any(key.endswith("value-type") for key in element.attrib):
                        width, is_filled = max(width, column), True
                elif tag == "table-row":
                    row += int(element.get(f"{ODS_TABLE}number-rows-repeated", 1))
                    height, column, is_filled = row if is_filled else height, 0, False
                    element.clear()
                elif tag == "table":
                    yield element.get(f"{ODS_TABLE}name", ""), height, width
                    row = height = width = 0


def _letters(column: int) -> str:
    letters = ""
    while column:
        column, last = divmod(column - 1, 26)
        letters = chr(65 + last) + letters
    return letters
