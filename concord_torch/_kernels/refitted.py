"""Unpenalised regressions of variables on their neighbours, compiled and in plain torch."""

from __future__ import annotations

from collections.abc import Callable
from ctypes import c_double, c_int64

import torch
from torch import Tensor

from .._base.runtime.precision import widest_dtype
from .._base.sparse import Pattern
from . import native_abi as abi
from .operands import Rows

BLOCK_ENTRIES = 1 << 22
WORK_PER_CALL = 2e10  # the kernel then returns, so that Ctrl-C is seen


def inflation(dtype: torch.dtype) -> float:
    """A tiny ridge keeps duplicated columns from giving a variance of zero."""
    return 1 + max(100 * torch.finfo(dtype).eps, 1e-9)


def compiled_variances(rows: Rows, pattern: Pattern, nodes: Tensor, degree: Tensor) -> Tensor:
    """The residual variance of each of these nodes, or 0 where it cannot be computed."""
    variances = torch.empty_like(nodes, dtype=torch.float64)
    largest, width = int(degree.max()) + 1, 0 if rows.is_covariance else rows.basis.shape[1]
    chunk = max(64, int(WORK_PER_CALL / (largest**2 * (largest + 3 * width))))
    for part, out in zip(nodes.split(chunk), variances.split(chunk)):
        operands = abi.address(part), c_int64(len(part)), c_double(inflation(rows.basis.dtype))
        edges = abi.edges(pattern.first, pattern.second)
        abi.call("refit", abi.rows(rows), edges, *operands, abi.address(out, torch.float64))
    return variances


def plain_variances(
    rows: Rows,
    blocks_of: Callable[[Tensor], Tensor],
    pattern: Pattern,
    nodes: Tensor,
    degree: Tensor,
) -> Tensor:
    variances = torch.empty_like(nodes, dtype=widest_dtype(nodes.device))
    row, column, _ = pattern.slots
    neighbours, starts = column[row != column], degree.cumsum(0) - degree
    for size in degree[nodes].unique().tolist():
        chunk = max(1, BLOCK_ENTRIES // ((size + 1) * max(size, rows.basis.shape[1])))
        for indices in (degree[nodes] == size).nonzero()[:, 0].split(chunk):
            own = nodes[indices, None]
            regressors = neighbours[starts[own] + torch.arange(size, device=nodes.device)]
            blocks = blocks_of(torch.cat([regressors, own], dim=1)).to(variances.dtype)
            blocks.diagonal(dim1=1, dim2=2).mul_(inflation(rows.basis.dtype))
            # The last pivot of a Cholesky factor is the last variable's residual deviation.
            factor, failure = torch.linalg.cholesky_ex(blocks)
            variances[indices] = torch.where(failure == 0, factor[:, -1, -1].square(), 0)
    return variances
