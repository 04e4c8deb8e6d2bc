"""Centres and scales columns, without loss at any scale."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..._base.runtime import buffers
from ..._base.runtime.precision import widest_dtype


class Columns(NamedTuple):
    """``unit`` is (..., n, p): centred columns of length 1, or of zeros where they are constant."""

    unit: Tensor
    mean: Tensor
    deviation: Tensor  # with divisor n; not finite where a column holds NaN or infinity


def unit_columns(data: Tensor, dtype: torch.dtype) -> Columns:
    wide, root_n = widest_dtype(data.device), data.shape[-2] ** 0.5
    # Subtracting the first row is exact for a constant column, and limits rounding of a large mean.
    origin = data[..., :1, :].to(dtype)
    centred = torch.sub(data.to(dtype), origin, out=buffers.empty(data.shape, dtype, data.device))
    offset = centred.mean(dim=-2, keepdim=True)
    centred -= offset
    length = _lengths(centred)
    limits = torch.finfo(dtype)
    is_safe = (length > limits.tiny**0.4) & (length < limits.max**0.4)
    deviation = length.to(wide) / root_n
    if not is_safe.all():  # squares may have left the range of the type
        largest = torch.maximum(centred.amax(-2, keepdim=True), -centred.amin(-2, keepdim=True))
        centred /= largest.masked_fill(largest == 0, 1)
        length = _lengths(centred)
        deviation = length.to(wide) / root_n * largest
    centred /= length.masked_fill(length == 0, 1)
    return Columns(centred, (origin.to(wide) + offset).squeeze(-2), deviation.squeeze(-2))


def differentiable_unit_columns(data: Tensor) -> Tensor:
    """``unit_columns(data).unit`` for autograd. A constant column gets a gradient of zero."""
    centred = data - data[..., :1, :].detach()
    centred = centred - centred.mean(dim=-2, keepdim=True)
    largest = centred.detach().abs().amax(dim=-2, keepdim=True)
    is_constant = largest == 0
    centred = centred / largest.masked_fill(is_constant, torch.inf)
    return centred * centred.square().sum(dim=-2, keepdim=True).masked_fill(is_constant, 1).rsqrt()


def _lengths(columns: Tensor) -> Tensor:
    # Summing squares of cache-sized pieces is several times faster than vector_norm down columns.
    height = max(16, (1 << 18) // columns[..., 0, :].numel())
    if not columns.is_cpu:
        height *= 256
    if columns.shape[-2] <= height:
        return columns.square().sum(-2, keepdim=True).sqrt_()
    total = sum(piece.square().sum(-2, keepdim=True) for piece in columns.split(height, dim=-2))
    assert isinstance(total, Tensor)
    return total.sqrt()
