"""Reads covariates: numbers and categories, given as values or as names of columns of X."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._runtime.diagnostics import Name
from .tables import Table

Columns = dict[Name, Any]


def names_in(covariates: object, names: Sequence[object] | None) -> list[Any] | None:
    """The covariates as names of columns, if that is what they are."""
    wanted = [covariates] if isinstance(covariates, str) else covariates
    if not isinstance(wanted, list | tuple) or not all(isinstance(one, str) for one in wanted):
        return None
    unknown = [one for one in wanted if one not in (names or ())]
    if unknown and (len(unknown) < len(wanted) or len(wanted) < 4):  # more could label the rows
        raise ValueError(
            f"covariates names {unknown[0]!r}, which is not a column of X; pass its values instead"
        )
    return None if unknown else list(dict.fromkeys(wanted))


def split(X: Any, covariates: Any) -> tuple[Any, Columns]:
    """X without the columns that are named as covariates, and each covariate's values."""
    if covariates is None:
        return X, {}
    names = X.names if isinstance(X, Table) else list(getattr(X, "columns", ()))
    if (wanted := names_in(covariates, names)) is None:
        return X, _columns_of(_in_the_order_of(X, covariates))
    if not wanted:
        return X, {}
    assert names is not None
    kept = [k for k, name in enumerate(names) if name not in wanted]
    if isinstance(X, Table):
        rest = Table(X.values[:, kept], [names[k] for k in kept])
        return rest, {name: X.values[:, names.index(name)] for name in wanted}
    rest = X.iloc[:, kept] if hasattr(X, "iloc") else X.drop(wanted)
    return rest, {name: X[name] for name in wanted}


def design_of(columns: Columns, n: int) -> Tensor:
    """(k, n) float64 on the CPU: a row for each number, and for each category but the first."""
    return torch.from_numpy(np.concatenate([_rows(k, column, n) for k, column in columns.items()]))


def _in_the_order_of(X: Any, covariates: Any) -> Any:
    """Two pandas objects that label the same rows are matched by their labels."""
    if not (hasattr(X, "iloc") and hasattr(covariates, "iloc")) or X.index.equals(covariates.index):
        return covariates
    if covariates.index.is_unique and X.index.isin(covariates.index).all():
        return covariates.loc[X.index]
    if any(type(one.index).__name__ == "RangeIndex" for one in (X, covariates)):
        return covariates
    raise ValueError(
        "the index of covariates does not hold the labels of X's rows once each; align them, or "
        "pass covariates.to_numpy() to match the rows by position"
    )


def _columns_of(covariates: Any) -> Columns:
    if isinstance(covariates, Mapping):
        return dict(covariates)
    if hasattr(covariates, "columns"):
        return {name: covariates[name] for name in covariates.columns}
    if isinstance(covariates, list | tuple):
        covariates = np.array(covariates, dtype=object)
    if getattr(covariates, "ndim", 1) == 2:
        return {k: covariates[:, k] for k in range(covariates.shape[1])}
    return {getattr(covariates, "name", None) or 0: covariates}


def _rows(name: Name, column: Any, n: int) -> np.ndarray:
    is_category = str(getattr(column, "dtype", "")).lower().startswith(("categ", "enum"))
    if isinstance(column, Tensor):
        column = column.detach().cpu().double()
    if hasattr(column, "isna"):
        column = column.astype(object).where(column.notna(), None)
    cells = np.array(column, dtype=object) if isinstance(column, list) else np.asanyarray(column)
    if cells.shape != (n,):
        raise ValueError(
            f"covariate {name!r} has shape {cells.shape}, and X has {n} rows; give each row a value"
        )
    if cells.dtype.kind in "mM":
        cells = (cells - cells[0]) / np.timedelta64(1, "s")
    values = cells.tolist()
    values = [one.timestamp() if hasattr(one, "timestamp") else one for one in values]
    are_numbers = [isinstance(one, numbers.Real) for one in values]
    for row, (value, is_number) in enumerate(zip(values, are_numbers)):
        if value is None or (is_number and not np.isfinite(value)):
            raise ValueError(
                f"covariate {name!r} is missing or infinite in row {row}; drop that row, or fill it"
            )
    if all(are_numbers) and not is_category:
        return np.array([values], dtype=np.float64)
    labels, group = np.unique([str(one) for one in values], return_inverse=True)
    if len(labels) > n - 3:
        raise ValueError(
            f"covariate {name!r} has {len(labels)} categories in {n} rows, which leaves nothing to "
            "test. If it holds numbers as text, convert them; if it names the rows, leave it out."
        )
    return (group == np.arange(1, len(labels))[:, None]).astype(np.float64)
