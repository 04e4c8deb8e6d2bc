"""Puts a labelled square matrix in the order of the data's columns."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._base.runtime.diagnostics import Name
from ..._results.data_table import DataTable
from .arrays import Table, as_table
from .frames import is_pandas, plain_names


def read_square(source: Any, what: str, names: Sequence[Name] | None = None) -> Table:
    """Rows and columns are each matched by name, where they and the data both have names.

    Without ``names``, the rows are put in the order of the matrix's own columns.
    """
    table = as_table(source, what)
    values, columns = table.values, table.names
    if values.ndim != 2 or values.shape[0] != values.shape[1] or columns is None:
        return table
    rows = source.row_names if isinstance(source, DataTable) else None
    rows = plain_names(source.index) if is_pandas(source) else rows
    if names is not None and len(names) != len(values):
        return table  # the caller names the shape that it needs
    if rows is None or _are_numbered(rows):
        rows = columns
    elif _are_numbered(columns) and _texts(rows) != _texts(columns):
        columns = rows
    if names is None or _are_numbered(columns) or (_are_numbered(names) and _are_text(columns)):
        if _texts(rows) != _texts(columns):
            return Table(values, columns)
        names = columns
    by_row = values[order_of(rows, names, what).to(values.device)]
    return Table(by_row[:, order_of(columns, names, what).to(values.device)], list(names))


def order_of(labels: Sequence[Name], names: Sequence[Name], what: str) -> Tensor:
    """For each name, its index among the labels."""
    own, wanted = [str(label) for label in labels], [str(name) for name in names]
    if own == wanted:
        return torch.arange(len(own), device="cpu")
    indices = {label: index for index, label in enumerate(own)}
    if missing := [name for name in wanted if name not in indices]:
        extra = sorted(indices.keys() - set(wanted))
        instead = f", and has {extra[0]!r}, which the data lacks" if extra else ""
        raise ValueError(
            f"{what} has no {missing[0]!r}{instead}. Give it the names of the data's columns, or "
            "pass plain numbers to match by position."
        )
    if len(indices) < len(own) or len(set(wanted)) < len(wanted):
        raise ValueError(f"{what} cannot be matched by name, as names repeat; rename the columns")
    return torch.tensor([indices[name] for name in wanted], device="cpu")


def _are_numbered(labels: Sequence[Name]) -> bool:
    """Whether the labels are 0, 1, 2 and so on, the default of pandas."""
    return list(labels) == list(range(len(labels)))


def _are_text(labels: Sequence[Name]) -> bool:
    return _texts(labels) != _texts(range(len(labels)))


def _texts(labels: Sequence[Name]) -> set[str]:
    return set(map(str, labels))
