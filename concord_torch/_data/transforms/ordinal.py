"""Correlations of the normal variables behind ordinal columns: polychoric and polyserial ones.

If two columns are step functions of normal variables with correlation ρ, their own correlation is
``Σ a_k b_k ρ^k``, with a and b their Hermite coefficients (Mehler's formula). Newton's method
inverts that for all pairs at once. Tensors have a row for each variable.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .ranks import Ranking

TERMS, FEW_TERMS = 96, 6
WEAK = 0.25  # up to this correlation, FEW_TERMS are exact to five digits
LARGEST = 0.995  # the series converges too slowly beyond it
SMALLEST_TIE = 0.02  # a column whose largest level has a smaller share counts as continuous
LEAST_EIGENVALUE = 1e-3
PIECE_ENTRIES = 1 << 20


class OrdinalScores(NamedTuple):
    scores: Tensor  # the latent variable's mean given the level, of variance 1; NaN where missing
    hermite: Tensor  # (p, TERMS)
    ranking: Ranking
    by_rank: Tensor  # the score of each entry of ``ranking.ordered``


def ordinal_scores(columns: Tensor) -> OrdinalScores:
    ranking, dtype = Ranking.of(columns), columns.dtype
    is_observed = ranking.ordered < math.inf
    count = is_observed.sum(dim=1, keepdim=True).to(dtype)
    lower, upper = (torch.special.ndtri((end / count).clamp(max=1)) for end in ranking.runs())
    share = ranking.tie_sizes() / count
    by_rank = ((_density(lower) - _density(upper)) / share).masked_fill_(~is_observed, 0)
    deviation = (by_rank.square().sum(dim=1, keepdim=True) / count).sqrt()
    by_rank /= deviation.masked_fill(deviation == 0, 1)
    hermite = by_rank.new_zeros(len(by_rank), TERMS)
    is_discrete = share.amax(dim=1) >= SMALLEST_TIE
    hermite[:, 0] = (~is_discrete).to(dtype)
    is_step = (by_rank.diff(dim=1) > 0) & is_observed[:, 1:] & is_discrete[:, None]
    column, index = is_step.nonzero(as_tuple=True)
    thresholds = upper[column, index]
    weight = (by_rank[column, index + 1] - by_rank[column, index]) * _density(thresholds)
    older, polynomial = torch.zeros_like(thresholds), torch.ones_like(thresholds)
    for k in range(TERMS):  # the recurrence of the orthonormal Hermite polynomials
        hermite[:, k].index_add_(0, column, weight * polynomial / (k + 1) ** 0.5)
        older, polynomial = polynomial, (thresholds * polynomial - k**0.5 * older) / (k + 1) ** 0.5
    scores = scores_of(ranking.ordered, by_rank, columns)
    return OrdinalScores(scores, hermite, ranking, by_rank)


def scores_of(ordered: Tensor, by_rank: Tensor, values: Tensor) -> Tensor:
    """A value that was not seen gets the score of the next level, or of the highest."""
    last = (ordered < math.inf).sum(dim=1, keepdim=True) - 1
    index = torch.minimum(torch.searchsorted(ordered, values.contiguous()), last)
    return by_rank.gather(1, index).masked_fill_(~(values < math.inf), math.nan)


def pairwise_sums(scores: Tensor, observed: Tensor | None) -> list[Tensor]:
    """Each pair's count, sums, sums of squares and sum of products. Those of samples add up."""
    if observed is None:
        count = scores.new_full((), scores.shape[-1])
        sums, squares = (x.sum(dim=-1, keepdim=True) for x in (scores, scores.square()))
        return [count, sums, squares, scores @ scores.mT]
    mask = observed.to(scores.dtype)
    return [mask @ mask.mT, scores @ mask.mT, scores.square() @ mask.mT, scores @ scores.mT]


def pairwise_correlations(sums: list[Tensor]) -> Tensor:
    """A pair gets 0 if either is constant in the samples that they share."""
    count, own, squares, products = sums
    mean = own / count.clamp(min=1)
    variance = squares - own * mean
    is_varying = (variance > 1e4 * torch.finfo(own.dtype).eps * squares) & (variance > 1e-12)
    scale = torch.where(is_varying, variance.rsqrt(), 0)
    return ((products - own * mean.mT) * scale * scale.mT).clamp_(-1, 1)


def latent_correlations(sums: list[Tensor], hermite: Tensor, is_extreme: bool = False) -> Tensor:
    """From the ``pairwise_sums`` of (batch, m, n) scores, and their (batch, m, TERMS) coefficients.

    An empty cell in a cross table counts as half a sample. The data then hardly bounds the
    correlation, and ``is_extreme`` gives the far end of what it allows.
    """
    observed = pairwise_correlations(sums)
    count = sums[0].expand_as(observed)
    latent = observed / (hermite[:, :, None, 0] * hermite[:, None, :, 0]).clamp(min=1e-12)
    is_strong = latent.abs() > WEAK
    few = hermite[..., :FEW_TERMS].unbind(-1)
    terms = [one[:, :, None] * one[:, None, :] for one in few]
    for _ in range(2):
        value, slope = _polynomial(terms, latent.clamp_(-WEAK * 1.5, WEAK * 1.5))
        latent -= (value - observed) / slope.clamp(min=1e-12)
    is_strong |= latent.abs() > WEAK
    for piece in is_strong.triu_(1).nonzero().split(PIECE_ENTRIES // TERMS):
        batch, row, column = piece.T
        products = hermite[batch, row] * hermite[batch, column]
        cell = _height(hermite[batch, row]) * _height(hermite[batch, column])
        cell /= count[batch, row, column].clamp(min=1)
        target = _within_bounds(products, observed[batch, row, column], cell, is_extreme)
        exact = _inverted(products, target)
        latent[batch, row, column] = latent[batch, column, row] = exact
    latent.diagonal(dim1=1, dim2=2).copy_(observed.diagonal(dim1=1, dim2=2).round())
    return latent


def nearest_correlation_root(matrix: Tensor) -> Tensor:
    """The symmetric square root of the matrix, with its eigenvalues raised to be positive."""
    eigenvalues, vectors = torch.linalg.eigh(matrix)
    return (vectors * eigenvalues.clamp(min=LEAST_EIGENVALUE).sqrt()) @ vectors.T


def recolouring(ordinal: OrdinalScores) -> Tensor | None:
    """The least change of the scores, as a matrix, that gives them the latent correlations.

    With it, all that works on rows works on ordinal columns. There is none unless the samples
    outnumber the variables. Missing values count as 0.
    """
    scores, is_observed = ordinal.scores.nan_to_num(), ~ordinal.scores.isnan()
    p, n = scores.shape
    if n <= p:
        return None
    sums = pairwise_sums(scores[None], None if is_observed.all() else is_observed[None])
    latent = latent_correlations(sums, ordinal.hermite[None])[0]
    is_varying = latent.diagonal() > 0
    root = nearest_correlation_root(latent) * is_varying * is_varying[:, None]
    eigenvalues, vectors = torch.linalg.eigh(root @ (sums[3][0] / n) @ root)
    is_kept = eigenvalues > 1e3 * torch.finfo(root.dtype).eps * eigenvalues[-1]
    half = root @ (vectors * torch.where(is_kept, eigenvalues.pow(-0.25), 0))
    return half @ half.T


def _density(x: Tensor) -> Tensor:
    return (-x.square() / 2).exp() / math.sqrt(2 * math.pi)


def _polynomial(terms: list[Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
    """The value and the slope of ``Σ terms[k] x^(k + 1)``, by Horner's rule."""
    value, slope = terms[-1], torch.zeros_like(x)
    for term in reversed(terms[:-1]):
        slope = torch.addcmul(value, slope, x)
        value = torch.addcmul(term, value, x)
    return value * x, torch.addcmul(value, slope, x)


def _height(hermite: Tensor) -> Tensor:
    """Of the one step that has these first two coefficients. It is exact for a binary column."""
    threshold = 2**0.5 * hermite[:, 1] / hermite[:, 0].clamp(min=1e-12)
    return hermite[:, 0] / _density(threshold.clamp(-4, 4))


def _within_bounds(terms: Tensor, observed: Tensor, cell: Tensor, is_extreme: bool) -> Tensor:
    """Keeps a correlation from the bound that its margins set. ``cell`` is one sample's worth."""
    sign = observed.sign()
    near, bound = (
        torch.linalg.vecdot(terms, torch.linalg.vander(sign * x, N=TERMS)) * x for x in (0.85, 0.95)
    )
    samples = (bound - observed.abs()) / cell  # in the emptiest cell
    fewer = torch.where(samples < 3, (samples - 1.5).clamp(min=0.02), samples)
    allowed = bound - cell * (fewer if is_extreme else samples.clamp(min=0.5))
    return torch.where(bound - near < cell, sign * allowed.clamp(min=0), observed)


def _inverted(terms: Tensor, target: Tensor) -> Tensor:
    """Newton's method inside a bracket, since the series is flat near its ends."""
    limit = torch.where(terms[:, 0] > 1 - 1e-9, 1.0, torch.full_like(target, LARGEST))
    low, high = -limit, limit
    x = (target / terms[:, 0].clamp(min=1e-12)).clamp(-0.9, 0.9)
    slopes = terms * torch.arange(1, TERMS + 1, device=terms.device)
    for _ in range(40):
        powers = torch.linalg.vander(x, N=TERMS)
        excess = torch.linalg.vecdot(terms, powers) * x - target
        low, high = torch.where(excess < 0, x, low), torch.where(excess > 0, x, high)
        newton = x - excess / torch.linalg.vecdot(slopes, powers)
        older, x = x, torch.where((low <= newton) & (newton <= high), newton, (low + high) / 2)
        if not ((x - older).abs() > 1e-6).any():
            break
    return x
