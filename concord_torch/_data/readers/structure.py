"""Finds the table among the records of a text file: its header, its data and what surrounds it."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from ..._base.runtime.spelling import option
from . import dates, declarations, headers
from .numbers import MISSING, NUMBER, WORD, is_censored, looks_numeric, parse
from .options import ReadOptions
from .text import Records

SUMMARY_LABEL = re.compile(r"(grand )?totals?:?|sum|mean|average|__[a-z_]+", re.IGNORECASE)
SAMPLED_CELLS, MOST_SAMPLED_ROWS = 30_000, 400
MAX_HEADER_ROWS = 100


class NoNumbersError(ValueError):
    """A sample of the records has no numbers."""


class Structure(NamedTuple):
    header: list[str] | None
    rows: list[int]  # the records that are data
    is_numeric: np.ndarray  # by column, as far as a sample of the rows shows
    sample: list[int]
    above: dict[str, list[str]]
    rows_aside: list[int]
    labels_aside: list[str]
    described: int


def find(records: Records, options: ReadOptions) -> Structure:
    marked = records.marked
    sample = _sample(records, marked)
    if not sample:
        sample, marked = _sample(records, set()), set()
    if not sample:
        raise NoNumbersError(f"it has no numbers; check the file, or pass {option('delimiter')}")
    layout = _Layout(records, marked, sample)
    extra_rows, described = declarations.gct_annotations(records)
    start, heading = layout.top()
    if not options.header and declarations.starts_with_size(records) and layout.is_data(1):
        start, heading = 1, []
    elif options.header is False and heading and heading[0] not in marked:
        start, heading = heading[0], []
    elif extra_rows:
        start, heading = 3 + extra_rows, [2]
    elif options.header is not False:
        block = layout.header_block(start, heading, options)
        start, heading = block or layout.with_numeric_header(start, heading, options)
    end = layout.bottom(start, options)
    rows = [k for k in range(start, end) if k not in marked or layout.is_data(k)]
    header, used = None, set[int]()
    if heading and options.header is not False:
        header, chosen = headers.names([layout.heading(k) for k in heading], layout.is_numeric)
        used = {heading[k] for k in chosen}
        if heading[0] in marked:
            header[0] = header[0].removeprefix("#").strip() or "#"
    inside = sorted(k for k in marked if start <= k < end and not layout.is_data(k))
    aside = [*(k for k in range(start) if k not in used), *inside, *range(end, len(records))]
    above = [records.cells(k) for k in range(start) if k not in used]
    return Structure(
        header,
        rows,
        layout.is_numeric,
        [k for k in layout.sample if start <= k < end],
        {cells[0].lstrip("#!"): cells for cells in above if len(cells) == layout.width},
        [records.numbers[k] for k in aside],
        [layout.label(k) for k in aside if options.exclude_rows and k not in marked],
        min(described, layout.width),
    )


def _sample(records: Records, marked: set[int]) -> list[int]:
    """Records with numbers, from all through the file."""
    if len(marked) == len(records):
        return []
    width = records.lines[len(records) // 2].count(records.delimiter) + 1
    count = min(max(SAMPLED_CELLS // width, 6), MOST_SAMPLED_ROWS)
    plain = [k for k in range(len(records)) if k not in marked] if marked else range(len(records))
    spread = sorted({plain[(2 * k + 1) * len(plain) // (2 * count)] for k in range(count)})
    return [k for k in spread if (records.kinds(k) == NUMBER).any()]


class _Layout:
    def __init__(self, records: Records, marked: set[int], sample: list[int]) -> None:
        self.records, self.marked = records, marked
        widths = Counter(len(records.kinds(k)) for k in reversed(sample))
        self.width = widths.most_common(1)[0][0]
        self.sample = [k for k in sample if len(records.kinds(k)) == self.width]
        if records.delimiter != " " and (full := self._full_width(widths)) > self.width:
            self.width = full
            self.sample = [k for k in sample if len(records.kinds(k)) <= full]
        kinds = np.full((len(self.sample), self.width), MISSING, dtype=np.int8)
        for row, k in zip(kinds, self.sample):
            row[: len(records.kinds(k))] = records.kinds(k)
        numbers = (kinds == NUMBER).sum(axis=0)
        self.is_numeric = (numbers > 0) & (numbers >= (kinds == WORD).sum(axis=0))
        self.count = int(self.is_numeric.sum())
        self._ends_empty = not any(self._extended(k)[-1] for k in self.sample[-5:])

    def _full_width(self, widths: Counter[int]) -> int:
        """The header's width, which most rows fall short of if their last cells were dropped."""
        plain = (k for k in range(len(self.records)) if k not in self.marked)
        top = []
        for k in itertools.islice(plain, MAX_HEADER_ROWS):
            if self._is_sentence(k):
                continue
            top.append(np.trim_zeros(self.records.kinds(k) != MISSING, "b"))
            if (self.records.kinds(k) == NUMBER).any():
                break
        names = [len(row) for row in top[:-1] if 4 * row.sum() >= 3 * len(row)]
        has_wider_rows = max(widths) > self.width
        if not has_wider_rows and (self.width < 2 or {self.width, self.width - 1} & set(names)):
            return self.width
        if names:
            return max(names) if max(names) >= max(widths) else self.width
        return len(top[-1]) if top and widths[len(top[-1])] > 1 else self.width

    def _is_sentence(self, k: int) -> bool:
        """Whether each comma has a space after it, unlike those between the data."""
        line, data = self.records.lines[k], self.records.lines[self.sample[0]]
        is_spaced = 0 < line.count(", ") == line.count(",") and ", " not in data
        return self.records.delimiter == "," and is_spaced

    def padded(self, k: int) -> list[str]:
        """R gives the label column no name, and some programs end data rows with a delimiter."""
        cells = self.records.cells(k)
        if self.records.delimiter == " " and cells[0] == "#" and len(cells) > self.width:
            return cells[1:]
        if len(cells) == self.width - 1:
            return [*cells, ""] if self._ends_empty else ["", *cells]
        return cells[: self.width] if not any(cells[self.width :]) else cells

    def heading(self, k: int) -> list[str]:
        """A record of names, with one cell for each column."""
        if len(cells := self.padded(k)) > self.width:
            raise ValueError(
                f"row {self.records.numbers[k]} has {len(cells)} names, and the rows of data have "
                f"{self.width} cells; correct it, or pass {option('delimiter')}"
            )
        return cells + [""] * (self.width - len(cells))

    def _extended(self, k: int) -> list[str]:
        cells = self.records.cells(k)
        return cells + [""] * (self.width - len(cells))

    def label(self, k: int) -> str:
        return next(filter(None, self.records.cells(k)), "")

    def counts(self, k: int) -> tuple[int, int]:
        """The numbers and the words that a record has in the numeric columns."""
        kinds = self.records.kinds(k)[: self.width]
        kinds = kinds[self.is_numeric[: len(kinds)]]
        return int((kinds == NUMBER).sum()), int((kinds == WORD).sum())

    def is_data(self, k: int) -> bool:
        numbers, words = self.counts(k)
        return len(self.records.kinds(k)) >= self.width and numbers >= max(words, 1)

    def is_heading(self, k: int) -> bool:
        """Whether a record holds names or units for much of the table, unlike a title."""
        cells = self.padded(k)
        if len(cells) != self.width or not self.counts(k)[1] + (
            len(self.records.kinds(k)) != self.width
        ):
            return False
        named = [cell for cell, own in zip(cells, self.is_numeric) if own and cell]
        return len(named) > (self.width > 1 and bool(self.is_numeric[0])) and bool(named)

    def top(self) -> tuple[int, list[int]]:
        """The first record of data, and those above it that may hold names."""
        plain = (k for k in range(len(self.records)) if k not in self.marked)
        first_full = next(
            (k for k in plain if self.is_data(k) and 2 * self.counts(k)[0] >= self.count),
            self.sample[0],
        )
        above = [k for k in range(first_full) if k not in self.marked]
        heading = [k for k in above if not self.is_data(k) and self.is_heading(k)]
        if heading:  # below the names, a row with any number is data, however short or spoilt
            names = next((k for k in heading if not self._is_short_data(k)), heading[0])
            end = next((k for k in above if k > names and self._is_short_data(k)), first_full)
            censored = next((k for k in above if names < k < end and self._is_censored(k)), None)
            if censored and headers.are_distinct(self.heading(names), self.is_numeric):
                end = first_full = censored
            heading = [k for k in heading if k < end]
            later = (k for k in range(heading[-1] + 1, first_full) if self.counts(k)[0])
            return next(
                (k for k in later if k not in self.marked or self.is_data(k)), first_full
            ), heading
        while (
            first_full
            and first_full - 1 not in self.marked
            and self._is_sparse_data(first_full - 1)
        ):
            first_full -= 1
        # QIIME and NumPy write the header as a comment, which types or units may follow.
        commented = [
            k for k in range(first_full) if self.records.lines[k].lstrip('"').startswith("#")
        ]
        return first_full, [k for k in commented if self._is_commented_heading(k)]

    def header_block(
        self, start: int, heading: list[int], options: ReadOptions
    ) -> tuple[int, list[int]] | None:
        """Above the first date, rows of numbers may lie among the rows of names."""
        records, index = (
            self.records,
            int((self.records.kinds(self.sample[-1]) != MISSING).argmax()),
        )
        top = range(start, min(start + MAX_HEADER_ROWS, len(records)))
        labels = ((k, records.cell(k, index)) for k in top if k not in self.marked)
        end = next((k for k, x in labels if dates.may_be_date(x) or options.keeps_row(x)), start)
        block = [k for k in range(start, end) if k not in self.marked]
        numeric = list(filter(self.is_data, block))
        if not dates.are_dates([records.cell(k, index) for k in self.sample if block and k >= end]):
            return None
        codes = [k for k in numeric if headers.are_codes(self.padded(k), self.is_numeric)]
        if numeric == block or (not heading and numeric == codes == [start]):
            return None  # the first row may be a header of numbers
        rows = [*heading, *(k for k in block if k not in numeric and self.is_heading(k))]
        if not rows or not headers.are_distinct(self._names(rows), self.is_numeric):
            rows = sorted([*rows, *codes])
            telling = [k for k in rows if headers.are_distinct(self.heading(k), self.is_numeric)]
            rows = telling or rows
        return end, rows

    def _names(self, heading: list[int]) -> list[str]:
        return headers.names([self.heading(k) for k in heading], self.is_numeric)[0]

    def with_numeric_header(
        self, start: int, heading: list[int], options: ReadOptions
    ) -> tuple[int, list[int]]:
        """A first row of numbers may be names, such as years or stock codes."""
        first = self.padded(start)
        first += [""] * (self.width - len(first))
        below = [self._extended(k) for k in [k for k in self.sample if k > start][:50]]
        if heading:
            if headers.are_distinct(self._names(heading), self.is_numeric):
                return start, heading
            is_header = headers.stands_out(first, below, self.is_numeric)
        else:
            number = self.records.numbers[start]
            if options.header:
                self._check_names_above(start)
            is_header = options.header or headers.is_header(
                first, below, self.is_numeric, number, options
            )
        if not is_header:
            return start, heading
        heading, start = [*heading, start], start + 1
        while start < len(self.records) and not self.counts(start)[0]:
            start += 1
        return start, heading

    def bottom(self, start: int, options: ReadOptions) -> int:
        """Notes and totals below the table are left out."""
        end = len(self.records)
        while end > start + 1:
            first, kinds = self.label(end - 1), self.records.kinds(end - 1)
            is_short = (kinds != MISSING).sum() < max(self.width - 1, 2) or len(kinds) > self.width
            is_note = is_short and not (kinds == NUMBER).any() and self.width > 1
            is_comment = end - 1 in self.marked and not self.is_data(end - 1)
            is_summary = SUMMARY_LABEL.fullmatch(first) and not options.keeps_row(first)
            if not (is_note and (kinds == WORD).any() or is_comment or is_summary):
                break
            end -= 1
        return end

    def _is_censored(self, k: int) -> bool:
        """Whether it is a sample with values such as "<0.5"."""
        cells = itertools.compress(self.records.cells(k), self.is_numeric.tolist())
        return 2 * sum(map(is_censored, cells)) >= max(self.counts(k)[1], 1)

    def _check_names_above(self, start: int) -> None:
        """Raise if the first row of numbers is a sample, below too many or too few names."""
        if not start or start - 1 in self.marked or len(self.records.cells(start - 1)) < 2:
            return
        cells = list(filter(looks_numeric, self.records.cells(start)))
        steps = np.diff([parse(cell.replace(",", "."), ".") for cell in cells])
        is_sorted = len(cells) > 3 and ((steps > 0).all() or (steps < 0).all())
        if not is_sorted and not all(cell.isdecimal() for cell in cells):
            raise ValueError(
                f"row {self.records.numbers[start - 1]} has {len(self.records.cells(start - 1))} "
                f"names, and the rows of data have {self.width} cells; put names with spaces in "
                f"quotes, or if it is a title, pass "
                f"{option('skip_rows', self.records.numbers[start - 1])}"
            )

    def _is_short_data(self, k: int) -> bool:
        numbers, words = self.counts(k)
        return numbers > words and len(self.records.kinds(k)) < self.width

    def _is_sparse_data(self, k: int) -> bool:
        return self.is_data(k) and not self.counts(k)[1] and self.records.kinds(k)[0] != WORD

    def _is_commented_heading(self, k: int) -> bool:
        cells = self.padded(k)
        is_whole = len(cells) == self.width and 4 * sum(map(bool, cells)) > 3 * self.width
        is_as_wide = len(self.records.kinds(k)) >= self.width > 1
        return is_whole and is_as_wide and not re.fullmatch(r"#\s*[-+\d.,e]+", cells[0])
