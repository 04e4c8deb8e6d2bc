"""Proximal Newton."""

from __future__ import annotations

from ..._solvers.coordinate import CoordinateDescent
from ..._solvers.newton import ProximalNewton
from ..parts import Solver


class Newton(Solver):
    max_iter = 500

    def inner(self, step: str | None) -> ProximalNewton:
        return ProximalNewton(CoordinateDescent(coloured=None))
