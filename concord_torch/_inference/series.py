"""Samples in time order: their autocorrelations, and a filter that whitens them."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .correlations import canonical_order

MOST_LAGS, MOST_VARIABLES = 400, 96
LONGEST_FILTER = 64
NOISE_FLOOR = 1e-3  # so that the filter does not amplify a band that holds only rounding
MILD_INFLATION = 3.0  # up to this, Bartlett's correction works without a filter
UNLIKE = 0.1  # the standard deviation of the columns' autocorrelations, beyond chance
PIECE_CELLS = 1 << 21


def lag_count(n: int) -> int:
    return max(1, min(n // 4, MOST_LAGS))


def autocorrelations(rows: Tensor, lags: int, position: Tensor | None = None) -> Tensor:
    """(p, lags) of centred rows, from lag 1. ``position`` restarts at 0 with each new series."""
    n = rows.shape[1]
    index = torch.arange(n, device=rows.device)
    if position is not None:  # zeros between the series keep them apart
        index = index + min(lags, int(position.max()) + 1) * ((position == 0).cumsum(0) - 1)
    length = 1 << (int(index[-1]) + lags).bit_length()
    parts = []
    for piece in rows.split(max(1, PIECE_CELLS // length)):
        padded = piece.new_zeros(len(piece), length).index_copy_(1, index, piece)
        spectrum = torch.view_as_real(torch.fft.rfft(padded)).square_().sum(dim=2)
        sums = torch.fft.irfft(spectrum, length)[:, : lags + 1]
        parts.append(sums[:, 1:] / sums[:, :1].clamp(min=1e-30))
    found = torch.cat(parts)
    if position is not None:
        found[:, int(position.max()) :] = 0
    return found


def inflation_by_lag(rows: Tensor, autocorrelations: Tensor) -> tuple[Tensor, float]:
    """What each lag adds to Bartlett's factor for an average pair, and its standard error."""
    p, n = rows.shape
    across = autocorrelations.sum(dim=0).square() - autocorrelations.square().sum(dim=0)
    # The errors of two autocorrelations correlate by the square of the variables' correlation.
    shared = redundancy(rows)
    by_chance = (shared * p * p - p) / n
    return 2 * (across - by_chance) / max(p * (p - 1), 1), 8**0.5 * shared / n


def inflation(rows: Tensor) -> float:
    """Bartlett's factor for an average pair of these centred rows."""
    some = some_rows(rows)
    if len(some) < 2:
        return 1.0
    by_lag, _ = inflation_by_lag(some, autocorrelations(some, lag_count(rows.shape[1])))
    return max(1 + float(by_lag.sum()), 1)


def some_rows(rows: Tensor) -> Tensor:
    """Of length 1: some of the variables that vary, the same in any order of the columns."""
    length = torch.linalg.vector_norm(rows, dim=1)
    order = canonical_order(rows)
    chosen = order[length[order] > 0]
    chosen = chosen[:: max(1, -(-len(chosen) // MOST_VARIABLES))]
    return (rows[chosen] / length[chosen, None]).float()


def redundancy(rows: Tensor) -> float:
    """The mean squared correlation, which is one over the effective number of variables."""
    unit = rows / torch.linalg.vector_norm(rows, dim=1, keepdim=True).clamp(min=1e-20)
    return float((unit @ unit.T).square().mean())


class Filter(NamedTuple):
    """One autoregression for all columns, which leaves their partial correlations as they are."""

    weights: Tensor  # row k is for a sample with k before it, and the last row for all later ones
    position: Tensor
    is_suitable: bool  # False if it was applied though the columns' autocorrelations differ

    @classmethod
    def fitted(cls, rows: Tensor, position: Tensor) -> Filter:
        """By Yule-Walker, of the order with the lowest BIC. Rows are centred, and may hold NaN."""
        n, observed = rows.shape[1], 1 - float(rows.isnan().sum()) / rows.numel()
        longest = min(LONGEST_FILTER, n // 8, int(position.max()))
        if observed < 1:  # a missing value spoils as many samples as the filter is long
            longest = min(longest, max(1, int(math.log(0.6) / math.log(observed)) - 1))
        own = autocorrelations(rows.nan_to_num(), max(longest, 1), position)
        own = own[own.any(dim=1)] / observed
        mean = own.mean(dim=0).nan_to_num().cpu().numpy()[:longest]
        best = cls(rows.new_tensor(_levinson(mean, n * min(len(own), 4))), position, True)
        left = autocorrelations(best(rows).nan_to_num(), 2, position)
        left = left[left.any(dim=1)]
        if len(left) < 2 or left.var(dim=0).max() < UNLIKE**2 + 2.5 / n:
            return best
        # A filter would now weigh the sources anew, and so change the graph.
        if inflation(rows.nan_to_num()) > MILD_INFLATION:
            return best._replace(is_suitable=False)
        return cls(rows.new_ones(1, 1), position, True)

    def __call__(self, rows: Tensor) -> Tensor:
        weights = self.weights[self.position.clamp(max=len(self.weights) - 1)]
        filtered = rows * weights[:, 0]
        for lag in range(1, len(self.weights)):
            own = weights[lag:, lag]
            filtered[:, lag:] += (rows[:, :-lag] * own).masked_fill_(own == 0, 0)
        return filtered


def positions(series: Tensor) -> Tensor:
    """For sorted labels, the number of samples before each one in its own series."""
    sizes = series.bincount()
    return torch.arange(len(series), device=series.device) - (sizes.cumsum(0) - sizes)[series]


def _levinson(autocorrelation: np.ndarray, n: int) -> np.ndarray:
    """The filters of order 0 up to the best, each scaled to give unit variance."""
    covariance = np.concatenate([[1 + NOISE_FLOOR], autocorrelation])
    filters, variances = [np.ones(1)], [covariance[0]]
    for order in range(1, len(covariance)):
        reflection = np.clip(-filters[-1] @ covariance[order:0:-1] / variances[-1], -0.999, 0.999)
        longer = np.append(filters[-1], 0)
        filters.append(longer + reflection * longer[::-1])
        variances.append(variances[-1] * (1 - reflection**2))
    best = int(np.argmin(n * np.log(variances) + np.arange(len(variances)) * math.log(max(n, 2))))
    table = np.zeros((best + 1, best + 1))
    for order in range(best + 1):
        table[order, : order + 1] = filters[order] / variances[order] ** 0.5
    return table
