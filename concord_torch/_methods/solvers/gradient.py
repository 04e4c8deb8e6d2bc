"""Proximal gradient descent."""

from __future__ import annotations

from ..._solvers.proximal_gradient import ProximalGradient
from ..parts import Feature, Solver


class Ista(Solver):
    supports = (Feature.STEP,)
    max_iter = 100_000
    accelerated, default_step = False, "bb"

    def inner(self, step: str | None) -> ProximalGradient:
        return ProximalGradient(self.accelerated, step or self.default_step)


class Fista(Ista):
    accelerated, default_step = True, "previous"
