"""Gradients through a fit, by differentiating its optimality conditions on the support."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ... import ConvergenceWarning
from ..._base.runtime.diagnostics import warn
from ..._base.runtime.precision import full_precision
from ..._base.sparse import Symmetric
from ..._kernels.operands import Rows
from ..optimization.conjugate_gradient import conjugate_gradient
from ..optimization.smooth import inner
from ..problem.forms import correlation_of
from ..problem.problem import Problem
from ..problem.standardize import differentiable_unit_columns
from .dataset import Dataset
from .fitter import Fitter

MAX_STEPS = 5000


def wants_gradient(dataset: Dataset, lam: object) -> bool:
    tracked = any(
        getattr(one, "requires_grad", False) for one in (dataset.source, dataset.raw, lam)
    )
    return tracked and torch.is_grad_enabled()


def attach(fitter: Fitter, omega: Symmetric, lam: float | Tensor, given_lam: object) -> Symmetric:
    """``omega``, as a function of the caller's tensors. ``given_lam`` is lam as it was passed."""
    form, omega = fitter.form, omega.without_zeros()
    problem = fitter.problem(lam)
    operand = edge_lam = None
    with full_precision(form.device):
        if wants_gradient(fitter.dataset, None):
            operand = _operand(fitter.dataset, fitter.options.standardize)
        if isinstance(given_lam, Tensor) and given_lam.requires_grad:
            tracked = given_lam.to(form.device, form.dtype)
            matrix = ((tracked + tracked.mT) / 2 if tracked.ndim else tracked).expand(
                form.p, form.p
            )
            edge_lam = fitter.penalty(matrix).at(omega.pattern, form.dtype)
    is_covariance = fitter.dataset.source_is_covariance
    return minimiser(problem, omega, operand, is_covariance, edge_lam, fitter.tol)


def minimiser(
    problem: Problem,
    omega: Symmetric,
    operand: Tensor | None,
    is_covariance: bool,
    edge_lam: Tensor | None,
    tol: float,
) -> Symmetric:
    """``operand`` is S or, if not ``is_covariance``, (problems, p, n) data with S = ZZ'."""
    values = _Minimiser.apply(operand, edge_lam, problem, omega, is_covariance, tol)
    return Symmetric(omega.pattern, values)


def _operand(dataset: Dataset, standardize: bool) -> Tensor:
    assert dataset.source is not None
    source = dataset.source.to(dataset.form.dtype)
    source = source.reshape(dataset.form.problems, *source.shape[-2:])
    if dataset.source_is_covariance:
        return correlation_of(source)[0] if standardize else source
    if standardize:
        return differentiable_unit_columns(source).mT
    return (source - source.mean(dim=1, keepdim=True)).mT / source.shape[1] ** 0.5


class _Minimiser(torch.autograd.Function):
    """With H the Hessian on the support and V = H⁻¹(upstream), the loss changes by -<V, dG>."""

    @staticmethod
    def forward(
        ctx: Any,
        operand: Tensor | None,
        edge_lam: Tensor | None,
        problem: Problem,
        omega: Symmetric,
        is_covariance: bool,
        tol: float,
    ) -> Tensor:
        ctx.save_for_backward(None if is_covariance else operand)
        ctx.problem, ctx.omega, ctx.tol = problem, omega, tol
        return omega.values.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        problem, omega = ctx.problem, ctx.omega
        for_operand = for_lam = None
        with full_precision(upstream.device):
            adjoint = _solve_hessian(problem, omega, upstream, ctx.tol)
            if ctx.needs_input_grad[0]:
                for_operand = _operand_gradient(problem, omega, adjoint, *ctx.saved_tensors)
        if ctx.needs_input_grad[1]:
            for_lam = -2 * adjoint.off_diagonal * omega.off_diagonal.sign()
        return for_operand, for_lam, None, None, None, None


def _solve_hessian(problem: Problem, omega: Symmetric, upstream: Tensor, tol: float) -> Symmetric:
    task, pattern = problem.restricted_to(omega.pattern), omega.pattern
    barrier = torch.cat([omega.diagonal.pow(-2), torch.zeros_like(omega.off_diagonal)])
    # The fit does not determine directions flatter than its tolerance, so they are damped here.
    barrier += tol * problem.nodes.curvature.min().sqrt()
    curvature = problem.nodes.curvature
    on_edges = (curvature[pattern.first] + curvature[pattern.second]) / 2
    jacobi = torch.cat([curvature, on_edges]) + barrier
    # An edge appears in both triangles, so each gets half of its upstream gradient.
    right = torch.cat([upstream[: pattern.nodes], upstream[pattern.nodes :] / 2])
    size = right.abs().max()
    if not 0 < size < torch.inf:  # an overflow under GradScaler must pass through
        return Symmetric(pattern, right * size)
    values, has_converged = conjugate_gradient(
        lambda v: problem.form.backend.hessian_product(task, v).addcmul_(barrier, v),
        lambda v: v / jacobi,
        lambda one, other: inner(pattern, one, other),
        right / size,
        max(tol / 10, 10 * torch.finfo(right.dtype).eps),
        MAX_STEPS,
    )
    if not has_converged:
        message = "the gradient is inexact, as the optimum is not unique or nearly so; add a ridge"
        warn(message, ConvergenceWarning)
    return Symmetric(pattern, values * size)


def _operand_gradient(
    problem: Problem, omega: Symmetric, adjoint: Symmetric, data: Tensor | None
) -> Tensor:
    """-(VΩ + ΩV) / 2 for S, and so -(VΩ + ΩV) Z for the data."""
    form = problem.form
    if data is None:
        half = torch.eye(form.p, dtype=form.dtype, device=form.device) / 2
        data = half.expand(form.problems, -1, -1)

    def times(matrix: Symmetric, rows: Tensor) -> Tensor:
        return form.backend.multiply(Rows(rows.contiguous(), form.p, False), matrix)

    rows = data.flatten(0, 1).contiguous()
    total = times(adjoint, times(omega, rows)) + times(omega, times(adjoint, rows))
    return -total.reshape(data.shape)
