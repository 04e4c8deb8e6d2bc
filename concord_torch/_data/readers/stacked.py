"""Finds the tables of a file that has several, one below another."""

from __future__ import annotations

import itertools
import re
from typing import NamedTuple

import numpy as np

from ..._base.runtime.spelling import option
from .numbers import NUMBER, WORD
from .options import index_by_name, listed
from .text import Records

MAX_TITLE_LINES = 3
SAMPLED_ROWS = 30


class _Table(NamedTuple):
    start: int  # of its title, or else of its header
    body: int  # the record after its title
    data: int
    title: str
    has_header: bool


def chosen_table(records: Records, wanted: str | None, prefix: str = "") -> Records:
    """The records of the one table, or of the ``wanted`` one. ``prefix`` names their sheet."""
    tables = _tables(records)
    if len(tables) < 2:
        if wanted is not None:
            raise ValueError(
                f"it has one table, and none named {wanted!r}; leave out {option('sheet')}"
            )
        return records
    titles = [table.title or str(k) for k, table in enumerate(tables, 1)]
    index = None if wanted is None else index_by_name(titles, wanted)
    if index is None:
        shown = [f"{k}. {table.title[:80] or 'no title'!r}" for k, table in enumerate(tables, 1)]
        raise ValueError(
            f"it has {len(tables)} tables, one below another: {listed(shown, 20)}; pass "
            f"{option('sheet', prefix + titles[0])} or another, by title or by number"
        )
    stop = tables[index + 1].start if index + 1 < len(tables) else len(records)
    return records.part(tables[index].body, stop)


def _tables(records: Records) -> list[_Table]:
    """A table starts where a header or a title interrupts rows of numbers."""
    is_text = _lines_without_numbers(records)
    edges = [0, *(np.flatnonzero(np.diff(is_text)) + 1).tolist(), len(records)]
    tables: list[_Table] = []
    seen: set[str] = set()
    sample = np.flatnonzero(~is_text)[:SAMPLED_ROWS].tolist() if len(edges) > 3 else []
    answers = {cell for k in sample for cell in records.cells(k)}
    for start, data, stop in zip(edges, edges[1:], edges[2:]):
        if not is_text[start] or not _are_data(records, data, stop):
            continue
        start = _with_title(records, start, data)
        lines = [k for k in range(start, data) if k not in records.marked]
        if tables and lines and all(_holds_answers(records, k, answers) for k in lines):
            continue
        headers = [k for k in lines[-10:] if _is_header(records, k, data)]
        headers = headers[-1:] if records.delimiter == " " else headers  # a title has spaces too
        titles = [k for k in lines if k < min(headers, default=data)]
        is_spaced = start > 0 and records.numbers[start] > records.numbers[start - 1] + 1
        is_repeated = any(records.lines[k] in seen for k in headers)
        if headers:
            is_new = is_spaced or is_repeated or bool(titles) or not tables
        else:
            is_title = bool(titles) and 2 * _filled(records, titles[-1]) <= _filled(records, data)
            is_new = is_title and (is_spaced or not start)
        if is_new:
            title = " ".join(filter(None, records.cells(titles[-1]))) if titles else ""
            tables.append(
                _Table(start, titles[-1] + 1 if titles else start, data, title, bool(headers))
            )
        seen.update(records.lines[k] for k in headers)
    return [] if _is_preamble(records, tables) else tables


def _lines_without_numbers(records: Records) -> np.ndarray:
    """By a quick search for a cell that looks like a number. Comments count as such lines."""
    cell = r"""[\s"($€£¥+−-]{0,6}[.,]?\d[\d.,'’eE+\s%)$€£¥"-]{0,40}?"""
    delimiter = r"\s" if records.delimiter == " " else re.escape(records.delimiter)
    first, later = (re.compile(f"{start}{cell}(?:{delimiter}|$)") for start in ("", delimiter))
    is_text, end = np.zeros(len(records), dtype=bool), records.delimiter
    for k, line in enumerate(records.lines):
        if line.rstrip("0123456789.-")[-1:] != end or line[-1] == end:  # most end in a number
            is_text[k] = not (first.match(line) or later.search(line))
    is_text[list(records.marked)] = True
    return is_text


def _are_data(records: Records, start: int, stop: int) -> bool:
    rows = range(start, min(stop, start + 10))
    full = (k for k in rows if (records.kinds(k) == NUMBER).sum() > 1)
    return len(list(itertools.islice(full, 2))) == 2


def _with_title(records: Records, start: int, data: int) -> int:
    """A title such as "Table 2" may hold a number. It follows an empty line, and is short."""
    for k in range(start, max(start - MAX_TITLE_LINES, -1), -1):
        if k < start and 2 * _filled(records, k) > _filled(records, data):
            break
        if not k or records.numbers[k] > records.numbers[k - 1] + 1:
            return k
    return start


def _is_header(records: Records, k: int, data: int) -> bool:
    """Whether it has words above most numbers of the first row of data."""
    above, below = records.kinds(k), records.kinds(data)
    if len(above) < len(below) - 1 or (records.delimiter == " " and len(above) > len(below)):
        return False
    is_word = (above == WORD)[: len(below)]
    is_number = below[-len(is_word) :] == NUMBER
    return bool((is_word & is_number).sum() > max(1, is_number.sum() / 2) - (len(below) == 2))


def _holds_answers(records: Records, k: int, answers: set[str]) -> bool:
    """Whether it is a full row of words that also stand among numbers, as a scale's ends do."""
    cells = records.cells(k)
    return len(cells) > 1 and all(cells) and answers.issuperset(cells)


def _is_preamble(records: Records, tables: list[_Table]) -> bool:
    """Whether all but the last are small, narrow tables of settings."""
    if len(tables) < 2:
        return False
    *earlier, last = tables
    width = _filled(records, last.data)
    is_narrow = all(_filled(records, one.data) + one.has_header < width for one in earlier)
    return is_narrow and 3 * (last.start - earlier[0].data) < len(records) - last.data


def _filled(records: Records, k: int) -> int:
    return sum(map(bool, records.cells(k)))
