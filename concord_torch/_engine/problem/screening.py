"""Safe screening: one full scan bounds the gradient in later ones, which can then skip most tiles.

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
class ReferenceScan:
    form: Form
    state: Tensor  # the residuals during that scan
    excluded: Pattern  # the pairs that the scan left out
    partners: Tensor  # each node's shortlist
    sizes: Tensor  # upper bounds of |G| for the shortlist; the last also bounds all the rest

    def drift(self, state: Tensor) -> Tensor:
        """By node: G_ij has moved by at most the mean of the drifts of i and j."""
        moved = torch.linalg.vector_norm(state - self.state, dim=1)
        return moved * self.form.variance.max().sqrt()

    def node_bounds(self, drift: Tensor) -> Tensor:
        """For a pair that was not shortlisted or excluded, the mean at i and j bounds |G_ij|."""
        return self.sizes[:, -1] + drift

    def pairs_to_recheck(self, drift: Tensor, level: float) -> Pattern:
        """The shortlisted pairs that may now reach ``level``, and all the excluded ones."""
        bound = self.sizes + (drift[:, None] + drift[self.partners]) / 2
        node, index = ((bound >= level) & (self.partners >= 0)).nonzero(as_tuple=True)
        one = torch.cat([node, self.excluded.first])
        other = torch.cat([self.partners[node, index], self.excluded.second])
        return Pattern.from_pairs(self.form.nodes, one, other)
