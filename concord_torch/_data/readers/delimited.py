"""Reads the cells of a CSV or TSV file: by NumPy where it can, and one by one where it cannot."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..._base.runtime import limits
from ..._base.runtime.spelling import option
from . import numbers, structure, words
from .cells import Cells
from .content import check_fits
from .numbers import MISSING, WORD
from .options import ReadOptions, listed
from .structure import Structure
from .text import Records

BLOCK_CHARACTERS = 1 << 20
COMMON_MISSING = ("", "NA", "null", "N/A", "#N/A")
SWAP_MARKS = str.maketrans(".,", ",.")
SAMPLED_CELLS = 500
BYTES_PER_TEXT = 70
NUMERALS = re.compile(r"[-+.\deE*]+")
TOUCHING = re.compile(r"-?[\d.]+(-\d*\.\d+)+|-?\d*\.\d{3,}\.[-\d.]+")


def read(records: Records, options: ReadOptions) -> Cells:
    try:
        cells = _cells(records, structure.find(records, options), options)
    except ValueError as error:
        _check_fixed_widths(records)
        if isinstance(error, structure.NoNumbersError):
            _check_for_words(records, options)
        raise
    if cells.header is None and cells.rows_aside:
        _check_fixed_widths(records)
    return cells


def _check_fixed_widths(records: Records) -> None:
    """Raise if lines of one length hold numbers that touch, or differing counts of numbers."""
    if records.is_typed or not records.lines:
        return
    length, count = Counter(map(len, records.lines)).most_common(1)[0]
    if records.delimiter != " " and records.delimiter in records.lines[len(records) // 2]:
        return
    rows = {k: line.split() for k, line in enumerate(records.lines) if len(line) == length}
    rows = {k: row for k, row in rows.items() if row and all(map(NUMERALS.fullmatch, row[1:]))}
    if count < max(3, 0.7 * len(records)) or len(rows) < count / 2:
        return
    width = max(map(len, rows.values()))
    touching = ((k, cell) for k, row in rows.items() for cell in row if TOUCHING.fullmatch(cell))
    k, cell = next(touching, (None, ""))
    if k is None:
        k = next((k for k, row in rows.items() if 1 < len(row) < width), None)
    if k is not None:
        cause = f"values touch, as in {cell[:40]!r}" if cell else "values touch, or one is blank"
        raise ValueError(
            f"its columns have fixed widths, and in row {records.numbers[k]} {cause}. Split it by "
            "those widths, as pandas.read_fwf does, and save it with a delimiter"
        )


def _check_for_words(records: Records, options: ReadOptions) -> None:
    """Raise with better advice if a table without numbers holds answers in words."""
    try:
        cells = read_plainly(
            records.part(0, words.SAMPLED_ROWS), replace(options, is_sample_sheet=True)
        )
    except ValueError:
        return
    words.check_text(cells, list(cells.texts), [], options, is_asked=False)


def read_plainly(records: Records, options: ReadOptions) -> Cells:
    """Take the first record as the header, and all others but comments as data."""
    rows = [k for k in range(1, len(records)) if k not in records.marked]
    header = records.cells(0) if rows else []
    header = ["", *header] if rows and len(header) < len(records.cells(rows[0])) else header
    is_numeric = np.zeros(len(header), dtype=bool)
    decimal = "," if records.delimiter == ";" else "."
    found = Structure(header, rows, is_numeric, [], {}, [], [], 0)
    return _cells(records, found, replace(options, decimal=decimal))


def _cells(records: Records, found: Structure, options: ReadOptions) -> Cells:
    rows, header = found.rows, found.header
    if not rows:
        raise ValueError("it has a header and no data")
    is_numeric = found.is_numeric.copy()
    if header and options.exclude:  # so that a stray word there does not slow its block
        is_numeric &= [name not in options.exclude for name in header]
    levels = {level.casefold() for level in options.levels if not numbers.looks_numeric(level)}
    for k in found.sample if levels else ():  # these are numbered later, as in the typed formats
        is_level = [cell.casefold() in levels for cell in records.cells(k)[: len(is_numeric)]]
        is_numeric[: len(is_level)] &= np.logical_not(is_level)
    size, what = 8 * len(rows) * len(is_numeric), f"its table of {len(is_numeric):,} columns"
    limits.check_expansion(size, sum(map(len, records.lines)), what)
    check_fits(size * 5 // 4 + BYTES_PER_TEXT * len(rows) * int((~is_numeric).sum()))
    decimal = options.decimal or numbers.decimal_mark(_votes(records, found), records.delimiter)
    reader = _Reader(records, is_numeric, decimal, options.missing_words, len(rows))
    height = max(1, BLOCK_CHARACTERS // (len(records.lines[rows[len(rows) // 2]]) + 1))
    for top in range(0, len(rows), height):
        reader.read(rows[top : top + height], top)
    if short := reader.short_rows:
        options.note(
            f"{len(short):,} of the rows ({listed(short, 3)}) have fewer cells than the "
            f"{len(is_numeric):,} columns; their last cells are taken as missing values"
        )
    texts = {index: list(map(str.strip, cells)) for index, cells in reader.texts.items()}
    measured = [k for k, cells in texts.items() if not _is_text(cells, levels, options)]
    if 0 in texts and 0 not in measured and _is_censored(texts[0], options):
        measured.append(0)  # it would otherwise name the rows
    for index in measured:
        column: Sequence[str | float] = texts.pop(index)
        if records.is_typed:
            column = reader.typed[index]
        reader.values[:, index] = reader.parsed(column)
    return Cells(
        header,
        reader.values,
        texts,
        [records.numbers[k] for k in rows],
        lambda row, index: records.cell(rows[row], index),
        found.above,
        found.rows_aside,
        found.labels_aside,
        found.described,
        is_percent=reader.is_percent,
        decimal=decimal,
    )


def _is_text(cells: list[str], levels: set[str], options: ReadOptions) -> bool:
    """Whether most cells are words. A few words among numbers get an error later."""
    if levels and not levels.isdisjoint(map(str.casefold, cells)):
        return True
    if options.missing_words:
        cells = [cell for cell in cells if cell.casefold() not in options.missing_words]
    filled = cells if len(cells) <= SAMPLED_CELLS else [cell for cell in cells if cell]
    kinds = numbers.kinds_of(filled[:: max(1, len(filled) // SAMPLED_CELLS)])
    if not (kinds != MISSING).any():
        kinds = numbers.kinds_of(set(filled))
    return bool(2 * (kinds == WORD).sum() > (kinds != MISSING).sum())


def _is_censored(cells: list[str], options: ReadOptions) -> bool:
    """Whether the cells are measurements, of which many are bounds such as "<0.5"."""
    if options.labels is not None or options.levels or options.is_sample_sheet:
        return False
    sample = set(cells[:: max(1, len(cells) // SAMPLED_CELLS)])
    are_bounds = all(map(numbers.is_censored, filter(numbers.is_text, sample)))
    return are_bounds and sum(map(numbers.looks_numeric, sample)) > 1


def _votes(records: Records, found: Structure) -> Iterator[tuple[str, str]]:
    """Cells that may show the decimal mark, each with where it is."""
    (one, other), lines = ('"', '"') if records.delimiter == "," else (",", "."), records.lines
    others = (k for k in found.rows if one in lines[k] or other in lines[k])
    indices = np.flatnonzero(found.is_numeric).tolist()
    for k in itertools.chain(found.sample, itertools.islice(others, len(found.sample))):
        cells = records.values(k)
        for index in indices:
            if (
                index < len(cells)
                and isinstance(cell := cells[index], str)
                and not cell.isdecimal()
            ):
                name = found.header and found.header[index]
                yield f"row {records.numbers[k]}, column {name or index + 1!r}", cell


class _Reader:
    def __init__(
        self,
        records: Records,
        is_numeric: np.ndarray,
        decimal: str,
        missing: Collection[str],
        n: int,
    ) -> None:
        self.records, self.decimal, self.is_numeric = records, decimal, is_numeric
        self.values = np.empty((n, len(is_numeric)))
        self.values[:, ~is_numeric] = np.nan
        self.texts: dict[int, list[str]] = {int(k): [] for k in np.flatnonzero(~is_numeric)}
        bounds = [0, *(np.flatnonzero(np.diff(is_numeric)) + 1).tolist(), len(is_numeric)]
        self._runs = list(itertools.pairwise(bounds))
        self._dtype = np.dtype(
            [(f"f{a}", float if is_numeric[a] else object, (b - a,)) for a, b in self._runs]
        )
        self.typed: dict[int, list[str | float]] = {index: [] for index in self.texts}
        self.short_rows: list[int] = []
        self.is_percent: np.ndarray | None = None
        self._missing, self._has_missing = missing, False

    def parsed(self, cells: Iterable[str | float]) -> list[float]:
        parse, decimal, missing = numbers.parse, self.decimal, self._missing
        return [parse(cell, decimal, missing) if isinstance(cell, str) else cell for cell in cells]

    def read(self, rows: list[int], top: int) -> None:
        lines = [self.records.lines[k] for k in rows]
        out = self.values[top : top + len(rows)]
        if not self.records.is_typed:
            if self._read_at_once(lines, out):
                return
            self._has_missing = True
            if self._read_at_once(self._extended(rows, lines), out):
                return
        for position, (k, row) in enumerate(zip(rows, out), top):
            self._read_one(k, row)
            if "%" in self.records.lines[k]:
                if self.is_percent is None:
                    self.is_percent = np.zeros(self.values.shape, dtype=bool)
                cells = self.records.cells(k)[: len(row)]
                self.is_percent[position, : len(cells)] = ["%" in cell for cell in cells]

    def _extended(self, rows: list[int], lines: list[str]) -> list[str]:
        """The lines, with empty cells added to those that end early."""
        delimiter, extended = self.records.delimiter, list(lines)
        for position, (k, line) in enumerate(zip(rows, lines) if delimiter != " " else ()):
            count = len(self.records.cells(k)) if '"' in line else line.count(delimiter) + 1
            if count < len(self.is_numeric):
                extended[position] += delimiter * (len(self.is_numeric) - count)
                self.short_rows.append(self.records.numbers[k])
        return extended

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
        cells, width = self.records.values(k), len(out)
        # Between spaces, nothing shows which cell of a short row is missing.
        is_short = len(cells) < width and self.records.delimiter == " "
        if is_short or any(cell != "" for cell in cells[width:]):
            advice = "write NA for a missing value" if is_short else "correct it"
            raise ValueError(
                f"row {self.records.numbers[k]}, column {min(len(cells), width) + 1}: the row has "
                f"{len(cells)} cells, and the others have {width}; {advice}, or pass "
                f"{option('delimiter')}"
            )
        cells += [""] * (width - len(cells))
        out[self.is_numeric] = self.parsed(itertools.compress(cells, self.is_numeric.tolist()))
        for index, column in self.texts.items():
            cell = cells[index]
            column.append(cell if isinstance(cell, str) else repr(cell).removesuffix(".0"))
            if self.records.is_typed:
                self.typed[index].append(cell)


def _with_nan(lines: list[str], delimiter: str) -> list[str]:
    """The lines with missing values spelled as NumPy reads them."""
    joint = f"{delimiter}\n{delimiter}"
    text = delimiter + joint.join(lines) + delimiter
    for spelling in COMMON_MISSING[delimiter == " " :]:
        for _ in range(2):  # adjacent missing values share a delimiter
            if spelling[:1] in text:
                text = text.replace(delimiter + spelling + delimiter, f"{delimiter}NaN{delimiter}")
    return text[1:-1].split(joint)
