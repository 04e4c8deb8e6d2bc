"""Sparse tables, which are made dense only a chunk of rows at a time where that is enough."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import scipy.sparse
import torch
from torch import Tensor

from ..._base.runtime import memory
from ..._base.runtime.diagnostics import Name
from ..._results.data_table import DataTable
from .arrays import Table, as_table, check_sparse_indices, piece_height
from .frames import has_var_names, read_frame


class SparseRows(NamedTuple):
    matrix: Any  # any sparse matrix of SciPy
    names: list[Name] | None

    @property
    def is_tall(self) -> bool:
        """Whether the dense rows would take much more memory than their covariance."""
        n, p = self.matrix.shape
        return p > 0 and n > 2 * piece_height(p)

    @property
    def fits_when_dense(self) -> bool:
        """With room for one working copy."""
        n, p = self.matrix.shape
        return memory.fits(2 * n * p * self.matrix.dtype.itemsize, torch.device("cpu"))

    def chunks(self) -> Iterator[Table]:
        check_sparse_indices(self.matrix, "X")
        rows, height = self.matrix.tocsr(), piece_height(self.matrix.shape[1])
        for start in range(0, rows.shape[0], height):
            yield Table(as_table(rows[start : start + height], "X").values, self.names)

    def dense(self) -> Table:
        return Table(as_table(self.matrix, "X").values, self.names)


def sparse_rows_of(source: Any) -> SparseRows | None:
    """The source as a sparse matrix, if it is one on the CPU and needs no gradient."""
    names = None
    if isinstance(source, DataTable | Table):
        source, names = source.values, source.names
    elif has_var_names(source):
        source, names = read_frame(source, "X")
    if isinstance(source, Tensor):
        source = _as_scipy(source)
    return SparseRows(source, names) if scipy.sparse.issparse(source) and source.ndim == 2 else None


def _as_scipy(tensor: Tensor) -> Any:
    is_sparse = tensor.layout in (torch.sparse_coo, torch.sparse_csr, torch.sparse_csc)
    if not is_sparse or not tensor.is_cpu or tensor.requires_grad or tensor.is_complex():
        return None
    if tensor.ndim != 2 or tensor.dense_dim():
        return None
    coo = tensor.to_sparse_coo().coalesce()
    values = coo.values().float() if coo.dtype in (torch.half, torch.bfloat16) else coo.values()
    return scipy.sparse.coo_array((values.numpy(), tuple(coo.indices().numpy())), tuple(coo.shape))
