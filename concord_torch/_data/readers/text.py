"""From the bytes of a text file to its records and their cells."""

from __future__ import annotations

import codecs
import copy
import csv
import itertools
import re
from collections import Counter

import numpy as np

from ..._base.runtime.spelling import option
from .content import check_fits
from .numbers import MISSING, NUMBER, WORD, kinds_of, looks_numeric
from .options import ReadOptions

BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
DELIMITERS = "\t;,| "  # by preference: a comma may be a decimal mark, and the others may not
SNIFFED_ROWS, SNIFFED_CELLS, SNIFFED_CHARACTERS = 60, 50, 200_000
BYTES_PER_CHARACTER = 50  # of a line that is split into cells
NUMERIC_NAME = re.compile(r"\(\d+\)|.*%")
MARK = re.compile(r"""\s*"?(?:#(?!N/A)|!|%%|//)""")


class Records:
    """The non-empty lines of a file. Lines that a quoted cell spans are joined into one."""

    is_typed = False  # whether ``values`` gives numbers as numbers

    def __init__(self, lines: list[str], delimiter: str, options: ReadOptions) -> None:
        self.delimiter = delimiter
        words = [word for word in options.missing_words if not looks_numeric(word)]
        self._declared = dict.fromkeys(words, MISSING)
        self._declared |= {level.casefold(): NUMBER for level in options.levels}
        for k in [k for k, line in enumerate(lines) if '"' in line and line.count('"') % 2]:
            if lines[k] and not is_marked(lines[k]):
                self._join(lines, k)
        padding = delimiter + ' \t"\xa0'
        starts = {"", *padding, *"#!%/"}  # of the few lines that may be empty or marked
        unusual = [k for k, line in enumerate(lines) if line[:1] in starts]
        is_filled = np.ones(len(lines), dtype=bool)
        is_filled[[k for k in unusual if not lines[k].lstrip(padding)]] = False
        self.numbers: list[int] = (np.flatnonzero(is_filled) + 1).tolist()  # from 1
        self.lines = list(itertools.compress(lines, is_filled.tolist()))
        marked = [k for k in unusual if is_marked(lines[k])]
        self.marked: set[int] = set((is_filled.cumsum()[marked] - 1).tolist())
        self._kinds: dict[int, np.ndarray] = {}

    def part(self, start: int, stop: int) -> Records:
        part = copy.copy(self)
        part.numbers, part.lines = self.numbers[start:stop], self.lines[start:stop]
        part.marked = {k - start for k in self.marked if start <= k < stop}
        part._kinds = {}  # noqa: SLF001
        return part

    def __len__(self) -> int:
        return len(self.lines)

    def cells(self, k: int) -> list[str]:
        try:
            return _split(self.lines[k], self.delimiter)
        except csv.Error as error:
            raise _unsplittable(self.numbers[k], error) from error

    def values(self, k: int) -> list[str | float]:
        return list(self.cells(k))

    def cell(self, k: int, index: int) -> str:
        if '"' in self.lines[k] or self.delimiter == " ":
            cells = self.cells(k)
        else:
            cells = self.lines[k].split(self.delimiter, index + 1)
        return cells[index].strip() if index < len(cells) else ""

    def kinds(self, k: int) -> np.ndarray:
        """The kind of each cell. A declared level counts as a number."""
        if k not in self._kinds:
            cells = self.cells(k)
            kinds = self._kinds[k] = kinds_of(cells)
            if self._are_numeric_names(k, cells, kinds):
                kinds[kinds == NUMBER] = WORD
            for index, cell in enumerate(cells if self._declared else ()):
                kinds[index] = self._declared.get(cell.casefold(), kinds[index])
        return self._kinds[k]

    def _are_numeric_names(self, k: int, cells: list[str], kinds: np.ndarray) -> bool:
        """Whether it heads the columns with (1), (2) or 5%, 95%, above rows of plain numbers."""
        below = "".join(self.lines[k + 1 : k + 6]) if k < 10 else ""
        if not below or "(" in below or "%" in below:
            return False
        numeric = [cell for cell, kind in zip(cells, kinds) if kind == NUMBER]
        return len(numeric) > 1 and all(map(NUMERIC_NAME.fullmatch, numeric))

    def _are_whole_rows(self, lines: list[str], width: int) -> bool:
        """Whether the first line and a later one are each a full row, with numbers alike."""
        rows = (_split(line.replace('"', "'"), self.delimiter) for line in lines)
        first = next(rows)
        numeric = [k for k, cell in enumerate(first[:width]) if looks_numeric(cell)]
        return len(first) >= width and any(
            len(row) >= width and 2 * sum(looks_numeric(row[k]) for k in numeric) > len(numeric)
            for row in rows
        )

    def _join(self, lines: list[str], k: int) -> None:
        following = (lines[later] + "\n" for later in range(k, len(lines)))
        reader = csv.reader(following, delimiter=self.delimiter, skipinitialspace=True)
        try:
            width = len(next(reader))
        except csv.Error as error:
            raise _unsplittable(k + 1, error) from error
        end = k + reader.line_num
        if end == len(lines) > k + 1 and not sum(line.count('"') for line in lines[k + 1 :]):
            raise _unsplittable(k + 1, "it runs to the end of the file")
        if self._are_whole_rows(lines[k:end], width):
            raise ValueError(
                f"a quote opens in row {k + 1} and closes in row {end}, so whole rows would be "
                'read as one cell; remove those quotes, or write a cell of one quote as """"'
            )
        lines[k:end] = [" ".join(lines[k:end]), *[""] * (end - k - 1)]


def is_marked(line: str) -> bool:
    """Whether the line is marked as a comment or as metadata."""
    return bool(MARK.match(line))


def read_records(lines: list[str], options: ReadOptions) -> Records:
    lines[: options.skip_rows] = [""] * len(lines[: options.skip_rows])
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(
        options.delimiter or "", options.delimiter
    )
    check_fits(BYTES_PER_CHARACTER * max(map(len, lines)))
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0]):  # Excel's convention
        delimiter, lines[0] = delimiter or declared[1], ""
    if delimiter is None:
        sample = _first_lines(lines)
        delimiter = max(DELIMITERS, key=lambda candidate: _fitness(sample, candidate))
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise ValueError(
            f"{option('delimiter')} must be one character, 'tab' or 'space', not {delimiter!r}"
        )
    return Records(lines, delimiter, options)


def decoded(content: bytes, options: ReadOptions) -> str:
    text = _decode(content, options)
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def _decode(content: bytes, options: ReadOptions) -> str:
    head = content[:400]
    encoding = options.encoding or next(
        (name for mark, name in BYTE_ORDER_MARKS if head.startswith(mark)), None
    )
    if encoding is None and head.count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError as error:
        raise ValueError(
            f"{option('encoding', encoding)} is unknown; try a name such as cp1252"
        ) from error
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise ValueError(
                f"it is not {encoding} at byte {error.start}; pass its {option('encoding')}"
            ) from error
        row = content.count(b"\n", 0, error.start) + 1
        if b"\0" not in content and not content.decode(errors="ignore").isascii():
            message = f"row {row} is not UTF-8, as other parts are; correct it, or pass "
            raise ValueError(message + option("encoding")) from error
        text = content.decode("cp1252", errors="replace")
        if "\0" not in text:
            options.note(
                f"read as Windows-1252, not UTF-8; if names look wrong, pass {option('encoding')}"
            )
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        row = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(f"row {row} has a zero byte, so it is not text; save the table as CSV")
    return text


def _split(line: str, delimiter: str) -> list[str]:
    if '"' in line:
        source = [line.strip() if delimiter == " " else line]
        cells = next(csv.reader(source, delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(None if delimiter == " " else delimiter)
    return [cell.strip() for cell in cells]


def _unsplittable(number: int, cause: object) -> ValueError:
    return ValueError(f"row {number} cannot be split ({cause}); look for an unclosed quote")


def _first_lines(lines: list[str]) -> list[str]:
    sample, size = [], 0
    for line in lines:
        if line.strip() and not is_marked(line):
            sample.append(line)
            size += len(line)
            if len(sample) == SNIFFED_ROWS or (size > SNIFFED_CHARACTERS and len(sample) > 4):
                break
    return sample if len(sample) > 1 else [line for line in lines[:SNIFFED_ROWS] if line.strip()]


def _fitness(lines: list[str], delimiter: str) -> tuple[bool, float]:
    """How well a delimiter gives rows of equal length and of numbers."""
    try:
        rows = [cells for line in lines if any(cells := _split(line, delimiter))]
    except csv.Error:
        return False, 0
    counts = [sum(map(looks_numeric, cells[-SNIFFED_CELLS:])) for cells in rows]
    counts = counts if any(counts) else [sum(map(looks_numeric, cells)) for cells in rows]
    counts = counts if any(counts) else [1] * len(rows)  # a sheet of samples may be all text
    widths = Counter(len(cells) for cells, count in zip(rows, counts) if count)
    width, regular = widths.most_common(1)[0] if widths else (0, 0)
    # Splitting "1,5;2,5" at commas leaves cells that hold a stronger delimiter beside digits.
    stronger = re.compile(r"\d[\t;]|[\t;]-?\d" if delimiter in ",| " else r"\d\t|\t-?\d")
    leftovers = sum(any(map(stronger.search, cells[1:SNIFFED_CELLS])) for cells in rows)
    is_plausible = width > 1 and (
        delimiter != " " or sum(counts) > regular * min(width, SNIFFED_CELLS) / 2
    )
    return is_plausible, round((regular - leftovers) / max(len(rows), 1), 1)
