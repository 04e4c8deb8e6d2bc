"""The outer loop of every pseudo-likelihood solver: scan all pairs, then solve on a few."""

from __future__ import annotations

import torch
from torch import Tensor

from ..._base.sparse import Pattern, Symmetric
from ..._kernels.backend import Evaluation
from ..._kernels.operands import DiagonalKind
from ..problem.problem import Problem
from . import dense, safeguards
from .fused_rounds import FusedRounds
from .rounds import GeneralRounds, InnerSolver, Review
from .solution import Settings, Solution

INNER_TOL_RATIO = 0.1  # an early solve stops at this share of the worst violation outside it
STEPS_BEFORE_SCAN = 30  # the most that a warm start takes before its first scan
FEW_VIOLATORS = 0.05  # as a share of the edges


def solve(
    problem: Problem, start: Symmetric | None, inner: InnerSolver, settings: Settings
) -> Solution:
    safeguards.check_has_minimum(problem)
    omega = _first_working_set(problem, start, settings)
    rounds = list(settings.earlier_rounds)
    n_iter = rounds[-1].n_iter if rounds else 0
    # A warm start is mostly right about its edges, so solving on them first saves a scan.
    target = settings.tol if start is not None and len(omega.pattern) else None
    is_fused = FusedRounds.suits(problem, settings)
    if settings.may_be_dense and dense.suits(problem, has_fused_rounds=is_fused):
        omega, steps = dense.solve(problem, omega, 0.9 * settings.tol, settings.max_iter - n_iter)
        omega, n_iter, target = _first_working_set(problem, omega, settings), n_iter + steps, None
    runner = (FusedRounds if is_fused else GeneralRounds)(problem, inner, settings)
    stall, budget = safeguards.StallDetector(), settings.max_iter - n_iter
    if settings.working_set and not settings.skips_scans:
        budget = min(budget, STEPS_BEFORE_SCAN)
    while True:
        inner_tol = 0.9 * target if target is not None and budget > 0 else None
        review = runner.run(omega, inner_tol, budget, n_iter)
        omega, n_iter, kkt = runner.omega, review.round.n_iter, max(review.round.kkt)
        rounds.append(review.round)
        settings.observe(omega, rounds)
        is_stalled = stall.update(kkt, review.outside > settings.tol)
        is_near = review.violators <= settings.violator_share * 2 * sum(review.round.n_edges)
        if settings.violator_share and is_near and runner.residual_inside() <= settings.tol:
            break
        if kkt <= settings.tol or n_iter >= settings.max_iter or is_stalled:
            break
        if settings.working_set:
            safeguards.check_room_to_grow(problem, runner.most_pairs())
            omega = runner.regrown()
        target, budget = _next_target(review, settings.tol), settings.max_iter - n_iter
    diagonal = precision_diagonal(problem, omega, runner.point)
    duality_gap = runner.duality_gap() if _has_dual(problem) else None
    if settings.next_lam is not None and settings.working_set:
        omega = runner.regrown(for_next_lam=True)
    return Solution(omega, rounds, diagonal, duality_gap)


def _first_working_set(problem: Problem, start: Symmetric | None, settings: Settings) -> Symmetric:
    form = problem.form
    omega = problem.empty_graph() if start is None else problem.admissible(start)
    if not settings.working_set:
        safeguards.check_room_for_all_pairs(problem)
        every = Pattern.complete(form.p, form.problems, form.device)
        return Symmetric(every, omega.at(every))
    return omega if problem.penalty.free is None else omega.widened(problem.penalty.free)


def _next_target(review: Review, tol: float) -> float:
    """Solve loosely while many edges are missing, and to the end once few are."""
    if review.violators <= FEW_VIOLATORS * 2 * sum(review.round.n_edges):
        return tol
    return max(tol, INNER_TOL_RATIO * review.outside)


def precision_diagonal(problem: Problem, omega: Symmetric, point: Evaluation) -> Tensor:
    """One over each variable's residual variance. CONCORD's own diagonal is on another scale."""
    if problem.diagonal != DiagonalKind.CONCORD:
        return omega.diagonal
    quadratic = point.quadratic
    if problem.ridge:
        squares = omega.mirrored().square()
        quadratic = quadratic - problem.ridge * problem.form.backend.row_sums(
            omega.pattern, squares
        )
        quadratic = torch.maximum(quadratic, torch.finfo(quadratic.dtype).eps * point.quadratic)
    return omega.diagonal.square() / quadratic


def _has_dual(problem: Problem) -> bool:
    lam, is_plain = (
        problem.penalty.uniform_lam,
        problem.rules.is_concord_lasso and not problem.ridge,
    )
    return is_plain and lam is not None and 0 < lam < torch.inf
