"""ISTA and FISTA with backtracking (Oh, Dalal, Khare and Rajaratnam, 2014)."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._kernels.backend import Backend
from ..._kernels.operands import Progress, Task
from ..optimization.safeguards import has_diverged
from ..optimization.smooth import Point, gradient_at, inner, residual_at, rise_above_tangent
from ..parts import Feature, Solver

MAX_HALVINGS = 100


@dataclass(frozen=True)
class ProximalGradient:
    accelerated: bool
    step_rule: str

    def __call__(
        self, backend: Backend, task: Task, values: Tensor, tol: float, max_steps: int
    ) -> Progress:
        point = base = _point(backend, task, values)
        unit = trial = 1 / float(task.nodes.curvature.max())
        momentum, steps, residual = 1.0, 0, math.inf
        while steps < max_steps and residual > tol:
            new, step = _backtrack(backend, task, base, trial)
            steps, residual = steps + 1, residual_at(task, new)
            if has_diverged(residual) or step == 0:
                return Progress(new.values, steps, residual)
            next_base = new
            if self.accelerated:
                next_base, momentum = _extrapolate(task, point, base, new, momentum)
            if self.step_rule == "bb":
                trial = _barzilai_borwein(task, base, next_base) or step
            else:
                trial = step if self.step_rule == "previous" else unit
            point, base = new, next_base
        return Progress(point.values, steps, residual)


def _point(backend: Backend, task: Task, values: Tensor) -> Point:
    state = torch.sparse.mm(task.pattern.csr(values), task.rows.basis)
    return Point(values, backend.hessian_product(task, values, state.contiguous()))


def _backtrack(backend: Backend, task: Task, base: Point, step: float) -> tuple[Point, float]:
    """The first of step, step / 2, ... whose proximal point lies under the quadratic model."""
    nodes, gradient = task.pattern.nodes, gradient_at(task, base)
    for _ in range(MAX_HALVINGS):
        values = torch.add(base.values, gradient, alpha=-step)
        edges = values[nodes:]
        edges -= edges.clamp(-step * task.lam, step * task.lam)
        if values[:nodes].min() > 0:
            new = _point(backend, task, values)
            move = Point(values - base.values, new.quadratic_gradient - base.quadratic_gradient)
            allowed = inner(task.pattern, move.values, move.values) / (2 * step)
            if rise_above_tangent(task, base.values, move) <= allowed:
                return new, step
        step /= 2
    return base, 0.0


def _extrapolate(
    task: Task, old: Point, base: Point, new: Point, momentum: float
) -> tuple[Point, float]:
    """FISTA's extrapolation. It restarts when it points uphill or leaves the domain."""
    next_momentum = (1 + math.sqrt(1 + 4 * momentum**2)) / 2
    weight = 1 + (momentum - 1) / next_momentum
    extrapolated = Point(*(torch.lerp(before, after, weight) for before, after in zip(old, new)))
    is_uphill = inner(task.pattern, base.values - new.values, new.values - old.values) > 0
    if is_uphill or extrapolated.values[: task.pattern.nodes].min() <= 0:
        return new, 1.0
    return extrapolated, next_momentum


def _barzilai_borwein(task: Task, old: Point, new: Point) -> float | None:
    move = new.values - old.values
    curvature = inner(task.pattern, move, gradient_at(task, new) - gradient_at(task, old))
    return inner(task.pattern, move, move) / curvature if curvature > 0 else None


class Ista(Solver):
    supports = (Feature.STEP,)
    max_iter = 100_000
    accelerated, default_step = False, "bb"

    def inner(self, step: str | None) -> ProximalGradient:
        return ProximalGradient(self.accelerated, step or self.default_step)


class Fista(Ista):
    accelerated, default_step = True, "previous"
