"""One sweep of the graphical lasso over its columns, compiled and in plain torch."""

from __future__ import annotations

import ctypes
import math
from typing import NamedTuple

import torch
from torch import Tensor

from . import native_abi as abi
from . import rules
from .compiled import cpu
from .operands import Rules

WORK_PER_CALL = 500_000_000  # the kernel then returns, so that Ctrl-C is seen
DUAL_COLUMNS_PER_CALL = 16
MAX_PASSES = 100


class Matrices(NamedTuple):
    """Contiguous (p, p) float64 on the CPU. A sweep changes the last two in place."""

    covariance: Tensor
    lam: Tensor
    theta: Tensor
    inverse: Tensor


def sweep(matrices: Matrices, negligible: float) -> None:
    """Columns whose KKT residual is at most ``negligible`` are skipped."""
    if cpu.library() is None:
        return plain_sweep(matrices, negligible)
    p = len(matrices.theta)
    task = abi.Gaussian(*(abi.address(m, torch.float64) for m in matrices), p, negligible)
    stride = max(1, WORK_PER_CALL // (p * p))
    for begin in range(0, p, stride):
        abi.call("gaussian", task, ctypes.c_int64(begin), ctypes.c_int64(min(begin + stride, p)))
    return None


def dual_sweep(matrices: Matrices, tol: float, relaxation: float) -> float:
    """The largest change in the inverse, or infinity on failure."""
    p, change, largest = len(matrices.theta), ctypes.c_double(), 0.0
    task = abi.Gaussian(*(abi.address(m, torch.float64) for m in matrices), p, tol, relaxation)
    for begin in range(0, p, DUAL_COLUMNS_PER_CALL):
        span = ctypes.c_int64(begin), ctypes.c_int64(min(begin + DUAL_COLUMNS_PER_CALL, p))
        abi.call("gaussian_dual", task, *span, ctypes.byref(change))
        if (largest := max(largest, change.value)) == math.inf:
            break
    return largest


def plain_sweep(matrices: Matrices, negligible: float) -> None:
    covariance, lam, theta, inverse = matrices
    for j in range(len(theta)):
        s, old, column = float(covariance[j, j]), inverse[j].clone(), theta[j].clone()
        column[j] = 0
        gradient = covariance[j] - s * old / old[j]
        residual = rules.edge_residual(column, gradient, lam[j], Rules())
        residual[j] = 0
        worst = max(float(residual.max()), abs(s - float(old[j])))
        if worst <= negligible:
            continue
        inverse.addr_(old, old, alpha=-1 / float(old[j]))
        active = ((column != 0) | (residual > 0)).nonzero()[:, 0]
        block = s * inverse[active][:, active]
        column[active] = _lasso(block, gradient[active], column[active], lam[j, active], worst / 20)
        solved = inverse @ column
        column[j] = 1 / s + column @ solved
        theta[j] = theta[:, j] = column
        solved[j] = -1
        inverse.addr_(solved, solved, alpha=s)


def _lasso(block: Tensor, gradient: Tensor, start: Tensor, lam: Tensor, tol: float) -> Tensor:
    values, lams, curvatures = start.tolist(), lam.tolist(), block.diagonal().tolist()
    for _ in range(MAX_PASSES):
        largest = 0.0
        for k, curvature in enumerate(curvatures):
            z = curvature * values[k] - float(gradient[k])
            new = math.copysign(max(abs(z) - lams[k], 0), z) / curvature
            if new != values[k]:
                gradient.add_(block[k], alpha=new - values[k])
                largest, values[k] = max(largest, curvature * abs(new - values[k])), new
        if largest <= tol:
            break
    return start.new_tensor(values)
