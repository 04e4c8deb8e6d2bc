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

from ..._base.runtime import buffers
from .ranks import Ranking, quantiles

INVERSE_NU_GRID = (0.0, 0.04, 0.1, 0.2, 0.33, 0.5, 0.75, 1.0)  # values of 1 / nu
ROWS_PER_COLUMN = 5  # of a block
SHRINKAGE = 1e-4  # so that copies of a column leave a block invertible
PASSES, EARLY_ROWS_PER_COLUMN = 4, 20
TRIAL_ENTRIES, TRIAL_WIDTH = 1 << 16, 32
LARGEST_TIE = 0.1  # a column with a larger share of equal values says little about the copula
FEWEST_FOR_FLOAT32 = 1 << 21  # entries, from which the metric is fitted in float32


class Blocked(NamedTuple):
    """The scores of some rows, by block."""

    parts: Tensor  # (blocks, width, rows), with 0 for a missing value
    is_complete: Tensor  # (blocks, rows)

    @classmethod
    def of(cls, scores: Tensor, blocks: Tensor) -> Blocked:
        parts = scores.index_select(0, blocks.flatten()).view(*blocks.shape, -1)
        is_complete = ~parts.sum(dim=1).isnan()
        return cls(parts.nan_to_num_(), is_complete)

    def squared_lengths(self, centre: Tensor, whitening: Tensor) -> Tensor:
        dtype = self.parts.dtype
        return (whitening.to(dtype) @ (self.parts - centre.to(dtype))).square_().sum(dim=1)


class Metric(NamedTuple):
    blocks: Tensor  # (blocks, width) columns; the last may overlap the one before it
    centre: Tensor  # (blocks, width, 1)
    whitening: Tensor  # (blocks, width, width)

    def weights(self, scores: Tensor, nu: float) -> Tensor:
        """For each row, one over its expected squared scale."""
        pieces = (Blocked.of(scores[:, rows], self.blocks) for rows in buffers.pieces(scores, 1))
        return torch.cat([self.weights_of(piece, nu) for piece in pieces])

    def weights_of(self, rows: Blocked, nu: float) -> Tensor:
        lengths = rows.squared_lengths(self.centre, self.whitening) * rows.is_complete
        return (nu + rows.is_complete.sum(dim=0) * self.blocks.shape[1]) / (nu + lengths.sum(dim=0))


def degrees_of_freedom(ranking: Ranking, covariates: Tensor | None = None) -> float:
    """The maximum-likelihood estimate. The orthonormal ``covariates`` are projected out."""
    (ordered, usable), n = ranking, ranking.ordered.shape[1]
    step = max(1, math.ceil(LARGEST_TIE * n))
    is_tied = ((ordered[:, step:] == ordered[:, :-step]) & (ordered[:, step:] < math.inf)).any(1)
    if is_tied.any():
        usable = usable[~is_tied]
    width = min(_width(usable), TRIAL_WIDTH)
    if width < 2:
        return math.inf
    row_keys, column_keys = _order_free_keys(usable)
    rows = _evenly(row_keys.argsort(), max(2000, n // 10))
    columns = _evenly(column_keys.argsort(), max(TRIAL_ENTRIES // len(rows), 2 * width))
    blocks = _blocks(torch.arange(len(columns), device=usable.device), width)
    usable, likelihoods, weights = usable[columns], [], None
    for inverse in INVERSE_NU_GRID:
        nu = 1 / inverse if inverse else math.inf
        table = quantiles(n, nu, usable.device)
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


def fitted_metric(scores: Tensor, doubled_ranks: Tensor, nu: float) -> tuple[Metric, Tensor]:
    """The metric, and the weights that it gives these rows."""
    row_keys, column_keys = _order_free_keys(doubled_ranks)
    blocks = _blocks(column_keys.argsort(), _width(doubled_ranks))
    is_large = scores.numel() >= FEWEST_FOR_FLOAT32
    dtype, early = torch.float32 if is_large else scores.dtype, scores

    def in_pieces(own: Tensor) -> list[Blocked]:
        return [Blocked.of(own[:, rows].to(dtype), blocks) for rows in buffers.pieces(own, 1)]

    def refitted(metric: Metric, pieces: list[Blocked]) -> Metric:
        weights = torch.cat([metric.weights_of(piece, nu) for piece in pieces])
        return Metric(blocks, *_scatter(pieces, weights, scores.dtype))

    # The early passes only give the last one its start, so some of the rows are enough for them.
    if is_large and len(row_keys) > 2 * (most := EARLY_ROWS_PER_COLUMN * max(blocks.shape[1], 100)):
        early = scores[:, _evenly(row_keys.argsort(), most).sort().values]
    pieces, weights = in_pieces(early), (nu + 1) / (nu + early.square().nanmean(dim=0).nan_to_num())
    metric = Metric(blocks, *_scatter(pieces, weights.to(dtype), scores.dtype))
    for _ in range(PASSES - 2):
        metric = refitted(metric, pieces)
    pieces = pieces if early is scores else in_pieces(scores)
    metric = refitted(metric, pieces)
    return metric, torch.cat([metric.weights_of(piece, nu) for piece in pieces]).to(scores.dtype)


def without(scores: Tensor, covariates: Tensor) -> Tensor:
    return scores - (scores.nan_to_num() @ covariates.T) @ covariates


def _width(doubled_ranks: Tensor) -> int:
    """With missing values, blocks are so narrow that most rows are complete in each."""
    p, n = doubled_ranks.shape
    missing = p * n - int(doubled_ranks.count_nonzero())
    widest = min(p, n // ROWS_PER_COLUMN, max(64, 2 * math.isqrt(n)))
    return max(1, min(widest, p * n // (3 * missing)) if missing else widest)


def _order_free_keys(doubled_ranks: Tensor) -> tuple[Tensor, Tensor]:
    """Keys for the rows and for the columns. Sorting by them undoes the order of the input."""
    pieces = buffers.pieces(doubled_ranks)

    def spread(columns: slice) -> Tensor:
        return (doubled_ranks[columns] - (doubled_ranks.shape[1] + 1)).abs_()

    of_rows, tie_breaker = doubled_ranks.new_zeros(2, doubled_ranks.shape[1])
    for columns in pieces:
        of_rows += (own := spread(columns)).sum(dim=0)
        tie_breaker += own.square_().sum(dim=0)
    hashed = of_rows % 1021
    of_columns = torch.cat([spread(columns).mul_(hashed).sum(dim=1) for columns in pieces])
    return of_rows * 1021 + tie_breaker % 1021, of_columns


def _evenly(items: Tensor, most: int) -> Tensor:
    count = min(most, len(items))
    return items[(2 * torch.arange(count, device=items.device) + 1) * len(items) // (2 * count)]


def _blocks(columns: Tensor, widest: int) -> Tensor:
    count = -(-len(columns) // widest)
    width = -(-len(columns) // count)
    starts = (torch.arange(count, device=columns.device) * width).clamp(max=len(columns) - width)
    return columns[starts[:, None] + torch.arange(width, device=columns.device)]


def _scatter(pieces: list[Blocked], weights: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """The weighted mean of each block, and the inverse of its covariance's Cholesky factor."""
    first = pieces[0].parts
    count, width, _ = first.shape
    shares = weights * torch.cat([piece.is_complete for piece in pieces], dim=1)
    shares = (shares / shares.sum(dim=1, keepdim=True).clamp(min=1e-30))[:, None]
    by_piece = list(zip((piece.parts for piece in pieces), shares.split(first.shape[2], dim=2)))
    centre = torch.stack([parts @ own.mT for parts, own in by_piece]).sum(dim=0)
    scatter = first.new_zeros(count, width, width)
    for parts, own in by_piece:
        centred = (parts - centre).mul_(own.sqrt())
        scatter.baddbmm_(centred, centred.mT)
    scatter = scatter.to(dtype)
    # The first term keeps the matrix definite in spite of the products' rounding.
    rounding = 8 * math.sqrt(width) * torch.finfo(first.dtype).eps
    scatter.diagonal(dim1=1, dim2=2).mul_(1 + rounding).add_(SHRINKAGE)
    identity = torch.eye(width, dtype=dtype, device=first.device)
    factor = torch.linalg.cholesky(scatter)
    return centre.to(dtype), torch.linalg.solve_triangular(factor, identity, upper=False)


def _likelihood(
    marginal: Tensor, scores: Tensor, blocks: Tensor, nu: float, weights: Tensor | None
) -> tuple[float, Tensor | None]:
    """The copula's log-likelihood, and the row weights, which start the next evaluation."""
    blocked, width = Blocked.of(scores, blocks), blocks.shape[1]
    for _ in range(1 if math.isinf(nu) else 2):
        start = scores.new_ones(1) if weights is None else weights
        centre, whitening = _scatter([blocked], start, scores.dtype)
        lengths = blocked.squared_lengths(centre, whitening)
        weights = None if math.isinf(nu) else (nu + width) / (nu + lengths)
    volume = whitening.diagonal(dim1=1, dim2=2).log().sum(dim=1, keepdim=True)
    singly = _log_density(marginal[blocks].square_().nan_to_num_(), 1, nu).sum(dim=1)
    return float(
        ((_log_density(lengths, width, nu) + volume - singly) * blocked.is_complete).sum()
    ), weights


def _log_density(squared_length: Tensor, dimensions: int, nu: float) -> Tensor:
    if math.isinf(nu):
        return -(squared_length + dimensions * math.log(2 * math.pi)) / 2
    half = (nu + dimensions) / 2
    constant = math.lgamma(half) - math.lgamma(nu / 2) - dimensions / 2 * math.log(nu * math.pi)
    return constant - half * (1 + squared_length / nu).log_()
