"""Ω S for one large S on the CPU, without storing the product. See csrc_cpu/problem/streamed.h."""

from __future__ import annotations

import torch
from torch import Tensor

from .._base.sparse import Symmetric
from . import native_abi as abi
from .operands import Rows, Shortlists

WORK_PER_CALL = 1 << 30  # the kernel then returns, so that Ctrl-C is seen


def entries(rows: Rows, omega: Symmetric) -> Tensor:
    """The entries of Ω S at ``omega.pattern.entries``."""
    at = abi.edges(*omega.pattern.entries)
    out = omega.values.new_empty(at.count)
    abi.call("sample_directly", *_operands(rows, omega), at, abi.address(out, out.dtype))
    return out


def collect(rows: Rows, omega: Symmetric, shortlists: Shortlists) -> None:
    """Shortlists twice |G_ij| of each pair outside Ω's pattern, for at least one of its nodes."""
    (scores, partners), p = shortlists, rows.p
    lists = abi.address(scores, rows.basis.dtype), abi.address(partners)
    stride = max(1, WORK_PER_CALL // (p + 2 * len(omega.pattern)))
    for top in range(0, p, stride):
        sizes = 1, min(stride, p - top), p, top, 0, p, scores.shape[1]
        tile = abi.Tile(None, *lists, *sizes, scores.dtype == torch.float64)
        abi.call("stream", *_operands(rows, omega), tile)


def _operands(rows: Rows, omega: Symmetric) -> tuple[object, ...]:
    edges = abi.edges(omega.pattern.first, omega.pattern.second)
    return abi.rows(rows), edges, abi.address(omega.values, rows.basis.dtype)
