"""Takes covariates out of columns that are to be ranked. Tensors have a row for each variable."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._data.transforms.copula import without
from .._data.transforms.ranks import Ranking

SKEWED = 0.98  # a covariate that correlates less with its normal scores
CLEAR_MISFIT = 12.0  # it is about chi-squared with 5 degrees of freedom for a right model
SKEW = 1.0  # a mean skewness from which a series is ranked before it is filtered
LARGEST_TIE = 0.1
EXPLAINED = 1e-12  # the share of its variance that is left of a column that covariates determine


def orthonormal(rows: Tensor) -> Tensor:
    """Rows with the same span. The first must be the mean's, or a weighted mean's."""
    first = rows[:1] / torch.linalg.vector_norm(rows[0])
    if len(rows) == 1:
        return first
    others = without(without(rows[1:], first), first)  # twice, for dates and other large means
    lengths = torch.linalg.vector_norm(others, dim=1)
    rounding = 100 * torch.finfo(rows.dtype).eps
    is_varied = lengths > rounding * torch.linalg.vector_norm(rows[1:], dim=1)
    _, sizes, basis = torch.linalg.svd((others / lengths[:, None])[is_varied], full_matrices=False)
    return torch.cat([first, basis[sizes > rounding**0.5]])


def scores_of_skewed(covariates: Tensor) -> Tensor:
    """A skewed covariate may act through its ranks, as the variables do, so both are taken out."""
    scores = _normal_scores(covariates)
    return scores[(_unit(scores) * _unit(covariates)).sum(dim=1) < SKEWED]


def is_explained(values: Tensor, design: Tensor) -> Tensor:
    left = without(_unit(values.T), design).square().sum(dim=1)
    return left < max(EXPLAINED, 100 * torch.finfo(left.dtype).eps ** 2)


def to_be_ranked(values: Tensor, design: Tensor) -> Tensor:
    """The (n, p) values, with the covariates taken out of the columns that need it first.

    Ranking bends a column that a covariate shifts strongly, and the same bend in two columns looks
    like an edge. So where ranking first leaves residuals that depend on the covariates, the shift
    is taken out of the values or of their logarithms, whichever leaves less.
    """
    columns = values.T.contiguous()
    ranking = Ranking.of(columns)
    scores = ranking.scores(math.inf)
    left = without(scores, design)
    fitted = (scores - left).nan_to_num()
    least = _misfit(left, fitted)
    is_continuous = ranking.tie_sizes().amax(dim=1) <= max(LARGEST_TIE * len(values), 1)
    chosen = ((least > CLEAR_MISFIT) & is_continuous).nonzero()[:, 0]
    raw, least, columns = columns[chosen], least[chosen], columns.clone()
    is_positive = ~(raw <= 0).any(dim=1, keepdim=True)
    for candidate in (raw, torch.where(is_positive, raw.log(), raw)) if len(chosen) else ():
        adjusted = residuals(candidate, design)
        misfit = _misfit(adjusted, fitted[chosen])
        columns[chosen[misfit < least]] = adjusted[misfit < least]
        least = torch.minimum(least, misfit)
    return columns.T


def filled(columns: Tensor, design: Tensor) -> Tensor:
    """Missing values get their fitted values, which are refitted until they settle."""
    is_missing = columns.isnan()
    values = torch.where(is_missing, columns.nanmean(dim=1, keepdim=True).nan_to_num(), columns)
    for _ in range(20 if is_missing.any() else 0):
        values = torch.where(is_missing, values - without(values, design), columns)
    return values


def residuals(columns: Tensor, design: Tensor) -> Tensor:
    """With NaN where a value is missing."""
    return without(filled(columns, design), design).masked_fill_(columns.isnan(), math.nan)


def skewness(columns: Tensor) -> float:
    """The mean size of the columns' skewness."""
    return float(_unit(columns).pow(3).sum(dim=1).abs().mean()) * columns.shape[1] ** 0.5


def _misfit(residuals: Tensor, fitted: Tensor) -> Tensor:
    """How much the centre, the spread and the skew of the residuals follow the fitted values."""
    e, centred = _normal_scores(residuals), _unit(fitted)
    shapes = torch.stack([_unit(h) for h in (e, e * e, e * (e * e - 3))], dim=1)
    trends = torch.stack([centred, _unit(centred.square())], dim=1)
    return (shapes @ trends.mT).square().sum(dim=(1, 2)) * residuals.shape[1]


def _normal_scores(columns: Tensor) -> Tensor:
    return Ranking.of(columns).scores(math.inf)


def _unit(columns: Tensor) -> Tensor:
    centred = (columns - columns.nanmean(dim=1, keepdim=True)).nan_to_num()
    return centred / torch.linalg.vector_norm(centred, dim=1, keepdim=True).clamp(min=1e-30)
