"""Proximal Newton (Oh, Dalal, Khare and Rajaratnam, 2014, appendix A.5.2)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._kernels.backend import Backend
from ..._kernels.operands import DiagonalKind, Progress, Task
from ..optimization.safeguards import has_diverged
from ..optimization.smooth import Point, gradient_at, inner, residual_at, rise_above_tangent
from ..parts import Solver
from .coordinate import CoordinateDescent

SUFFICIENT_DECREASE = 1e-4
MAX_SWEEPS_PER_STEP = 500
MAX_HALVINGS = 40


@dataclass(frozen=True)
class ProximalNewton:
    """Each step solves a lasso problem: Q with its logarithms replaced by parabolas."""

    lasso: CoordinateDescent

    def __call__(
        self, backend: Backend, task: Task, values: Tensor, tol: float, max_steps: int
    ) -> Progress:
        point = Point(values, backend.hessian_product(task, values))
        steps, residual = 0, residual_at(task, point)
        while steps < max_steps:
            model = replace(
                task,
                nodes=task.nodes._replace(expansion_point=point.values[: task.pattern.nodes]),
                rules=task.rules._replace(diagonal=DiagonalKind.NEWTON),
            )
            accuracy = max(tol / 2, min(0.1, residual) * residual)
            target = self.lasso(backend, model, point.values, accuracy, MAX_SWEEPS_PER_STEP)
            steps += 1
            if has_diverged(target.residual):
                return Progress(target.values, steps, target.residual)
            length = _line_search(backend, task, point, target.values)
            values = torch.lerp(point.values, target.values, length)
            point = Point(values, backend.hessian_product(task, values))
            residual = residual_at(task, point)
            if residual <= tol or length == 0:
                break
        return Progress(point.values, steps, residual)


def _line_search(backend: Backend, task: Task, point: Point, target: Tensor) -> float:
    """Armijo's rule, with the penalty bounded by its chord."""
    nodes, direction = task.pattern.nodes, target - point.values
    product = backend.hessian_product(task, direction)
    growth = target[nodes:].abs() - point.values[nodes:].abs()
    penalty = 2 * float((task.lam * growth).masked_fill(growth == 0, 0).sum())
    predicted = inner(task.pattern, gradient_at(task, point), direction) + penalty
    for halvings in range(MAX_HALVINGS if predicted < 0 else 0):
        length = 0.5**halvings
        rise = rise_above_tangent(task, point.values, Point(length * direction, length * product))
        if rise <= (SUFFICIENT_DECREASE - 1) * length * predicted:
            return length
    return 0.0


class Newton(Solver):
    max_iter = 500

    def inner(self, step: str | None) -> ProximalNewton:
        return ProximalNewton(CoordinateDescent(coloured=None))
