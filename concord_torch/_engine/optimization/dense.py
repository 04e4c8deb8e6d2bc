"""Solves on all pairs by dense products, on a GPU or where there are no compiled kernels.

A sweep in plain torch takes thousands of tiny operations, and a step here about fifteen large ones.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..._base.runtime import memory
from ..._base.sparse import Pattern, Symmetric
from ..._kernels.cuda import CudaBackend
from ..._kernels.fused import fuse_threshold
from ..problem.problem import Problem
from . import gpu_cost
from .momentum import Momentum

LARGEST_P = {"cpu": 1024}  # a step costs p³, and a sweep only the edges times p
LARGEST_P_ON_A_GPU = 4096
MATRICES_IN_MEMORY = 20
FIRST_CHECK, PATIENCE = 16, 8


def suits(problem: Problem, is_joint: bool = False, has_fused_rounds: bool = False) -> bool:
    """Whether dense steps can solve the problem, and should be faster than sweeps."""
    form = problem.form
    is_convex = problem.rules.is_concord_lasso
    is_small = form.p <= LARGEST_P.get(form.device.type, LARGEST_P_ON_A_GPU)
    needed = MATRICES_IN_MEMORY * form.nodes * form.p * form.dtype.itemsize
    is_cuda = isinstance(form.backend, CudaBackend)
    may_win = is_cuda or not form.backend.is_compiled
    if not (is_convex and is_small and may_win and memory.fits(needed, form.device)):
        return False
    # A joint fit has no CUDA kernel, and would sweep in plain torch.
    return not is_cuda or is_joint or gpu_cost.prefers_dense(problem, has_fused_rounds)


def solve(
    problem: Problem, start: Symmetric, tol: float, max_steps: int, fuse: float | None = None
) -> tuple[Symmetric, int]:
    """Returns the best iterate and the number of steps. The caller checks convergence."""
    form, p = problem.form, problem.form.p
    every = torch.arange(form.nodes, device=form.device).view(-1, p)
    negated = -(form.stacked if form.rows.is_covariance else form.blocks(every))
    negated.diagonal(dim1=1, dim2=2).sub_(problem.nodes.shift.view(-1, p))
    row, column = start.pattern.entries
    omega = negated.new_zeros(form.nodes, p).index_put_((row, column % p), start.mirrored())
    omega, least = omega.view_as(negated), problem.nodes.curvature.view(-1, p)
    descent = Momentum(
        lambda matrix: matrix @ negated,
        _bounds(problem, negated),
        omega,
        omega @ negated,
        least if fuse is None else least.amax(dim=0),
        tied=fuse is not None,
        couple=None if fuse is None else _coupling(fuse),
    )
    best, lowest, idle = omega, math.inf, 0
    while descent.steps < max_steps and lowest > tol and idle < PATIENCE:
        count = min(max(FIRST_CHECK, descent.steps // 4), 100, max_steps - descent.steps)
        omega = descent.advance(count)
        move = descent.extrapolated - omega
        # The step, less what it changed in the gradient, is a subgradient at the new point.
        change = move @ negated
        residual = torch.addcmul(change + change.mT, descent.scale, move).abs().max() / 2
        kkt, uphill = torch.stack([residual, (move * (omega - descent.previous)).sum()]).tolist()
        if not math.isfinite(kkt):
            break
        if uphill > 0:
            descent.restart()
        if kkt < lowest:
            descent.rescale(0.8)
        best, lowest, idle = (omega, kkt, 0) if kkt < lowest else (best, lowest, idle + 1)
    first, second = best.triu(1).flatten(0, 1).nonzero().T
    values = torch.cat([best.diagonal(dim1=1, dim2=2).flatten(), best.flatten(0, 1)[first, second]])
    return Symmetric(
        Pattern(form.nodes, first.contiguous(), first // p * p + second), values
    ), descent.steps


def _bounds(problem: Problem, like: Tensor) -> Tensor:
    penalty, p = problem.penalty, problem.form.p
    bounds = torch.zeros_like(like).add_(penalty.lam, alpha=2)
    for listed, value in ((penalty.free, 0.0), (penalty.forbidden, math.inf)):
        if listed is not None:
            row, column = listed.entries
            bounds.view(-1, p).index_put_((row, column % p), like.new_full((), value))
    bounds.diagonal(dim1=1, dim2=2).zero_()
    return bounds


def _coupling(fuse: float) -> Callable[[Tensor], Tensor]:
    return lambda z: fuse_threshold(z.flatten(1), 2 * fuse).view_as(z)
