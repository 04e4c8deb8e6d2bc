"""Calls csrc_cpu/inference/regressions.h. _inference has the same in plain torch."""

from __future__ import annotations

import torch
from torch import Tensor

from . import native_abi as abi
from .compiled import cpu


def suits(correlation: Tensor) -> bool:
    return correlation.is_cpu and correlation.dtype == torch.float64 and cpu.library() is not None


def regress(
    correlation: Tensor, members: Tensor, targets: int, jitter: float
) -> tuple[Tensor, ...]:
    """The weights and the covariance of the residuals of each list's last members."""
    correlation, (count, width) = correlation.contiguous(), members.shape
    weights = correlation.new_zeros(count, targets, width)
    covariance = correlation.new_zeros(count, targets, targets)
    covariance.diagonal(dim1=1, dim2=2).fill_(jitter**2)
    inputs = abi.address(correlation, torch.float64), abi.address(members)
    outputs = (abi.address(out, torch.float64) for out in (weights, covariance))
    sizes = len(correlation), count, width, targets
    abi.call("regress", abi.Regressions(*inputs, *outputs, *sizes, jitter))
    return weights, covariance
