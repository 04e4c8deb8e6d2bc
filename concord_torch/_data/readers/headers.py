"""The names of the columns, from one row or from several."""

from __future__ import annotations

import itertools
import re

import numpy as np

from ..._base.runtime.spelling import option
from .numbers import is_text, looks_numeric, parse
from .options import ReadOptions
from .roles import is_label_name

MOSTLY = 0.75
MAX_JOINED_ROWS = 8


def names(rows: list[list[str]], is_numeric: np.ndarray) -> tuple[list[str], list[int]]:
    """The names, and which of the rows gave them.

    The first row that tells the columns apart is taken, so that units and question texts below it
    and groups above it are left. If none does, as with a price for each of several tickers, rows
    are joined until they do.
    """
    variety = [len({cell for cell in _in_numeric_columns(row, is_numeric) if cell}) for row in rows]
    count = int(is_numeric.sum())
    for k, row in enumerate(rows):
        if variety[k] == count or (variety[k] >= MOSTLY * count and len(rows) == k + 1):
            return _with_label_names(row, rows, is_numeric), [k]
        if variety[k] >= MOSTLY * count and all(_in_numeric_columns(row, is_numeric)):
            return _with_label_names(row, rows, is_numeric), [k]
    varied = [k for k in range(len(rows)) if variety[k] > 1]
    for last in range(2, min(len(varied), MAX_JOINED_ROWS) + 1):
        # A merged cell is saved as its first column, with the others empty.
        spread = [list(itertools.accumulate(rows[k], _forward_fill)) for k in varied[:last]]
        joined = [" ".join(filter(None, parts)) for parts in zip(*spread)]
        if are_distinct(joined, is_numeric):
            cells = [name if numeric else "" for name, numeric in zip(joined, is_numeric)]
            return _with_label_names(cells, rows, is_numeric), varied[:last]
    best = int(np.argmax(variety))
    return list(rows[best]), [best]


def are_distinct(row: list[str], is_numeric: np.ndarray) -> bool:
    return len(set(_in_numeric_columns(row, is_numeric))) == is_numeric.sum()


def are_codes(row: list[str], is_numeric: np.ndarray) -> bool:
    """Whether it holds a different whole number above each column, as stations have."""
    cells = _in_numeric_columns(row, is_numeric)[int(is_numeric[0]) :]
    return len(set(cells)) == len(cells) and all(map(str.isdecimal, cells))


def is_header(
    first: list[str],
    below: list[list[str]],
    is_numeric: np.ndarray,
    number: int,
    options: ReadOptions,
) -> bool:
    """Whether a first row of mostly numbers holds names. Raises if that is ambiguous."""
    indices = np.flatnonzero(is_numeric).tolist()
    words = [k for k in indices if is_text(first[k])]
    numbers = [k for k in indices if looks_numeric(first[k])]
    are_whole = all(first[k].isdecimal() for k in numbers)
    if words and are_whole and (2 * len(words) >= len(numbers) or is_label_name(first[words[0]])):
        return True
    counted = [cell for cell in _in_numeric_columns(first, is_numeric) if cell]
    is_count = any(counted == [str(k + s) for k in range(len(counted))] for s in (0, 1))
    corner = first[0]
    is_corner = bool(below) and all(row[0] and not is_label_name(row[0]) for row in below)
    is_corner = is_corner and not is_numeric[0] and (not corner or is_label_name(corner))
    if (is_count and len(counted) > 2) or (is_corner and len(set(counted)) == len(counted)):
        options.note(
            f"row {number} is taken as the header; if it is data, pass {option('header', False)}"
        )
        return True
    if not corner and not words and _label_both_axes(first, below):
        options.note(
            f"row {number} and column 1 are taken as labels; if they are data, pass "
            f"{option('header', False)}"
        )
        return True
    is_odd = stands_out(first, below, is_numeric)
    if is_odd and (words or not corner):
        return True
    if words or is_odd or _are_evenly_spaced(counted, below, is_numeric):
        index = (words or numbers)[0]
        raise ValueError(
            f"row {number}, column {index + 1}: {first[index]!r} could be a name or data; pass "
            f"{option('header', True)} or {option('header', False)}"
        )
    return False


def stands_out(first: list[str], below: list[list[str]], is_numeric: np.ndarray) -> bool:
    """Whether the row holds distinct integers, above rows that all have fractions."""
    indices = [k for k in np.flatnonzero(is_numeric) if looks_numeric(first[k])]
    cells = [first[k] for k in indices]
    are_names = len(set(cells)) == len(cells) > 1 and all(cell.isdecimal() for cell in cells)
    return (
        are_names
        and bool(below)
        and all(any(re.search("[.,]", row[k]) for k in indices) for row in below)
    )


def _label_both_axes(first: list[str], below: list[list[str]]) -> bool:
    """Whether the first row and the first column each hold distinct integers or sorted numbers."""

    def are_labels(cells: list[str]) -> bool:
        if len(set(cells)) < max(len(cells), 2) or not all(map(looks_numeric, cells)):
            return False
        steps = np.diff([parse(cell.replace(",", "."), ".") for cell in cells])
        is_sorted = len(cells) > 2 and bool((steps > 0).all() or (steps < 0).all())
        return is_sorted or all(cell.isdecimal() for cell in cells)

    return are_labels(first[1:]) and are_labels([row[0] for row in below])


def _are_evenly_spaced(cells: list[str], below: list[list[str]], is_numeric: np.ndarray) -> bool:
    """Whether the cells rise in equal steps, as years do, and the rows below do not."""

    def is_even(row: list[str]) -> bool:
        is_whole = len(row) > 3 and all(cell.isdecimal() for cell in row)
        steps = {int(b) - int(a) for a, b in zip(row, row[1:])} if is_whole else set()
        return len(steps) == 1 and min(steps) > 0

    is_large = bool(cells) and (len(cells) > 5 or len(cells[0]) > 2)
    return (
        is_large
        and is_even(cells)
        and not any(is_even(_in_numeric_columns(r, is_numeric)) for r in below)
    )


def _forward_fill(earlier: str, cell: str) -> str:
    return cell or earlier


def _in_numeric_columns(row: list[str], is_numeric: np.ndarray) -> list[str]:
    return list(itertools.compress(row, is_numeric.tolist()))


def _with_label_names(row: list[str], rows: list[list[str]], is_numeric: np.ndarray) -> list[str]:
    """A label column's name may stand in another row than the others' do."""
    if not any(_in_numeric_columns(rows[-1], is_numeric)):  # pandas gives it a row of its cells
        row = [last or name for name, last in zip(row, rows[-1])]
    return [
        name or ("" if is_numeric[k] else next((one[k] for one in rows[::-1] if one[k]), ""))
        for k, name in enumerate(row)
    ]
