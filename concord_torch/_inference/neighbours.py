"""Finds what each variable must be conditioned on, and screens for pairs that are worth a test."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.sparse import Pattern, Symmetric, count_allowed_pairs
from .._engine.fitting.dataset import Dataset
from .._engine.fitting.fitter import Fitter
from .._engine.options import Options
from .._engine.problem.forms import CovarianceForm, DataForm, Form, upper_tiles
from .._results.estimate import Estimate
from .._selection.search import LamSearch
from .correlations import Pearson, canonical_order
from .distributions import needed_size
from .hubs import lasso_neighbours
from .regressions import PADDING, batches, regress

TOLERANCE = 2e-3  # of the first graph, of which only the edges are used
GROWTH_RATE = 0.1  # a false neighbour costs one degree of freedom, and a missed one a false edge
ROWS_PER_LOG_P = 12  # with fewer, the best chance neighbour explains enough to bias the tests
PRUNING_LEVEL = 0.01
LEAST_UNIQUENESS = 0.02  # or near-copies would get all the weight of a precision
TILE = 1024


class Candidates(NamedTuple):
    """The pairs that the caller listed, and the number that could be edges."""

    free: Pattern | None
    forbidden: Pattern | None
    total: int

    @classmethod
    def of(cls, is_varying: Tensor, free: Pattern | None, forbidden: Pattern | None) -> Candidates:
        return cls(free, forbidden, max(count_allowed_pairs(is_varying, forbidden), 1))

    def allowed(self, pairs: Pattern) -> Tensor:
        if self.forbidden is None:
            return torch.ones_like(pairs.first, dtype=torch.bool)
        return ~self.forbidden.contains(pairs)


class Residuals(NamedTuple):
    """Of each variable on its neighbours. ``left @ right.T`` holds their correlations."""

    left: Tensor
    right: Tensor
    variance: Tensor  # without bias
    dof: Tensor


@dataclass(frozen=True, eq=False)
class NeighbourSearch:
    correlations: Pearson  # positive semidefinite, with the effective dof
    candidates: Candidates
    progress: bool | None

    @property
    def most(self) -> int:
        """Neighbours to a variable, so that a pair's take at most half of the samples."""
        return max((self.correlations.dof - 2) // 4, 0)

    def strengths(self) -> Symmetric:
        """The neighbouring pairs, with the size of each one's dependence."""
        basis = self.correlations.basis
        if not self.most:
            return Symmetric.zeros(len(basis), basis)
        found = self._first_graph()
        hubs = lasso_neighbours(self.correlations)
        found = united(found, hubs.select(self.candidates.allowed(hubs.pattern)))
        if self.correlations.dof < ROWS_PER_LOG_P * math.log(len(basis)):
            return found
        # Pairs whose residuals are clearly still correlated are neighbours too.
        residuals = residuals_of(self.correlations, self.table(found))
        level = GROWTH_RATE * max(len(found.pattern), 1) / self.candidates.total
        floor = needed_size(level, float(residuals.dof.mean()) - 1)
        return united(found, screen(residuals.left, residuals.right, floor, self.candidates))

    def table(self, strengths: Symmetric) -> Tensor:
        """Each variable's free neighbours, and its strongest others."""
        free = self.candidates.free
        strengths = strengths if free is None else strengths.widened(free)
        pattern, size = strengths.pattern, strengths.off_diagonal
        if free is not None:
            size = size.masked_fill(free.contains(pattern), torch.inf)
        node, other = (end[pattern.nodes :] for end in pattern.entries)
        order = size.repeat(2).argsort(descending=True, stable=True)
        order = order[node[order].argsort(stable=True)]
        node, other, degree = node[order], other[order], pattern.degrees()
        rank = torch.arange(len(node), device=node.device) - (degree.cumsum(0) - degree)[node]
        is_kept = (rank < self.most) | size.repeat(2)[order].isinf()
        width = int(rank[is_kept].max()) + 1 if is_kept.any() else 0
        table = node.new_full((pattern.nodes, width), PADDING)
        return table.index_put_((node[is_kept], rank[is_kept]), other[is_kept])

    def pruned(self, table: Tensor) -> Tensor:
        """Without the neighbours that add nothing to the others, by backward elimination.

        It pays where neighbours are costly, as with missing values and coarse columns.
        """
        own, table = self.correlations, table.clone()
        floor, free = needed_size(PRUNING_LEVEL, own.dof), self.candidates.free
        nodes = torch.arange(len(table), device=table.device)
        is_free = torch.zeros_like(table, dtype=torch.bool)
        if free is not None:
            ends = nodes[:, None].expand_as(table).flatten(), table.flatten()
            pairs = Pattern(len(table), torch.minimum(*ends), torch.maximum(*ends))
            is_free = free.contains(pairs).view_as(table)
        degree = (table != PADDING).sum(dim=1)
        for index in batches(own, degree):
            if width := int(degree[index].max()):
                entries = index, slice(width)
                table[entries] = _eliminated(own, index, table[entries], is_free[entries], floor)
        return packed(table)

    def significant(self, strengths: Symmetric) -> Symmetric:
        """The pairs of which at least one end keeps the other, once its neighbours are pruned."""
        table = self.pruned(self.table(strengths))
        node, column = (table != PADDING).nonzero(as_tuple=True)
        kept = Pattern.from_pairs(len(table), node, table[node, column])
        return strengths.select(kept.contains(strengths.pattern))

    def _first_graph(self) -> Symmetric:
        """CONCORD's. The fit is rough, so it gets the columns in an order that the data decides."""
        own, basis = self.correlations, self.correlations.basis
        order = canonical_order(basis)
        new_index = order.argsort()
        free, forbid = (
            None if pairs is None else new_index[pairs.pairs().T] for pairs in self.candidates[:2]
        )
        is_varying = own.is_varying[order].float()
        form: Form
        if own.matrix is None:
            form = DataForm(basis.float()[order][None], is_varying)
        else:
            form = CovarianceForm(basis.float()[order][:, order][None].contiguous(), is_varying)
        dataset = Dataset(form, torch.ones_like(is_varying)[None], own.dof + 1, None)
        # Too many neighbours cost less than too few, until there are so many variables to pick
        # from that those picked fit the noise.
        gamma = min(max(int(is_varying.sum()) / (own.dof + 1) - 0.5, 0), 0.5)
        # Free pairs are left to the penalty if they are so many that the fit has no minimum.
        has_room = self.candidates.free is None or self.candidates.free.degrees().max() <= self.most
        options = Options(
            tol=TOLERANCE, free=free if has_room else None, forbid=forbid, progress=self.progress
        )
        best = LamSearch(Fitter(dataset, options), gamma).run().solution
        estimate = Estimate(best.omega.without_zeros(), best.precision_diagonal, dataset.scale)
        pattern, values = estimate.correlations().reordered(new_index)
        return Symmetric(pattern, values.abs().to(basis.dtype))


def _eliminated(
    correlations: Pearson, nodes: Tensor, neighbours: Tensor, is_free: Tensor, floor: float
) -> Tensor:
    """Drops each node's weakest neighbour, until all have a partial correlation above ``floor``."""
    members = torch.cat([nodes[:, None], neighbours], dim=1)
    is_member = members != PADDING
    blocks = correlations.blocks(members.clamp(min=0)) * (is_member[:, None] & is_member[..., None])
    blocks.diagonal(dim1=1, dim2=2).fill_(1 + 1e-6)
    precision = torch.linalg.inv_ex(blocks).inverse.contiguous()
    is_settled, active = is_free | ~is_member[:, 1:], torch.arange(len(nodes), device=nodes.device)
    while len(active):
        diagonal = precision.diagonal(dim1=1, dim2=2)
        sizes = precision[:, 0, 1:].abs() / (diagonal[:, :1] * diagonal[:, 1:]).sqrt()
        weakest, index = sizes.nan_to_num_().masked_fill_(is_settled[active], 1).min(dim=1)
        is_dropped = weakest < floor
        dropped = active[is_dropped], index[is_dropped]
        neighbours[dropped], is_settled[dropped] = PADDING, True
        # The precision without a variable is a Schur complement.
        batch = torch.arange(len(active), device=nodes.device)
        row = precision[batch, index + 1]
        weight = torch.where(is_dropped, 1 / row[batch, index + 1], 0)
        precision.baddbmm_(row[:, :, None], (row * weight[:, None])[:, None], alpha=-1)
        if 3 * is_dropped.sum() < 2 * len(active):
            precision, active = precision[is_dropped], active[is_dropped]
    return neighbours


def packed(table: Tensor) -> Tensor:
    """With the padding of each row at its end."""
    return table.gather(1, (table == PADDING).int().argsort(dim=1, stable=True))


def united(one: Symmetric, other: Symmetric) -> Symmetric:
    """The pairs of both, each with its larger strength."""
    both = one.widened(other.pattern)
    return Symmetric(both.pattern, torch.maximum(both.values, other.at(both.pattern)))


def residuals_of(
    correlations: Pearson, neighbours: Tensor, nodes: Tensor | None = None, is_narrow: bool = True
) -> Residuals:
    """Of these nodes, or of all. Rows are in float32 if ``is_narrow``."""
    if nodes is None:
        nodes = torch.arange(len(neighbours), device=neighbours.device)
    rows, degree = correlations.rows, (neighbours[nodes] != PADDING).sum(dim=1)
    # Products with a correlation matrix cancel too much for float32.
    basis = correlations.basis if rows is None else rows.float() if is_narrow else rows
    left, variance = (
        basis.new_empty(len(nodes), basis.shape[1]),
        correlations.basis.new_empty(len(nodes)),
    )
    right = torch.zeros_like(left) if rows is None else left
    for index in batches(correlations, degree):
        own = nodes[index]
        fitted = regress(correlations, own[:, None], neighbours[own, : int(degree[index].max())])
        variance[index] = fitted.covariance[:, 0, 0]
        scale = variance[index].clamp(min=1e-7).rsqrt()[:, None, None]
        fitted = fitted._replace(weights=fitted.weights * scale)
        left[index] = fitted.residuals(basis)[:, 0]
        if rows is None:
            entries = index[:, None].expand_as(fitted.members), fitted.members
            right.index_put_(entries, fitted.weights[:, 0], accumulate=True)
    dof = (correlations.dof - degree).clamp(min=1).to(variance.dtype)
    return Residuals(left, right, variance * correlations.dof / dof, dof)


def precision_product(correlations: Pearson, neighbours: Tensor, vectors: Tensor) -> Tensor:
    """The precision that the regressions on these neighbours imply, times (p, k) vectors."""
    product, degree = torch.empty_like(vectors), (neighbours != PADDING).sum(dim=1)
    for index in batches(correlations, degree):
        fitted = regress(
            correlations, index[:, None], neighbours[index, : int(degree[index].max())]
        )
        variance = fitted.covariance[:, 0].clamp(min=LEAST_UNIQUENESS)
        product[index] = fitted.residuals(vectors.contiguous())[:, 0] / variance
    return product * correlations.is_varying[:, None]


def screen(left: Tensor, right: Tensor, floor: float, candidates: Candidates) -> Symmetric:
    """The pairs whose entry of ``left @ right.T`` is above ``floor`` in size, with that size."""
    p = len(left)
    found = [torch.empty(0, 2, dtype=torch.int64, device=left.device)]
    values, buffer = [left.new_empty(0)], left.new_empty(0)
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
    return Symmetric(pairs, torch.cat([sizes.new_ones(p), sizes])).select(candidates.allowed(pairs))
