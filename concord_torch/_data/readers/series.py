"""Columns of numbers that place a row in a time series: its date, its hour, its station."""

from __future__ import annotations

import itertools
import re
from collections.abc import Collection, Sequence

import numpy as np

from ..._base.runtime.spelling import option
from . import dates
from .cells import Cells
from .options import ReadOptions

DAY, MONTH = re.compile(dates.COMPACT_DAY), re.compile(dates.YEAR + dates.MONTH)
DATE_NAME = re.compile(r"dat[eu]|time|yymm|month|period", re.IGNORECASE)
# Different values that must all be valid. By chance, 1 in 27 is a day, and 1 in 8 is a month.
MIN_DAYS, MIN_MONTHS = 4, 8
SAMPLED_ROWS, MAX_KEYS = 200, 4
EARLIEST, LATEST = 160_001, 2.1e13  # YYYYMM and YYYYMMDDHHMMSS


def key_columns(cells: Cells, numeric: Sequence[int]) -> set[int]:
    """Those of the ``numeric`` columns that hold dates, or tell apart the rows of one date."""
    found = _compact_dates(cells, numeric)
    leading = (k for k in range(MAX_KEYS + 1) if k in found or _holds_dates(cells, k))
    if (date := next(leading, None)) is not None:
        beside = [k for k in numeric[: MAX_KEYS + 1] if k <= date + 1 and k not in found]
        found |= _keys_beside(cells, date, [k for k in beside if _holds_integers(cells, k)])
    return found


def check_aligned(cells: Cells, chosen: Collection[int], options: ReadOptions) -> None:
    """Stop if the ``chosen`` series each follow a column of dates, and those disagree."""
    if "*" in options.keep_rows:
        return
    dated = {k for k in cells.texts if _holds_dates(cells, k)}
    dated |= {k for k, name in enumerate(cells.header or ()) if name.lower() in ("date", "dates")}
    if len(dated) < 2:
        return
    starts = sorted(dated)
    heads = [starts[k - 1] for k in np.unique(np.searchsorted(starts, list(chosen))) if k]
    for one, other in itertools.product(heads[:1], heads[1:]):
        first, second = cells.column(one), cells.column(other)
        if first != second and _are_calendars(first, second, cells.name(one) == cells.name(other)):
            row = next(k for k, (a, b) in enumerate(zip(first, second)) if a and b and a != b)
            raise ValueError(
                f"its series have dates of their own, and these disagree: row "
                f"{cells.row_numbers[row]} has {first[row]!r} in column {one + 1} and "
                f"{second[row]!r} in column {other + 1}. Join the series on their dates first. If "
                f"each row is one sample all the same, pass {option('keep_rows', '*')}"
            )


def _are_calendars(first: list[str], second: list[str], is_named_alike: bool) -> bool:
    """Whether they list much the same dates out of step, unlike days of admission and discharge."""
    pairs = [(a, b) for a, b in zip(first, second) if a and b]
    one, other = {a for a, _ in pairs}, {b for _, b in pairs}
    if all(a == b for a, b in pairs) or min(len(one), len(other)) < dates.MOSTLY * len(pairs):
        return False
    return is_named_alike or 2 * len(one & other) > len(pairs)


def _holds_dates(cells: Cells, index: int) -> bool:
    column = cells.texts.get(index, [])
    return dates.are_dates(list(filter(None, column[:: max(1, len(column) // 20)])))


def _compact_dates(cells: Cells, numeric: Sequence[int]) -> set[int]:
    sample = cells.values[:: max(1, len(cells.values) // SAMPLED_ROWS)]
    if not sample.size:
        return set()
    is_in_range = (np.fmin.reduce(sample) >= EARLIEST) & (np.fmax.reduce(sample) <= LATEST)
    found = set()
    for index in set(np.flatnonzero(is_in_range).tolist()).intersection(numeric):
        column = sample[:, index][~np.isnan(sample[:, index])]
        for pattern, least in (DAY, MIN_DAYS), (MONTH, MIN_MONTHS):
            if all(pattern.fullmatch(f"{value:.15g}") for value in column) and (
                len(set(column)) >= least or DATE_NAME.search(cells.name(index))
            ):
                found.add(index)
    return found


def _holds_integers(cells: Cells, index: int) -> bool:
    column = cells.values[:SAMPLED_ROWS, index]
    return bool(np.isfinite(column).all() and (column == np.round(column)).all())


def _keys_beside(cells: Cells, date: int, candidates: list[int]) -> set[int]:
    """A station before the dates has its rows together. An hour has as many values as a day."""
    n = len(cells.values)
    levels = {k: _codes(cells.values[:, k]) for k in candidates}
    levels = {k: own for k, own in levels.items() if 2 * (own.max() + 1) <= n}
    found = {k for k, own in levels.items() if k < date and not own.any()}
    if len(found) == len(levels):
        return found
    groups = _codes(cells.texts.get(date) or cells.values[:, date])
    for index, own in levels.items():
        if (count := groups.max() + 1) == n:
            break
        finer = _codes(groups * n + own)
        is_together = index < date and np.count_nonzero(np.diff(own)) == own.max()
        is_cycle = own.max() < 2 * np.bincount(groups).max() and finer.max() + 1 == n
        if (is_together or is_cycle) and finer.max() + 1 >= 1.5 * count:
            found.add(index)
            groups = finer
    return found


def _codes(column: np.ndarray | list[str]) -> np.ndarray:
    """The column with its different values numbered from 0."""
    if isinstance(column, np.ndarray):
        return np.unique(column, return_inverse=True)[1]
    numbers = {cell: k for k, cell in enumerate(dict.fromkeys(column))}
    return np.fromiter(map(numbers.__getitem__, column), np.int64, len(column))
