"""The regulariser's gain in one compiled call. The structures mirror csrc_cpu/nn/gain_task.h."""

from __future__ import annotations

import ctypes
from ctypes import c_double, c_int32, c_int64, c_void_p
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.sparse import Pattern, Symmetric
from . import native_abi as abi
from .compiled import cpu

CACHED_COVARIANCE = 512  # the most features for which the call forms S
MANY_ROWS = 400  # `fit` forms S from this many rows, or from half as many as there are features
# The call cannot be interrupted, so it takes only what it can finish in seconds.
LARGEST_SCAN = 20_000_000_000  # rows times features squared
MAX_WORK = 200_000_000_000  # multiply-adds
PAIRS_PER_NODE = 256  # the most in the working set
SHORT_ROW = 256  # multiply-adds in one update
SHORT_ROW_SWEEPS, LONG_ROW_SWEEPS = 60, 27
# Without a tol, a KKT residual this small ends the solve whether or not it was seen to settle.
EXACT_TOL = {torch.float32: 2e-6, torch.float64: 1e-7}
MAX_REUSES = 8  # then a solve from the identity finds the residual anew, as the features change
NOT_FINITE, UNFINISHED, SOLVED = range(3)


class _Omega(ctypes.Structure):
    _fields_ = [*[(name, c_void_p) for name in ("first", "second", "values")], ("count", c_int64)]


class _Task(ctypes.Structure):
    _fields_ = [
        *[(name, c_void_p) for name in ("features", "unit", "deviation", "gradient")],
        *[(name, _Omega) for name in ("start", "omega")],
        *[(name, c_int64) for name in ("n", "p", "max_sweeps", "max_work")],
        *[(name, c_double) for name in ("lam", "tol", "warm_tol", "nearly_constant")],
        *[(name, c_int32) for name in ("may_stop_early", "is_double")],
        *[(name, c_double) for name in ("value", "residual")],
        ("sweeps", c_int64),
        *[(name, c_int32) for name in ("was_warm", "outcome")],
    ]


class Start(NamedTuple):
    """A warm start.

    Near the solution, slow progress looks like none. So a warm solve does not wait to settle. It
    goes on to the KKT residual at which the last solve from the identity had settled.
    """

    omega: Symmetric
    tol: float = 1e-5
    reuses: int = 0  # how many solves have relied on that residual


class Gain(NamedTuple):
    """Unless ``is_solved``, the value and the gradient are void."""

    is_solved: bool
    value: float
    gradient: Tensor | None  # if it was asked for, and there are edges
    reached: Start
    sweeps: int
    unit: Tensor  # the centred columns of length 1
    deviation: Tensor


def covers(rows: Tensor) -> bool:
    n, p = rows.shape
    fit_scans_faster = p > CACHED_COVARIANCE and (n >= MANY_ROWS or p <= 2 * n)
    is_suited = n >= 2 and not fit_scans_faster and n * p * p <= LARGEST_SCAN
    return is_suited and rows.is_cpu and cpu.library() is not None


def max_sweeps(rows: Tensor) -> int:
    """No round begins after these. Over more sweeps, the blocks of S in `fit` repay their cost."""
    n, p = rows.shape
    return SHORT_ROW_SWEEPS if min(p, 2 * n) <= SHORT_ROW else LONG_ROW_SWEEPS


def gain(
    rows: Tensor,
    lam: float,
    tol: float | None,
    start: Start | None,
    nearly_constant: float,
    wants_gradient: bool,
) -> Gain | None:
    """Solve for the gain of (n, p) rows. Returns None if they cannot be standardised.

    Without ``tol`` it stops once the value and the gradient have settled.
    """
    if start is not None and start.reuses >= MAX_REUSES:
        start = None
    rows = rows.detach().contiguous()
    (n, p), dtype = rows.shape, rows.dtype
    room = min(p * (p - 1) // 2, PAIRS_PER_NODE * p)
    pairs, values = rows.new_empty(2, room, dtype=torch.int64), rows.new_empty(p + room)
    unit, deviation = torch.empty_like(rows), rows.new_empty(p, dtype=torch.float64)
    gradient = torch.empty_like(rows) if wants_gradient else None
    given, warm_tol, reuses = None, 0.0, 0
    if start is not None and start.omega.pattern.nodes == p and len(start.omega.pattern) <= room:
        pattern, entries = start.omega.to(rows.device)
        given = Symmetric(pattern, entries.detach().to(dtype))
        warm_tol, reuses = max(start.tol, EXACT_TOL[dtype]), start.reuses
    task = _Task(
        abi.address(rows, dtype),
        abi.address(unit, dtype),
        abi.address(deviation, torch.float64),
        None if gradient is None else abi.address(gradient, dtype),
        _Omega() if given is None else _described(given),
        _described(Symmetric(Pattern(p, pairs[0], pairs[1]), values)),
        *(n, p, max_sweeps(rows), MAX_WORK, lam),
        *((EXACT_TOL[dtype], warm_tol) if tol is None else (tol, tol)),
        *(nearly_constant, tol is None, dtype == torch.float64),
    )
    abi.call("gain", task)
    if task.outcome == NOT_FINITE:
        return None
    count, is_solved = task.omega.count, task.outcome == SOLVED
    pattern = Pattern(p, pairs[0, :count].clone(), pairs[1, :count].clone())
    omega = Symmetric(pattern, values[: p + count].clone())
    reuses = reuses + (task.sweeps > 0) if task.was_warm else 0
    reached = Start(omega, task.residual, reuses) if tol is None else Start(omega)
    gradient = gradient if is_solved and count else None
    return Gain(is_solved, task.value, gradient, reached, task.sweeps, unit, deviation)


def _described(omega: Symmetric) -> _Omega:
    pattern, values = omega
    ends = abi.address(pattern.first), abi.address(pattern.second)
    return _Omega(*ends, abi.address(values, values.dtype), len(pattern))
