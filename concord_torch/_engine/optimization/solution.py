"""The settings that a solver takes, and the solution that it returns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

from torch import Tensor

from ..._base.sparse import Symmetric
from ..problem.scan import Scanner


class Round(NamedTuple):
    """The state of a solver at one check of all pairs. Lists have an entry for each problem."""

    n_iter: int
    objective: list[float]
    kkt: list[float]
    n_edges: list[int]

    def of_problem(self, index: int) -> dict[str, float]:
        return {
            "n_iter": self.n_iter,
            "objective": self.objective[index],
            "kkt": self.kkt[index],
            "n_edges": self.n_edges[index],
        }


class Scope(Enum):
    """Which pairs the inner solver is given."""

    WORKING_SET = auto()
    ALL_PAIRS = auto()
    SCREENED = auto()  # all pairs, of which the kernel picks its own working set


@dataclass(frozen=True)
class Settings:
    tol: float
    max_iter: int
    scope: Scope = Scope.WORKING_SET
    scanner: Scanner = field(default_factory=Scanner)
    observe: Callable[[Symmetric, list[Round]], None] = lambda omega, rounds: None
    earlier_rounds: tuple[Round, ...] = ()  # of a fit that is being resumed
    may_be_dense: bool = False  # dense steps may be used where they are faster
    violator_share: float = 0.0  # it may stop with this many violators left, for each edge
    skips_scans: bool = False  # only the pairs of the start are used, and nothing is scanned
    next_lam: float | None = None  # on a path, the last scan also lists the candidates for this

    @property
    def working_set(self) -> bool:
        return self.scope is Scope.WORKING_SET


class Solution(NamedTuple):
    omega: Symmetric  # it may hold zeros, at pairs that are likely to enter at the next lam
    rounds: list[Round]
    precision_diagonal: Tensor
    duality_gap: list[float] | None = None
    lasso: Symmetric | None = None  # under MCP or SCAD, the start for the next lam of a path

    @property
    def warm_start(self) -> Symmetric:
        """What a fit at a nearby lam should start from."""
        return self.omega if self.lasso is None else self.lasso
