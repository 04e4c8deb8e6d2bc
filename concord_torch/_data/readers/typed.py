"""Formats whose columns have types: Parquet, Feather, SPSS, Stata, NumPy and torch."""

from __future__ import annotations

import decimal
import io
import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from ..._base.runtime import limits
from ..._base.runtime.extras import import_optional
from ..validation.arrays import as_table
from ..validation.frames import is_ordered, level_numbers
from . import spss
from .cells import Cells, of_values
from .content import check_fits
from .options import ReadOptions, library_errors

COPIES = 3  # of a table, while a library's frame becomes our array


def from_parquet(content: bytes) -> Cells:
    parquet = import_optional("pyarrow.parquet", "parquet")
    import_optional("pandas", "parquet")
    with library_errors("Parquet"):
        file = parquet.ParquetFile(io.BytesIO(content))
        _check_size((file.metadata.num_rows, file.metadata.num_columns), content)
        frame = file.read().to_pandas()
    return _of_frame(frame)


def from_feather(content: bytes) -> Cells:
    arrow = import_optional("pyarrow", "parquet")
    import_optional("pandas", "parquet")
    with library_errors("Feather"):
        file, batches, height = arrow.ipc.open_file(arrow.BufferReader(content)), [], 0
        for k in range(file.num_record_batches):
            batches.append(file.get_batch(k))
            height += len(batches[-1])
            _check_size((height, len(file.schema)), content)
        table = arrow.Table.from_batches(batches, file.schema)
        table.validate(full=True)
        frame = table.to_pandas()
    return _of_frame(frame)


def from_spss(content: bytes, options: ReadOptions) -> Cells:
    frame, labels, nominal = spss.read_frame(content, options.encoding)
    cells = _of_frame(frame, labels)
    return replace(cells, nominal={k for k in cells.value_labels if cells.name(k) in nominal})


def from_stata(content: bytes) -> Cells:
    """Labelled answers are read as their numbers, and the missing values .a to .z as NaN."""
    pandas = import_optional("pandas", "pandas")
    with library_errors("Stata"), pandas.read_stata(io.BytesIO(content), iterator=True) as reader:
        frame = reader.read(convert_categoricals=False)
        label_sets = reader.value_labels()
        # pandas has no public record of which set a column uses. Most are named after the column.
        set_names = getattr(reader, "_lbllist", frame.columns)
    labels = {column: label_sets.get(name, {}) for column, name in zip(frame.columns, set_names)}
    return _of_frame(frame, labels)


def from_numpy(content: bytes) -> Cells:
    with library_errors("NumPy"):
        matrix = np.load(io.BytesIO(content), allow_pickle=False)
    return _of_matrix(matrix)


def from_torch(content: bytes) -> Cells:
    try:
        with torch.sparse.check_sparse_tensor_invariants():
            loaded = torch.load(io.BytesIO(content), map_location="cpu", weights_only=True)
    except Exception as error:  # damage surfaces as many types
        raise ValueError(
            "it is damaged, or holds objects that would run code; save one tensor"
        ) from error
    if isinstance(loaded, dict) and len(loaded) == 1:
        (loaded,) = loaded.values()
    if not isinstance(loaded, torch.Tensor):
        raise ValueError(f"it holds a {type(loaded).__name__}; save one tensor with torch.save")
    if loaded.layout == torch.strided and not loaded.is_nested:
        _check_size(tuple(loaded.shape), content)  # an expanded view stores one number
    return _of_matrix(loaded.detach())


def _check_size(shape: tuple[int, ...], content: bytes) -> None:
    size = 8 * math.prod(shape)
    limits.check_expansion(size, len(content), f"its table of shape {shape}")
    check_fits(COPIES * size)


def _of_matrix(matrix: Any) -> Cells:
    table = as_table(matrix, "its content")
    if table.values.ndim != 2:
        shape = tuple(table.values.shape)
        raise ValueError(f"it has shape {shape}; save a matrix of samples by variables")
    return replace(of_values(None, table.values.to(table.dtype).numpy()), is_all_data=True)


def _of_frame(frame: Any, value_labels: dict[str, Any] | None = None) -> Cells:
    """The cells of a pandas frame. Its index is the first column, unless it counts the rows."""
    index, name = frame.index, str(frame.index.name or "")
    is_counted = index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(frame)))
    if name in list(frame.columns) and not is_counted:  # the index was kept as a column too
        is_counted = index.dtype.kind == "f"
        frame = frame if is_counted else frame.drop(columns=name)
    for k, dtype in enumerate(frame.dtypes):
        if dtype == np.dtype(object) and _holds_decimals(frame.iloc[:, k]):
            frame.isetitem(k, frame.iloc[:, k].astype(float))
    labels = [] if is_counted else [list(map(str, index))]
    header = [name] * len(labels) + [str(column) for column in frame.columns]
    is_numeric = np.array([False] * len(labels) + [d.kind in "biuf" for d in frame.dtypes], bool)
    numeric = as_table(frame.loc[:, is_numeric[len(labels) :]], "its content").values.numpy()
    values = numeric
    if not is_numeric.all() or numeric.dtype.kind != "f":
        dtype = np.float32 if numeric.dtype == np.float32 else np.float64
        values = np.full((len(frame), len(header)), np.nan, dtype)
        values[:, is_numeric] = numeric
    texts, ordered = dict(enumerate(labels)), {}
    labelled = {
        k: {float(value): str(label) for value, label in own.items()}
        for k, column_name in enumerate(header)
        if is_numeric[k] and (own := (value_labels or {}).get(column_name))
    }
    for k in np.flatnonzero(~is_numeric)[len(labels) :].tolist():
        column = frame.iloc[:, k - len(labels)]
        texts[k] = ["" if absent else str(cell) for cell, absent in zip(column, column.isna())]
        if is_ordered(column.dtype):
            ordered[k] = level_numbers(column)
            labelled[k] = {n: text for n, text in zip(ordered[k].tolist(), texts[k]) if text}
    return replace(of_values(header, values, texts), ordered=ordered, value_labels=labelled)


def _holds_decimals(column: Any) -> bool:
    return isinstance(next(iter(column.dropna()), None), decimal.Decimal)
