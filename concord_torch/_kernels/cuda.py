"""The operations through the CUDA kernels of csrc_cuda/."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._base.sparse import Pattern, Symmetric
from .backend import Evaluation
from .operands import (
    LONGEST_SHORTLIST,
    DiagonalKind,
    Progress,
    Rows,
    Schedule,
    Shortlists,
    Task,
    Tile,
    pieces,
    slots_of,
)
from .schedules import cyclic_schedule
from .survey import Surveyor
from .sweeping import ANDERSON_DEPTH, SweepingBackend

BLOCK_WARPS, GRAM_ENTRIES = 8, 15  # kBlockWarps and kGramEntries in csrc_cuda/
# A launch cannot be interrupted, so its work is limited: in entries of the state that it updates.
CELLS_PER_LAUNCH, FEWEST_SWEEPS, MOST_SWEEPS = 1 << 32, 20, 200


class Descent(NamedTuple):
    """What a launch of the descent leaves on the device."""

    values: Tensor
    point: Evaluation  # at those values, from a new product with the basis
    progress: Tensor  # for each problem in turn: its sweeps, and its KKT residual


class CudaBackend(SweepingBackend):
    name = "CUDA kernels"

    def __init__(self, operators: Any) -> None:
        self._operators = operators

    def multiply(self, rows: Rows, omega: Symmetric, out: Tensor | None = None) -> Tensor:
        state = torch.empty_like(rows.basis) if out is None else out
        self._operators.multiply(rows.basis, state, omega.values, *slots_of(omega.pattern))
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

    def descend(
        self, task: Task, values: Tensor, schedule: Schedule | None, tol: float, max_sweeps: int
    ) -> Progress:
        if not sweeps_per_launch(task):
            return super().descend(task, values, schedule, tol, max_sweeps)
        schedule = schedule or cyclic_schedule(task.pattern, task.rows.p)
        descent = self.launch_descent(task, values, schedule, tol, max_sweeps)
        progress = descent.progress.tolist()
        residual = float(np.max(progress[1::2]))  # unlike max, it keeps a NaN
        return Progress(descent.values, int(max(progress[::2])), residual)

    def launch_descent(
        self,
        task: Task,
        values: Tensor,
        schedule: Schedule,
        tol: float,
        max_sweeps: int,
        out: Tensor | None = None,
    ) -> Descent:
        """``descend`` without waiting for it. ``sweeps_per_launch`` must be positive."""
        pattern, rows, count = task.pattern, task.rows, len(values)
        values, state = values.clone(), torch.empty_like(rows.basis) if out is None else out
        *outputs, iterates = pieces(
            values, values.dtype, *[pattern.nodes] * 2, count, count, (ANDERSON_DEPTH + 1) * count
        )
        warps = BLOCK_WARPS * max(rows.problems, rows.p // (2 * BLOCK_WARPS) + 1)
        objective, partial_sums, progress = pieces(
            values, torch.float64, count, GRAM_ENTRIES * warps, 2 * rows.problems
        )
        self._operators.descend(
            *_task_arguments(task, values, state),
            *(pattern.first, pattern.second, *outputs, objective),
            *(schedule.order, schedule.starts, iterates, partial_sums, progress),
            tol,
            min(max_sweeps, sweeps_per_launch(task)),
        )
        return Descent(values, Evaluation._make([state, *outputs, objective]), progress)

    def collect(self, tile: Tile, excluded: Pattern, shortlists: Shortlists) -> None:
        assert shortlists.scores.shape[1] <= LONGEST_SHORTLIST
        self._operators.collect(
            tile.gradient, *shortlists, excluded.first, excluded.second, *tile[1:]
        )

    def surveyor(self, rows: Rows) -> Surveyor:
        return Surveyor(self._operators, rows)


def sweeps_per_launch(task: Task) -> int:
    """The most for one launch of the descent, or 0 if the host should launch each sweep."""
    cells = (task.pattern.nodes + 2 * len(task.pattern)) * task.rows.basis.shape[1]
    sweeps = min(CELLS_PER_LAUNCH // cells, MOST_SWEEPS)
    if task.rules.diagonal != DiagonalKind.CONCORD or sweeps < FEWEST_SWEEPS:
        return 0
    return sweeps - sweeps % ANDERSON_DEPTH


def _task_arguments(task: Task, values: Tensor, state: Tensor) -> tuple[Any, ...]:
    """The leading arguments of the sweeps and of the evaluation."""
    rows, (penalty, diagonal, gamma) = task.rows, task.rules
    tensors = rows.basis, state, values, task.lam, task.table, *slots_of(task.pattern)
    return *tensors, rows.p, rows.is_covariance, int(penalty), int(diagonal), gamma
