"""Reads tensors, arrays, data frames and iterables of batches, without changing them."""

from __future__ import annotations

import math
import mmap
import os
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ..._base.runtime import memory
from ..._base.runtime.diagnostics import Name, name_columns
from ..._base.runtime.precision import widest_dtype
from ..._base.runtime.spelling import either
from ..._results.data_table import DataTable
from .frames import holds_numbers, is_frame, not_numeric, read_frame

# There a piece costs launches and host reads. Far longer ones would lose digits in float32 sums.
PIECES_AT_ONCE_ON_A_GPU = 4


@dataclass(frozen=True, eq=False)
class Table:
    """``values`` may share memory with the caller's object, so it is only ever read."""

    values: Tensor
    names: list[Name] | None = None
    mapping: mmap.mmap | None = None
    raw: Tensor | None = None  # the values before they were filled or transformed

    @property
    def dtype(self) -> torch.dtype:
        return working_dtype(self.values)

    def pieces(self, height: int) -> Iterator[Tensor]:
        if not self.values.is_cpu:
            height *= PIECES_AT_ONCE_ON_A_GPU
        for start in range(0, self.values.shape[-2], height):
            yield self.values[..., start : start + height, :].detach()
            if self.mapping is not None and hasattr(mmap, "MADV_DONTNEED"):
                self.mapping.madvise(mmap.MADV_DONTNEED)  # read pages would count as our memory


def piece_height(p: int) -> int:
    """Rows to take at a time: few enough for the cache, enough to outweigh merging p x p sums."""
    return max(4 * p, (1 << 20) // p)


def working_dtype(tensor: Tensor) -> torch.dtype:
    if tensor.dtype == torch.float64 or not tensor.is_floating_point():
        return widest_dtype(tensor.device)
    return torch.float32


def is_stream(source: object) -> bool:
    """Whether this is an iterable of batches of rows, as opposed to one table."""
    if isinstance(source, Tensor):
        return False
    if isinstance(source, list | tuple):
        return bool(source) and getattr(source[0], "ndim", 0) == 2
    is_single = (
        is_frame(source) or hasattr(source, "shape") or isinstance(source, str | bytes | dict)
    )
    return isinstance(source, Iterable) and not is_single


def read_samples(source: object, *, batches: bool = False, what: str = "X") -> Table:
    if is_stream(source):
        raise TypeError(f"{what} must be one table here, not an iterable of batches; join them")
    table = as_table(source, what)
    shape = tuple(table.values.shape)
    if len(shape) not in ((2, 3) if batches else (2,)):
        batch = " or (batch, samples, variables)" if batches else ""
        raise ValueError(f"{what} must have shape (samples, variables){batch}, not {shape}")
    if shape[-2] < 2:
        raise ValueError(f"{what} needs at least 2 samples (rows), and has {shape[-2]}")
    if 0 in shape:
        raise ValueError(f"{what} is empty, with shape {shape}; it needs at least one column")
    return table


def as_table(source: Any, what: str) -> Table:
    if isinstance(source, Table):
        return source
    if isinstance(source, DataTable):
        return Table(as_table(source.values, what).values, source.names)
    if isinstance(source, str | os.PathLike):
        raise TypeError(
            f"{what} must hold numbers, not the path {source!r}; read it with read_table"
        )
    if isinstance(source, Tensor):
        if source.is_nested:
            raise TypeError(
                f"{what} is a nested tensor. To use the rows of all its parts as one table, pass "
                "torch.cat(tensor.unbind())"
            )
        if source.is_complex():
            raise TypeError(f"{what} is complex; pass real numbers")
        if source.layout != torch.strided:
            _check_dense_fits(source.shape, source.element_size(), source.device)
            source = source.to_dense()
        return Table(source)
    names = None
    if is_frame(source) or (hasattr(source, "columns") and hasattr(source, "to_numpy")):
        source, names = read_frame(source, what)
    if scipy.sparse.issparse(source):
        _check_dense_fits(source.shape, source.dtype.itemsize, torch.device("cpu"))
        check_sparse_indices(source, what)
        source = source.toarray()
    is_shared_map = isinstance(source, np.memmap) and source.mode != "c"
    return Table(_as_tensor(source, names, what), names, source._mmap if is_shared_map else None)


def check_cells(table: Table, allow_missing: bool) -> None:
    values = table.values.detach()
    if not values.sum().isfinite():
        values = values.masked_fill(values.isnan(), 0) if allow_missing else values
        if not values.isfinite().all():
            reject_non_finite(values, table.names)
        is_empty = table.values.isnan().all(dim=-2).reshape(-1, values.shape[-1]).any(dim=0)
        if empty := is_empty.nonzero()[:, 0].tolist():
            raise ValueError(f"X has only NaN in {name_columns(empty, table.names)}, so drop that")


def varying_columns(values: Tensor) -> Tensor:
    """Whether each column holds two different values, missing ones aside."""
    if values.sum().isnan():
        return values.nan_to_num(-math.inf).amax(dim=0) > values.nan_to_num(math.inf).amin(dim=0)
    return values.amax(dim=0) > values.amin(dim=0)


def reject_non_finite(values: Tensor, names: list[Name] | None, first_row: int = 0) -> None:
    """Raise an error that names the cell that made a sum non-finite."""
    is_bad = ~values.isfinite()
    if not is_bad.any():
        raise ValueError(f"X has values so large that they overflow {values.dtype}; rescale it")
    columns = is_bad.flatten(0, -2).any(dim=0).nonzero()[:, 0].tolist()
    cell = is_bad[..., columns[0]].nonzero()[0].tolist()
    where = f"{name_columns(columns, names)} (first at row {first_row + cell[-1]})"
    if values[(*cell, columns[0])].isnan():
        impute = either('missing="impute"', "--impute")
        raise ValueError(f"X has NaN in {where}. Drop those rows, or pass {impute}.")
    raise ValueError(f"X has an infinite value (inf) in {where}. Drop or replace it.")


def check_sparse_indices(matrix: Any, what: str) -> None:
    """SciPy does not check compressed matrices, and would write outside its arrays."""
    if matrix.format in ("csr", "csc") and len(matrix.indices):
        size = matrix.shape[-1 if matrix.format == "csr" else 0]
        starts, indices = matrix.indptr, matrix.indices
        is_ordered = starts[0] == 0 and starts[-1] <= len(indices) and (np.diff(starts) >= 0).all()
        if not is_ordered or indices.min() < 0 or indices.max() >= size:
            raise ValueError(f"{what} is a damaged sparse matrix, with an index out of range")


def _check_dense_fits(shape: tuple[int, ...], itemsize: int, device: torch.device) -> None:
    what = f"a dense copy of a sparse {' x '.join(f'{size:,}' for size in shape)} matrix"
    advice = "Pass fewer rows or columns."
    memory.check_available(itemsize * math.prod(shape), device, what, advice)


def _as_tensor(source: Any, names: list[Name] | None, what: str) -> Tensor:
    if isinstance(source, list | tuple) and any(map(np.ma.isMaskedArray, source)):
        source = np.ma.stack(source)
    if isinstance(source, np.ma.MaskedArray):
        source = np.ma.filled(source.astype(np.result_type(source.dtype, np.float16)), np.nan)
    try:
        array = np.asarray(source)
    except ValueError as error:
        raise ValueError(f"the rows of {what} differ in length; make them equal") from error
    if array.dtype.kind in "OUS" and array.ndim == 2:
        cells = np.asarray(source, dtype=object)
        text = [index for index, column in enumerate(cells.T) if not holds_numbers(column)]
        if text:
            raise not_numeric(text, names, what)
        array = cells.astype(np.float64)
    if array.dtype.kind not in "biuf":
        raise TypeError(
            f"{what} must hold real numbers, not {array.dtype} ({type(source).__name__})"
        )
    if array.dtype.itemsize > 8 or (array.dtype.kind == "u" and array.dtype.itemsize > 1):
        array = array.astype(np.float64)
    if not array.dtype.isnative or any(s < 0 or s % array.itemsize for s in array.strides):
        array = np.ascontiguousarray(array, dtype=array.dtype.newbyteorder("="))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")
        return torch.from_numpy(array)
