"""MCP and SCAD by SparseNet's continuation: the lasso first, then ever more concave penalties."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from torch import Tensor

from ..._base.sparse import Symmetric
from ..._kernels.operands import PenaltyKind
from ..optimization import working_set
from ..optimization.solution import Settings, Solution
from ..parts import Feature, Job, Penalty
from ..problem.edge_cost import EdgeCost
from ..problem.problem import Problem
from .calibration import LEAST_GAMMA, calibrated, equivalent_lasso

GAMMA_FACTORS = (8, 4, 2, 1.4)
TOL_FACTOR = 100  # the intermediate fits multiply the tolerance by this


def solve(
    problem: Problem,
    start: Symmetric | None,
    inner: working_set.InnerSolver,
    settings: Settings,
    n_samples: int | None,
) -> Solution:
    lasso, loose = None, replace(settings, tol=TOL_FACTOR * settings.tol, next_lam=None)
    for penalty in _continuation(problem.penalty, n_samples):
        solution = working_set.solve(replace(problem, penalty=penalty), start, inner, loose)
        start, lasso = solution.omega, lasso or solution.omega
        loose = replace(loose, earlier_rounds=tuple(solution.rounds))
    final = working_set.solve(problem, start, inner, replace(loose, tol=settings.tol))
    return final._replace(lasso=lasso)


def _continuation(goal: EdgeCost, n_samples: int | None) -> Iterator[EdgeCost]:
    """Penalties that lead up to the goal, each with its degrees of freedom if those are known."""
    steps = [(PenaltyKind.L1, 0.0), *((goal.kind, factor * goal.gamma) for factor in GAMMA_FACTORS)]
    for kind, gamma in steps:
        lam = goal.lam
        if n_samples is not None and not isinstance(lam, Tensor):
            noise = n_samples**-0.5  # of a correlation between independent variables
            lam = noise * calibrated(
                equivalent_lasso(lam / noise, goal.kind, goal.gamma), kind, gamma
            )
        yield replace(goal, lam=lam, kind=kind, gamma=gamma)


class _Concave(Penalty):
    supports = (Feature.GAMMA,)
    is_concave = True

    def minimise(self, job: Job) -> Solution:
        return solve(*job)


class Mcp(_Concave):
    kind = PenaltyKind.MCP
    default_gamma, least_gamma = 3.0, LEAST_GAMMA[kind]


class Scad(_Concave):
    kind = PenaltyKind.SCAD
    default_gamma, least_gamma = 3.7, LEAST_GAMMA[kind]
