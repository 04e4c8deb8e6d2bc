"""What some text files declare about their own table: its size, and where it ends."""

from __future__ import annotations

import re

from .numbers import NUMBER, WORD
from .options import ReadOptions
from .text import Records

OPENING = re.compile(r"\W*(\w{0,80}table)_begin\W*", re.IGNORECASE)


def gct_annotations(records: Records) -> tuple[int, int]:
    """Version 1.3 says how many rows and columns are annotations, which may look like data."""
    if not (counts := _gct_counts(records)):
        return 0, 0
    return (min(counts[3], len(records) - 3), 1 + counts[2]) if len(counts) == 4 else (0, 2)


def starts_with_size(records: Records) -> bool:
    """Whether the first line counts the rows and the variables below, as scikit-learn's does."""
    cells, kinds = records.cells(0), records.kinds(0)
    if len(records) < 3 or cells[0] != str(len(records) - 1) or (kinds[2:] == NUMBER).any():
        return False
    below = records.kinds(1)
    is_unlike = len(kinds) != len(below) or ((kinds == WORD) & (below == NUMBER)).any()
    return bool(is_unlike) and cells[1:2] in ([str(len(below))], [str(len(below) - 1)])


def check_complete(records: Records, options: ReadOptions) -> None:
    """A download that broke off at the end of a line looks like a whole table."""
    for k in sorted(records.marked):
        if opening := OPENING.fullmatch(records.lines[k]):
            closing = f"{opening[1]}_end"
            later = (records.lines[j].lower() for j in range(len(records) - 1, k, -1))
            if not any(closing.lower() in line for line in later):
                raise ValueError(
                    f"it is truncated: row {records.numbers[k]} begins a table, and no line "
                    f"{closing!r} ends it. Download it again, or delete that row to read this part"
                )
            break
    counts, height = _gct_counts(records), len(records) - 3 - gct_annotations(records)[0]
    if counts and height < counts[0]:
        options.note(f"it declares {counts[0]:,} rows and has {height:,}, so it may be truncated")


def _gct_counts(records: Records) -> list[int]:
    if len(records) > 3 and re.match(r"#1\.[23]\s*$", records.lines[0]):
        return [int(cell) for cell in records.cells(1) if cell.isdecimal()] or [0]
    return []
