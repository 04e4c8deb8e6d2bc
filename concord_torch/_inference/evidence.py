"""The data that tests are made from, and regressions on a few of its variables."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from .._kernels import regressions

JITTER = 1e-11  # keeps a block with copies of a column factorisable
BLOCK_ENTRIES = 1 << 21
NONE = -1  # pads a list of variables


class Evidence(NamedTuple):
    """Tensors have a row for each variable. At least one of the first two is given."""

    unit: Tensor | None  # centred, free of the covariates, of length 1, or 0 if constant
    correlation: Tensor | None
    dof: int  # the rows, less the mean and the covariates
    observed: Tensor | None = None  # only if there are gaps
    design: Tensor | None = None  # with gaps: the mean and the covariates, as orthonormal rows

    @property
    def matrix(self) -> Tensor:
        held = self.unit if self.correlation is None else self.correlation
        assert held is not None
        return held

    def is_live(self) -> Tensor:
        return self.matrix.abs().amax(dim=1) > 0

    def correlations(self, first: Tensor, second: Tensor) -> Tensor:
        if self.correlation is not None:
            return self.correlation[first, second]
        rows, height = self.matrix, max(1, BLOCK_ENTRIES // self.matrix.shape[1])
        parts = zip(first.split(height), second.split(height))
        return torch.cat([(rows[one] * rows[other]).sum(dim=1) for one, other in parts])

    def groups(self, sizes: Tensor) -> Iterator[Tensor]:
        """Places of regressions of about one size, as many at a time as the cache likes."""
        width = 0 if self.unit is None else self.unit.shape[1]
        is_gathered = self.correlation is None or self.observed is not None
        ordered, order = sizes.sort(stable=True)
        ordered, start = ordered.cpu(), 0
        while start < len(order):
            size = int(ordered[start]) * 5 // 4 + 4
            entries = max(size * size, width * (size if is_gathered else 1))
            stop = int(torch.searchsorted(ordered, size, right=True))
            stop = min(stop, start + max(1, BLOCK_ENTRIES // entries))
            yield order[start:stop]
            start = stop


class Regression(NamedTuple):
    """Of a few targets on the same variables, for each of a batch."""

    members: Tensor  # (batch, given + targets) variables
    weights: Tensor  # (batch, targets, given + targets): the residuals as sums of the members
    covariance: Tensor  # (batch, targets, targets) of the residuals
    dof: Tensor
    n_rows: Tensor | None = None  # these two only with gaps, where the residuals are 0
    residuals: Tensor | None = None

    def sums(self, rows: Tensor) -> Tensor:
        """(batch, targets, width): the weights applied to a row for each variable."""
        members = self.members[:, None].expand_as(self.weights).flatten(0, 1)
        weights = self.weights.flatten(0, 1).to(rows.dtype)
        summed = embedding_bag(members, rows, per_sample_weights=weights, mode="sum")
        return summed.unflatten(0, self.weights.shape[:2])


def regress(evidence: Evidence, targets: Tensor, given: Tensor) -> Regression:
    """Without a penalty. With gaps, only rows in which all these variables were observed count."""
    is_member = (listed := torch.cat([given, targets], dim=1)) != NONE
    members = torch.cat([torch.where(given == NONE, targets[:, :1], given), targets], dim=1)
    spent, count = (given != NONE).sum(dim=1), targets.shape[1]
    if evidence.observed is not None:
        return _regress_observed(evidence, members, is_member, count, spent)
    if evidence.correlation is not None and regressions.suits(evidence.correlation):
        weights, covariance = regressions.regress(evidence.correlation, listed, count, JITTER)
        return Regression(members, weights, covariance, evidence.dof - spent)
    if evidence.correlation is not None:
        places = members[:, :, None] * len(evidence.correlation) + members[:, None, :]
        blocks = evidence.correlation.take(places)
    else:
        gathered = evidence.matrix[members]
        blocks = gathered @ gathered.mT
    blocks *= is_member[:, :, None] & is_member[:, None, :]
    return Regression(members, *_eliminate(blocks, count), evidence.dof - spent)


def _regress_observed(
    evidence: Evidence, members: Tensor, is_member: Tensor, count: int, spent: Tensor
) -> Regression:
    assert evidence.unit is not None and evidence.observed is not None
    assert evidence.design is not None
    is_whole, design = evidence.observed[members].all(dim=1), evidence.design
    own = evidence.unit[members] * is_member[:, :, None]
    rows = torch.cat([design.expand(len(own), -1, -1), own], dim=1).mul_(is_whole[:, None])
    weights, covariance = _eliminate(rows @ rows.mT, count)
    n_rows = is_whole.sum(dim=1)
    covariance *= (rows.shape[2] / n_rows.clamp(min=1))[:, None, None]
    dof = n_rows - len(design) - spent
    return Regression(members, weights[..., len(design) :], covariance, dof, n_rows, weights @ rows)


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
