"""FISTA on a dense Ω, with a step size for each node. It reads no value on the host.

A common step size would be limited by the largest eigenvalue of S, which is too pessimistic for
sparse steps. Here each node uses the curvature along its last step, which needs no extra product.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

CURVATURE_MARGIN = 1.3  # times the measured curvature
MAX_DROP, EARLY_STEPS = 0.7, 4  # the curvature may drop this fast at first; later it only rises
FREQUENT_STEPS, LATE_PERIOD = 24, 4  # it is then measured at every second step, and later less

Product = Callable[[Tensor], Tensor]  # from Ω to -ΩS


class Momentum:
    """``bound`` is twice lam, with 0 on the diagonal. Matrices may have a batch dimension.

    With ``tied``, a batch shares its step sizes, and ``couple`` may join its members' updates.
    """

    def __init__(
        self,
        product: Product,
        bound: Tensor,
        omega: Tensor,
        negative_gradient: Tensor,
        least_curvature: Tensor | float = 1.0,
        tied: bool = False,
        couple: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        self.product, self.tied, self.couple = product, tied, couple
        self.rounding = (4 * torch.finfo(omega.dtype).eps) ** 2  # smaller steps are only rounding
        self.limits = -bound, bound
        self.omega = self.extrapolated = self.previous = omega
        self.negative_gradient = negative_gradient  # at the extrapolated point
        self.steps = self.since_restart = 0
        # The first step sizes come from the curvature towards the pairs that would enter.
        doubled = negative_gradient + negative_gradient.mT
        move = (doubled - doubled.clamp(*self.limits)) * (omega == 0)
        self._set_curvature(self._curvature_along(move, product(move)).clamp(min=least_curvature))

    def advance(self, count: int) -> Tensor:
        """Returns Ω after ``count`` more steps. The product for a step is formed at its start."""
        for _ in range(count):
            if self.steps:
                self._extrapolate()
            z = torch.addcmul(
                self.negative_gradient + self.negative_gradient.mT, self.scale, self.extrapolated
            )
            z = z if self.couple is None else self.couple(z)
            diagonal = z.diagonal(dim1=-2, dim2=-1)
            diagonal.lerp_(torch.hypot(diagonal, self.root), 0.5)  # the proximal step of -log
            self.previous, self.omega = self.omega, (z - z.clamp(*self.limits)) / self.scale
            self.steps, self.since_restart = self.steps + 1, self.since_restart + 1
        return self.omega

    def restart(self) -> None:
        self.since_restart = -1

    def rescale(self, factor: float) -> None:
        self._set_curvature(self.curvature * factor)

    def _extrapolate(self) -> None:
        momentum = (self.since_restart + 1) / (self.since_restart + 4)
        extrapolated = torch.lerp(self.previous, self.omega, 1 + momentum)
        negative_gradient = self.product(extrapolated)
        is_early = self.steps <= EARLY_STEPS
        if is_early or self.steps % (2 if self.steps <= FREQUENT_STEPS else LATE_PERIOD) == 0:
            measured = self._curvature_along(
                extrapolated - self.extrapolated, negative_gradient - self.negative_gradient
            )
            self._set_curvature(
                torch.maximum(measured, self.curvature * MAX_DROP if is_early else self.curvature)
            )
        self.extrapolated, self.negative_gradient = extrapolated, negative_gradient

    def _curvature_along(self, move: Tensor, change: Tensor) -> Tensor:
        squares = (move * move).sum(dim=-1).add_(self.rounding)
        measured = (move * change).sum(dim=-1).div_(squares).mul_(-CURVATURE_MARGIN)
        return measured.amax(dim=0) if self.tied else measured

    def _set_curvature(self, curvature: Tensor) -> None:
        self.curvature, self.root = curvature, curvature.sqrt() * 4
        across = curvature if curvature.ndim == 1 else curvature.unsqueeze(-2)
        self.scale = curvature.unsqueeze(-1) + across
