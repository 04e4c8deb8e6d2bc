"""Checks padding masks."""

from __future__ import annotations

import torch
from torch import Tensor

NOT_A_MASK = (
    "must hold only 0 and 1, or False and True, with 0 at padding. Convert an additive mask by "
    "mask == 0, and labels by labels != -100."
)


def as_mask(mask: object, what: str = "the mask", *, may_synchronize: bool = True) -> Tensor:
    """Convert a 0/1 mask to booleans, and refuse anything else."""
    if not isinstance(mask, Tensor):
        raise TypeError(f"{what} must be a tensor, not {type(mask).__name__}")
    is_kept = mask if mask.dtype == torch.bool else mask != 0
    if is_kept is mask or mask.is_meta:
        return is_kept
    is_binary, message = (mask == is_kept).all(), f"{what} {NOT_A_MASK}"
    if may_synchronize or mask.is_mps:  # MPS has no asynchronous assertion
        if not is_binary:
            raise ValueError(message)
        return is_kept
    try:
        torch._assert_async(is_binary, message)  # noqa: SLF001
    except RuntimeError:  # on the CPU it fails at once
        raise ValueError(message) from None
    return is_kept
