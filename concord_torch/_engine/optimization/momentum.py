"""FISTA on a dense Ω, with a step size for each node. It reads no value on the host.

One step size for all must suit the largest eigenvalue of S, which the few edges in play rarely
feel. Here each node's follows the curvature along its own last move, which the products give free.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

CAUTION = 1.3  # times the measured curvature
FALL, EARLY_STEPS = 0.7, 4  # the curvature may drop this fast at first; later it only rises
WATCHED_STEPS, LATE_PERIOD = 24, 4  # it is then measured at every second step, and later less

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
        pull: Tensor,
        least_curvature: Tensor | float = 1.0,
        tied: bool = False,
        couple: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        self.product, self.tied, self.couple = product, tied, couple
        self.rounding = (4 * torch.finfo(omega.dtype).eps) ** 2  # smaller moves say nothing
        self.limits = -bound, bound
        self.omega = self.ahead = self.older = omega
        self.pull = pull  # the product at ``ahead``
        self.steps = self.run = 0
        # The first step sizes come from the curvature towards the pairs that would enter.
        doubled = pull + pull.mT
        move = (doubled - doubled.clamp(*self.limits)) * (omega == 0)
        self._set(self._along(move, product(move)).clamp(min=least_curvature))

    def advance(self, count: int) -> Tensor:
        """Gives Ω after that many steps. The last needs no product, until there is a next."""
        for _ in range(count):
            if self.steps:
                self._look_ahead()
            pulled = torch.addcmul(self.pull + self.pull.mT, self.scale, self.ahead)
            pulled = pulled if self.couple is None else self.couple(pulled)
            diagonal = pulled.diagonal(dim1=-2, dim2=-1)
            diagonal.lerp_(torch.hypot(diagonal, self.root), 0.5)  # the proximal step of -log
            self.older, self.omega = self.omega, (pulled - pulled.clamp(*self.limits)) / self.scale
            self.steps, self.run = self.steps + 1, self.run + 1
        return self.omega

    def restart(self) -> None:
        self.run = -1

    def rescale(self, factor: float) -> None:
        self._set(self.curvature * factor)

    def _look_ahead(self) -> None:
        reach = (self.run + 1) / (self.run + 4)
        ahead = torch.lerp(self.older, self.omega, 1 + reach)
        pull = self.product(ahead)
        is_early = self.steps <= EARLY_STEPS
        if is_early or self.steps % (2 if self.steps <= WATCHED_STEPS else LATE_PERIOD) == 0:
            seen = self._along(ahead - self.ahead, pull - self.pull)
            self._set(torch.maximum(seen, self.curvature * FALL if is_early else self.curvature))
        self.ahead, self.pull = ahead, pull

    def _along(self, move: Tensor, change: Tensor) -> Tensor:
        squares = (move * move).sum(dim=-1).add_(self.rounding)
        seen = (move * change).sum(dim=-1).div_(squares).mul_(-CAUTION)
        return seen.amax(dim=0) if self.tied else seen

    def _set(self, curvature: Tensor) -> None:
        self.curvature, self.root = curvature, curvature.sqrt() * 4
        across = curvature if curvature.ndim == 1 else curvature.unsqueeze(-2)
        self.scale = curvature.unsqueeze(-1) + across
