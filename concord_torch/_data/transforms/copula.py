"""A t copula: Student scores for the columns, and a weight that undoes each row's own scale.

A row's scale shows in its Mahalanobis length. That is summed over blocks of columns, each small
enough for its covariance to be known well, so it needs no p x p array and works with p far above
n. Any block of a t copula is a t copula with the same degrees of freedom, so a few blocks
give those.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .ranks import Ranking, quantiles

INVERSE_NU_GRID = (0.0, 0.04, 0.1, 0.2, 0.33, 0.5, 0.75, 1.0)  # values of 1 / nu
ROWS_PER_COLUMN = 5  # of a block
SHRINKAGE = 1e-4  # so that copies of a column leave a block invertible
PASSES = 4
TRIAL_ENTRIES, TRIAL_WIDTH = 1 << 16, 32
LARGEST_TIE = 0.1  # a column with a larger share of equal values says little about the copula


class Metric(NamedTuple):
    blocks: Tensor  # (blocks, width) columns; the last may overlap the one before it
    centre: Tensor  # (blocks, width, 1)
    whitening: Tensor  # (blocks, width, width)

    def weights(self, scores: Tensor, nu: float) -> Tensor:
        """For each row, one over its expected squared scale."""
        parts, is_complete = _in_blocks(scores, self.blocks)
        lengths = (self.whitening @ (parts - self.centre)).square_().sum(dim=1) * is_complete
        return (nu + is_complete.sum(dim=0) * self.blocks.shape[1]) / (nu + lengths.sum(dim=0))


def degrees_of_freedom(ranking: Ranking, covariates: Tensor | None = None) -> float:
    """The maximum-likelihood estimate. The orthonormal ``covariates`` are projected out."""
    doubled_ranks, n = ranking.doubled_ranks, ranking.doubled_ranks.shape[1]
    step = max(1, math.ceil(LARGEST_TIE * n))
    is_tied = ranking.ordered[:, step:] == ranking.ordered[:, :-step]
    usable = doubled_ranks[~(is_tied & ranking.ordered[:, step:].isfinite()).any(dim=1)]
    width = min(_width(usable), TRIAL_WIDTH)
    if width < 2:
        return math.inf
    rows = _evenly(_order_free_key(usable, 0).argsort(), max(2000, n // 10))
    columns = _evenly(
        _order_free_key(usable, 1).argsort(), max(TRIAL_ENTRIES // len(rows), 2 * width)
    )
    blocks = _blocks(torch.arange(len(columns), device=doubled_ranks.device), width)
    usable, likelihoods, weights = usable[columns], [], None
    for inverse in INVERSE_NU_GRID:
        nu = 1 / inverse if inverse else math.inf
        table = quantiles(n, nu, doubled_ranks.device)
        scores = table[usable[:, rows]]
        own = scores if covariates is None else without(table[usable], covariates)[:, rows]
        likelihood, weights = _likelihood(scores, own, blocks, nu, weights)
        likelihoods.append(likelihood)
        if len(likelihoods) > 1 and not likelihood > likelihoods[-2]:
            break
    if len(likelihoods) == 2 or likelihoods[-1] >= likelihoods[-2]:
        return math.inf if len(likelihoods) == 2 else 1 / INVERSE_NU_GRID[-1]
    curvature, slope, _ = np.polyfit(
        INVERSE_NU_GRID[len(likelihoods) - 3 : len(likelihoods)], likelihoods[-3:], 2
    )
    return round(float(-2 * curvature / slope), 2)


def fitted_metric(scores: Tensor, doubled_ranks: Tensor, nu: float) -> Metric:
    blocks = _blocks(_order_free_key(doubled_ranks, 1).argsort(), _width(doubled_ranks))
    parts, is_complete = _in_blocks(scores, blocks)
    weights = (nu + 1) / (nu + scores.square().nanmean(dim=0).nan_to_num())
    for _ in range(PASSES):
        metric = Metric(blocks, *_scatter(parts, weights * is_complete))
        weights = metric.weights(scores, nu)
    return metric


def without(scores: Tensor, covariates: Tensor) -> Tensor:
    return scores - (scores.nan_to_num() @ covariates.T) @ covariates


def _width(doubled_ranks: Tensor) -> int:
    """With missing values, blocks are so narrow that most rows are complete in each."""
    p, n = doubled_ranks.shape
    missing = int((doubled_ranks == 0).sum())
    widest = min(p, n // ROWS_PER_COLUMN, max(64, 2 * math.isqrt(n)))
    return max(1, min(widest, p * n // (3 * missing)) if missing else widest)


def _order_free_key(doubled_ranks: Tensor, by: int) -> Tensor:
    """A key for rows (0) or columns (1), so that sorting by it undoes the order of the input."""
    spread = (doubled_ranks - (doubled_ranks.shape[1] + 1)).abs_()
    of_rows = spread.sum(dim=0)
    return of_rows if by == 0 else spread.mul_(of_rows % 1021).sum(dim=1)


def _evenly(items: Tensor, most: int) -> Tensor:
    count = min(most, len(items))
    return items[(2 * torch.arange(count, device=items.device) + 1) * len(items) // (2 * count)]


def _blocks(columns: Tensor, widest: int) -> Tensor:
    count = -(-len(columns) // widest)
    width = -(-len(columns) // count)
    starts = (torch.arange(count, device=columns.device) * width).clamp(max=len(columns) - width)
    return columns[starts[:, None] + torch.arange(width, device=columns.device)]


def _in_blocks(scores: Tensor, blocks: Tensor) -> tuple[Tensor, Tensor]:
    parts = scores[blocks]
    is_complete = ~parts.sum(dim=1).isnan()
    return parts.nan_to_num_(), is_complete


def _scatter(parts: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The weighted mean of each block, and the inverse of its covariance's Cholesky factor."""
    shares = (weights / weights.sum(dim=1, keepdim=True).clamp(min=1e-30))[:, None]
    centre = parts @ shares.mT
    centred = (parts - centre).mul_(shares.sqrt())
    scatter = centred @ centred.mT
    scatter.diagonal(dim1=1, dim2=2).add_(SHRINKAGE)
    identity = torch.eye(parts.shape[1], dtype=parts.dtype, device=parts.device)
    factor = torch.linalg.cholesky(scatter)
    return centre, torch.linalg.solve_triangular(factor, identity, upper=False)


def _likelihood(
    marginal: Tensor, scores: Tensor, blocks: Tensor, nu: float, weights: Tensor | None
) -> tuple[float, Tensor | None]:
    """The copula's log-likelihood, and the row weights, which start the next evaluation."""
    (parts, is_complete), width = _in_blocks(scores, blocks), blocks.shape[1]
    for _ in range(1 if math.isinf(nu) else 2):
        centre, whitening = _scatter(
            parts, is_complete * (parts.new_ones(1) if weights is None else weights)
        )
        lengths = (whitening @ (parts - centre)).square_().sum(dim=1)
        weights = None if math.isinf(nu) else (nu + width) / (nu + lengths)
    volume = whitening.diagonal(dim1=1, dim2=2).log().sum(dim=1, keepdim=True)
    singly = _log_density(marginal[blocks].square_().nan_to_num_(), 1, nu).sum(dim=1)
    return float(
        ((_log_density(lengths, width, nu) + volume - singly) * is_complete).sum()
    ), weights


def _log_density(squared_length: Tensor, dimensions: int, nu: float) -> Tensor:
    if math.isinf(nu):
        return -(squared_length + dimensions * math.log(2 * math.pi)) / 2
    half = (nu + dimensions) / 2
    constant = math.lgamma(half) - math.lgamma(nu / 2) - dimensions / 2 * math.log(nu * math.pi)
    return constant - half * (1 + squared_length / nu).log_()
