"""Penalised least squares, on the kernels of the graph solvers.

A regression is solved as a star graph. The response is its centre, with a fixed diagonal, and the
predictors are leaves whose own regressions have weight 0.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..._base.sparse import Pattern
from ..._kernels import rules
from ..._kernels.dispatch import backend_for
from ..._kernels.gram import gram
from ..._kernels.operands import DiagonalKind, Nodes, PenaltyKind, Rows, Rules, Task
from ..optimization.rounds import SHORTLIST
from ..optimization.safeguards import StallDetector
from .coordinate import CoordinateDescent

STEPS_PER_SOLVE, MOST_STEPS = 2, 400


@dataclass(frozen=True, eq=False)
class PenalisedRegression:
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
            support = coef.nonzero()[:, 0]
            gradient = self.columns @ (coef[support] @ self.columns[support] - self.response)
            residual = rules.edge_residual(coef, gradient, lams, shape)
            kkt, outside = float(residual.max()), residual.index_fill(0, support, 0)
            has_violators = bool(outside.max() > self.tol)
            if kkt <= self.tol or sweeps >= self.max_iter or stall.update(kkt, has_violators):
                return coef, kkt
            size, worst = outside.topk(min(max(SHORTLIST, len(support)), len(coef)))
            active = torch.cat([support, worst[size > 0]])
            limits = self.tol / 2, self.max_iter - sweeps
            backend = backend_for(coef.device)
            if not backend.is_compiled:
                coef[active], steps = self._solve_dense(active, coef[active], lam, shape, *limits)
                sweeps += steps
                continue
            task = self._star_graph(active, lams[active], shape)
            values = torch.cat([coef.new_ones(len(active) + 1), -coef[active]])
            done = CoordinateDescent(coloured=False)(backend, task, values, *limits)
            coef[active], sweeps = 0 - done.values[len(active) + 1 :], sweeps + done.steps

    def _solve_dense(
        self, active: Tensor, coef: Tensor, lam: float, shape: Rules, tol: float, max_steps: int
    ) -> tuple[Tensor, int]:
        """Proximal steps on all of ``active`` at once, as sweeps are slow in plain torch.

        The penalty is linear or quadratic on each piece, so once every coefficient is on its
        final piece, one linear solve is exact. That is tried after every few steps.
        """
        columns, lams = self.columns[active], torch.full_like(coef, lam)
        products, target = columns @ columns.T, columns @ self.response
        curvature = products.abs().sum(dim=1).clamp(min=1)  # its diagonal matrix bounds products
        inverse_concavity = {PenaltyKind.MCP: shape.gamma, PenaltyKind.SCAD: shape.gamma - 1}
        steps = 0

        def cost(x: Tensor) -> Tensor:
            return x @ (products @ x / 2 - target) + rules.penalty_value(x.abs(), lams, shape).sum()

        while True:
            for _ in range(count := min(STEPS_PER_SOLVE, max_steps - steps)):
                z = torch.addmv(torch.addcmul(target, curvature, coef), products, coef, alpha=-1)
                coef = rules.threshold(z, curvature, lams, shape)
            slope, is_nonzero = rules.penalty_slope(coef.abs(), lams, shape), coef != 0
            gradient = (products @ coef - target + slope.copysign(coef)) * is_nonzero
            concavity = ((slope > 0) & (slope < lams)) / inverse_concavity.get(
                shape.penalty, math.inf
            )
            hessian = (
                products * is_nonzero * is_nonzero[:, None]
                + (~is_nonzero * 1.0 - concavity * is_nonzero).diag()
            )
            factor, failure = torch.linalg.cholesky_ex(hessian)
            move = torch.cholesky_solve(gradient[:, None], factor)[:, 0].nan_to_num() * (
                failure == 0
            )
            # It stops where the first coefficient reaches zero.
            length = torch.where(coef * move > 0, coef / move, 1).min().clamp(max=1)
            trial = coef - length * move
            coef, steps = torch.where(cost(trial) <= cost(coef), trial, coef), steps + count
            kkt = rules.edge_residual(coef, products @ coef - target, lams, shape).max()
            if not kkt > tol or steps >= min(max_steps, MOST_STEPS):
                return coef, steps

    @cached_property
    def _gram(self) -> Tensor | None:
        """Of the response and the columns, if it is no larger than they are."""
        p, n = self.columns.shape
        return gram(torch.cat([self.response[None], self.columns]).T) if p <= n else None

    def _star_graph(self, active: Tensor, lam: Tensor, shape: Rules) -> Task:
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
