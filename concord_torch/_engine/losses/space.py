"""SPACE with unit weights (Peng et al.): it alternates two steps, and need not converge."""

from __future__ import annotations

from dataclasses import replace

import torch

from ..._base.sparse import Symmetric
from ..._kernels.operands import DiagonalKind
from ..optimization import working_set
from ..optimization.solution import Round, Settings, Solution
from ..parts import Feature, Job, Loss, Penalty
from ..problem.problem import Problem

MAX_SWEEPS_PER_LASSO = 20_000


def solve(
    problem: Problem, start: Symmetric | None, inner: working_set.InnerSolver, settings: Settings
) -> Solution:
    """The reported residual includes the relative size of the next update of the diagonal."""
    form, omega = problem.form, start or problem.empty_graph()
    diagonal = omega.diagonal.masked_fill(form.variance == 0, 1)
    negated = omega.scaled(omega.diagonal.rsqrt())  # 1 on the diagonal, and -ρ elsewhere
    negated.diagonal.fill_(1)
    rounds: list[Round] = []
    while True:
        # With each column times sqrt(ω_ii), the step in ρ is a lasso with a fixed diagonal.
        root = diagonal.sqrt()
        lasso = Problem(
            form.rescaled(root), problem.penalty, 0.0, DiagonalKind.FROZEN, 1 / diagonal
        )
        lasso_settings = replace(
            settings, tol=settings.tol / 10, max_iter=MAX_SWEEPS_PER_LASSO, observe=Settings.observe
        )
        solution = working_set.solve(lasso, negated, inner, lasso_settings)
        negated, last = solution.omega, solution.rounds[-1]
        quadratic = form.backend.evaluate(
            lasso.restricted_to(negated.pattern), negated.values
        ).quadratic
        change = (1 - quadratic).abs().view(form.problems, form.p).amax(dim=1).tolist()
        logs = diagonal.log().view(form.problems, form.p).sum(dim=1).tolist()
        objective = [value - log / 2 for value, log in zip(last.objective, logs)]
        rounds.append(
            Round(len(rounds) + 1, objective, list(map(max, last.kkt, change)), last.n_edges)
        )
        omega = negated.scaled(root)
        settings.observe(omega, rounds)
        following = diagonal / quadratic
        has_diverged = not ((following > 0) & (following < 1 / torch.finfo(form.dtype).eps)).all()
        if max(rounds[-1].kkt) <= settings.tol or len(rounds) >= settings.max_iter or has_diverged:
            return Solution(omega, rounds, diagonal)
        diagonal = following


class Space(Loss):
    supports = (Feature.ALL_PAIRS,)
    max_iter = 200
    screens_by_covariance = True
    can_cycle = True

    def minimise(self, job: Job, penalty: Penalty) -> Solution:
        return solve(job.problem, job.start, job.inner, job.settings)
