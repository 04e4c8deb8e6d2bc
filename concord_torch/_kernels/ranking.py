"""Sorts and ranks each variable on the CPU. See csrc_cpu/data/ranks.h."""

from __future__ import annotations

import ctypes

import torch
from torch import Tensor

from .._base.runtime import buffers
from . import native_abi as abi
from .compiled import cpu

MOST_SAMPLES = 1 << 30
ENTRIES_PER_CALL = 1 << 25  # the kernel then returns, so that Ctrl-C is seen


class RankTask(ctypes.Structure):
    _fields_ = [
        *[(name, ctypes.c_void_p) for name in ("values", "ordered", "doubled_ranks")],
        *[(name, ctypes.c_int64) for name in ("variables", "n")],
        *[(name, ctypes.c_int64) for name in ("variable_stride", "sample_stride")],
    ]


def can_rank(columns: Tensor) -> bool:
    return (
        columns.is_cpu
        and columns.dtype in (torch.float32, torch.float64)
        and 0 < columns.shape[1] <= MOST_SAMPLES
        and cpu.library() is not None
    )


def rank(columns: Tensor) -> tuple[Tensor, Tensor]:
    """The sorted values and the doubled ranks of each row of ``columns``, which may be strided."""
    ordered = buffers.empty_like(columns)
    doubled_ranks = buffers.empty(columns.shape, torch.int64, columns.device)
    step = max(16, ENTRIES_PER_CALL // columns.shape[1])
    for start in range(0, len(columns), step):
        part = columns[start : start + step]
        outputs = abi.address(ordered[start:], part.dtype), abi.address(doubled_ranks[start:])
        task = RankTask(part.data_ptr(), *outputs, *part.shape, *part.stride())
        abi.call("rank", task, part.dtype == torch.float64)
    return ordered, doubled_ranks
