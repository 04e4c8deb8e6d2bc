"""Reads covariates: numbers and categories, given as values or as names of columns of X."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._base.runtime.diagnostics import Name
from ..._results.data_table import DataTable
from .arrays import Table, as_table
from .frames import eager, is_anndata, is_frame, is_pandas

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
    if is_frame(X) and not (is_pandas(X) or is_anndata(X)):
        X = eager(X)
    others: Any = X.annotations if isinstance(X, DataTable) else X.obs if is_anndata(X) else {}
    has_names = isinstance(X, DataTable) or is_anndata(X)
    table = as_table(X, "X") if has_names else None
    names = list(getattr(X, "columns", ()) if table is None else table.names or ())
    if (wanted := names_in(covariates, [*names, *others])) is None:
        return table or X, _columns_of(_in_the_order_of(X, covariates))
    kept = [k for k, name in enumerate(names) if name not in wanted]
    if table is not None:
        own = {name: table.values[:, names.index(name)] for name in wanted if name in names}
        rest = Table(table.values[:, kept], [names[k] for k in kept]) if own else table
        return rest, {name: own[name] if name in own else others[name] for name in wanted}
    if not wanted:
        return X, {}
    return X.iloc[:, kept] if is_pandas(X) else X.drop(wanted), {name: X[name] for name in wanted}


def design_of(columns: Columns, n: int) -> Tensor:
    """(k, n) float64 on the CPU: a row for each number, and for each category but the first."""
    return torch.from_numpy(np.concatenate([_rows(k, column, n) for k, column in columns.items()]))


def _in_the_order_of(X: Any, covariates: Any) -> Any:
    """Rows that are labelled on both sides are matched by their labels."""
    if isinstance(covariates, DataTable) or is_pandas(covariates):
        wanted, own = _row_labels(X), _row_labels(covariates)
        if wanted is None or own is None or wanted == own:
            return covariates
        places = {label: place for place, label in enumerate(own)}
        if len(places) == len(own) and all(label in places for label in wanted):
            order = [places[label] for label in wanted]
            if is_pandas(covariates):
                return covariates.iloc[order]
            return {name: [v[k] for k in order] for name, v in _columns_of(covariates).items()}
        if not any(one == list(map(str, range(len(one)))) for one in (wanted, own)):
            absent = next((label for label in wanted if label not in places), None)
            fault = "repeat a row's label" if absent is None else f"have no row {absent!r}"
            raise ValueError(
                f"the covariates {fault}; label their rows as the data's, or not at all"
            )
    return covariates


def _row_labels(source: Any) -> list[str] | None:
    labels = source.row_names if isinstance(source, DataTable) else None
    if is_anndata(source) or is_pandas(source):
        labels = list(source.obs_names if is_anndata(source) else source.index)
    return None if labels is None else [str(label) for label in labels]


def _columns_of(covariates: Any) -> Columns:
    if isinstance(covariates, Mapping):
        return dict(covariates)
    if isinstance(covariates, DataTable):
        return dict(zip(covariates.names, covariates.values.T.tolist())) | covariates.annotations
    if is_frame(covariates):
        frame = covariates if is_pandas(covariates) else eager(covariates)
        return {name: frame[name] for name in frame.columns}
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
        gaps, column = np.asarray(column.isna()), np.array(column, dtype=object)
        column[gaps] = None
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
