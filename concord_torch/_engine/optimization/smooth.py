"""CONCORD's smooth part, for the solvers that update all coordinates at once."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..._base.sparse import Pattern
from ..._kernels import rules
from ..._kernels.operands import Task


class Point(NamedTuple):
    values: Tensor
    quadratic_gradient: Tensor  # it is linear in the values


def inner(pattern: Pattern, one: Tensor, other: Tensor) -> float:
    """The Frobenius product, in which an edge counts twice."""
    nodes = pattern.nodes
    return float(2 * one @ other - one[:nodes] @ other[:nodes])


def gradient_at(task: Task, point: Point) -> Tensor:
    gradient = point.quadratic_gradient.clone()
    gradient[: task.pattern.nodes] -= 1 / point.values[: task.pattern.nodes]
    return gradient


def residual_at(task: Task, point: Point) -> float:
    nodes, gradient = task.pattern.nodes, gradient_at(task, point)
    on_edges = rules.edge_residual(point.values[nodes:], gradient[nodes:], task.lam, task.rules)
    return float(torch.cat([gradient[:nodes].abs(), on_edges]).max())


def rise_above_tangent(task: Task, start: Tensor, move: Point) -> float:
    """f(start + move) - f(start) - <G, move>, without the cancellation of computing it so.

    It is infinite if the move takes a diagonal entry to zero or below.
    """
    ratio = move.values[: task.pattern.nodes] / start[: task.pattern.nodes]
    barrier = (ratio - ratio.clamp(min=-1).log1p()).sum()
    return inner(task.pattern, move.values, move.quadratic_gradient) / 2 + float(barrier)
