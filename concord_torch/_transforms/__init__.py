"""What is done to checked rows before S is formed from them."""

from __future__ import annotations

from .._input.tables import Table
from .._runtime.precision import full_precision
from .missing import completed


def transformed(table: Table, missing: str) -> Table:
    if missing == "error" or not table.values.isnan().any():
        return table
    with full_precision(table.values.device):
        return Table(completed(table).values, table.names, raw=table.values)
