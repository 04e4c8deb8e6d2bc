"""Preconditioned conjugate gradients on tensors, under any inner product."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor


def conjugate_gradient(
    apply: Callable[[Tensor], Tensor],
    precondition: Callable[[Tensor], Tensor],
    inner: Callable[[Tensor, Tensor], float],
    right: Tensor,
    relative_tol: float,
    max_steps: int,
) -> tuple[Tensor, bool]:
    """Solve ``apply(x) = right``, and say whether the tolerance was reached."""
    solution, residual = torch.zeros_like(right), right.clone()
    direction = precondition(residual)
    size = inner(residual, direction)
    goal = relative_tol**2 * size
    for _ in range(max_steps):
        if size <= goal:
            break
        image = apply(direction)
        curvature = inner(direction, image)
        if not curvature > 0:
            break
        solution.add_(direction, alpha=size / curvature)
        residual.sub_(image, alpha=size / curvature)
        scaled = precondition(residual)
        previous, size = size, inner(residual, scaled)
        direction = torch.add(scaled, direction, alpha=size / previous)
    return solution, size <= goal
