"""Finds rows of numbers above and below the samples that describe the columns.

Codes, coordinates and limits of detection look like data. Their labels give them away: those are
words, where the samples have dates or numbered names.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence

import numpy as np

from ..._base.runtime.spelling import option
from . import dates, numbers, roles, selection
from .cells import Cells
from .options import ReadOptions, list_option, listed

MAX_ROWS, MAX_HEADER_ROWS = 10, 30
MIN_DATED, MIN_SAMPLES = 3, 10
SAMPLED_LABELS, SAMPLED_COLUMNS = 50, 200
NUMBERED = 0.8  # of the labels, since a few controls may have plain names


def without_excluded(cells: Cells, options: ReadOptions) -> Cells:
    """Leave out the rows whose labels are in ``exclude_rows``."""
    if not options.exclude_rows:
        return cells
    labels = cells.column(_label_column(cells, options))
    known = {*labels, *cells.labels_aside}
    for name in options.exclude_rows:
        if name not in known and not selection.matching([name], list(known)):
            examples = listed(list(map(repr, dict.fromkeys(labels))), 3)
            raise ValueError(
                f"no row has the label {name!r}; the labels are {examples}. If they are in another "
                f"column, pass {option('labels')}"
            )
    exact, matched = set(options.exclude_rows), selection.matching(options.exclude_rows, labels)
    rows = matched | {k for k, label in enumerate(labels) if label in exact}
    if len(rows) == len(labels):
        raise ValueError(f"{option('exclude_rows')} leaves no rows")
    return cells.without_rows(rows)


def without_margins(cells: Cells, options: ReadOptions) -> Cells:
    """Set such rows aside where that is clear. Stop, or give a note, where it is not."""
    if options.covariance or options.variables_in_rows or options.is_sample_sheet:
        return cells
    if cells.is_all_data or cells.width < 2 or len(cells.values) <= MIN_DATED:
        return cells
    finder, rows = _Finder(cells, options), range(len(cells.values))
    top = finder.margin(rows)
    aside = sorted([*top, *finder.margin(rows[len(top) :][::-1])])
    if not aside:
        return cells
    options.note(
        f"{finder.describe(aside)} set aside; to use such a row as a sample, pass "
        f"{option('keep_rows')}"
    )
    return cells.without_rows(set(aside))


def advice_on_words(cells: Cells, row: int, options: ReadOptions) -> str | None:
    """What to do about a whole row of words among the first rows of numbers."""
    finder = _Finder(cells, options)
    worded = list(filter(finder.is_worded, range(min(MAX_HEADER_ROWS, len(cells.values)))))
    if not worded or row > worded[-1] or dates.DATE.fullmatch(finder[worded[-1]]):
        return None
    number, labels = cells.row_numbers[worded[-1]], [finder[k] for k in range(worded[-1] + 1)]
    advice = f"If the names are there, pass {option('skip_rows', number - 1)}"
    if all(map(numbers.is_text, labels)):
        advice += f"; if they are above, pass {list_option('exclude_rows', labels)}"
    return (
        f"row {number} is mostly words, so the header may reach down to it. {advice}. If it is a "
        f"sample, add its words to {option('na_values')} or {option('levels')}"
    )


def _has_digit(label: str) -> bool:
    return bool(re.search(r"\d", label))


def _label_column(cells: Cells, options: ReadOptions) -> int:
    if options.labels is not None:
        return roles.index_of(cells, options.labels)
    filled = (
        k for k in range(cells.width) if k in cells.texts or not np.isnan(cells.values[:, k]).all()
    )
    return next(filled, 0)


class _Finder:
    """Indexing it gives a row's label."""

    def __init__(self, cells: Cells, options: ReadOptions) -> None:
        self.cells, self.options = cells, options
        self.index = _label_column(cells, options)
        spread = range(0, cells.width, max(1, cells.width // SAMPLED_COLUMNS))
        self.columns = [k for k in spread if k not in cells.texts and k != self.index]

    def __getitem__(self, row: int) -> str:
        return self.cells.written(row, self.index)

    def describe(self, rows: Sequence[int]) -> str:
        shown = listed([f"{self.cells.row_numbers[k]} ({self[k][:40]!r})" for k in rows])
        start = f"rows {shown} are" if len(rows) > 1 else f"row {shown} is"
        return f"{start} labelled unlike the samples, and"

    def margin(self, rows: range) -> Sequence[int]:
        """Those at the start of ``rows`` that are clearly no samples."""
        edge = self._edge(rows, dates.may_be_date)
        if 0 < len(edge) <= MAX_ROWS and dates.are_dates(self._sample(rows[len(edge) :])):
            return edge
        edge = self._edge(rows, _has_digit)
        gap = next((k for k in range(1, len(edge) + 1) if self._has_gap(rows, k)), 0)
        if not edge or (len(edge) > MAX_ROWS and not gap):
            return []
        count = gap or len(edge)
        return self._among_names(rows[:count], rows[count:], is_apart=bool(gap))

    def _among_names(self, edge: range, body: range, is_apart: bool) -> Sequence[int]:
        """Here "Control" may be a sample, so a label alone is not enough."""
        own, labels = [self[k] for k in edge], self._sample(body)
        if len(body) < MIN_SAMPLES or len(set(labels)) < len(labels) / 2 or set(own) & set(labels):
            return []
        if self.index not in self.cells.texts and not all(map(str.isdecimal, labels)):
            return []  # a word among measurements gets an error later
        share = sum(map(_has_digit, labels)) / len(labels)
        is_unlike = share >= NUMBERED
        if not (is_unlike or is_apart) or any(map(self.is_worded, edge if edge.step > 0 else ())):
            return []  # words below numbers at the top get advice on the header later
        is_odd = any(
            self[k].endswith(":") or self.is_worded(k) or self._is_outside(k, body) for k in edge
        )
        if is_unlike and is_apart and is_odd:
            return edge
        rows, own = sorted(edge), own[:: edge.step]
        if is_unlike + is_apart + is_odd > 1:
            raise ValueError(
                f"{self.describe(rows)} may describe the columns; pass "
                f"{list_option('exclude_rows', own)} or {list_option('keep_rows', own)}"
            )
        if is_unlike and share > dates.MOSTLY:
            self.options.note(
                f"{self.describe(rows)} kept; to leave out what is no sample, pass "
                f"{list_option('exclude_rows', own)}"
            )
        return []

    def _edge(self, rows: range, is_sample: Callable[[str], bool]) -> range:
        """The first rows, as far as they have words for labels. One too many shows no end."""
        count = 0
        for position, row in enumerate(rows[: min(MAX_ROWS + 1, len(rows) - MIN_DATED)], 1):
            label = self[row]
            if is_sample(label) or self.options.keeps_row(label):
                break
            if numbers.is_text(label):
                count = position
        return rows[:count]

    def _sample(self, body: range) -> list[str]:
        """Labels from all through the rows, but for the margin at their other end."""
        other = len(self._edge(body[::-1], _has_digit))
        body = body[: len(body) - other] if 2 * other < len(body) else body
        return [self[k] for k in body[:: max(1, len(body) // SAMPLED_LABELS)]]

    def _has_gap(self, rows: range, position: int) -> bool:
        """Whether an empty line parts the rows at this position, and none parts the next ones."""
        after = [self.cells.row_numbers[k] for k in rows[position - 1 : position + MAX_ROWS]]
        steps = np.abs(np.diff(after))
        return position <= MAX_ROWS and bool(steps[0] > 1 and (steps[1:] == 1).all())

    def is_worded(self, row: int) -> bool:
        own = self.cells.values[row, self.columns]
        return bool(np.isinf(own).sum() > max(1, np.isfinite(own).sum()))

    def _is_outside(self, row: int, body: range) -> bool:
        """Whether it lies beyond the samples in most columns."""
        own = self.cells.values[row, self.columns]
        rest = self.cells.values[np.ix_(body[:: max(1, len(body) // 1000)], self.columns)]
        is_outside = (own < np.fmin.reduce(rest)) | (own > np.fmax.reduce(rest))
        return bool(is_outside.sum() > max(1, np.isfinite(own).sum() / 2))
