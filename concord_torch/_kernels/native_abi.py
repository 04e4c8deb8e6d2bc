"""Calls the compiled CPU kernels. The structures mirror csrc_cpu/base/operands.h."""

from __future__ import annotations

import ctypes
from ctypes import c_double, c_int32, c_int64, c_void_p

import torch
from torch import Tensor

from .._base.sparse import Pattern
from . import operands
from .compiled import cpu


class Rows(ctypes.Structure):
    _fields_ = [
        ("basis", c_void_p),
        *[(name, c_int64) for name in ("nodes", "p", "width")],
        *[(name, c_int32) for name in ("is_covariance", "is_double")],
    ]


class Edges(ctypes.Structure):
    _fields_ = [("first", c_void_p), ("second", c_void_p), ("count", c_int64)]


class Schedule(ctypes.Structure):
    _fields_ = [("order", c_void_p), ("starts", c_void_p), ("classes", c_int64)]


class Rules(ctypes.Structure):
    _fields_ = [("penalty", c_int32), ("diagonal", c_int32), ("gamma", c_double)]


class Descent(ctypes.Structure):
    _fields_ = [
        *[(name, c_void_p) for name in ("values", "lam", "nodes")],
        ("rules", Rules),
        ("tol", c_double),
        *[(name, c_int64) for name in ("max_sweeps", "block_bytes", "screen")],
        *[(name, c_int64) for name in ("shuffle", "seed", "sweeps")],
        ("residual", c_double),
    ]


class Tile(ctypes.Structure):
    _fields_ = [
        *[(name, c_void_p) for name in ("gradient", "scores", "partners")],
        *[(name, c_int64) for name in ("problems", "rows", "columns")],
        *[(name, c_int64) for name in ("row_start", "column_start", "p", "length")],
        ("is_double", c_int32),
    ]


class Fused(ctypes.Structure):
    _fields_ = [
        *[(name, c_void_p) for name in ("iterates", "lam", "curvature", "shift")],
        ("fuse", c_double),
        *[(name, c_int64) for name in ("sweeps", "block_bytes")],
    ]


class Gaussian(ctypes.Structure):
    _fields_ = [
        *[(name, c_void_p) for name in ("covariance", "lam", "theta", "inverse")],
        ("p", c_int64),
        ("negligible", c_double),
        ("relaxation", c_double),
    ]


class Regressions(ctypes.Structure):
    _fields_ = [
        *[(name, c_void_p) for name in ("correlation", "members", "weights", "covariance")],
        *[(name, c_int64) for name in ("p", "count", "width", "targets")],
        ("jitter", c_double),
    ]


def call(name: str, *arguments: object) -> None:
    """Run a kernel on torch's thread count. ctypes releases the GIL meanwhile."""
    passed = [ctypes.byref(a) if isinstance(a, ctypes.Structure) else a for a in arguments]
    library = cpu.library()
    assert library is not None
    if getattr(library.functions, f"concord_{name}")(*passed, torch.get_num_threads()):
        raise MemoryError("the CPU kernels ran out of memory; use a larger lam or fewer variables")


def address(tensor: Tensor, dtype: torch.dtype = torch.int64) -> c_void_p:
    if not (tensor.is_cpu and tensor.is_contiguous() and tensor.dtype == dtype):
        raise RuntimeError(f"a CPU kernel needs a contiguous {dtype} tensor on the CPU")
    return c_void_p(tensor.data_ptr())


def edges(first: Tensor, second: Tensor) -> Edges:
    return Edges(address(first), address(second), len(first))


def rows(given: operands.Rows) -> Rows:
    (nodes, width), dtype = given.basis.shape, given.basis.dtype
    basis = address(given.basis, dtype)
    return Rows(basis, nodes, given.p, width, given.is_covariance, dtype == torch.float64)


def schedule(given: operands.Schedule | None) -> Schedule:
    if given is None or not len(given.order):
        return Schedule()
    return Schedule(address(given.order), address(given.starts), given.classes)


def colour(pattern: Pattern) -> Tensor:
    colours = torch.empty_like(pattern.first)
    call("colour", edges(pattern.first, pattern.second), c_int64(pattern.nodes), address(colours))
    return colours
