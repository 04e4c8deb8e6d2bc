"""Medians by NumPy's selection, which is vectorised and several times faster than torch's."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor


def medians(tensor: Tensor) -> Tensor:
    """The lower medians along the last dimension, which is kept. There must be no NaN."""
    if not tensor.is_cpu:
        return tensor.median(dim=-1, keepdim=True).values
    middle, copy = (tensor.shape[-1] - 1) // 2, np.array(np.from_dlpack(tensor), order="C")
    copy.partition(middle, axis=-1)
    return torch.from_numpy(copy[..., middle : middle + 1])
