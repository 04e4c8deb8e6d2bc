"""Maps the options to the solver that does the work."""

from __future__ import annotations

from .._input.dataset import Dataset
from .._input.options import Options
from .._kernels.operands import DiagonalKind
from .._problem.forms import Form
from .._problem.penalty import Penalty
from .._problem.problem import Problem
from .._solvers import gaussian, nonconvex, space, working_set
from .._solvers.coordinate import CoordinateDescent
from .._solvers.newton import ProximalNewton
from .._solvers.proximal_gradient import ProximalGradient
from .._solvers.solution import Scope, Settings, Solution
from .._sparse import Symmetric

SMALL_P, SMALL_BATCH = 160, 1 << 21


def default_max_iter(options: Options) -> int:
    if options.loss in ("gaussian", "space"):
        return {"gaussian": 2000, "space": 200}[options.loss]
    if options.solver == "newton":
        return 500
    return 100_000 if options.solver in ("ista", "fista") else 20_000


def scope_for(form: Form, options: Options) -> Scope:
    """In a small problem, Python's scans would cost more than the kernel's arithmetic."""
    if not options.working_set:
        return Scope.ALL_PAIRS
    is_small = form.rows.is_covariance and form.p <= SMALL_P and form.stacked.numel() <= SMALL_BATCH
    screens = is_small and options.solver == "auto" and form.backend.can_screen
    return Scope.SCREENED if screens else Scope.WORKING_SET


def problem_of(form: Form, penalty: Penalty, options: Options) -> Problem:
    diagonal = DiagonalKind.SYMLASSO if options.loss == "symlasso" else DiagonalKind.CONCORD
    return Problem(form, penalty, float(options.ridge), diagonal)


def solve(
    dataset: Dataset,
    penalty: Penalty,
    start: Symmetric | None,
    options: Options,
    settings: Settings,
) -> Solution:
    problem = problem_of(dataset.form, penalty, options)
    inner = _inner_solver(options)
    if options.loss == "gaussian":
        return gaussian.solve(problem, start, settings)
    if options.loss == "space":
        return space.solve(problem, start, inner, settings)
    if options.penalty != "l1":
        return nonconvex.solve(problem, start, inner, settings, dataset.n_samples)
    return working_set.solve(problem, start, inner, settings)


def _inner_solver(options: Options) -> working_set.InnerSolver:
    if options.solver in ("ista", "fista"):
        step = options.step or {"ista": "bb", "fista": "previous"}[options.solver]
        return ProximalGradient(options.solver == "fista", step)
    coloured = {"cd": False, "pcd": True}.get(options.solver)
    descent = CoordinateDescent(coloured)
    return ProximalNewton(descent) if options.solver == "newton" else descent
