"""SPACE with unit weights (Peng et al.)."""

from __future__ import annotations

from ..._solvers import space
from ..._solvers.solution import Solution
from ..parts import Feature, Job, Loss, Penalty


class Space(Loss):
    supports = (Feature.ALL_PAIRS,)
    max_iter = 200
    screens_by_covariance = True
    not_converged = 'SPACE did not converge, {gap}. It can cycle for ever; loss="concord" cannot.'

    def minimise(self, job: Job, penalty: Penalty) -> Solution:
        return space.solve(job.problem, job.start, job.inner, job.settings)
