"""Coordinate descent for backends whose kernel is a single sweep."""

from __future__ import annotations

from abc import abstractmethod

import torch
from torch import Tensor

from .._base.runtime.precision import widest_dtype
from .backend import Backend
from .operands import Progress, Schedule, Task
from .schedules import cyclic_schedule

ANDERSON_DEPTH = 5


class SweepingBackend(Backend):
    @abstractmethod
    def sweep(self, task: Task, values: Tensor, state: Tensor, schedule: Schedule) -> None:
        """Update every class in turn and then the diagonal, in ``values`` and ``state``."""

    def descend(
        self, task: Task, values: Tensor, schedule: Schedule | None, tol: float, max_sweeps: int
    ) -> Progress:
        schedule = schedule or cyclic_schedule(task.pattern, task.rows.p)
        point, sweeps = self.evaluate(task, values), 0
        while True:
            assert point.state is not None
            iterates = [values]
            for _ in range(min(ANDERSON_DEPTH, max_sweeps - sweeps)):
                iterates.append(iterates[-1].clone())
                self.sweep(task, iterates[-1], point.state, schedule)
            values, sweeps = iterates[-1], sweeps + len(iterates) - 1
            point = self.evaluate(task, values, point.state)
            residual = float(point.residual.max())
            if not tol < residual < float("inf") or sweeps >= max_sweeps:
                return Progress(values, sweeps, residual)
            extrapolated = extrapolate(torch.stack(iterates), task.pattern.nodes)
            evaluation = self.evaluate(task, extrapolated)
            if (evaluation.objective - point.objective).sum() <= 0:
                values, point = extrapolated, evaluation


def extrapolate(iterates: Tensor, unpenalised: int) -> Tensor:
    """Anderson extrapolation of the rows. The caller keeps it only if the objective falls."""
    steps = iterates.diff(dim=0).to(widest_dtype(iterates.device))
    gram = steps @ steps.T
    gram.diagonal().mul_(1 + 1e-10)
    weights = torch.linalg.solve_ex(gram, gram.new_ones(len(gram))).result
    # Not cumsum, which torch 2.5 refuses for floats on CUDA when asked to be deterministic.
    earlier = (weights / weights.sum()).expand(len(weights) - 1, -1).tril().sum(dim=1)
    extrapolated = (iterates[-1] - earlier @ steps[1:]).to(iterates.dtype)
    # The model behind the extrapolation holds only while no edge changes its sign.
    extrapolated[unpenalised:].masked_fill_(
        extrapolated[unpenalised:] * iterates[-1, unpenalised:] <= 0, 0
    )
    return extrapolated
