"""The Gaussian likelihood, which makes the fit a graphical lasso."""

from __future__ import annotations

from ..._solvers import gaussian
from ..._solvers.solution import Solution
from ..parts import Feature, Job, Loss, Penalty, Solver


class Gaussian(Loss):
    supports = (Feature.RAW_SCALE,)
    max_iter = 2000
    screens_by_covariance = True

    def accepts(self, solver: Solver) -> bool:
        return solver.is_automatic

    def minimise(self, job: Job, penalty: Penalty) -> Solution:
        return gaussian.solve(job.problem, job.start, job.settings)
