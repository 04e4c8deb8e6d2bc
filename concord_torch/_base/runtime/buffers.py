"""Large scratch tensors."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

LARGE_BYTES = 8 << 20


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
