"""Penalised least squares, on the kernels of the graph solvers.

A regression is a star: the response in the centre with a fixed diagonal, and leaves of weight 0.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .._kernels import backend_for, rules
from .._kernels.gram import gram
from .._kernels.operands import DiagonalKind, Nodes, Rows, Rules, Task
from .._sparse import Pattern
from .coordinate import CoordinateDescent
from .safeguards import StallDetector
from .working_set import SHORTLIST


@dataclass(frozen=True, eq=False)
class Regression:
    """The rows of ``columns``, and the response, have length 1 or 0."""

    columns: Tensor
    response: Tensor
    tol: float
    max_iter: int

    def lam_max(self) -> float:
        return float((self.columns @ self.response).abs().max())

    def solve(self, start: Tensor, lam: float, shape: Rules) -> tuple[Tensor, float]:
        """The coefficients and their KKT residual."""
        coef, lams = start.clone(), torch.full_like(start, lam)
        sweeps, stall = 0, StallDetector()
        while True:
            held = coef.nonzero()[:, 0]
            gradient = self.columns @ (coef[held] @ self.columns[held] - self.response)
            residual = rules.edge_residual(coef, gradient, lams, shape)
            kkt, outside = float(residual.max()), residual.index_fill(0, held, 0)
            has_violators = bool(outside.max() > self.tol)
            if kkt <= self.tol or sweeps >= self.max_iter or stall.update(kkt, has_violators):
                return coef, kkt
            size, worst = outside.topk(min(max(SHORTLIST, len(held)), len(coef)))
            active = torch.cat([held, worst[size > 0]])
            task = self._star(active, lams[active], shape)
            values = torch.cat([coef.new_ones(len(active) + 1), -coef[active]])
            done = CoordinateDescent(coloured=False)(
                backend_for(coef.device), task, values, self.tol / 2, self.max_iter - sweeps
            )
            coef[active], sweeps = 0 - done.values[len(active) + 1 :], sweeps + done.steps

    @cached_property
    def _gram(self) -> Tensor | None:
        """Of the response and the columns, if it is no larger than they are."""
        p, n = self.columns.shape
        return gram(torch.cat([self.response[None], self.columns]).T) if p <= n else None

    def _star(self, active: Tensor, lam: Tensor, shape: Rules) -> Task:
        if self._gram is None:
            basis = torch.cat([self.response[None], self.columns[active]])
        else:
            index = torch.cat([active.new_zeros(1), active + 1])
            basis = self._gram.index_select(0, index).index_select(1, index)
        leaves = torch.arange(1, len(basis), device=basis.device)
        ones, weight = basis.new_ones(len(basis)), basis.new_zeros(len(basis))
        weight[0] = 2  # the penalty counts each edge twice
        return Task(
            Rows(basis, len(basis), is_covariance=self._gram is not None),
            Pattern(len(basis), torch.zeros_like(leaves), leaves),
            lam,
            Nodes(ones, torch.zeros_like(ones), weight, ones),
            shape._replace(diagonal=DiagonalKind.FROZEN),
        )
