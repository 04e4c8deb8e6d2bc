"""Reads what is known of each row: covariates and clusters, as values or as names of columns."""

from __future__ import annotations

import contextlib
import datetime
import decimal
import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._base.runtime.diagnostics import Name
from ..._base.runtime.spelling import option
from ..._results.data_table import DataTable
from .arrays import Table, as_table
from .frames import eager, is_anndata, is_frame, is_pandas

Columns = dict[Name, Any]
ROW_LABELS = "index"  # the name of repeating row labels among the annotations


class Annotated(NamedTuple):
    X: Any  # without the columns that were named as covariates or clusters
    covariates: Columns
    clusters: Any  # a label for each row, or None
    others: Columns  # what else X tells of its rows
    row_labels: list[str] | None = None


def names_in(covariates: object, names: Sequence[object] | None) -> list[Any] | None:
    """The covariates as names of columns, or None if they are values."""
    wanted = [covariates] if isinstance(covariates, str) else covariates
    if not isinstance(wanted, list | tuple) or not all(isinstance(one, str) for one in wanted):
        return None
    unknown = [one for one in wanted if one not in (names or ())]
    if unknown and (len(unknown) < len(wanted) or len(wanted) < 4):  # more could label the rows
        raise ValueError(
            f"covariates names {unknown[0]!r}, which is not a column of X; pass its values instead"
        )
    return None if unknown else list(dict.fromkeys(wanted))


def split(X: Any, covariates: Any, clusters: Any = None) -> Annotated:
    """``clusters=None`` takes those that a ``DataTable`` names, and False takes none."""
    if clusters is None and isinstance(X, DataTable):
        clusters = X.clusters
    clusters = None if clusters is False else clusters
    if isinstance(clusters, list | tuple) and len(clusters) == 1:
        clusters = clusters[0]
    is_name = isinstance(clusters, str) and is_pandas(X)
    if is_name and clusters not in X and clusters in X.index.names:
        clusters = X.index.get_level_values(clusters).to_numpy()
    annotations: Any = X.annotations if isinstance(X, DataTable) else X.obs if is_anndata(X) else {}
    labels = _row_labels(X)
    others = {name: annotations[name] for name in annotations}
    if labels is not None and len(set(labels)) < len(labels):
        others[ROW_LABELS] = labels
    if covariates is None and clusters is None:
        return Annotated(X, {}, None, others, labels)
    if is_frame(X) and not (is_pandas(X) or is_anndata(X)):
        X = eager(X)
    table = as_table(X, "X") if isinstance(X, DataTable) or is_anndata(X) else None
    names = list(getattr(X, "columns", ()) if table is None else table.names or ())

    def column(name: Name) -> Any:
        if name not in names:
            return annotations[name]
        return X[name] if table is None else table.values[:, names.index(name)]

    wanted = [] if covariates is None else names_in(covariates, [*names, *annotations])
    if wanted is None:
        wanted, given = [], _columns_of(covariates, labels, "covariates")
    else:
        given = {name: column(name) for name in wanted}
    if isinstance(clusters, str | int):
        if isinstance(clusters, bool) or clusters not in (*names, *annotations):
            raise ValueError(
                f"{option('clusters', clusters)} is not a column of X; pass the name of one, or a "
                "label for each row"
            )
        wanted, clusters = [*wanted, clusters], column(clusters)
    elif clusters is not None:
        clusters = _only_column(_columns_of(clusters, labels, "clusters"))
    kept = [k for k, name in enumerate(names) if name not in wanted]
    if len(kept) == len(names):
        rest = table or X
    elif table is not None:
        rest = Table(table.values[:, kept], [names[k] for k in kept])
    else:
        rest = X.iloc[:, kept] if is_pandas(X) else X.drop(list(dict.fromkeys(wanted)))
    others = {name: values for name, values in others.items() if name not in given}
    return Annotated(rest, given, clusters, others, labels)


def design_of(columns: Columns, n: int) -> Tensor:
    """(k, n) float64 on the CPU: a row for each number, and for each category but the first."""
    return torch.from_numpy(np.concatenate([_rows(k, column, n) for k, column in columns.items()]))


def cluster_codes(clusters: Any, n: int) -> Tensor:
    """On the CPU, counted from 0 in the order of the labels, so the rows' order does not matter."""
    values = _values("clusters", clusters, n)
    if not all(isinstance(one, numbers.Real) for one in values):
        values = [str(one) for one in values]
    codes = {label: code for code, label in enumerate(sorted(set(values)))}
    return torch.tensor([codes[one] for one in values], device="cpu")


def repeating_labels(columns: Columns, n: int) -> dict[Name, Tensor]:
    """The codes of those columns that are complete, and whose labels repeat."""
    found = {}
    for name, column in columns.items():
        with contextlib.suppress(ValueError, TypeError):
            if 2 * int((codes := cluster_codes(column, n)).max()) < n:
                found[name] = codes
    return found


def as_dates(texts: Sequence[Any]) -> list[float] | None:
    """In seconds, if all are dates in ISO form."""
    try:
        is_dashed = all(text[4:5] == "-" for text in texts)
        return [
            _plain(datetime.datetime.fromisoformat(text)) for text in texts if is_dashed
        ] or None
    except (ValueError, TypeError):
        return None


def _row_labels(source: Any) -> list[str] | None:
    labels = source.row_names if isinstance(source, DataTable) else None
    if is_anndata(source) or is_pandas(source):
        labels = list(source.obs_names if is_anndata(source) else source.index)
    return None if labels is None else [str(label) for label in labels]


def _columns_of(source: Any, labels: list[str] | None, what: str) -> Columns:
    """Each column's values, in the order of the data's rows."""
    if isinstance(source, Mapping):
        return {name: _aligned(one, one, labels, what) for name, one in source.items()}
    if isinstance(source, DataTable):
        columns: Columns = dict(zip(source.names, source.values.T.tolist())) | source.annotations
    elif is_frame(source):
        frame = source if is_pandas(source) else eager(source)
        columns = {name: frame[name] for name in frame.columns}
    elif isinstance(source, list | tuple):
        if source and all(is_pandas(one) for one in source):
            return _columns_of(dict(enumerate(source)), labels, what)
        return _columns_of(np.array(source, dtype=object), labels, what)
    elif getattr(source, "ndim", 1) == 2:
        columns = {k: source[:, k] for k in range(source.shape[1])}
    else:
        columns = {getattr(source, "name", None) or 0: source}
    return {name: _aligned(one, source, labels, what) for name, one in columns.items()}


def _only_column(columns: Columns) -> Any:
    if len(columns) != 1:
        raise ValueError(
            f"clusters has {len(columns)} columns, and takes one label for each row. Where groups "
            "are nested, pass the largest, such as the site and not the subject."
        )
    return next(iter(columns.values()))


def _aligned(column: Any, source: Any, wanted: list[str] | None, what: str) -> Any:
    """Rows that have labels in both the data and the column's source are matched by them."""
    own = _row_labels(source)
    if wanted is None or own is None or wanted == own:
        return column
    indices = {label: index for index, label in enumerate(own)}
    if len(indices) == len(own) and all(label in indices for label in wanted):
        order = [indices[label] for label in wanted]
        return column.iloc[order] if is_pandas(column) else [column[k] for k in order]
    if any(one == list(map(str, range(len(one)))) for one in (wanted, own)):
        return column  # pandas' default index is no label
    absent = next((label for label in wanted if label not in indices), None)
    fault = "repeat a row's label" if absent is None else f"have no row {absent!r}"
    raise ValueError(f"the {what} {fault}; label their rows as the data's, or not at all")


def _values(what: str, column: Any, n: int) -> list[Any]:
    """Plain values, with dates, durations and decimals as numbers, whatever held them."""
    if isinstance(column, Tensor):
        column = column.detach().cpu()
        column = (column.double() if column.is_floating_point() else column).numpy()
    if hasattr(column, "isna"):
        is_missing, column = np.asarray(column.isna()), np.array(column, dtype=object)
        column[is_missing] = None
    is_list = isinstance(column, list | tuple)
    cells = np.array(column, dtype=object) if is_list else np.asanyarray(column)
    if cells.shape != (n,):
        advice = "give each a value" + (", or name one column" if what == "clusters" else "")
        raise ValueError(f"{what} has shape {cells.shape}, and X has {n} rows; {advice}")
    values = list(cells) if cells.dtype.kind in "mM" else cells.tolist()
    values = [one if type(one) in (str, int, float) else _plain(one) for one in values]
    for row, value in enumerate(values):
        if value is None or (isinstance(value, float) and not math.isfinite(value)):
            raise ValueError(
                f"{what} is missing or infinite in row {row}; drop that row, or fill it"
            )
    return values


def _plain(value: Any) -> Any:
    if type(value).__name__ in ("NAType", "NaTType"):
        return None
    if hasattr(value, "to_timestamp"):  # a period
        value = value.to_timestamp()
    if isinstance(value, datetime.datetime):
        return (value if value.tzinfo else value.replace(tzinfo=datetime.timezone.utc)).timestamp()
    if isinstance(value, datetime.date | np.datetime64):
        value = np.datetime64(value) - np.datetime64(0, "s")
    if isinstance(value, datetime.time):
        return 3600 * value.hour + 60 * value.minute + value.second + value.microsecond / 1e6
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    if isinstance(value, np.timedelta64):
        return float(value / np.timedelta64(1, "s"))
    if isinstance(value, np.generic | Tensor):
        return value.item()
    return float(value) if isinstance(value, decimal.Decimal) else value


def _rows(name: Name, column: Any, n: int) -> np.ndarray:
    dtype = str(getattr(column, "dtype", getattr(column, "type", ""))).lower()
    values = _values(f"covariate {name!r}", column, n)
    is_category = dtype.startswith(("categ", "enum", "dictionary"))
    if not is_category and all(isinstance(one, numbers.Real) for one in values):
        return np.array([values], dtype=np.float64)
    labels, group = np.unique([str(one) for one in values], return_inverse=True)
    if not is_category and 2 * len(labels) > n and (dates := as_dates(values)):
        return np.array([dates])  # a text file has no other way to hold them
    if len(labels) > n - 3:
        raise ValueError(
            f"covariate {name!r} has {len(labels)} categories in {n} rows, which leaves nothing to "
            "test. If it holds numbers as text, convert them; if it names the rows, leave it out."
        )
    return (group == np.arange(1, len(labels))[:, None]).astype(np.float64)
