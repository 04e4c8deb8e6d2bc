"""Reads the cells of a CSV or TSV file: by NumPy where it can, and one by one where it cannot."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._base.runtime.spelling import option
from . import numbers, structure
from .cells import Cells
from .numbers import MISSING, WORD
from .options import ReadOptions
from .structure import Structure
from .text import Records, is_marked

BLOCK_CHARACTERS = 1 << 20
COMMON_MISSING = ("", "NA", "null", "N/A", "#N/A")
SWAP_MARKS = str.maketrans(".,", ",.")
SAMPLED_CELLS = 500


def read(records: Records, options: ReadOptions) -> Cells:
    found = structure.find(records, options)
    return _cells(records, found, options)


def read_plainly(records: Records, options: ReadOptions) -> Cells:
    """Take the first record as the header, and all others but comments as data."""
    rows = [k for k in range(1, len(records)) if not is_marked(records.lines[k])]
    header = records.cells(0) if rows else []
    header = ["", *header] if rows and len(header) < len(records.cells(rows[0])) else header
    is_numeric = np.zeros(len(header), dtype=bool)
    decimal = "," if records.delimiter == ";" else "."
    found = Structure(header, rows, is_numeric, [], {}, [], 0)
    return _cells(records, found, replace(options, decimal=decimal))


def _cells(records: Records, found: Structure, options: ReadOptions) -> Cells:
    rows, header = found.rows, found.header
    if not rows:
        raise ValueError("it has a header and no data")
    is_numeric = found.is_numeric.copy()
    if header and options.exclude:  # so that a stray word there does not slow its block
        is_numeric &= ~np.isin(header, options.exclude)
    decimal = options.decimal or numbers.decimal_mark(_votes(records, found), records.delimiter)
    reader = _Reader(records, is_numeric, decimal, len(rows))
    height = max(1, BLOCK_CHARACTERS // (len(records.lines[rows[len(rows) // 2]]) + 1))
    for top in range(0, len(rows), height):
        reader.read(rows[top : top + height], top)
    texts = {index: list(map(str.strip, cells)) for index, cells in reader.texts.items()}
    for index in [index for index, cells in texts.items() if not _is_text(cells)]:
        reader.values[:, index] = [numbers.parse(cell, decimal) for cell in texts.pop(index)]
    return Cells(
        header,
        reader.values,
        texts,
        [records.numbers[k] for k in rows],
        lambda row, index: records.cell(rows[row], index),
        found.above,
        found.rows_aside,
        found.described,
        decimal,
    )


def _is_text(cells: list[str]) -> bool:
    """Whether most cells are words. A few words among numbers get an error later."""
    filled = cells if len(cells) <= SAMPLED_CELLS else [cell for cell in cells if cell]
    kinds = numbers.kinds_of(filled[:: max(1, len(filled) // SAMPLED_CELLS)])
    if not (kinds != MISSING).any():
        kinds = numbers.kinds_of(set(filled))
    return bool(2 * (kinds == WORD).sum() > (kinds != MISSING).sum())


def _votes(records: Records, found: Structure) -> Iterator[tuple[str, str]]:
    """Cells that may show the decimal mark, each with where it is."""
    signs = '"' if records.delimiter == "," else ",."
    others = (k for k in found.rows if any(sign in records.lines[k] for sign in signs))
    indices = np.flatnonzero(found.is_numeric).tolist()
    for k in itertools.chain(found.sample, itertools.islice(others, len(found.sample))):
        cells = records.cells(k)
        for index in indices if len(cells) > indices[-1] else ():
            if not cells[index].isdecimal():
                name = found.header and found.header[index]
                yield f"row {records.numbers[k]}, column {name or index + 1!r}", cells[index]


class _Reader:
    def __init__(self, records: Records, is_numeric: np.ndarray, decimal: str, n: int) -> None:
        self.records, self.decimal, self.is_numeric = records, decimal, is_numeric
        self.values = np.empty((n, len(is_numeric)))
        self.values[:, ~is_numeric] = np.nan
        self.texts: dict[int, list[str]] = {int(k): [] for k in np.flatnonzero(~is_numeric)}
        bounds = [0, *(np.flatnonzero(np.diff(is_numeric)) + 1).tolist(), len(is_numeric)]
        self._runs = list(itertools.pairwise(bounds))
        self._dtype = np.dtype(
            [(f"f{a}", float if is_numeric[a] else object, (b - a,)) for a, b in self._runs]
        )
        self._has_missing = False

    def read(self, rows: list[int], top: int) -> None:
        lines = [self.records.lines[k] for k in rows]
        out = self.values[top : top + len(rows)]
        if self._read_at_once(lines, out):
            return
        if not self._has_missing:
            self._has_missing = True
            if self._read_at_once(lines, out):
                return
        for k, row in zip(rows, out):
            self._read_one(k, row)

    def _read_at_once(self, lines: list[str], out: np.ndarray) -> bool:
        delimiter, is_swapped = self.records.delimiter, self.decimal == ","
        if self._has_missing:
            lines = _with_nan(lines, delimiter)
        if is_swapped:
            lines = "\n".join(lines).translate(SWAP_MARKS).split("\n")
            delimiter = delimiter.translate(SWAP_MARKS)
        try:
            between = None if delimiter == " " else delimiter
            block = np.loadtxt(lines, self._dtype, None, between, quotechar='"', ndmin=1)
        except ValueError:
            return False
        if len(block) != len(lines):
            return False
        for start, stop in self._runs:
            if self.is_numeric[start]:
                out[:, start:stop] = block[f"f{start}"]
                continue
            for index, cells in enumerate(block[f"f{start}"].T.tolist(), start):
                if is_swapped:
                    cells = [cell.translate(SWAP_MARKS) for cell in cells]
                self.texts[index] += cells
        return True

    def _read_one(self, k: int, out: np.ndarray) -> None:
        cells, width = self.records.cells(k), len(out)
        if len(cells) < width or any(cells[width:]):
            raise ValueError(
                f"row {self.records.numbers[k]}, column {min(len(cells), width) + 1}: the row has "
                f"{len(cells)} cells, and the others have {width}; correct it, or pass "
                f"{option('delimiter')}"
            )
        numeric = itertools.compress(cells, self.is_numeric.tolist())
        out[self.is_numeric] = [numbers.parse(cell, self.decimal) for cell in numeric]
        for index, column in self.texts.items():
            column.append(cells[index])


def _with_nan(lines: list[str], delimiter: str) -> list[str]:
    """The lines with missing values spelled as NumPy reads them."""
    joint = f"{delimiter}\n{delimiter}"
    text = delimiter + joint.join(lines) + delimiter
    for spelling in COMMON_MISSING[delimiter == " " :]:
        for _ in range(2):  # adjacent missing values share a delimiter
            if spelling[:1] in text:
                text = text.replace(delimiter + spelling + delimiter, f"{delimiter}NaN{delimiter}")
    return text[1:-1].split(joint)
