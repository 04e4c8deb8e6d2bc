"""The rules of csrc_cpu/base/rules.h on tensors, for many coordinates at once."""

from __future__ import annotations

import torch
from torch import Tensor

from .operands import DiagonalKind, Nodes, PenaltyKind, Rules

DAMPING = 1.18


def penalty_value(size: Tensor, lam: Tensor, rules: Rules) -> Tensor:
    if rules.penalty == PenaltyKind.L1:
        value = lam * size
    else:
        capped = torch.minimum(size, rules.gamma * lam)
        if rules.penalty == PenaltyKind.MCP:
            value = lam * capped - capped.square() / (2 * rules.gamma)
        else:
            value = lam * capped - (capped - lam).clamp(min=0).square() / (2 * (rules.gamma - 1))
    return value.masked_fill(size == 0, 0)  # lam may be infinite


def penalty_slope(size: Tensor, lam: Tensor, rules: Rules) -> Tensor:
    if rules.penalty == PenaltyKind.L1:
        return lam
    if rules.penalty == PenaltyKind.MCP:
        return (lam - size / rules.gamma).clamp(min=0)
    return torch.minimum(lam, (rules.gamma * lam - size).clamp(min=0) / (rules.gamma - 1))


def threshold(z: Tensor, curvature: Tensor, lam: Tensor, rules: Rules) -> Tensor:
    """The global minimiser of ``curvature / 2 * x**2 - z * x + penalty(|x|)``."""
    size = z.abs()
    excess = (size - lam).clamp(min=0)
    if rules.penalty == PenaltyKind.L1:
        return torch.copysign(excess / curvature, z)
    gamma, unbiased = rules.gamma, size / curvature
    if rules.penalty == PenaltyKind.MCP:
        is_convex = curvature * gamma > 1
        if_convex = torch.minimum(excess / (curvature - 1 / gamma), unbiased)
        if_concave = unbiased * (size > lam * (curvature * gamma).sqrt())
    else:
        soft, concavity = excess / curvature, 1 / (gamma - 1)
        is_convex = curvature > concavity
        middle = torch.minimum((size - gamma * lam * concavity) / (curvature - concavity), unbiased)
        if_convex = torch.where(soft <= lam, soft, middle)
        ends = torch.stack([torch.minimum(soft, lam), torch.maximum(unbiased, gamma * lam)])
        cost = (curvature * ends / 2 - size) * ends + penalty_value(ends, lam, rules)
        if_concave = torch.where(cost[1] < cost[0], ends[1], ends[0])
    return torch.copysign(torch.where(is_convex, if_convex, if_concave), z)


def edge_update(
    value: Tensor, gradient: Tensor, curvature: Tensor, lam: Tensor, rules: Rules
) -> Tensor:
    if rules.penalty == PenaltyKind.L1:
        curvature = curvature * DAMPING
    return threshold(curvature * value - gradient, curvature, lam, rules)


def edge_residual(value: Tensor, gradient: Tensor, lam: Tensor, rules: Rules) -> Tensor:
    on_edge = (gradient + torch.copysign(penalty_slope(value.abs(), lam, rules), value)).abs()
    return torch.where(value == 0, (gradient.abs() - lam).clamp(min=0), on_edge)


def diagonal_gradient(
    value: Tensor, product: Tensor, quadratic: Tensor, nodes: Nodes, rules: Rules
) -> Tensor:
    """``product`` is (Ω S)_ii and ``quadratic`` is (Ω S Ω)_ii, both with the shift."""
    if rules.diagonal == DiagonalKind.CONCORD:
        return product - 1 / value
    if rules.diagonal == DiagonalKind.NEWTON:
        return product + (value / nodes.expansion_point - 2) / nodes.expansion_point
    if rules.diagonal == DiagonalKind.SYMLASSO:
        return (product - (1 + quadratic / value) / 2) / value
    return torch.zeros_like(value)


def log_barrier_root(rest: Tensor, curvature: Tensor) -> Tensor:
    """The minimiser of ``curvature / 2 * x**2 + rest * x - log(x)``."""
    root = (rest.square() + 4 * curvature).sqrt()
    return torch.where(rest > 0, 2 / (root + rest), (root - rest) / (2 * curvature))


def diagonal_update(
    value: Tensor, product: Tensor, quadratic: Tensor, nodes: Nodes, rules: Rules
) -> Tensor:
    s = nodes.curvature
    rest = product - s * value
    if rules.diagonal == DiagonalKind.CONCORD:
        return log_barrier_root(rest, s)
    if rules.diagonal == DiagonalKind.NEWTON:
        return (2 / nodes.expansion_point - rest) / (s + nodes.expansion_point.pow(-2))
    if rules.diagonal == DiagonalKind.SYMLASSO:
        others = (quadratic - value * (product + rest)).clamp(min=0)
        return (1 + (1 + 4 * s * others).sqrt()) / (2 * s)
    return value


def node_objective(value: Tensor, quadratic: Tensor, nodes: Nodes, rules: Rules) -> Tensor:
    if rules.diagonal == DiagonalKind.CONCORD:
        return quadratic / 2 - value.log()
    if rules.diagonal == DiagonalKind.SYMLASSO:
        return (quadratic / value - value.log()) / 2
    if rules.diagonal == DiagonalKind.FROZEN:
        return nodes.weight * quadratic / 2
    ratio = value / nodes.expansion_point
    return quadratic / 2 + ratio * (ratio / 2 - 2)


def node_weights(diagonal: Tensor, nodes: Nodes, rules: Rules) -> Tensor:
    return 1 / diagonal if rules.diagonal == DiagonalKind.SYMLASSO else nodes.weight
