"""Formats whose columns have types: Parquet, Feather, AnnData, NumPy and torch."""

from __future__ import annotations

import io
import pickle
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from ..._base.runtime.extras import import_optional
from ..validation.arrays import as_table
from .cells import Cells


def from_arrow(content: bytes, is_parquet: bool) -> Cells:
    arrow = import_optional("pyarrow", "parquet")
    import_optional("pandas", "parquet")
    if is_parquet:
        table = (
            import_optional("pyarrow.parquet", "parquet").ParquetFile(io.BytesIO(content)).read()
        )
    else:
        table = import_optional("pyarrow.feather", "parquet").read_table(
            arrow.BufferReader(content)
        )
    frame = table.to_pandas()
    is_counted = frame.index.dtype.kind in "iu" and frame.index.equals(frame.reset_index().index)
    labels = [] if is_counted else [list(map(str, frame.index))]
    header = [str(frame.index.name or "")] * len(labels) + [str(name) for name in frame.columns]
    is_numeric = np.array([False] * len(labels) + [d.kind in "biuf" for d in frame.dtypes])
    own = as_table(frame.loc[:, is_numeric[len(labels) :]], "it").values.numpy()
    values = own
    if not is_numeric.all() or own.dtype.kind != "f":
        values = np.full(
            (len(frame), len(header)), np.nan, np.float32 if own.dtype == np.float32 else float
        )
        values[:, is_numeric] = own
    texts = dict(enumerate(labels))
    for index in np.flatnonzero(~is_numeric)[len(labels) :].tolist():
        column = frame.iloc[:, index - len(labels)]
        texts[index] = [
            "" if is_missing else str(cell) for cell, is_missing in zip(column, column.isna())
        ]
    return _cells(header, values, texts)


def from_anndata(content: bytes) -> tuple[Cells, Any]:
    """Its ``X``, and its ``obs``."""
    anndata, h5py = import_optional("anndata", "anndata"), import_optional("h5py", "anndata")
    try:
        with h5py.File(io.BytesIO(content)) as file:  # layers and embeddings are not read
            X, obs, var = (anndata.io.read_elem(file[part]) for part in ("X", "obs", "var"))
    except (OSError, KeyError) as error:
        raise ValueError(
            f"it is damaged, or HDF5 that is not AnnData with an X ({error})"
        ) from error
    return replace(_of_matrix(X), header=[str(name) for name in var.index]), obs


def from_numpy(content: bytes) -> Cells:
    return _of_matrix(np.load(io.BytesIO(content), allow_pickle=False))


def from_torch(content: bytes) -> Cells:
    try:
        loaded = torch.load(io.BytesIO(content), map_location="cpu", weights_only=True)
    except (pickle.UnpicklingError, RuntimeError, EOFError, KeyError, IndexError, OSError) as error:
        raise ValueError(
            "it is damaged, or holds objects that would run code; save one tensor"
        ) from error
    if isinstance(loaded, dict) and len(loaded) == 1:
        (loaded,) = loaded.values()
    if not isinstance(loaded, torch.Tensor):
        raise ValueError(f"it holds a {type(loaded).__name__}; save one tensor with torch.save")
    return _of_matrix(loaded.detach())


def _of_matrix(matrix: Any) -> Cells:
    table = as_table(matrix, "it")
    if table.values.ndim != 2:
        shape = tuple(table.values.shape)
        raise ValueError(f"it has shape {shape}; save a matrix of samples by variables")
    return _cells(None, table.values.to(table.dtype).numpy(), {}, is_all_data=True)


def _cells(
    header: list[str] | None,
    values: np.ndarray,
    texts: dict[int, list[str]],
    is_all_data: bool = False,
) -> Cells:
    def written(row: int, index: int) -> str:
        return texts[index][row] if index in texts else f"{values[row, index]:.15g}"

    return Cells(header, values, texts, range(1, len(values) + 1), written, is_all_data=is_all_data)
