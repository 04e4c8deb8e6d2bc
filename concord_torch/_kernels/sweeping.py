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
            trail = [values]
            for _ in range(min(ANDERSON_DEPTH, max_sweeps - sweeps)):
                trail.append(trail[-1].clone())
                self.sweep(task, trail[-1], point.state, schedule)
            values, sweeps = trail[-1], sweeps + len(trail) - 1
            point = self.evaluate(task, values, point.state)
            residual = float(point.residual.max())
            if not tol < residual < float("inf") or sweeps >= max_sweeps:
                return Progress(values, sweeps, residual)
            guess = extrapolate(torch.stack(trail), task.pattern.nodes)
            at_guess = self.evaluate(task, guess)
            if (at_guess.objective - point.objective).sum() <= 0:
                values, point = guess, at_guess


def extrapolate(trail: Tensor, unpenalised: int) -> Tensor:
    """Anderson's mix of the rows of ``trail``. The caller keeps it only if the objective falls."""
    steps = trail.diff(dim=0).to(widest_dtype(trail.device))
    gram = steps @ steps.T
    gram.diagonal().mul_(1 + 1e-10)
    mix = torch.linalg.solve_ex(gram, gram.new_ones(len(gram))).result
    # Not cumsum, which torch 2.5 refuses for floats on CUDA when asked to be deterministic.
    earlier = (mix / mix.sum()).expand(len(mix) - 1, -1).tril().sum(dim=1)
    guess = (trail[-1] - earlier @ steps[1:]).to(trail.dtype)
    # The model behind the extrapolation holds only while no edge changes its sign.
    guess[unpenalised:].masked_fill_(guess[unpenalised:] * trail[-1, unpenalised:] <= 0, 0)
    return guess
