"""Reads a CSV or TSV file into a table, or says which cell is in the way."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch

from .._input.tables import Table
from .._runtime.diagnostics import Name, warn
from . import numbers, structure, text
from .request import Request, distinct
from .text import Row


def read(content: bytes, request: Request) -> Table:
    every_row, delimiter = text.read_rows(content, request)
    header, rows, labels = structure.find(every_row, request)
    if not rows:
        raise ValueError("it has a header and no data")
    width = len(rows[0].cells)

    def column_name(place: int) -> str:
        return repr(header[place]) if header and header[place] else str(place + 1)

    for place in range(labels):
        warn(
            f"column {column_name(place)} holds labels, such as {rows[0].cells[place]!r}, not data"
        )
    places = list(range(labels, width))
    names: list[Name]
    if request.variables_in_rows:
        names = distinct([labels and row.cells[0] or k for k, row in enumerate(rows)])
    else:
        names = distinct([header and header[place] or k for k, place in enumerate(places)])
        # Naming a label column in --exclude does no harm.
        exclude = [name for name in request.exclude if name not in (header or [])[:labels]]
        request = replace(request, exclude=exclude)
    chosen = request.choose(names)
    if request.variables_in_rows:
        rows = [rows[k] for k in chosen]
    else:
        places = [places[k] for k in chosen]
    values = torch.from_numpy(_values(rows, places, column_name, delimiter, request))
    return Table(values.T if request.variables_in_rows else values, [names[k] for k in chosen])


def _values(
    rows: list[Row],
    places: list[int],
    column_name: Callable[[int], str],
    delimiter: str,
    request: Request,
) -> np.ndarray:
    def where(row: Row, place: int) -> str:
        return f"row {row.number}, column {column_name(place)}"

    cells = ((where(row, place), row.cells[place]) for row in rows for place in places)
    decimal = request.decimal or numbers.decimal_mark(cells, delimiter)
    values = np.empty((len(rows), len(places)))
    for out, row in zip(values, rows):
        if decimal == "." and _read_plainly([row.cells[place] for place in places], out):
            continue
        for k, place in enumerate(places):
            cell = row.cells[place]
            value = numbers.parse(cell, decimal)
            if value is None:
                cure = "mend it, or leave the variable out with --exclude"
                if numbers.looks_numeric(cell):
                    cure = f"the decimal mark is {decimal!r} elsewhere"
                raise ValueError(
                    f"{where(row, place)}: {cell[:40]!r} is not a finite number; {cure}"
                )
            if math.isnan(value) and not request.impute:
                raise ValueError(
                    f"{where(row, place)}: the value is missing; fill it in, or pass --impute"
                )
            out[k] = value
    return values


def _read_plainly(cells: list[str], out: np.ndarray) -> bool:
    """The fast way, for a row with nothing unusual in it."""
    try:
        out[:] = list(map(float, cells))
    except ValueError:
        return False
    return bool(np.isfinite(out).all()) and "_" not in "".join(cells)
