"""The operations through the compiled CPU kernels of csrc_cpu/."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .._base.runtime import buffers
from .._base.sparse import Pattern, Symmetric
from . import native_abi as abi
from .backend import Backend, Evaluation
from .operands import Progress, Rows, Schedule, Shortlists, Task, Tile


@dataclass
class NativeBackend(Backend):
    name = "compiled CPU kernels"
    has_serial_sweep = can_screen = can_shuffle = True
    block_bytes: int = 256 << 20  # the most that the nodes' blocks of S may take

    def multiply(self, rows: Rows, omega: Symmetric, out: Tensor | None = None) -> Tensor:
        dtype = rows.basis.dtype
        state = buffers.empty_like(rows.basis) if out is None else out
        values = abi.address(omega.values, dtype)
        abi.call(
            "multiply", abi.rows(rows), _edges(omega.pattern), values, abi.address(state, dtype)
        )
        return state

    def sample(self, rows: Rows, state: Tensor, row: Tensor, column: Tensor) -> Tensor:
        dtype, out = rows.basis.dtype, state.new_empty(len(row))
        addresses = abi.address(state, dtype), abi.address(out, dtype)
        abi.call("sample", abi.rows(rows), abi.edges(row, column), *addresses)
        return out

    def descend(
        self, task: Task, values: Tensor, schedule: Schedule | None, tol: float, max_sweeps: int
    ) -> Progress:
        values, dtype = values.clone(), task.rows.basis.dtype
        descent = abi.Descent(
            *(abi.address(buffer, dtype) for buffer in (values, task.lam, task.table)),
            abi.Rules(*task.rules),
            tol,
            max_sweeps,
            self.block_bytes,
            task.may_screen,
            task.seed is not None,
            task.seed or 0,
        )
        abi.call(
            "descend", abi.rows(task.rows), _edges(task.pattern), abi.schedule(schedule), descent
        )
        return Progress(values, descent.sweeps, descent.residual)

    def evaluate_from(
        self, task: Task, values: Tensor, product: Tensor, state: Tensor | None
    ) -> Evaluation:
        if not task.rules.is_concord_lasso:
            return super().evaluate_from(task, values, product, state)
        nodes, dtype = task.pattern.nodes, values.dtype
        quadratic, by_variable = values.new_empty(nodes), values.new_empty(2, len(values))
        objective = torch.empty_like(values, dtype=torch.float64)
        given = (abi.address(buffer, dtype) for buffer in (values, task.lam, task.table))
        abi.call(
            "evaluate",
            abi.rows(task.rows),
            _edges(task.pattern),
            abi.Descent(*given, abi.Rules(*task.rules)),
            *(abi.address(buffer, dtype) for buffer in (product, quadratic, by_variable)),
            abi.address(objective, torch.float64),
        )
        return Evaluation(
            state, product[:nodes], quadratic, by_variable[0], by_variable[1], objective
        )

    def collect(self, tile: Tile, excluded: Pattern, shortlists: Shortlists) -> None:
        dtype = tile.gradient.dtype
        described = abi.Tile(
            abi.address(tile.gradient, dtype),
            abi.address(shortlists.scores, dtype),
            abi.address(shortlists.partners),
            *tile.gradient.shape,
            *tile[1:],
            shortlists.scores.shape[1],
            dtype == torch.float64,
        )
        abi.call("collect", described, _edges(excluded))


def _edges(pattern: Pattern) -> abi.Edges:
    return abi.edges(pattern.first, pattern.second)
