"""Unpenalised regressions of one or two variables on a few others, many at a time."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from .._kernels import regressions as compiled
from .correlations import BLOCK_ENTRIES, CompleteCases, Pearson

JITTER = 1e-11  # keeps a block with copies of a column factorisable
PADDING = -1  # fills a list of variables to the length of the longest


class Regressions(NamedTuple):
    """A batch of regressions, each of a few targets on the same predictors."""

    members: Tensor  # (batch, predictors + targets) variables
    weights: Tensor  # (batch, targets, predictors + targets): the residuals as sums of the members
    covariance: Tensor  # (batch, targets, targets) of the residuals
    dof: Tensor
    is_used: Tensor | None = None  # (batch, samples), if some samples were left out
    own_residuals: Tensor | None = None  # then the residuals too, with 0 at those samples

    def residuals(self, rows: Tensor) -> Tensor:
        """(batch, targets, width): the weights applied to a row for each variable."""
        if self.own_residuals is not None:
            return self.own_residuals
        members = self.members[:, None].expand_as(self.weights).flatten(0, 1)
        weights = self.weights.flatten(0, 1).to(rows.dtype)
        summed = embedding_bag(members, rows, per_sample_weights=weights, mode="sum")
        return summed.unflatten(0, self.weights.shape[:2])


def batches(correlations: Pearson, sizes: Tensor) -> Iterator[Tensor]:
    """Indices of regressions of about one size, as many at a time as fit in the cache."""
    n = 0 if correlations.rows is None else correlations.rows.shape[1]
    is_gathered = correlations.matrix is None or isinstance(correlations, CompleteCases)
    ordered, order = sizes.sort(stable=True)
    ordered, start = ordered.cpu(), 0
    while start < len(order):
        size = int(ordered[start]) * 5 // 4 + 4
        entries = max(size * size, n * (size if is_gathered else 1))
        stop = int(torch.searchsorted(ordered, size, right=True))
        stop = min(stop, start + max(1, BLOCK_ENTRIES // entries))
        yield order[start:stop]
        start = stop


def regress(correlations: Pearson, targets: Tensor, predictors: Tensor) -> Regressions:
    """A regression whose block is not positive definite gets residuals of variance about 0."""
    is_member = (listed := torch.cat([predictors, targets], dim=1)) != PADDING
    members = torch.where(is_member, listed, targets[:, :1])
    spent, count = (predictors != PADDING).sum(dim=1), targets.shape[1]
    if isinstance(correlations, CompleteCases):
        return _regress_complete_cases(correlations, members, is_member, count, spent)
    if correlations.matrix is not None and compiled.suits(correlations.matrix):
        weights, covariance = compiled.regress(correlations.matrix, listed, count, JITTER)
    else:
        blocks = correlations.blocks(members) * (is_member[:, :, None] & is_member[:, None, :])
        weights, covariance = _eliminate(blocks, count)
    return Regressions(members, weights, covariance, correlations.dof - spent)


def _regress_complete_cases(
    correlations: CompleteCases, members: Tensor, is_member: Tensor, count: int, spent: Tensor
) -> Regressions:
    assert correlations.rows is not None and correlations.design is not None
    is_used, design = correlations.observed[members].all(dim=1), correlations.design
    own = correlations.rows[members] * is_member[:, :, None]
    rows = torch.cat([design.expand(len(own), -1, -1), own], dim=1).mul_(is_used[:, None])
    weights, covariance = _eliminate(rows @ rows.mT, count)
    n_used = is_used.sum(dim=1)
    covariance *= (rows.shape[2] / n_used.clamp(min=1))[:, None, None]
    dof = n_used - len(design) - spent
    return Regressions(
        members, weights[..., len(design) :], covariance, dof, is_used, weights @ rows
    )


def _eliminate(blocks: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The weights and the covariance of the residuals of the last ``count`` variables."""
    blocks.diagonal(dim1=1, dim2=2).add_(max(JITTER, 30 * torch.finfo(blocks.dtype).eps))
    factor, failure = torch.linalg.cholesky_ex(blocks)
    if failure.any():
        identity = torch.eye(blocks.shape[1], dtype=blocks.dtype, device=blocks.device)
        factor[failure != 0] = identity * JITTER
    last = factor[:, -count:, -count:]
    right = torch.nn.functional.pad(last, (blocks.shape[1] - count, 0))
    return torch.linalg.solve_triangular(factor, right, upper=False, left=False), last @ last.mT
