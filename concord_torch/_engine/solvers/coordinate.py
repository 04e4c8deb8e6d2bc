"""Coordinate descent: one edge at a time ("cd"), or a colour class at once ("pcd")."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._kernels.backend import Backend
from ..._kernels.operands import Progress, Task
from ..._kernels.schedules import colour_schedule
from ..optimization.safeguards import has_diverged
from ..parts import Feature, Solver

FEWEST_NODES_FOR_THREADS, FEWEST_PAIRS_FOR_THREADS = 256, 5000


@dataclass(frozen=True)
class CoordinateDescent:
    coloured: bool | None  # None takes the fastest order, which may be a random one

    def __call__(
        self, backend: Backend, task: Task, values: Tensor, tol: float, max_steps: int
    ) -> Progress:
        is_plain = task.rules.is_concord_lasso
        is_shuffled = self.coloured is None and backend.can_shuffle and is_plain
        coloured = self.coloured
        if coloured is None:
            coloured = not is_shuffled and _colouring_is_faster(backend, task)
        schedule = colour_schedule(task.pattern, task.rows.p) if coloured else None
        total = 0
        while True:  # the kernel returns periodically, so that Ctrl-C is seen
            task = replace(task, seed=total) if is_shuffled else task
            values, sweeps, residual = backend.descend(
                task, values, schedule, tol, max_steps - total
            )
            total += sweeps
            if residual <= tol or total >= max_steps or has_diverged(residual):
                return Progress(values, total, residual)


def _colouring_is_faster(backend: Backend, task: Task) -> bool:
    """benchmarks/solvers.py is the measurement behind this rule."""
    if not backend.has_serial_sweep:
        return True
    is_threaded = torch.get_num_threads() > 1 and task.rows.problems == 1
    is_large = (
        task.rows.p >= FEWEST_NODES_FOR_THREADS and len(task.pattern) >= FEWEST_PAIRS_FOR_THREADS
    )
    return is_threaded and is_large


class _Coordinate(Solver):
    supports = (Feature.CONCAVE_PENALTY,)
    is_coordinate = True
    coloured: bool | None

    def inner(self, step: str | None) -> CoordinateDescent:
        return CoordinateDescent(self.coloured)


class Automatic(_Coordinate):
    coloured, is_automatic = None, True


class Cyclic(_Coordinate):
    coloured = False


class Coloured(_Coordinate):
    coloured = True
