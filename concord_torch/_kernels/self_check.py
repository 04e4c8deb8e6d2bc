"""Compares each CUDA operator with plain torch on tiny problems, before a device is trusted."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from .._base.runtime.precision import solving
from .._base.sparse import Pattern, Symmetric
from . import plain_operators
from .backend import Evaluation
from .cuda import CudaBackend
from .operands import Nodes, Rows, Rules, Shortlists, Task, Tile
from .plain import PlainBackend
from .schedules import colour_schedule
from .survey import Surveyor, SurveyRequest
from .sweeping import ANDERSON_DEPTH, SweepingBackend

HOST = torch.device("cpu")
TOLERANCES = {torch.float32: 1e-4, torch.float64: 1e-10}
WIDTH = 133  # long enough for the unrolled loop along a row, and no multiple of a warp
FEW_NODES, MANY_NODES = 7, 24  # a sweep of these takes one block, and a cooperative launch

Case = Callable[[SweepingBackend, torch.device, torch.dtype], list[Tensor]]


def find_fault(backend: SweepingBackend, device: torch.device) -> str | None:
    """Describe the first operator that fails or differs from plain torch on the CPU, if any."""
    with solving(device), solving(HOST):
        for dtype, tolerance in TOLERANCES.items():
            for name, case in CASES:
                expected = case(PlainBackend(), HOST, dtype)
                try:
                    found = [part.to(HOST) for part in case(backend, device, dtype)]
                except Exception as error:
                    reason = str(error).strip().partition("\n")[0]
                    return f"{name} in {dtype} raised {type(error).__name__}: {reason}"
                if not all(map(partial(_is_close, tolerance), found, expected)):
                    return f"{name} in {dtype} differs from plain torch"
    return None


def _is_close(tolerance: float, found: Tensor, expected: Tensor) -> bool:
    return found.shape == expected.shape and torch.allclose(found, expected, tolerance, tolerance)


def _noise(*shape: int) -> Tensor:
    """The same numbers in every call. The user's random state is left alone."""
    generator = torch.Generator(HOST).manual_seed(0)
    return torch.randn(shape, generator=generator, dtype=torch.float64, device=HOST)


def _band(p: int, bandwidth: int, device: torch.device) -> Pattern:
    every = Pattern.complete(p, 1, HOST)
    return every.select(every.second - every.first <= bandwidth).to(device)


def _problem(
    p: int, bandwidth: int, is_covariance: bool, device: torch.device, dtype: torch.dtype
) -> tuple[Task, Symmetric, Tensor]:
    """A task, an Ω that is far from its optimum, and Ω times the basis."""
    data, pattern = _noise(p, WIDTH) / WIDTH**0.5, _band(p, bandwidth, HOST)
    basis = data @ data.T if is_covariance else data
    values = _noise(p + len(pattern)) / 10
    values[:p] += 1
    state = pattern.coo(values).to_dense() @ basis
    basis, values, state, variance = (
        part.to(device, dtype) for part in (basis, values, state, data.square().sum(dim=1))
    )
    ones, pattern = torch.ones_like(variance), pattern.to(device)
    nodes = Nodes(variance + 0.1, 0.1 * ones, ones, ones)
    lam = torch.full_like(values[p:], 0.05)
    task = Task(Rows(basis, p, is_covariance), pattern, lam, nodes, Rules())
    return task, Symmetric(pattern, values), state


def _multiply(backend: SweepingBackend, device: torch.device, dtype: torch.dtype) -> list[Tensor]:
    task, omega, _ = _problem(FEW_NODES, 2, False, device, dtype)
    return [backend.multiply(task.rows, omega)]


def _sample(backend: SweepingBackend, device: torch.device, dtype: torch.dtype) -> list[Tensor]:
    task, _, state = _problem(FEW_NODES, 2, False, device, dtype)
    return [backend.sample(task.rows, state, *task.pattern.entries)]


def _sweep(p: int, bandwidth: int, is_covariance: bool) -> Case:
    def case(backend: SweepingBackend, device: torch.device, dtype: torch.dtype) -> list[Tensor]:
        task, omega, state = _problem(p, bandwidth, is_covariance, device, dtype)
        backend.sweep(task, omega.values, state, colour_schedule(task.pattern, p))
        return [omega.values, state]

    return case


def _evaluate(is_covariance: bool) -> Case:
    def case(backend: SweepingBackend, device: torch.device, dtype: torch.dtype) -> list[Tensor]:
        task, omega, _ = _problem(FEW_NODES, 2, is_covariance, device, dtype)
        omega.off_diagonal[::2] = 0  # the residual has another form at a zero
        return list(backend.evaluate(task, omega.values)[1:])

    return case


def _collect(backend: SweepingBackend, device: torch.device, dtype: torch.dtype) -> list[Tensor]:
    """Scans a tile beside the diagonal and one on it, into lists that are longer than a warp."""
    p, top, length = 40, 3, 34
    gradient = _noise(1, p, p)
    gradient = (gradient + gradient.mT).to(device, dtype)
    scores = gradient.new_full((p, length), 0.05)
    shortlists = Shortlists(scores, torch.full_like(scores, -1, dtype=torch.int64))
    for start, stop in (top, p), (0, top):
        tile = Tile(gradient[:, :top, start:stop].clone(), 0, start, p)
        backend.collect(tile, _band(p, 1, device), shortlists)
    return [scores, shortlists.partners.to(dtype)]


def _with_operators(backend: SweepingBackend) -> CudaBackend:
    """Some operators have their plain twins in ``plain_operators``, and not in a backend."""
    return backend if isinstance(backend, CudaBackend) else CudaBackend(plain_operators)


def _descend(p: int, bandwidth: int, is_covariance: bool) -> Case:
    def case(backend: SweepingBackend, device: torch.device, dtype: torch.dtype) -> list[Tensor]:
        task, omega, _ = _problem(p, bandwidth, is_covariance, device, dtype)
        values, point, progress = _with_operators(backend).launch_descent(
            task, omega.values, colour_schedule(task.pattern, p), 0.0, ANDERSON_DEPTH + 1
        )
        return [values, progress, *point[1:]]

    return case


def _surveyed(
    backend: SweepingBackend, device: torch.device, dtype: torch.dtype
) -> tuple[Surveyor, Tensor]:
    """Rows are longer than a warp. Pairs are kept, dropped and added, and shortlists overflow."""
    (task, omega, _), (on_host, same, _) = (
        _problem(40, 2, True, where, dtype) for where in (device, HOST)
    )
    omega.off_diagonal[::2] = same.off_diagonal[::2] = 0
    # The same bits on both sides, so that rounding cannot change the choice of pairs.
    point = Evaluation._make(
        part.to(device)
        for part in PlainBackend().evaluate(on_host, same.values)
        if part is not None
    )
    surveyor = _with_operators(backend).surveyor(task.rows)
    summary = surveyor.survey(task, omega.values, point, SurveyRequest(0.15, 3, 0.9))
    return surveyor, torch.tensor(summary, dtype=torch.float64, device=HOST)


def _survey(backend: SweepingBackend, device: torch.device, dtype: torch.dtype) -> list[Tensor]:
    surveyor, summary = _surveyed(backend, device, dtype)
    return [summary, surveyor.listed().pairs().to(dtype)]


def _regrow(backend: SweepingBackend, device: torch.device, dtype: torch.dtype) -> list[Tensor]:
    pattern, values = _surveyed(backend, device, dtype)[0].regrown()
    indices = pattern.first, pattern.second, pattern.row_starts, *pattern.slots
    return [values, torch.cat(indices).to(dtype)]


CASES: list[tuple[str, Case]] = [
    ("multiply", _multiply),
    ("sample", _sample),
    ("update_diagonal", _sweep(FEW_NODES, 0, True)),
    ("sweep", _sweep(FEW_NODES, 2, False)),
    ("sweep", _sweep(MANY_NODES, 1, True)),
    ("circle_sweep", _sweep(FEW_NODES, FEW_NODES, False)),
    ("circle_sweep", _sweep(MANY_NODES, MANY_NODES, True)),
    ("evaluate", _evaluate(True)),
    ("evaluate", _evaluate(False)),
    ("collect", _collect),
    ("descend", _descend(FEW_NODES, 2, False)),
    ("descend", _descend(MANY_NODES, 1, True)),
    ("survey", _survey),
    ("regrow", _regrow),
]
