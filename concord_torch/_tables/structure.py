"""Finds the table among the rows of a text file: its header, its labels and its data."""

from __future__ import annotations

import re
from collections import Counter
from typing import NamedTuple

from .._runtime.diagnostics import warn
from .numbers import is_missing, is_text, looks_numeric
from .request import Request
from .text import Row

INDEX_NAME = re.compile(
    r"|unnamed: ?0(\.\d+)?|index|id|date|time|timestamp|sample|#", re.IGNORECASE
)
SUMMARY_LABEL = re.compile(r"(grand )?totals?:?|sum|mean|average", re.IGNORECASE)


class Structure(NamedTuple):
    header: list[str] | None
    rows: list[Row]  # all of one width
    label_columns: int  # how many leading columns are not data


def find(rows: list[Row], request: Request) -> Structure:
    with_numbers = [row for row in rows if any(map(looks_numeric, row.cells))]
    if not with_numbers:
        raise ValueError("it has no numbers; check the file, or pass --delimiter")
    width = Counter(len(row.cells) for row in reversed(with_numbers)).most_common(1)[0][0]
    rows = _without_margins(rows, width)
    if len(rows[0].cells) == width - 1 and len(rows) > 1 and any(map(is_text, rows[0].cells)):
        # R gives the label column no name, and some programs end data rows with a delimiter.
        has_labels = any(row.cells[-1] for row in rows[1:])
        rows[0] = Row(rows[0].number, ["", *rows[0].cells] if has_labels else [*rows[0].cells, ""])
    rows = _without_empty_columns([_of_width(row, width) for row in rows])
    labels = _count_label_columns(rows[1:] or rows)
    has_header = _is_header(rows, labels) if request.header is None else request.header
    header, body = (rows[0].cells, rows[1:]) if has_header else (None, rows)
    if header and not labels and not request.columns and _is_index(header[0], body):
        labels = 1
    if labels and body and SUMMARY_LABEL.fullmatch(body[-1].cells[0]):
        warn(f"row {body[-1].number} ({body[-1].cells[0]!r}) is a summary, and is set aside")
        body = body[:-1]
    return Structure(header, body, labels)


def _filled(row: Row) -> int:
    return sum(map(bool, row.cells))


def _without_margins(rows: list[Row], width: int) -> list[Row]:
    """Drops titles and comments above the table, and notes below it."""

    def is_note(row: Row) -> bool:
        first = next(cell for cell in row.cells if cell)
        is_short = _filled(row) < max(width - 1, 2) or len(row.cells) > width
        return is_text(first) and is_short and width > 1

    def is_data(row: Row) -> bool:
        return len(row.cells) == width and 2 * sum(map(looks_numeric, row.cells)) >= width

    start = next((k for k, row in enumerate(rows) if is_data(row)), 0)
    # Above the data, the header is the fullest row that is as wide as the table.
    above = [
        k
        for k in range(start)
        if len(rows[k].cells) in (width - 1, width) and _filled(rows[k]) > (width > 1)
    ]
    first = max(above, key=lambda k: _filled(rows[k]), default=start)
    first = next((k for k in range(first) if not is_note(rows[k])), first)
    end = len(rows)
    while (
        end > start + 1
        and is_note(rows[end - 1])
        and not any(map(looks_numeric, rows[end - 1].cells))
    ):
        end -= 1
    if dropped := [*rows[:first], *rows[end:]]:
        numbers = ", ".join(str(row.number) for row in dropped[:8]) + (
            ", ..." if len(dropped) > 8 else ""
        )
        warn(f"text outside the table is set aside (row {numbers})")
    return rows[first:end]


def _of_width(row: Row, width: int) -> Row:
    if len(row.cells) < width or any(row.cells[width:]):
        raise ValueError(
            f"row {row.number}, column {min(len(row.cells), width) + 1}: the row has "
            f"{len(row.cells)} cells, and the others have {width}; mend it, or pass --delimiter"
        )
    return Row(row.number, row.cells[:width]) if len(row.cells) > width else row


def _without_empty_columns(rows: list[Row]) -> list[Row]:
    width = len(rows[0].cells)
    kept = [k for k in range(width) if any(row.cells[k] for row in rows)]
    return rows if len(kept) == width else [Row(n, [cells[k] for k in kept]) for n, cells in rows]


def _count_label_columns(rows: list[Row]) -> int:
    """A column of numbers with a few bad cells is not labels, and gets an error later."""
    for place in range(len(rows[0].cells)):
        cells = [row.cells[place] for row in rows[:500] if not is_missing(row.cells[place])]
        if 2 * sum(map(is_text, cells)) <= len(cells):
            return place
    return 0


def _is_header(rows: list[Row], labels: int) -> bool:
    first, cells = rows[0], rows[0].cells[labels:]
    below = [row.cells[labels:] for row in rows[1:50]]
    # A column that is text all the way down says nothing about the first row.
    places = [k for k in range(len(cells)) if not (below and all(is_text(row[k]) for row in below))]
    names = [k for k in places if is_text(cells[k])]
    numbers = [k for k in places if looks_numeric(cells[k])]
    are_whole = all(cells[k].isdecimal() for k in numbers)
    if names and (are_whole and 2 * len(names) >= len(numbers) or len(names) > len(numbers)):
        return True
    counted = [cell for cell in cells if cell]
    if len(counted) > 2 and any(
        counted == [str(k + s) for k in range(len(counted))] for s in (0, 1)
    ):
        warn(f"row {first.number} is taken as the header; if it is data, pass --no-header")
        return True
    stands_out = are_whole and len(numbers) > 1 and len(set(counted)) == len(counted)
    stands_out = stands_out and not any(
        all(not re.search(r"[.,]", row[k]) for k in numbers) for row in below
    )
    if stands_out and (names or not first.cells[0]):
        return True
    if names or (stands_out and below):
        place = labels + (names or numbers)[0]
        raise ValueError(
            f"row {first.number}, column {place + 1}: {first.cells[place]!r} could be a name or "
            "data; pass --header or --no-header"
        )
    return False


def _is_index(name: str, rows: list[Row]) -> bool:
    """pandas writes its index under no name. Under a name such as "id", it must also rise."""
    cells = [row.cells[0] for row in rows]
    if not INDEX_NAME.fullmatch(name):
        return False
    if not name or name.lower().startswith("unnamed"):
        return True
    return all(map(str.isdecimal, cells)) and all(int(a) < int(b) for a, b in zip(cells, cells[1:]))
