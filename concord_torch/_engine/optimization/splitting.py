"""Douglas-Rachford splitting on a dense Ω. It reads no value on the host.

Its step on the quadratic term is exact, so a large eigenvalue of S does not slow it. That costs one
matrix inverse. The anchor is the auxiliary variable that the splitting iterates on, and
``STIFFNESS`` is its penalty parameter, the inverse of the step size.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

STIFFNESS, RELAXATION = 0.7, 1.6  # S has a unit diagonal, so these suit any data

Resolvent = Callable[[Tensor], Tensor]  # from V to V (I + S / STIFFNESS)⁻¹


class Iterate(NamedTuple):
    """``sparse`` and ``smooth`` both tend to the minimiser. Only the first is symmetric."""

    anchor: Tensor
    sparse: Tensor
    smooth: Tensor

    @property
    def product(self) -> Tensor:
        """``smooth`` times S."""
        return (2 * self.sparse - self.anchor - self.smooth) * STIFFNESS

    @property
    def next_anchor(self) -> Tensor:
        return torch.add(self.anchor, self.smooth - self.sparse, alpha=RELAXATION)

    def objective_by_node(self, lam: Tensor) -> Tensor:
        """The augmented Lagrangian, which is much nearer to the minimum than Q at either."""
        difference = self.smooth - self.sparse
        terms = difference * (self.anchor - self.sparse + difference / 2) * STIFFNESS
        terms = terms.addcmul(self.smooth, self.product, value=0.5).addcmul(self.sparse.abs(), lam)
        return terms.sum(dim=-1) - self.sparse.diagonal(dim1=-2, dim2=-1).log()


def anchor_at(omega: Tensor, product: Tensor) -> Tensor:
    """The anchor that is a fixed point if Ω is the minimiser. ``product`` is Ω S."""
    return torch.sub(omega, product, alpha=1 / STIFFNESS)


def advance(resolvent: Resolvent, lam: Tensor, anchor: Tensor, count: int) -> Iterate:
    """``lam`` has zeros on its diagonal. Matrices may have a batch dimension."""
    high = lam / STIFFNESS
    low, root = -high, anchor.new_full((), 2 / STIFFNESS**0.5)

    def step(anchor: Tensor) -> Iterate:
        mean = torch.lerp(anchor, anchor.mT, 0.5)
        diagonal = mean.diagonal(dim1=-2, dim2=-1)
        diagonal.lerp_(torch.hypot(diagonal, root), 0.5)  # the proximal step of -log
        sparse = mean - mean.clamp(low, high)
        return Iterate(anchor, sparse, resolvent(torch.lerp(anchor, sparse, 2.0)))

    iterate = step(anchor)
    for _ in range(count - 1):
        iterate = step(iterate.next_anchor)
    return iterate
