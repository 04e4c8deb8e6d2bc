"""The second choice of a test: whether a pair is given all others, or only its neighbours."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .correlations import BLOCK_ENTRIES, Pairwise, Pearson
from .estimates import GivenNeighbours
from .neighbours import residuals_of
from .regressions import PADDING
from .variance import Independent, Measures

PAIRS_AT_A_TIME = 1 << 16


@dataclass(frozen=True, eq=False)
class AllOthers:
    """The textbook's partial correlation. All pairs were measured at once."""

    measures: Measures

    def measure(self, first: Tensor, second: Tensor) -> Measures:
        shape = self.measures.estimate.shape
        return Measures(*(part.expand(shape)[first, second] for part in self.measures))


@dataclass(frozen=True, eq=False)
class Neighbourhoods:
    """A pair is conditioned on the neighbours of both. In a sparse graph that is as good as all."""

    correlations: Pearson
    neighbours: Tensor  # (p, most), padded at the end
    variance: Independent
    is_screened: bool = True  # False in results stored in version 1

    def estimates(self, first: Tensor, second: Tensor) -> GivenNeighbours:
        return GivenNeighbours(self.correlations, self.neighbours, first, second)

    def measure(self, first: Tensor, second: Tensor, is_bound: bool = False) -> Measures:
        """With ``is_bound``, the variance is only a lower bound that is quick to compute."""
        measure = self.variance.lower_bound if is_bound else self.variance.measure
        parts = []
        for ends in zip(first.split(PAIRS_AT_A_TIME), second.split(PAIRS_AT_A_TIME)):
            measures = measure(self.estimates(*ends))
            parts.append(torch.stack(torch.broadcast_tensors(*measures)))
        return Measures(*torch.cat(parts, dim=1))

    @property
    def screening(self) -> Pearson:
        """Plain correlations, from which all pairs can be screened by one product."""
        own = self.correlations
        return Pearson(own.rows, None if isinstance(own, Pairwise) else own.matrix, own.dof)

    def nearest_pairs(self) -> tuple[Tensor, Tensor]:
        """Each variable that has neighbours, and the nearest of them."""
        first, column = (self.neighbours[:, :1] != PADDING).nonzero(as_tuple=True)
        return first, self.neighbours[first, column]

    def are_neighbours(self, first: Tensor, second: Tensor) -> Tensor:
        is_listed = (self.neighbours[first] == second[:, None]).any(dim=1)
        return is_listed | (self.neighbours[second] == first[:, None]).any(dim=1)

    def residual_correlations(self, first: Tensor, second: Tensor) -> Tensor:
        """What the screen sees of these pairs: each end is given its own neighbours only."""
        if not len(first):
            return self.correlations.basis.new_zeros(0)
        nodes, index = torch.stack([first, second], dim=1).unique(return_inverse=True)
        left, right, *_ = residuals_of(self.screening, self.neighbours, nodes, is_narrow=False)
        pieces = index.split(max(1, BLOCK_ENTRIES // left.shape[1]))
        return torch.cat([torch.linalg.vecdot(left[k[:, 0]], right[k[:, 1]]) for k in pieces])
