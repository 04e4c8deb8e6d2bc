"""What a loss, a penalty and a solver each provide. docs/development.md shows how to add one."""

from __future__ import annotations

from abc import ABC, abstractmethod
from enum import Enum, auto
from typing import NamedTuple

from .._base.sparse import Symmetric
from .._kernels.operands import DiagonalKind, PenaltyKind
from .optimization import working_set
from .optimization.solution import Settings, Solution
from .problem.problem import Problem


class Feature(Enum):
    """What a call may ask for. It is refused unless the parts named here support it."""

    STEP = auto()  # the solver
    GAMMA = auto()  # the penalty
    CONCAVE_PENALTY = auto()  # the solver and the loss
    ALL_PAIRS = auto()  # the loss
    RAW_SCALE = auto()  # the loss
    RIDGE = auto()  # the loss
    GROUP = auto()  # the loss
    CHECKPOINT = auto()  # the loss and the penalty
    GRADIENTS = auto()  # the loss and the penalty


class Job(NamedTuple):
    problem: Problem
    start: Symmetric | None
    inner: working_set.InnerSolver
    settings: Settings
    n_samples: int | None


class Part:
    supports: tuple[Feature, ...] = ()


class Solver(Part, ABC):
    """Minimises on a given working set."""

    max_iter = 20_000
    is_coordinate = False  # it follows the kernels' rules, and so takes any diagonal
    is_automatic = False  # the method is chosen to suit the problem

    @abstractmethod
    def inner(self, step: str | None) -> working_set.InnerSolver: ...


class Penalty(Part):
    kind = PenaltyKind.L1  # the kernels' threshold
    is_concave = False
    default_gamma = least_gamma = 0.0

    def minimise(self, job: Job) -> Solution:
        return working_set.solve(job.problem, job.start, job.inner, job.settings)


class Loss(Part):
    diagonal = DiagonalKind.CONCORD  # the kernels' rule for the diagonal
    max_iter: int | None = None  # by default, the solver's
    gradient_power = 1.0  # the gradient shrinks as this power of the variances
    screens_by_covariance = False  # with no edges, the gradient is S itself
    can_cycle = False  # its algorithm may never converge, however many steps it takes

    def accepts(self, solver: Solver) -> bool:
        return solver.is_coordinate

    def minimise(self, job: Job, penalty: Penalty) -> Solution:
        return penalty.minimise(job)
