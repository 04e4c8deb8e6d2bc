"""What one full scan proves about later ones, so that most of their tiles can be skipped.

In the data form G_ij = (r_i . x_j + r_j . x_i) / 2, with r_i the residuals of node i. By
Cauchy-Schwarz, G_ij cannot move further than the mean of the distances that r_i and r_j move,
times the length of the longest x.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._base.sparse import Pattern
from .forms import Form


@dataclass(frozen=True, eq=False)
class Survey:
    form: Form
    state: Tensor  # the residuals at the time
    known: Pattern  # the pairs that the scan left out
    partners: Tensor  # each node's shortlist
    sizes: Tensor  # upper bounds of |G| for the shortlist; the last also bounds all the rest

    def drift(self, state: Tensor) -> Tensor:
        moved = torch.linalg.vector_norm(state - self.state, dim=1)
        return moved * self.form.variance.max().sqrt()

    def risk(self, drift: Tensor) -> Tensor:
        """Outside ``suspects``, |G_ij| is now at most the mean of the risks of i and j."""
        return self.sizes[:, -1] + drift

    def suspects(self, drift: Tensor, level: float) -> Pattern:
        """The pairs that were listed or left out, and may now reach ``level``."""
        bound = self.sizes + (drift[:, None] + drift[self.partners]) / 2
        node, place = ((bound >= level) & (self.partners >= 0)).nonzero(as_tuple=True)
        one = torch.cat([node, self.known.first])
        other = torch.cat([self.partners[node, place], self.known.second])
        return Pattern.from_pairs(self.form.nodes, one, other)
