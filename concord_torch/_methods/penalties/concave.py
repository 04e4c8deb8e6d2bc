"""The penalties that level off."""

from __future__ import annotations

from ..._kernels.operands import PenaltyKind
from ..._solvers import nonconvex
from ..._solvers.calibration import LEAST_GAMMA
from ..._solvers.solution import Solution
from ..parts import Feature, Job, Penalty


class _Concave(Penalty):
    supports = (Feature.GAMMA,)
    is_concave = True

    def minimise(self, job: Job) -> Solution:
        return nonconvex.solve(*job)


class Mcp(_Concave):
    kind = PenaltyKind.MCP
    default_gamma, least_gamma = 3.0, LEAST_GAMMA[kind]


class Scad(_Concave):
    kind = PenaltyKind.SCAD
    default_gamma, least_gamma = 3.7, LEAST_GAMMA[kind]
