"""AnnData and 10x Genomics files, both of which are HDF5."""

from __future__ import annotations

import io
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from ..._base.runtime import limits, memory
from ..._base.runtime.extras import import_optional
from ..._base.runtime.spelling import option
from ..._results.data_table import DataTable
from . import tenx
from .arrange import Annotations
from .matrices import CPU, StoredMatrix, arrange_matrix, float_type
from .options import ReadOptions, library_errors, listed

BLOCK_CELLS = 1 << 22
BYTES_PER_ENTRY = 40  # of a sparse matrix, while it is assembled


def read(source: Path | bytes, options: ReadOptions) -> DataTable:
    h5py = import_optional("h5py", "anndata")
    stream = io.BytesIO(source) if isinstance(source, bytes) else source
    with library_errors("HDF5"), h5py.File(stream, "r") as file:
        if "obs" in file and "var" in file:
            return arrange_matrix(_anndata(file, options), options.as_samples_in_rows())
        groups = [name for name in file if hasattr(file[name], "keys") and "barcodes" in file[name]]
        if not groups:
            raise ValueError(
                f"it is HDF5, but neither AnnData nor from 10x Genomics; it holds "
                f"{listed(list(file))}"
            )
        return _tenx(file, groups, options)


def _anndata(file: Any, options: ReadOptions) -> StoredMatrix:
    if options.variables_in_rows:
        flag = option("variables_in_rows", True)
        raise ValueError(f"the format fixes which axis is which; leave out {flag}")
    layers = {"X": ("X", "var"), "raw": ("raw/X", "raw/var")}
    layers |= {"raw": ("raw.X", "raw.var")} if "raw.X" in file else {}  # before anndata 0.7
    layers = {name: parts for name, parts in layers.items() if parts[0] in file}
    for name in file.get("layers", ()):
        layers[f"layers/{name}" if name in layers else name] = f"layers/{name}", "var"
    if (layer := options.layer or "X") not in layers:
        choices = f"pass one of {listed(list(map(repr, layers)), 20)} as {option('layer')}"
        raise ValueError(f"it has no matrix {layer!r}; {choices if layers else 'it has none'}")
    matrix, obs, var = file[layers[layer][0]], _frame(file, "obs"), _frame(file, layers[layer][1])
    names, row_names = var.index, obs.index
    if options.labels in var:
        names = var[options.labels].astype(object).fillna(var.index.to_series())
    elif options.labels in obs:
        row_names = obs[options.labels].astype(str)
    elif options.labels is not None:
        columns = listed(list(map(repr, [*var, *obs])), 20) or "none"
        raise ValueError(
            f"neither var nor obs has a column {options.labels!r}; they have {columns}"
        )
    if hasattr(matrix, "keys"):
        kind = _text(matrix.attrs.get("encoding-type") or matrix.attrs.get("h5sparse_format"))
        if kind not in ("csr_matrix", "csc_matrix", "csr", "csc"):
            raise ValueError(f"its matrix has the unknown encoding {kind!r}")
        n, p = map(int, matrix.attrs["shape" if "shape" in matrix.attrs else "h5sparse_shape"])
        read = partial(_sparse_columns, matrix, (n, p), kind.startswith("csr"))
        stored = partial(StoredMatrix, (n, p), matrix["data"].dtype, True, read)
    elif matrix.ndim == 2:
        _check_size(matrix)
        stored = partial(StoredMatrix, matrix.shape, matrix.dtype, False, partial(_columns, matrix))
    else:
        raise ValueError(f"its matrix has shape {matrix.shape}, and not two axes")
    return stored([str(name) for name in names], list(row_names), _annotations(obs))


def _tenx(file: Any, groups: list[str], options: ReadOptions) -> DataTable:
    """Version 3 has one group, named matrix. Version 2 has one for each genome."""
    if len(groups) > 1 and options.layer not in groups:
        raise ValueError(f"it has the genomes {listed(groups)}; pass one as {option('layer')}")
    group = file[options.layer if options.layer in groups else groups[0]]
    is_old = "features" not in group
    parts = ("genes", "gene_names") if is_old else ("features/id", "features/name")
    parts += ("features/feature_type",) * ("features/feature_type" in group)  # type: ignore[assignment]
    features = [_texts(group[part]) for part in parts]
    _check_size(group["shape"])
    p, n = map(int, group["shape"][()])
    read = partial(_sparse_columns, group, (n, p), True)
    stored = StoredMatrix(
        (n, p), group["data"].dtype, True, read, None, [*_texts(group["barcodes"])]
    )
    return tenx.arrange_features(stored, features, options, groups)


def _frame(file: Any, key: str) -> Any:
    anndata, pandas = (import_optional(name, "anndata") for name in ("anndata", "pandas"))
    element = file[key]
    _check_size(element)
    if hasattr(element, "keys"):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*(old version|without encoding metadata)")
            return anndata.io.read_elem(element)
    # Before anndata 0.7, it was one record array, and the categories were in uns.
    records, columns = element[()], {}
    for name in records.dtype.names:
        column = records[name]
        if column.ndim == 1:
            columns[name] = list(map(_text, column)) if column.dtype.kind in "SO" else column
        if column.dtype.kind in "iu" and (stored := f"uns/{name}_categories") in file:
            categories = _texts(file[stored])
            if column.max(initial=0) < len(categories):
                columns[name] = pandas.Categorical.from_codes(column, categories)
    return pandas.DataFrame(columns).set_index(records.dtype.names[0])


def _annotations(obs: Any) -> Annotations:
    annotations: Annotations = {}
    for name, column in obs.items():
        cells = (column.astype(str) if column.dtype == "category" else column).tolist()
        annotations[name] = [None if absent else one for one, absent in zip(cells, column.isna())]
    return annotations


def _columns(dataset: Any, indices: np.ndarray) -> np.ndarray:
    values = np.empty((len(dataset), len(indices)), float_type(dataset.dtype))
    height = max(BLOCK_CELLS // max(dataset.shape[1], 1), (dataset.chunks or (1,))[0])
    for top in range(0, len(dataset), height):
        values[top : top + height] = dataset[top : top + height].take(indices, axis=1)
    return values


def _sparse_columns(
    group: Any, shape: tuple[int, int], is_by_row: bool, indices: np.ndarray
) -> Any:
    """Read a compressed sparse matrix block by block, and check every index that it stores."""
    _check_size(group)
    major, minor = shape if is_by_row else shape[::-1]
    starts, stored, data = group["indptr"][()], group["indices"], group["data"]
    if starts.dtype.kind not in "iu" or stored.dtype.kind not in "iu":
        raise ValueError("it is damaged: the indices of its sparse matrix are not integers")
    starts = starts.astype(np.int64)
    is_ordered = starts.shape == (major + 1,) and starts[0] == 0 and (np.diff(starts) >= 0).all()
    if not is_ordered or stored.ndim != 1 or stored.shape != data.shape or starts[-1] > len(data):
        raise ValueError("it is damaged: the arrays of its sparse matrix disagree")
    position = np.full(shape[1], -1, dtype=np.int32)
    position[indices] = np.arange(len(indices))
    parts = [(np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0, float_type(data.dtype)))]
    for first in range(0, starts[-1], BLOCK_CELLS):
        last = min(first + BLOCK_CELLS, starts[-1])
        inner = stored[first:last]
        if inner.min() < 0 or inner.max() >= minor:
            raise ValueError("it is damaged: an index of its sparse matrix is out of range")
        outer = np.repeat(np.arange(major, dtype=np.int32), np.diff(starts.clip(first, last)))
        rows, columns = (outer, position[inner]) if is_by_row else (inner, position[outer])
        if (kept := np.flatnonzero(columns >= 0)).size:
            values = data[first:last][kept].astype(float_type(data.dtype))
            parts.append((rows[kept].astype(np.int32), columns[kept], values))
            size = BYTES_PER_ENTRY * sum(len(part[0]) for part in parts)
            advice = f"Choose fewer variables with {option('columns')}."
            memory.check_available(size, CPU, "its sparse matrix", advice)
    rows, columns, values = map(np.concatenate, zip(*parts))
    return scipy.sparse.coo_array((values, (rows, columns)), (shape[0], len(indices)))


def _check_size(element: Any) -> None:
    """HDF5 fills in what a dataset declares and does not store, however large that is."""
    if hasattr(element, "keys"):
        element.visititems(lambda _, part: None if hasattr(part, "keys") else _check_size(part))
    else:
        what = f"{element.name.lstrip('/')}, of shape {element.shape},"
        limits.check_expansion(element.nbytes, element.id.get_storage_size(), what)


def _texts(dataset: Any) -> list[str]:
    _check_size(dataset)
    return [_text(cell) for cell in np.atleast_1d(dataset[()])]


def _text(cell: object) -> str:
    return cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)
