"""Finds the rows that summarise the others, such as totals and means, by label and by value."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence

import numpy as np

from .cells import Cells
from .options import ReadOptions

REMARK = r"\.?(\s?\(.*\))?:?"
CLEAR_LABEL = re.compile(
    r"((grand |overall |column )?(totals?|sum|mean|average|median)|sub-?totals?|minimum|maximum"
    rf"|st(an)?d(ard)?\.? ?(dev(iation)?|err(or)?)|stdevp?|variance|(%|percent) of total){REMARK}",
    re.IGNORECASE,
)
# These may also name a sample: SD is a state, ALL is a leukaemia, and Max is a person.
POSSIBLE_LABEL = re.compile(
    r"(all|overall|avg|s\.?d|std|se|sem|%? ?(cv|rsd) ?%?|var|n|count|min|max|range|iqr|\d\d%"
    rf"|all .*|.*\b((sub)?totals?|mean|average)\b.*){REMARK}",
    re.IGNORECASE,
)
SUBTOTAL = re.compile(rf"sub-?totals?{REMARK}", re.IGNORECASE)
GROUP_WORDS = ("total", "mean", "average")
MAX_EDGE_ROWS, MAX_COLUMNS, MIN_ROWS = 10, 12, 3
# The greatest chance that an ordinary row agrees as closely, without and with a telling label.
CHANCE, LABELLED_CHANCE = 1e-6, 1e-2

Statistic = Callable[[np.ndarray], float]
COMMON: tuple[Statistic, ...] = (np.sum, np.mean)
OTHERS: tuple[Statistic, ...] = (np.median, np.std, lambda column: column.std(ddof=1))


def without_summaries(cells: Cells, options: ReadOptions) -> Cells:
    """Set aside the summary rows above, among and below the samples."""
    if options.covariance or options.variables_in_rows or len(cells.values) <= MIN_ROWS:
        return cells
    finder = _Finder(cells)
    end = finder.end()
    start = int(finder.is_leading_summary(end))
    aside = {*range(start), *finder.group_summaries(start, end), *range(end, len(cells.values))}
    aside = {row for row in aside if not options.keeps_row(finder.label(row))}
    return cells.without_rows(aside) if aside else cells


class _Finder:
    def __init__(self, cells: Cells) -> None:
        self.cells = cells
        numeric = [k for k in range(cells.width) if k not in cells.texts]
        self.columns = numeric[:: max(1, math.ceil(len(numeric) / MAX_COLUMNS))]
        self._copies: dict[int, np.ndarray] = {}

    def label(self, row: int) -> str:
        return self.cells.written(row, 0)

    def has_label(self, row: int, pattern: re.Pattern[str]) -> bool:
        """Whether the label matches, and is neither a category nor the name of a column."""
        label = self.label(row)
        if not pattern.fullmatch(label) or label in (self.cells.header or ())[1:]:
            return False
        return self.cells.texts.get(0, []).count(label) < 2

    def end(self) -> int:
        """The index of the first summary below the samples."""
        end = len(self.cells.values)
        for first in range(max(MIN_ROWS, end - MAX_EDGE_ROWS), end):
            body = slice(0, first)
            if (self.has_label(first, CLEAR_LABEL) or self.summarises(first, body)) and all(
                self.continues_summary(row, body) for row in range(first + 1, end)
            ):
                return first
        return end

    def is_leading_summary(self, end: int) -> bool:
        body = slice(1, end)
        return end > MIN_ROWS and (self.has_label(0, CLEAR_LABEL) or self.summarises(0, body))

    def group_summaries(self, start: int, end: int) -> list[int]:
        """Subtotals, and rows labelled as a total or a mean that agree with the group above."""
        if 0 in self.cells.texts:
            text = "\n".join(self.cells.texts[0]).lower()
            rows: Sequence[int] = (
                range(start, end) if any(word in text for word in GROUP_WORDS) else range(0)
            )
        else:
            rows = (start + np.flatnonzero(np.isinf(self.cells.values[start:end, 0]))).tolist()
        named = [k for k in rows if any(word in self.label(k).lower() for word in GROUP_WORDS)]
        found = []
        for row in named if 2 * len(named) < end - start else ():
            if SUBTOTAL.fullmatch(self.label(row)) or self.agrees(
                row, slice(start, row), COMMON, LABELLED_CHANCE
            ):
                found.append(row)
            start = row + 1
        return found

    def summarises(self, row: int, body: slice) -> bool:
        if self.has_label(row, POSSIBLE_LABEL):
            return self.agrees(row, body, COMMON + OTHERS, LABELLED_CHANCE) or (
                self.are_numbered(body) and self.is_extreme(row, body)
            )
        return self.agrees(row, body, COMMON, CHANCE if self.label(row) else LABELLED_CHANCE)

    def continues_summary(self, row: int, body: slice) -> bool:
        is_named = self.has_label(row, CLEAR_LABEL) or self.has_label(row, POSSIBLE_LABEL)
        if is_named or self.agrees(row, body, COMMON + OTHERS, LABELLED_CHANCE):
            return True
        is_word = self.label(row).isalpha()
        return is_word and self.are_numbered(body) and self.is_extreme(row, body)

    def are_numbered(self, body: slice) -> bool:
        """Whether the labels have digits, as sample numbers and dates do."""
        return all(re.search(r"\d", self.label(row)) for row in range(body.start, body.stop)[:20])

    def is_extreme(self, row: int, body: slice) -> bool:
        """Whether the row lies at or beyond the ends of most columns."""
        own, rest = self.cells.values[row, self.columns], self.cells.values[body, self.columns]
        is_outside = (own <= np.fmin.reduce(rest)) | (own >= np.fmax.reduce(rest))
        return bool(2 * is_outside.sum() > np.isfinite(own).sum())

    def agrees(self, row: int, body: slice, statistics: Sequence[Statistic], chance: float) -> bool:
        """Whether the row is one of these statistics of the body, too closely for chance."""
        return any(self._chance(row, body, statistic) < chance for statistic in statistics)

    def _known_values(self, index: int, body: slice) -> np.ndarray:
        if index not in self._copies:  # a contiguous column is much faster to sum
            self._copies[index] = self.cells.values[:, index].copy()
        column = self._copies[index][body]
        is_known = np.isfinite(column)
        return column if is_known.all() else column[is_known]

    def _chance(self, row: int, body: slice, statistic: Statistic) -> float:
        values, chance = self.cells.values, 1.0
        columns = [k for k in self.columns if math.isfinite(values[row, k])]
        spare = len(columns) // 4 if statistic is np.sum else 0  # a column of rates has no sum
        for index in columns if len(columns) > 1 else ():
            column, value = self._known_values(index, body), float(values[row, index])
            if len(column) < 2:
                continue
            with np.errstate(all="ignore"):
                tolerance = _rounding(value) + 1e-9 * abs(value)
                if statistic is np.sum:  # the terms may have been rounded after they were added
                    tolerance += math.sqrt(len(column)) * min(map(_rounding, column[:5].tolist()))
                if abs(statistic(column) - value) <= tolerance:
                    scale = max(column.std(), abs(value - column.mean()), tolerance)
                    chance *= min(1, 2 * tolerance / scale)
                elif (spare := spare - 1) < 0:
                    return 1
        return chance


def _rounding(value: float) -> float:
    """Half a unit in the last decimal place."""
    return 0.5 * 10.0 ** -len(np.format_float_positional(value).partition(".")[2])
