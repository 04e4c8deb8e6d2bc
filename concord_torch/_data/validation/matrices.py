"""Checks of the arguments that are matrices or lists of pairs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Protocol

import scipy.sparse
import torch
from torch import Tensor

from ..._base.runtime.diagnostics import Name, name_columns
from ..._base.sparse import Pattern, Symmetric
from ..._results.data_table import DataTable
from ..._results.network import Network, estimate_of
from . import scalars
from .alignment import order_of, read_square
from .arrays import Table, as_table
from .frames import is_frame, is_pandas


class Shape(Protocol):
    """The size, device and type of the problem that an argument must match."""

    @property
    def p(self) -> int: ...
    @property
    def problems(self) -> int: ...
    @property
    def device(self) -> torch.device: ...
    @property
    def dtype(self) -> torch.dtype: ...


def read_covariance(source: object) -> Table:
    table = read_square(source, "covariance")
    matrix, shape = table.values.detach().to(table.dtype), tuple(table.values.shape)
    if len(shape) not in (2, 3) or shape[-1] != shape[-2] or 0 in shape:
        raise ValueError(f"covariance must have shape (p, p) or (batch, p, p), not {shape}")

    def reject(is_bad: Tensor, problem: str, advice: str) -> None:
        if is_bad.any():
            columns = sorted(set(is_bad.nonzero()[0, len(shape) - 2 :].tolist()))
            raise ValueError(
                f"covariance {problem} at {name_columns(columns, table.names)}. {advice}"
            )

    variance = matrix.diagonal(dim1=-2, dim2=-1)
    reject(~matrix.isfinite(), "has NaN or inf", "Compute it from complete, finite rows.")
    reject(variance < 0, "has a negative variance", "Pass a positive semidefinite matrix.")
    bound = variance.sqrt()[..., :, None] * variance.sqrt()[..., None, :]
    reject((bound == 0) & (matrix != 0), "is indefinite", "With variance 0, covariances must be 0.")
    rounding = 1e-5 if table.values.element_size() > 2 else 1e-2
    is_asymmetric = (matrix - matrix.mT).abs_() > bound.mul_(rounding)
    reject(is_asymmetric, "is not symmetric", "Pass (S + S.T) / 2, or pass data as X.")
    return table


def read_lam(lam: Any, form: Shape, names: Sequence[Name] | None) -> float | Tensor:
    """A number, or a symmetric matrix on the form's device with a zero diagonal."""
    is_table = isinstance(lam, list | tuple | DataTable) or is_frame(lam)
    if not is_table and getattr(lam, "ndim", 0) == 0:
        return scalars.non_negative(
            "lam", lam.item() if hasattr(lam, "item") else lam, infinite=True
        )
    if scipy.sparse.issparse(lam) or getattr(lam, "layout", torch.strided) != torch.strided:
        raise TypeError(
            "a matrix lam must be dense; list single pairs in free= and forbid= instead"
        )
    matrix = read_square(lam, "lam", names).values.detach()
    if matrix.shape != (form.p, form.p):
        raise ValueError(
            f"lam must be a number or a ({form.p}, {form.p}) matrix, not of shape "
            f"{tuple(matrix.shape)}. For several values, use path(X, lams)."
        )
    matrix = matrix.to(form.device, form.dtype, copy=True).fill_diagonal_(0)
    for is_bad, problem, advice in (
        (matrix.isnan(), "is NaN", "Use 0 to free an edge and inf to forbid it."),
        (matrix < 0, "is negative", "Use 0 or more."),
        (~torch.isclose(matrix, matrix.T, 1e-4, 0), "is not symmetric", "Pass (lam + lam.T) / 2."),
    ):
        if is_bad.any():
            raise ValueError(f"lam {problem} at {tuple(is_bad.nonzero()[0].tolist())}. {advice}")
    return (matrix + matrix.T) / 2


def read_pairs(
    name: str, pairs: object, form: Shape, names: Sequence[Name] | None
) -> Pattern | None:
    """Takes (m, 2) column numbers or names, or a (p, p) mask that may be sparse."""
    if pairs is None:
        return None
    index = _pair_index(name, pairs, form.p, names).to(form.device, torch.int64)
    if index.ndim != 2 or index.shape[1] != 2:
        raise ValueError(
            f"{name} must be pairs of shape (m, 2) or a boolean ({form.p}, {form.p}) mask, not of "
            f"shape {tuple(index.shape)}. Transpose an edge_index."
        )
    if ((index < 0) | (index >= form.p)).any():
        raise ValueError(f"{name} has a column number outside 0 to {form.p - 1}")
    one, other = index[index[:, 0] != index[:, 1]].T
    return Pattern.from_pairs(form.p, one, other).repeated(form.problems) or None


def _pair_index(name: str, pairs: Any, p: int, names: Sequence[Name] | None) -> Tensor:
    if scipy.sparse.issparse(pairs) or getattr(pairs, "layout", torch.strided) != torch.strided:
        return _sparse_entries(name, pairs, p)[0].T
    if is_pandas(pairs) and pairs.ndim == 2 and pairs.shape[1] == 2 != p:
        pairs = pairs.to_numpy().tolist()  # a list of edges
    if not (is_frame(pairs) or hasattr(pairs, "shape")):
        positions = {label: position for position, label in enumerate(names or ())}
        pairs = [
            [positions.get(end, end) if isinstance(end, str) else end for end in pair]
            for pair in pairs
        ]
        if unknown := [end for pair in pairs for end in pair if isinstance(end, str)]:
            raise ValueError(f"{name} names {unknown[0]!r}, which is not a column of the data")
        if not pairs:
            return torch.empty(0, 2, device="cpu")
    index = as_table(pairs, name).values
    if index.dtype == torch.bool and index.shape == (p, p):
        return read_square(pairs, name, names).values.nonzero()
    if index.is_floating_point() or index.dtype == torch.bool:
        raise TypeError(f"{name} must be pairs of column numbers, or a boolean ({p}, {p}) mask")
    return index


def _sparse_entries(
    name: str, matrix: Any, p: int, names: Sequence[Name] | None = None
) -> tuple[Tensor, Tensor]:
    """The (2, m) indices and the values of the nonzero entries, in row-major order."""
    if scipy.sparse.issparse(matrix):
        shape, coo = matrix.shape, scipy.sparse.coo_array(matrix, copy=True)
        coo.sum_duplicates()
        index = torch.stack([torch.from_numpy(coo.row), torch.from_numpy(coo.col)]).long()
        values = torch.from_numpy(coo.data)
    else:
        tensor = matrix if isinstance(matrix, Tensor) else read_square(matrix, name, names).values
        tensor = tensor.detach().to_sparse_coo().coalesce()
        shape, index, values = tuple(tensor.shape), tensor.indices(), tensor.values()
    if shape != (p, p):
        raise ValueError(f"{name} must have shape ({p}, {p}) like the problem, not {shape}")
    return index[:, values != 0], values[values != 0]


def read_init(init: Any, form: Shape, names: Sequence[Name] | None = None) -> Symmetric | None:
    """Takes a graph or a matrix; for a batch, one for all problems or a list of graphs."""
    if init is None:
        return None
    is_list = isinstance(init, list | tuple) and all(isinstance(one, Network) for one in init)
    starts = [_one_start(one, form, names) for one in (init if is_list else [init])]
    if len(starts) not in (1, form.problems):
        raise ValueError(f"init has {len(starts)} graphs for {form.problems} problems")
    if form.problems == 1:
        return starts[0]
    starts *= form.problems // len(starts)
    first = torch.cat([one.pattern.first + b * form.p for b, one in enumerate(starts)])
    second = torch.cat([one.pattern.second + b * form.p for b, one in enumerate(starts)])
    values = torch.cat([one.diagonal for one in starts] + [one.off_diagonal for one in starts])
    return Symmetric(Pattern(form.problems * form.p, first, second), values)


def _one_start(init: object, form: Shape, names: Sequence[Name] | None) -> Symmetric:
    if isinstance(init, Network):
        if init.n_nodes != form.p:
            raise ValueError(f"init has {init.n_nodes} variables, and the data has {form.p}")
        pattern, values = estimate_of(init).omega.to(form.device)
        start = Symmetric(pattern, values.detach().to(form.dtype))
        # The start does not affect the result, so one with other names is used as it is.
        if names and init.names and names != init.names and set(names) == set(init.names):
            return start.reordered(order_of(init.names, names, "init").to(form.device))
        return start
    index, values = _sparse_entries("init", init, form.p, names)
    (row, column), values = index.to(form.device), values.to(form.device, form.dtype)
    diagonal = values.new_zeros(form.p).index_put_((row[row == column],), values[row == column])
    if not (values.isfinite().all() and (diagonal > 0).all()):
        raise ValueError("init must be finite, with a positive diagonal")
    row, column, values = row[row != column], column[row != column], values[row != column]
    pattern = Pattern.from_pairs(form.p, row, column)
    position = pattern.locate(
        Pattern(form.p, torch.minimum(row, column), torch.maximum(row, column))
    )
    mean = values.new_zeros(len(pattern)).index_add_(0, position, values / 2)
    return Symmetric(pattern, torch.cat([diagonal, mean]))
