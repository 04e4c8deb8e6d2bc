"""A round of the working-set loop: a solve on the working set, then a check of all pairs."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ..._base.sparse import Pattern, Symmetric
from ..._kernels.backend import Backend, Evaluation
from ..._kernels.operands import LONGEST_SHORTLIST, Progress, Task
from ..problem.problem import Problem
from ..problem.scan import ScanRequest, ScanResult
from . import safeguards
from .solution import Round, Scope, Settings

SHORTLIST = 16  # candidates kept for each node by a scan
SCREENING_RATIO = 0.97  # a pair joins the working set once |G_ij| is above this share of lam


class InnerSolver(Protocol):
    def __call__(
        self, backend: Backend, task: Task, values: Tensor, tol: float, max_steps: int
    ) -> Progress: ...


class Review(NamedTuple):
    """What a round has found."""

    round: Round
    outside: float  # the worst violation outside the working set
    violators: int  # roughly how many pairs violate there


class Rounds(ABC):
    """The rounds of one solve. All but ``run`` refers to the round that ran last."""

    omega: Symmetric
    point: Evaluation

    def __init__(self, problem: Problem, inner: InnerSolver, settings: Settings) -> None:
        self.problem, self.inner, self.settings = problem, inner, settings

    @abstractmethod
    def run(self, omega: Symmetric, tol: float | None, max_steps: int, n_iter: int) -> Review:
        """With no ``tol``, Ω is only checked. ``n_iter`` steps were taken before."""

    @abstractmethod
    def residual_inside(self) -> float:
        """The largest KKT residual in the working set."""

    @abstractmethod
    def duality_gap(self) -> list[float]:
        """It needs the plain lasso with one positive lam."""

    @abstractmethod
    def most_pairs(self) -> int:
        """A bound on the size of the next working set."""

    @abstractmethod
    def regrown(self, for_next_lam: bool = False) -> Symmetric:
        """Ω on the next working set."""


class GeneralRounds(Rounds):
    """For any problem, solver and device."""

    _earlier: Evaluation | None = None  # its buffer is used again

    def run(self, omega: Symmetric, tol: float | None, max_steps: int, n_iter: int) -> Review:
        problem, settings = self.problem, self.settings
        self.omega = omega  # frees the last working set before the solve
        self._task = task = problem.restricted_to(omega.pattern, settings.scope is Scope.SCREENED)
        if tol is not None:
            values, steps, _ = self.inner(problem.form.backend, task, omega.values, tol, max_steps)
            omega, n_iter = Symmetric(omega.pattern, values), n_iter + steps
        point = settings.scanner.evaluate(problem, task, omega.values, self._earlier)
        self.omega, self.point, self._earlier = omega, point, point
        safeguards.check_not_diverging(problem, omega, point, settings.tol)
        self._scan = scan = _scan(problem, omega, point, settings)
        this = _round(problem, omega, point, scan, n_iter)
        return Review(this, float(scan.excess.max()), scan.violators)

    def residual_inside(self) -> float:
        return float(self.point.residual.max())

    def duality_gap(self) -> list[float]:
        return _duality_gap(self.problem, self.omega, self.point, self._scan)

    def most_pairs(self) -> int:
        return len(self.omega.pattern) + len(self._scan.pairs)

    def regrown(self, for_next_lam: bool = False) -> Symmetric:
        ratio = screening_ratio_of(self.problem, self.settings) if for_next_lam else SCREENING_RATIO
        return _pruned(self.omega, self._task, self.point, ratio).widened(self._scan.pairs)


def shortlist_length(pattern: Pattern) -> int:
    """Longer for denser graphs, so that the number of scans grows only as a logarithm."""
    return min(max(SHORTLIST, len(pattern) // pattern.nodes), LONGEST_SHORTLIST)


def screening_ratio_of(problem: Problem, settings: Settings) -> float:
    """Pairs with |G_ij| above this share of lam are likely to become edges."""
    lam = problem.penalty.lam
    if settings.next_lam is None or isinstance(lam, Tensor) or not 0 < lam < torch.inf:
        return SCREENING_RATIO
    return SCREENING_RATIO * min(settings.next_lam / lam, 1)


def _scan(problem: Problem, omega: Symmetric, point: Evaluation, settings: Settings) -> ScanResult:
    form = problem.form
    if settings.skips_scans or not settings.working_set:
        return ScanResult(
            Pattern.empty(form.nodes, form.device), point.diagonal_product.new_zeros(1), 0
        )
    request = ScanRequest(shortlist_length(omega.pattern), screening_ratio_of(problem, settings))
    return settings.scanner.scan(problem, omega, point.state, request)


def _pruned(omega: Symmetric, task: Task, point: Evaluation, screening_ratio: float) -> Symmetric:
    is_close = point.gradient[omega.pattern.nodes :].abs() >= screening_ratio * task.lam
    return omega.select((omega.off_diagonal != 0) | is_close)


def _round(
    problem: Problem, omega: Symmetric, point: Evaluation, scan: ScanResult, n_iter: int
) -> Round:
    pattern = omega.pattern
    kkt = torch.maximum(problem.by_problem(pattern, point.residual, "amax"), scan.excess)
    n_edges = problem.by_problem(pattern, (omega.values != 0).long(), "sum") - problem.form.p
    objective = problem.by_problem(pattern, point.objective, "sum")
    return Round(n_iter, objective.tolist(), kkt.tolist(), n_edges.tolist())


def _duality_gap(
    problem: Problem, omega: Symmetric, point: Evaluation, scan: ScanResult
) -> list[float]:
    lam, form = problem.penalty.uniform_lam, problem.form
    assert lam is not None
    wide, shape = point.objective.dtype, (form.problems, form.p)
    sizes = point.gradient.abs()
    sizes[: form.nodes] = 0
    largest = torch.maximum(problem.by_problem(omega.pattern, sizes, "amax"), lam + scan.excess)
    shrink = (lam / largest.to(wide)).clamp(max=1)[:, None]
    quadratic, diagonal_product = (
        point.quadratic.to(wide).view(shape),
        point.diagonal_product.to(wide).view(shape),
    )
    dual = (
        1 + (shrink * diagonal_product).clamp(min=0).log() - shrink.square() * quadratic / 2
    ).sum(dim=1)
    # At the optimum, rounding can leave the difference slightly below zero.
    return (problem.by_problem(omega.pattern, point.objective, "sum") - dual).clamp(min=0).tolist()
