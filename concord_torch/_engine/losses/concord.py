"""CONCORD (Khare, Oh and Rajaratnam)."""

from __future__ import annotations

from ..parts import Feature, Loss, Solver


class Concord(Loss):
    supports = tuple(Feature)
    gradient_power = 0.5

    def accepts(self, solver: Solver) -> bool:
        return True
