"""The penalty on the edges: its shape, and its ``lam`` for each pair."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._base.runtime import buffers
from ..._base.sparse import Pattern
from ..._kernels.operands import PenaltyKind


@dataclass(frozen=True, eq=False)
class EdgeCost:
    """``lam`` is a number or a (p, p) matrix. The listed pairs override it with 0 or infinity."""

    lam: float | Tensor
    kind: PenaltyKind = PenaltyKind.L1
    gamma: float = 0.0
    free: Pattern | None = None
    forbidden: Pattern | None = None

    @property
    def uniform_lam(self) -> float | None:
        """The lam that all pairs share, or None if they differ."""
        is_uniform = self.free is None and self.forbidden is None
        return self.lam if is_uniform and not isinstance(self.lam, Tensor) else None

    def at(self, pattern: Pattern, dtype: torch.dtype) -> Tensor:
        if isinstance(self.lam, Tensor):
            p = self.lam.shape[0]
            lam = self.lam[pattern.first % p, pattern.second % p]
        else:
            lam = torch.full_like(pattern.first, self.lam, dtype=dtype)
        for listed, value in ((self.free, 0.0), (self.forbidden, float("inf"))):
            if listed is not None:
                lam = lam.masked_fill(listed.contains(pattern), value)
        return lam

    def among(self, nodes: Tensor, dtype: torch.dtype) -> Tensor:
        """The dense lam among these sorted nodes of one problem, with zeros on the diagonal."""
        if isinstance(self.lam, Tensor):
            own = nodes % len(self.lam)
            lam = self.lam[own[:, None], own]
        else:
            lam = buffers.empty((len(nodes), len(nodes)), dtype, nodes.device).fill_(self.lam)
        for listed, value in ((self.free, 0.0), (self.forbidden, float("inf"))):
            if listed is not None:
                _, first, second = listed.among(nodes)
                lam[first, second] = lam[second, first] = value
        return lam.fill_diagonal_(0)

    def unpenalised_pairs(self, problems: int) -> Pattern | None:
        """The pairs freed by the list or by zeros in the matrix, if there are any."""
        pairs = self.free
        if isinstance(self.lam, Tensor):
            zeros = (self.lam == 0).triu(1).nonzero().T.contiguous()
            in_matrix = Pattern(self.lam.shape[0], *zeros).repeated(problems)
            pairs = in_matrix if pairs is None else pairs.union(in_matrix)
        if pairs is not None and self.forbidden is not None:
            pairs = pairs.select(~self.forbidden.contains(pairs))
        return pairs or None
