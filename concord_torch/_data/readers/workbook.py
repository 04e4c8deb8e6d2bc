"""Excel and ODS workbooks. Their layout is found as in text, and their numbers stay as they are."""

from __future__ import annotations

import io
from typing import Any

from ..._base.runtime.extras import import_optional
from ..._base.runtime.spelling import option
from . import stacked
from .extents import Extents
from .options import ReadOptions, index_by_name, library_errors, listed
from .text import Records


class SheetRecords(Records):
    is_typed = True

    def __init__(self, rows: list[list[Any]], options: ReadOptions) -> None:
        lines = ["\t".join(map(_text, row)) for row in rows]
        lines[: options.skip_rows] = [""] * len(lines[: options.skip_rows])
        super().__init__(lines, "\t", options)
        self._rows = rows

    def values(self, k: int) -> list[str | float]:
        row = self._rows[self.numbers[k] - 1]
        return [cell if type(cell) in (float, int) else " ".join(str(cell).split()) for cell in row]


def read_records(content: bytes, options: ReadOptions) -> Records:
    calamine = import_optional("python_calamine", "excel")
    advice = "It may be another archive, or locked; save the table as CSV"
    with library_errors("workbook", advice):
        extents = Extents(content)
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))

        def rows_of(name: str) -> list[list[Any]]:
            extents.check(name)
            return book.get_sheet_by_name(name).to_python(skip_empty_area=False)

        names, table = book.sheet_names, None
        if options.sheet is None or (len(names) == 1 and options.sheet not in (*names, "1")):
            sheets = {name: rows_of(name) for name in names}
            name, table = _only_sheet(sheets, options), options.sheet
            rows, table = sheets[name], table and table.removeprefix(f"{name}/")
        else:
            sheet, _, table = options.sheet.partition("/")  # no sheet's name may hold a slash
            name, table = (
                _named_sheet(names, options.sheet if options.sheet in names else sheet),
                table or None,
            )
            rows = rows_of(name)
    return stacked.chosen_table(SheetRecords(rows, options), table, f"{name}/")


def _named_sheet(names: list[str], wanted: str) -> str:
    if (index := index_by_name(names, wanted)) is None:
        raise ValueError(f"it has no sheet {wanted!r}; it has {listed(list(map(repr, names)))}")
    return names[index]


def _only_sheet(sheets: dict[str, list[list[Any]]], options: ReadOptions) -> str:
    tables = [name for name, rows in sheets.items() if _has_a_table(rows)] or list(sheets)[:1]
    if len(tables) > 1:
        choices = listed(list(map(repr, tables)), 20)
        raise ValueError(
            f"it has tables on the sheets {choices}; pass {option('sheet', tables[0])} or another"
        )
    if len(sheets) > 1:
        options.note(f"sheet {tables[0]!r} is read, as the only one with a table")
    return tables[0]


def _has_a_table(rows: list[list[Any]]) -> bool:
    counts = (sum(type(cell) in (int, float) for cell in row) for row in rows)
    return sum(count > 1 for count in counts) > 1


def _text(cell: object) -> str:
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    text = " ".join(str(cell).split())
    return '"{}"'.format(text.replace('"', '""')) if '"' in text else text
