"""Large scratch tensors, and pieces that are small enough to need none."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

LARGE_BYTES = 8 << 20
PIECE_ENTRIES, DEVICE_PIECE_ENTRIES = 1 << 19, 1 << 26


def empty(shape: Sequence[int], dtype: torch.dtype, device: torch.device) -> Tensor:
    """NumPy asks Linux for huge pages and torch does not. They make the first write much faster."""
    size = math.prod(shape) * dtype.itemsize
    if device.type != "cpu" or size < LARGE_BYTES:
        return torch.empty(tuple(shape), dtype=dtype, device=device)
    raw = torch.from_numpy(np.empty(size + 64, dtype=np.uint8))
    start = -raw.data_ptr() % 64
    return raw[start : start + size].view(dtype).view(*shape)


def empty_like(tensor: Tensor) -> Tensor:
    """A contiguous tensor, whatever the strides of the given one."""
    return empty(tensor.shape, tensor.dtype, tensor.device)


def converted(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    """Like ``tensor.to(dtype)``, for a tensor that may be large."""
    if tensor.dtype == dtype:
        return tensor
    return empty(tensor.shape, dtype, tensor.device).copy_(tensor)


def pieces(tensor: Tensor, dim: int = 0) -> list[slice]:
    """Slices along ``dim``. On the CPU, the temporaries of one piece stay in the cache."""
    most, count = PIECE_ENTRIES if tensor.is_cpu else DEVICE_PIECE_ENTRIES, tensor.shape[dim]
    step = max(most * count // max(tensor.numel(), 1), 1)
    return [slice(start, start + step) for start in range(0, max(count, 1), step)]
