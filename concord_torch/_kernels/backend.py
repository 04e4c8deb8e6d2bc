"""The few operations that every device provides, and what is built directly on them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.runtime.precision import widest_dtype
from .._base.sparse import Pattern, Symmetric
from . import rules
from .operands import Progress, Rows, Schedule, Shortlists, Task, Tile


class Evaluation(NamedTuple):
    """A task evaluated at one Ω. Vectors over variables list the diagonal, then the pairs."""

    state: Tensor | None  # Ω times the basis, if it was formed
    diagonal_product: Tensor  # by node: (Ω S)_ii, with the shift
    quadratic: Tensor  # by node: (Ω S Ω)_ii, with the shift
    gradient: Tensor  # by variable: G
    residual: Tensor  # by variable: the KKT residual
    objective: Tensor  # by variable: its share of the objective


class Backend(ABC):
    name: str
    is_compiled = True
    has_serial_sweep = False  # whether one edge at a time is a fast way to sweep
    can_shuffle = False  # whether descend picks a random order itself, when given a seed
    can_screen = False  # whether descend picks its own working set from all pairs, if asked to

    @abstractmethod
    def multiply(self, rows: Rows, omega: Symmetric, out: Tensor | None = None) -> Tensor:
        """Ω times the basis. ``out`` is a buffer that the backend may use."""

    @abstractmethod
    def sample(self, rows: Rows, state: Tensor, row: Tensor, column: Tensor) -> Tensor:
        """Entries of Ω S, from the result of ``multiply``."""

    @abstractmethod
    def descend(
        self, task: Task, values: Tensor, schedule: Schedule | None, tol: float, max_sweeps: int
    ) -> Progress:
        """Coordinate descent, in the pattern's own order if there is no schedule.

        It makes at least one sweep, and may return before ``tol`` or ``max_sweeps`` is reached.
        """

    @abstractmethod
    def collect(self, tile: Tile, excluded: Pattern, shortlists: Shortlists) -> None:
        """Insert each entry's size into its nodes' shortlists, unless it is ``excluded``.

        The tile is overwritten.
        """

    def shifted_product(self, task: Task, values: Tensor, state: Tensor) -> Tensor:
        """Ω (S + diag(shift)) at ``task.pattern.entries``."""
        row, column = task.pattern.entries
        product = self.sample(task.rows, state, row, column)
        mirrored = Symmetric(task.pattern, values).mirrored()
        return product.addcmul_(mirrored, task.nodes.shift.index_select(0, column))

    def hessian_product(self, task: Task, values: Tensor, state: Tensor | None = None) -> Tensor:
        """The gradient of CONCORD's quadratic term, by variable. It is linear in the values."""
        if state is None:
            state = self.multiply(task.rows, Symmetric(task.pattern, values))
        nodes, pairs = task.pattern.nodes, len(task.pattern)
        own, upper, lower = self.shifted_product(task, values, state).split([nodes, pairs, pairs])
        return torch.cat([own, (upper + lower) / 2])

    def row_sums(self, pattern: Pattern, entries: Tensor) -> Tensor:
        """Sum numbers given at ``pattern.entries`` by row, in a repeatable order."""
        total, row = entries.new_zeros(pattern.nodes), pattern.entries[0]
        if entries.device.type == "cpu":
            return total.index_add_(0, row, entries)
        return total.index_put_((row,), entries, accumulate=True)  # index_add_ would use atomics

    def evaluate(self, task: Task, values: Tensor, out: Tensor | None = None) -> Evaluation:
        state = self.multiply(task.rows, Symmetric(task.pattern, values), out)
        return self.evaluate_from(task, values, self.shifted_product(task, values, state), state)

    def evaluate_from(
        self, task: Task, values: Tensor, product: Tensor, state: Tensor | None
    ) -> Evaluation:
        """``product`` is the result of ``shifted_product``."""
        omega = Symmetric(task.pattern, values)
        diagonal, edges, nodes = omega.diagonal, omega.off_diagonal, task.pattern.nodes
        quadratic = self.row_sums(task.pattern, product * omega.mirrored())
        weight = rules.node_weights(diagonal, task.nodes, task.rules)
        halves = product[nodes:] * weight.index_select(0, task.pattern.entries[0][nodes:])
        on_edges = (halves[: len(edges)] + halves[len(edges) :]) / 2
        diagonal_product = product[:nodes]
        on_diagonal = rules.diagonal_gradient(
            diagonal, diagonal_product, quadratic, task.nodes, task.rules
        )
        residual = [on_diagonal.abs(), rules.edge_residual(edges, on_edges, task.lam, task.rules)]
        objective = [
            rules.node_objective(diagonal, quadratic, task.nodes, task.rules),
            2 * rules.penalty_value(edges.abs(), task.lam, task.rules),
        ]
        return Evaluation(
            state,
            diagonal_product,
            quadratic,
            torch.cat([on_diagonal, on_edges]),
            torch.cat(residual),
            torch.cat(objective).to(widest_dtype(values.device)),
        )
