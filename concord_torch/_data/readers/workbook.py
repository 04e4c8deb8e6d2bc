"""Excel and ODS workbooks, whose sheets are then read as text is."""

from __future__ import annotations

import io
from typing import Any

from ..._base.runtime.extras import import_optional
from ..._base.runtime.spelling import option
from .options import ReadOptions, listed
from .text import Records


def read_records(content: bytes, options: ReadOptions) -> Records:
    calamine = import_optional("python_calamine", "excel")
    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        rows = _sheet(book, options)
    except calamine.CalamineError as error:
        raise ValueError(
            f"it is an archive, or a damaged or locked workbook ({error}); save the table as CSV"
        ) from error
    lines = ["\t".join(map(_text, row)) for row in rows]
    lines[: options.skip_rows] = [""] * len(lines[: options.skip_rows])
    return Records(lines, "\t")


def _sheet(book: Any, options: ReadOptions) -> list[list[object]]:
    def rows_of(name: str) -> list[list[object]]:
        return book.get_sheet_by_name(name).to_python(skip_empty_area=False)

    names, wanted = book.sheet_names, options.sheet
    if wanted is not None:
        if wanted not in names and wanted.isdecimal() and 1 <= int(wanted) <= len(names):
            wanted = names[int(wanted) - 1]
        if wanted not in names:
            raise ValueError(f"it has no sheet {wanted!r}; it has {listed(list(map(repr, names)))}")
        return rows_of(wanted)
    sheets = {name: rows_of(name) for name in names}
    tables = [name for name, rows in sheets.items() if _has_a_table(rows)] or names[:1]
    if len(tables) > 1:
        choices = listed(list(map(repr, tables)), 20)
        raise ValueError(
            f"it has tables on the sheets {choices}; pass {option('sheet', tables[0])} or another"
        )
    if len(names) > 1:
        options.note(f"sheet {tables[0]!r} is read, as the only one with a table")
    return sheets[tables[0]]


def _has_a_table(rows: list[list[object]]) -> bool:
    counts = (sum(type(cell) in (int, float) for cell in row) for row in rows)
    return sum(count > 1 for count in counts) > 1


def _text(cell: object) -> str:
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    text = " ".join(str(cell).split())
    return '"{}"'.format(text.replace('"', '""')) if '"' in text else text
