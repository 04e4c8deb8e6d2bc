"""``soft_impute`` and its result."""

from __future__ import annotations

from dataclasses import dataclass
from typing import overload

import numpy as np
import torch
from torch import Tensor

from .. import ConvergenceWarning
from .._base.runtime import memory
from .._base.runtime.diagnostics import warn
from .._base.runtime.names import public
from .._base.runtime.precision import solving
from .._data.completion.observed import Factors, SparseObserved, read_observed
from .._data.completion.solver import Imputer, Svd
from .._data.validation import scalars
from .._data.validation.arrays import as_table
from .._data.validation.types import Matrix, Vector

SPARSE_MAX_RANK = 100


@public()
@dataclass(frozen=True, eq=False, repr=False)
class Completion:
    """The low-rank matrix `u @ diag(singular_values) @ v.T`, from `soft_impute`.

    Attributes:
        u: The (rows, rank) left singular vectors.
        singular_values: The singular values, largest first.
        v: The (columns, rank) right singular vectors.
        lam: The weight of the penalty.
        objective: Half the squared error on the observed entries, plus the penalty.
        converged: Whether the solver reached `tol`.
        n_iter: The number of steps taken.
    """

    u: Tensor
    singular_values: Tensor
    v: Tensor
    lam: float
    objective: float
    converged: bool
    n_iter: int

    def __repr__(self) -> str:
        return f"Completion({len(self.u)} x {len(self.v)}, rank {self.rank}, lam={self.lam:.4g})"

    @property
    def rank(self) -> int:
        """The number of singular values."""
        return len(self.singular_values)

    def to_dense(self) -> Tensor:
        """Form the whole matrix.

        Returns:
            A dense (rows, columns) tensor.

        Raises:
            MemoryError: If it needs more memory than is free. Use `predict` then.
        """
        needed = len(self.u) * len(self.v) * self.u.element_size()
        memory.check_available(
            needed, self.u.device, "the dense matrix", "Use predict for the entries."
        )
        return (self.u * self.singular_values) @ self.v.T

    def predict(self, rows: Vector, columns: Vector) -> Tensor:
        """Compute some entries, without forming the matrix.

        Args:
            rows: The row index of each entry.
            columns: The column index of each entry.

        Returns:
            A vector with the entry at `(rows[k], columns[k])` for each k.

        Raises:
            ValueError: If the indices are not two equally long lists of integers within the matrix.
        """
        row, column = (torch.as_tensor(end, device=self.u.device) for end in (rows, columns))
        for index, size in ((row, len(self.u)), (column, len(self.v))):
            is_valid = not index.is_floating_point() and ((index >= 0) & (index < size)).all()
            if not is_valid or index.ndim != 1 or index.shape != row.shape:
                raise ValueError(f"predict takes two equally long lists of indices into {self!r}")
        factors = Factors(self.u * self.singular_values, self.v)
        return factors.entries(row.long().contiguous(), column.long().contiguous())

    def fill(self, X: Matrix) -> Tensor:
        """Fill the missing values of a table from this matrix.

        Args:
            X: A dense table of this matrix's shape, with NaN where a value is missing.

        Returns:
            A copy of `X` as a tensor, with no NaN.

        Raises:
            ValueError: If `X` has another shape.
        """
        values = as_table(X, "X").values.to(self.u)
        if values.shape != (len(self.u), len(self.v)):
            raise ValueError(f"X has shape {tuple(values.shape)}, unlike {self!r}")
        return torch.where(values.isnan(), self.to_dense(), values)


@overload
def soft_impute(
    X: Matrix,
    lam: float,
    *,
    hard: bool = ...,
    unshrink: bool = ...,
    max_rank: int | None = ...,
    tol: float | None = ...,
    max_iter: int = ...,
) -> Completion: ...
@overload
def soft_impute(
    X: Matrix,
    lam: Vector | None = None,
    *,
    hard: bool = ...,
    unshrink: bool = ...,
    max_rank: int | None = ...,
    tol: float | None = ...,
    max_iter: int = ...,
) -> list[Completion]: ...
def soft_impute(
    X: Matrix,
    lam: float | Vector | None = None,
    *,
    hard: bool = False,
    unshrink: bool = False,
    max_rank: int | None = None,
    tol: float | None = None,
    max_iter: int = 2000,
) -> Completion | list[Completion]:
    """Complete a matrix by Soft-Impute.

    It minimises half the squared error on the observed entries, plus `lam` times the nuclear norm.

    Args:
        X: A dense matrix with NaN where a value is missing, or a sparse one whose stored entries
            are the observed ones. A sparse `X` is never made dense. It is not centred or scaled.
        lam: A number, or a list for a warm-started path. By default 10 values, from the smallest
            that gives rank 0 down to a twentieth of that.
        hard: Whether to continue with Hard-Impute, which penalises the rank by `lam**2 / 2`.
        unshrink: Whether to refit the singular values to the observed entries.
        max_rank: A limit on the rank. For a sparse `X` it is 100 by default, with a warning if
            that is reached.
        tol: The largest proximal gradient to accept, relative to its size at zero. By default
            1e-5, or 1e-4 in float32.
        max_iter: A limit on the steps of each solve.

    Returns:
        A `Completion` if `lam` is a number, and otherwise a list with one for each value.

    Raises:
        ValueError: If `X` is not a real matrix, an observed value is not finite, or an option is
            out of range.

    Warns:
        ConvergenceWarning: If the solver reaches `max_iter`.

    Example:
        >>> import torch
        >>> import concord_torch as ct
        >>> X = torch.tensor([[1.0, 2.0, 3.0], [2.0, 4.0, 6.0], [3.0, 6.0, torch.nan]])
        >>> round(float(ct.soft_impute(X, 2.0, hard=True).fill(X)[2, 2]), 1)
        9.0
    """
    observed = read_observed(X)
    hard, unshrink = scalars.flag("hard", hard), scalars.flag("unshrink", unshrink)
    is_single = lam is not None and not np.iterable(lam)
    lams = None if lam is None else scalars.lams([lam] if is_single else lam)
    default_rank = SPARSE_MAX_RANK if isinstance(observed, SparseObserved) else min(observed.shape)
    limit = default_rank if max_rank is None else scalars.integer("max_rank", max_rank, 1)
    tol = scalars.tolerance(tol, observed.values.dtype)
    results = {}
    with solving(observed.values.device):
        imputer = Imputer(observed, tol, scalars.integer("max_iter", max_iter, 1), limit)
        lams = lams or (imputer.lam_max * np.geomspace(1, 0.05, 10)).tolist()
        start = imputer.zero
        for level in sorted(set(lams), reverse=True):
            start, results[level] = _complete(
                imputer, start, level, hard, unshrink, max_rank is None
            )
    return results[lams[0]] if is_single else [results[level] for level in lams]


def _complete(
    imputer: Imputer, start: Svd, lam: float, hard: bool, unshrink: bool, warn_if_capped: bool
) -> tuple[Svd, Completion]:
    """Returns the Soft-Impute solution, which starts the next lam, and the result."""
    soft = final = imputer.solve(start, lam, hard=False)
    if hard:
        final = imputer.solve(imputer.unshrunk(soft.svd), lam, hard=True)
    if not final.converged:
        warn(
            f"soft_impute reached max_iter at lam={lam:.4g}; raise max_iter or lam",
            ConvergenceWarning,
        )
    if final.is_capped and warn_if_capped:
        warn(f"the rank at lam={lam:.4g} was cut to {imputer.max_rank}; raise lam or set max_rank")
    svd = imputer.unshrunk(final.svd) if unshrink else final.svd
    n_iter = soft.n_iter + (final.n_iter if hard else 0)
    return soft.svd, Completion(
        *svd, lam, imputer.objective(svd, lam, hard), final.converged, n_iter
    )
