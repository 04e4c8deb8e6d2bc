"""From the bytes of a text file to rows of cells."""

from __future__ import annotations

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from .._runtime.diagnostics import warn
from .numbers import looks_numeric
from .request import Request

BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
DELIMITERS = "\t;,| "  # by preference: a comma may be a decimal mark, and the others may not
SNIFFED_ROWS, SNIFFED_CELLS = 60, 50


class Row(NamedTuple):
    number: int  # its line in the file, from 1
    cells: list[str]


def read_rows(content: bytes, request: Request) -> tuple[list[Row], str]:
    """The rows that are not empty, and the delimiter."""
    lines = io.StringIO(_decode(content, request.encoding), newline=None).readlines()
    lines[: request.skip_rows] = ["\n"] * len(lines[: request.skip_rows])
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(
        request.delimiter or "", request.delimiter
    )
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\n', lines[0])):  # Excel's convention
        delimiter, lines[0] = delimiter or declared[1], "\n"
    delimiter = delimiter or max(DELIMITERS, key=lambda candidate: _fitness(lines, candidate))
    if len(delimiter) != 1:
        raise ValueError(f"--delimiter must be one character, 'tab' or 'space', not {delimiter!r}")
    return list(_split(lines, delimiter)), delimiter


def _decode(content: bytes, encoding: str | None) -> str:
    head = content[:400]
    encoding = encoding or next(
        (name for mark, name in BYTE_ORDER_MARKS if head.startswith(mark)), None
    )
    if encoding is None and head.count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError as error:
        raise ValueError(f"--encoding {encoding} is unknown; try a name such as cp1252") from error
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise ValueError(
                f"it is not {encoding} at byte {error.start}; pass its --encoding"
            ) from error
        row = content.count(b"\n", 0, error.start) + 1
        if b"\0" not in content and not content.decode(errors="ignore").isascii():
            message = f"row {row} is not UTF-8, as other parts are; mend it, or pass --encoding"
            raise ValueError(message) from error
        text = content.decode("cp1252", errors="replace")
        if "\0" not in text:
            warn("read as Windows-1252, not being UTF-8; if names look wrong, pass --encoding")
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        row = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(f"row {row} has a zero byte, so it is not text; save the table as CSV")
    return text


def _split(lines: list[str], delimiter: str) -> Iterator[Row]:
    source = (line.strip() + "\n" for line in lines) if delimiter == " " else lines
    reader, number = csv.reader(source, delimiter=delimiter, skipinitialspace=True), 1
    try:
        for cells in reader:
            if any(stripped := [cell.strip() for cell in cells]):
                yield Row(number, stripped)
            number = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(
            f"row {number} cannot be split ({error}); look for an unclosed quote"
        ) from error


def _fitness(lines: list[str], delimiter: str) -> tuple[bool, float]:
    """How well a delimiter gives rows of equal length and of numbers."""
    try:
        rows = [row.cells for row in itertools.islice(_split(lines, delimiter), SNIFFED_ROWS)]
    except ValueError:
        return False, 0
    counts = [sum(map(looks_numeric, cells[:SNIFFED_CELLS])) for cells in rows]
    widths = Counter(len(cells) for cells, count in zip(rows, counts) if count)
    width, regular = widths.most_common(1)[0] if widths else (0, 0)
    # Splitting "1,5;2,5" at commas leaves cells that hold a stronger delimiter beside digits.
    stronger = re.compile(r"\d[\t;]|[\t;]-?\d" if delimiter in ",| " else r"\d\t|\t-?\d")
    leftovers = sum(any(map(stronger.search, cells[1:SNIFFED_CELLS])) for cells in rows)
    is_plausible = width > 1 and (
        delimiter != " " or sum(counts) > regular * min(width, SNIFFED_CELLS) / 2
    )
    return is_plausible, round((regular - leftovers) / max(len(rows), 1), 1)
