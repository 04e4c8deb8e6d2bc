"""``columns.mT @ columns``, computing one triangle only."""

from __future__ import annotations

from ctypes import c_int64, c_void_p

import torch
from torch import Tensor

from .._base.runtime import buffers
from . import native_abi as abi
from .compiled import cpu

SMALLEST_P = 256
WORK_PER_CALL = 10_000_000_000  # the kernel then returns, so that Ctrl-C is seen


def gram(columns: Tensor) -> Tensor:
    if columns.ndim == 3 and len(columns) == 1:
        return gram(columns[0])[None]
    p = columns.shape[-1]
    if p < SMALLEST_P or columns.ndim == 3:
        return columns.mT @ columns
    result = buffers.empty((p, p), columns.dtype, columns.device)
    library = cpu.library() if columns.is_cpu else None
    beats_blas = (
        library and library.functions.concord_gram_beats_mkl() and torch.backends.mkl.is_available()
    )
    return (compiled_gram if beats_blas else plain_gram)(columns, result)


def compiled_gram(columns: Tensor, result: Tensor) -> Tensor:
    p, dtype = len(result), columns.dtype
    pieces = columns.split(256 * max(1, WORK_PER_CALL // (128 * p * p)))
    for k, piece in enumerate(pieces):
        sizes = map(c_int64, (len(piece), p, *piece.stride()))
        operands = c_void_p(piece.data_ptr()), abi.address(result, dtype), *sizes
        abi.call("gram", *operands, dtype == torch.float64, k == 0, k == len(pieces) - 1)
    return result


def plain_gram(columns: Tensor, result: Tensor) -> Tensor:
    p = len(result)
    side = min(max(p // 128 * 16, 128), 320) if columns.is_cpu else 4096
    is_compiled = columns.is_cpu and cpu.library() is not None
    for top in range(0, p, side):
        rows = slice(top, top + side)
        torch.mm(columns[:, rows].T, columns[:, top:], out=result[rows, top:])
        if not is_compiled:
            for left in range(top + side, p, side):  # by tiles, which transpose within the cache
                result[left : left + side, rows] = result[rows, left : left + side].T
    if is_compiled:
        is_double = result.dtype == torch.float64
        abi.call("mirror", abi.address(result, result.dtype), c_int64(p), is_double)
    return result
