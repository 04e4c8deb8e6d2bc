"""The operations through the CUDA kernels of csrc_cuda/."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .._base.sparse import Pattern, Symmetric
from .backend import Evaluation
from .operands import LONGEST_SHORTLIST, DiagonalKind, Rows, Schedule, Shortlists, Task, Tile
from .sweeping import SweepingBackend


class CudaBackend(SweepingBackend):
    name = "CUDA kernels"

    def __init__(self, operators: Any) -> None:
        self._operators = operators

    def multiply(self, rows: Rows, omega: Symmetric, out: Tensor | None = None) -> Tensor:
        state = torch.empty_like(rows.basis) if out is None else out
        self._operators.multiply(rows.basis, state, omega.values, *_slots(omega.pattern))
        return state

    def sample(self, rows: Rows, state: Tensor, row: Tensor, column: Tensor) -> Tensor:
        if rows.is_covariance:
            return state[row, column % rows.p]
        out = state.new_empty(len(row))
        self._operators.sample(rows.basis, state, row, column, out)
        return out

    def sweep(self, task: Task, values: Tensor, state: Tensor, schedule: Schedule) -> None:
        pattern, common = task.pattern, _task_arguments(task, values, state)
        if not len(pattern):
            self._operators.update_diagonal(*common)
        elif schedule.is_circle:
            self._operators.circle_sweep(*common)
        else:
            listed = pattern.first, pattern.second, schedule.order, schedule.starts
            self._operators.sweep(*common, *listed)

    def evaluate(self, task: Task, values: Tensor, out: Tensor | None = None) -> Evaluation:
        if task.rules.diagonal != DiagonalKind.CONCORD:
            return super().evaluate(task, values, out)
        pattern = task.pattern
        state = self.multiply(task.rows, Symmetric(pattern, values), out)
        by_node = values.new_empty(pattern.nodes), values.new_empty(pattern.nodes)
        by_variable = torch.empty_like(values), torch.empty_like(values)
        outputs = *by_node, *by_variable, torch.empty_like(values, dtype=torch.float64)
        common = _task_arguments(task, values, state)
        self._operators.evaluate(*common, pattern.first, pattern.second, *outputs)
        return Evaluation(state, *outputs)

    def collect(self, tile: Tile, excluded: Pattern, shortlists: Shortlists) -> None:
        assert shortlists.scores.shape[1] <= LONGEST_SHORTLIST
        self._operators.collect(
            tile.gradient, *shortlists, excluded.first, excluded.second, *tile[1:]
        )


def _task_arguments(task: Task, values: Tensor, state: Tensor) -> tuple[Any, ...]:
    """The leading arguments of the sweeps and of the evaluation."""
    rows, (penalty, diagonal, gamma) = task.rows, task.rules
    tensors = rows.basis, state, values, task.lam, task.table, *_slots(task.pattern)
    return *tensors, rows.p, rows.is_covariance, int(penalty), int(diagonal), gamma


def _slots(pattern: Pattern) -> tuple[Tensor, ...]:
    return pattern.row_starts, pattern.slots.column, pattern.slots.variable
