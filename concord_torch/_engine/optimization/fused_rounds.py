"""Rounds through the CUDA kernels, in which the host launches a few times and reads once."""

from __future__ import annotations

import math
from typing import Protocol, runtime_checkable

import torch
from torch import Tensor

from ..._base.sparse import Pattern, Slots, Symmetric
from ..._kernels.backend import Evaluation
from ..._kernels.cuda import CudaBackend, sweeps_per_launch
from ..._kernels.operands import DiagonalKind, Task
from ..._kernels.schedules import colour_schedule
from ..._kernels.survey import SurveyRequest, indexed
from ..problem.problem import Problem
from ..problem.scan import Scanner
from . import safeguards
from .rounds import InnerSolver, Review, Rounds, screening_ratio_of, shortlist_length
from .solution import Round, Settings

# The survey reads all of Ω S. Beyond this, the data form is better served by its float32 tiles.
LARGEST_P_IN_DATA_FORM = 2048


@runtime_checkable
class CoordinateSolver(Protocol):
    coloured: bool | None


class FusedRounds(Rounds):
    @staticmethod
    def suits(problem: Problem, settings: Settings) -> bool:
        form = problem.form
        return (
            isinstance(form.backend, CudaBackend)
            and (form.rows.is_covariance or form.p <= LARGEST_P_IN_DATA_FORM)
            and problem.diagonal == DiagonalKind.CONCORD
            and problem.weight is None
            and problem.penalty.uniform_lam is not None
            and settings.working_set
            and not settings.skips_scans
            and type(settings.scanner) is Scanner  # a subclass shares the scan between processes
        )

    def __init__(self, problem: Problem, inner: InnerSolver, settings: Settings) -> None:
        super().__init__(problem, inner, settings)
        backend = problem.form.backend
        assert isinstance(backend, CudaBackend)
        self._backend, self._surveyor = backend, backend.surveyor(problem.form.rows)
        self._sweeps_classes = isinstance(inner, CoordinateSolver) and inner.coloured is not False
        self._state: Tensor | None = None  # its buffer is used again
        self._regrown: Pattern | None = None

    def run(self, omega: Symmetric, tol: float | None, max_steps: int, n_iter: int) -> Review:
        pattern, values, steps = omega.pattern, omega.values, 0
        task = self.problem.restricted_to(pattern if len(pattern) else _diagonal_only(pattern))
        if tol is not None and self._sweeps_classes and sweeps_per_launch(task):
            values, point, steps = self._descend(task, values, tol, max_steps)
        else:
            if tol is not None:
                values, steps, _ = self.inner(self._backend, task, values, tol, max_steps)
            point = self._backend.evaluate(task, values, self._state)
            self._survey(task, values, point)
        self.omega, self.point, found = Symmetric(pattern, values), point, self._found
        is_sound = not any(found.indefinite) and math.isfinite(self.residual_inside())
        safeguards.check_growth(
            self.problem, self.omega, is_sound, max(found.scale), self.settings.tol
        )
        kkt = list(map(max, found.residual, found.excess))
        this = Round(n_iter + steps, found.objective, kkt, list(map(int, found.edges)))
        return Review(this, max(found.excess), int(sum(found.violators)))

    def residual_inside(self) -> float:
        residuals = self._found.residual
        return math.nan if any(map(math.isnan, residuals)) else max(residuals)

    def duality_gap(self) -> list[float]:
        return self._found.duality_gap

    def most_pairs(self) -> int:
        return int(sum(self._found.next_pairs))

    def regrown(self, for_next_lam: bool = False) -> Symmetric:
        """On a path, every round keeps the pairs that the next lam is likely to need."""
        omega = self._surveyor.regrown()
        self._regrown = omega.pattern
        return omega

    def _descend(
        self, task: Task, values: Tensor, tol: float, max_steps: int
    ) -> tuple[Tensor, Evaluation, int]:
        """The survey follows each launch unasked, since the first is nearly always the last."""
        on_host = self._surveyor.listed() if task.pattern is self._regrown else None
        schedule, steps = colour_schedule(task.pattern, task.rows.p, on_host), 0
        stall = safeguards.StallDetector()
        while True:
            values, point, progress = self._backend.launch_descent(
                task, values, schedule, tol, max_steps - steps, self._state
            )
            self._survey(task, values, point, progress)
            steps, residual = steps + int(max(self._found.sweeps)), self.residual_inside()
            if residual <= tol or steps >= max_steps or safeguards.has_diverged(residual):
                return values, point, steps
            if stall.update(residual, has_violators=False):  # tol may be below the rounding
                return values, point, steps

    def _survey(
        self,
        task: Task,
        values: Tensor,
        point: Evaluation,
        progress: Tensor | None = None,
    ) -> None:
        ratio = screening_ratio_of(self.problem, self.settings)
        request = SurveyRequest(
            float(self.problem.penalty.lam), shortlist_length(task.pattern), ratio
        )
        self._found = self._surveyor.survey(task, values, point, request, progress)
        self._state = point.state


def _diagonal_only(empty: Pattern) -> Pattern:
    """The pattern with its slots, which need no sort."""
    row_starts = torch.arange(empty.nodes + 1, device=empty.device)
    every = row_starts[:-1]
    return indexed(empty, row_starts, Slots(every, every, every))
