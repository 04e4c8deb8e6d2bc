"""What is done to checked rows before S is formed from them."""

from __future__ import annotations

import torch

from ..._base.runtime import memory
from ..._base.runtime.precision import full_precision
from ..._base.runtime.spelling import option
from ..validation.arrays import Table, check_cells
from .learned import learn
from .missing import completed

BYTES_PER_CELL = 64


def transformed(table: Table, transform: str | None, missing: str) -> Table:
    """Missing values are filled last, so that they take no part in the ranks."""
    has_missing = missing == "impute" and bool(table.values.isnan().any())
    if transform is None and not has_missing:
        return table
    values = table.values.to(table.dtype)
    with full_precision(values.device):
        if transform is not None:
            advice = f"Pass fewer rows, or {option('transform', None)}."
            memory.check_available(
                BYTES_PER_CELL * values.numel(), values.device, "the transform", advice
            )
            check_cells(table, has_missing)
            problems = values.reshape(-1, *values.shape[-2:])
            done = [learn(transform, rows, table.names).rows for rows in problems]
            values = torch.stack(done).view_as(values).to(table.dtype)
        if has_missing and values.isnan().any():
            values = completed(Table(values, table.names)).values
    return Table(values, table.names, raw=table.values)
