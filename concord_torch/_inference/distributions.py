"""Student's distribution on tensors of the CPU, and Benjamini and Hochberg's q-values."""

from __future__ import annotations

import numpy as np
import torch
from scipy import special
from torch import Tensor

Z_95 = float(special.ndtri(0.975))


def upper_tail(t: Tensor, dof: Tensor) -> Tensor:
    return torch.from_numpy(special.stdtr(dof.clamp(min=1e-3).numpy(), -t.numpy()))


def beyond(size: Tensor, null_size: Tensor | float, precision: Tensor, dof: Tensor) -> Tensor:
    """The p-value of an estimate of this size, if the truth is within ± ``null_size``.

    ``precision`` is one over the standard error.
    """
    near, far = ((size + sign * null_size) * precision for sign in (-1, 1))
    return (upper_tail(near, dof) + upper_tail(far, dof)).clamp(max=1)


def quantile_95(dof: Tensor) -> Tensor:
    """Half the width of a 95% interval, in standard errors."""
    levels, index = dof.unique(return_inverse=True)
    return torch.from_numpy(special.stdtrit(levels.clamp(min=1).numpy(), 0.975))[index]


def needed_size(p_value: float, dof: float) -> float:
    """The partial correlation that has this p-value."""
    t = -float(special.stdtrit(max(dof, 1e-3), min(p_value, 1) / 2))
    return float(np.tanh(np.arcsinh(t / max(dof, 1e-3) ** 0.5)))


def q_values(p_values: Tensor, total: int) -> Tensor:
    """Among ``total`` tests, of which those left out have larger p-values."""
    ordered, order = p_values.sort()
    adjusted = ordered * total / torch.arange(1, len(order) + 1, device=order.device)
    least_after = adjusted.flip(0).cpu().cummin(0).values.flip(0).to(order.device)
    return torch.empty_like(p_values).scatter_(0, order, least_after.clamp(max=1))
