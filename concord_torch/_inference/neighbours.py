"""Finds what each variable must be conditioned on, and the pairs that are worth a test."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.sparse import Pattern, Symmetric
from .._engine.problem.forms import upper_tiles
from .evidence import NONE, Evidence, regress
from .significance import needed_size

GROWTH_RATE = 0.1  # a false neighbour costs one degree of freedom, and a missed one a false edge
ROWS_PER_LOG_P = 12  # with fewer, the best chance neighbour explains enough to bias the tests
TILE = 1024


class Residuals(NamedTuple):
    """Of each variable on its neighbours. ``left @ right.T`` holds their correlations."""

    left: Tensor
    right: Tensor
    variance: Tensor  # without bias
    dof: Tensor


@dataclass(frozen=True, eq=False)
class NeighbourSearch:
    evidence: Evidence
    most: int  # neighbours to a variable
    total: int  # the number of pairs that are tested
    free: Pattern | None
    forbidden: Pattern | None

    def table(self, strengths: Symmetric) -> Tensor:
        """Each variable's strongest neighbours, after the free ones."""
        if self.free is not None:
            strengths = strengths.widened(self.free)
        pattern, size = strengths.pattern, strengths.off_diagonal.abs()
        if self.free is not None:
            size = size.masked_fill(self.free.contains(pattern), torch.inf)
        node, other = (end[pattern.nodes :] for end in pattern.entries)
        order = size.repeat(2).argsort(descending=True, stable=True)
        order = order[node[order].argsort(stable=True)]
        node, other, degree = node[order], other[order], pattern.degrees()
        place = torch.arange(len(node), device=node.device) - (degree.cumsum(0) - degree)[node]
        is_kept = place < self.most
        table = node.new_full((pattern.nodes, min(int(degree.max()), self.most)), NONE)
        return table.index_put_((node[is_kept], place[is_kept]), other[is_kept])

    def residuals(self, table: Tensor) -> Residuals:
        """Filled cells take part, as nothing is concluded from these."""
        evidence = self.evidence._replace(observed=None)
        has_rows, degree = evidence.unit is not None, (table != NONE).sum(dim=1)
        # Products with a correlation matrix cancel too much for float32.
        basis = evidence.matrix if evidence.unit is None else evidence.unit.float()
        left, variance = torch.empty_like(basis), evidence.matrix.new_empty(len(basis))
        right = left if has_rows else torch.zeros_like(basis)
        for nodes in evidence.groups(degree):
            fitted = regress(evidence, nodes[:, None], table[nodes, : int(degree[nodes].max())])
            variance[nodes] = fitted.covariance[:, 0, 0]
            scale = variance[nodes].clamp(min=1e-7).rsqrt()[:, None, None]
            fitted = fitted._replace(weights=fitted.weights * scale)
            left[nodes] = fitted.sums(basis)[:, 0]
            if not has_rows:
                places = nodes[:, None].expand_as(fitted.members), fitted.members
                right.index_put_(places, fitted.weights[:, 0], accumulate=True)
        dof = (evidence.dof - degree).to(variance.dtype)
        return Residuals(left, right, variance * evidence.dof / dof, dof)

    def screen(self, residuals: Residuals, known: Pattern, floor: float) -> Symmetric:
        """The other pairs whose residuals' correlation is above ``floor``, with its size."""
        left, right, p = residuals.left, residuals.right, len(residuals.left)
        found, values = [known.first.new_empty(0, 2)], [left.new_empty(0)]
        buffer = left.new_empty(0)
        for rows, columns in upper_tiles(p, TILE if left.is_cpu else 8 * TILE):
            tile = buffer.resize_(rows.stop - rows.start, columns.stop - columns.start)
            torch.mm(left[rows], right[columns].T, out=tile).abs_()
            if rows == columns:
                tile.triu_(1)
            near = (tile.amax(dim=1) > floor).nonzero()[:, 0]
            row, column = (tile[near] > floor).nonzero(as_tuple=True)
            found.append(torch.stack([near[row] + rows.start, column + columns.start], dim=1))
            values.append(tile[near[row], column])
        first, second = torch.cat(found).T
        order = (first * p + second).argsort()
        pairs, sizes = Pattern(p, first[order], second[order]), torch.cat(values)[order]
        is_new = ~known.contains(pairs)
        if self.forbidden is not None:
            is_new &= ~self.forbidden.contains(pairs)
        return Symmetric(pairs, torch.cat([sizes.new_ones(p), sizes])).select(is_new)

    def grown(self, strengths: Symmetric) -> Symmetric:
        """With the pairs whose residuals are clearly still correlated."""
        if self.evidence.dof < ROWS_PER_LOG_P * math.log(strengths.pattern.nodes):
            return strengths
        residuals = self.residuals(self.table(strengths))
        level = GROWTH_RATE * max(len(strengths.pattern), 1) / self.total
        least = needed_size(level, float(residuals.dof.mean()) - 1)
        near = self.screen(residuals, strengths.pattern, least)
        both = strengths.widened(near.pattern)
        return Symmetric(both.pattern, both.values + near.at(both.pattern))
