"""The observed entries of a matrix, dense or sparse, and their residuals from a low-rank one."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import scipy.sparse
import torch
from torch import Tensor

from ..._base.sparse import csr_matrix
from ..._kernels.dispatch import backend_for
from ..._kernels.operands import Rows
from ..validation.arrays import as_table, working_dtype


class Factors(NamedTuple):
    """The matrix ``left @ right.T``."""

    left: Tensor
    right: Tensor

    def combined(self, weight: float, other: Factors, other_weight: float) -> Factors:
        left = torch.cat([weight * self.left, other_weight * other.left], dim=1)
        return Factors(left, torch.cat([self.right, other.right], dim=1))

    def dense(self) -> Tensor:
        return self.left @ self.right.T

    def norm(self) -> float:
        """The Frobenius norm, by QR, since Gram matrices would round a small difference away."""
        return float((self.left @ torch.linalg.qr(self.right, mode="r").R.T).norm())

    def entries(self, row: Tensor, column: Tensor) -> Tensor:
        if not self.left.shape[1]:
            return self.left.new_zeros(len(row))
        rows = Rows(self.right.contiguous(), len(self.right), is_covariance=False)
        return backend_for(row.device).sample(rows, self.left.contiguous(), row, column)


class Observed(ABC):
    """``values`` holds the observed numbers, and zeros at any entry that is not observed."""

    values: Tensor
    shape: tuple[int, int]
    count: int

    @abstractmethod
    def of(self, factors: Factors) -> Tensor:
        """The low-rank matrix at the observed entries, laid out like ``values``."""

    @abstractmethod
    def as_matrices(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Numbers laid out like ``values`` as a matrix and its transpose, for products."""


class DenseObserved(Observed):
    def __init__(self, matrix: Tensor) -> None:
        self._is_missing = matrix.isnan()
        self.count = int((~self._is_missing).sum())
        self.values, self.shape = (
            matrix.masked_fill(self._is_missing, 0),
            (len(matrix), len(matrix.T)),
        )

    def of(self, factors: Factors) -> Tensor:
        return factors.dense().masked_fill_(self._is_missing, 0)

    def as_matrices(self, values: Tensor) -> tuple[Tensor, Tensor]:
        return values, values.T


class SparseObserved(Observed):
    def __init__(self, coalesced: Tensor) -> None:
        self._row, self._column = coalesced.indices().contiguous()
        self.count = len(self._row)
        self._by_column = self._column.argsort(stable=True)
        self._transposed = self._column[self._by_column], self._row[self._by_column]
        self.values, self.shape = coalesced.values(), (coalesced.shape[0], coalesced.shape[1])

    def of(self, factors: Factors) -> Tensor:
        return factors.entries(self._row, self._column)

    def as_matrices(self, values: Tensor) -> tuple[Tensor, Tensor]:
        transposed = csr_matrix(*self._transposed, values[self._by_column], self.shape[::-1])
        return csr_matrix(self._row, self._column, values, self.shape), transposed


def read_observed(X: Any) -> Observed:
    if scipy.sparse.issparse(X):
        coo = X.tocoo()
        index = torch.stack([torch.from_numpy(coo.row), torch.from_numpy(coo.col)]).long()
        X = torch.sparse_coo_tensor(
            index, torch.from_numpy(coo.data), coo.shape, check_invariants=True
        )
    is_sparse = isinstance(X, Tensor) and X.layout != torch.strided
    matrix = (X if is_sparse else as_table(X, "X").values).detach()
    if matrix.ndim != 2 or 0 in matrix.shape or matrix.is_complex():
        raise ValueError(
            f"X must be a real matrix, not {matrix.dtype} of shape {tuple(matrix.shape)}"
        )
    matrix = matrix.to(working_dtype(matrix))
    observed = (
        SparseObserved(matrix.to_sparse_coo().coalesce()) if is_sparse else DenseObserved(matrix)
    )
    if not observed.values.isfinite().all():
        raise ValueError(
            "X has an observed value that is not finite. Mark missing entries with NaN if X is "
            "dense, and leave them out if it is sparse."
        )
    return observed
