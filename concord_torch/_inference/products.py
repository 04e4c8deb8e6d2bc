"""What Bartlett's formula misses in a series, as seen in the products of its variables.

The formula takes the memory to be the same throughout. Where it changes from row to row, as
between subjects or between measured and interpolated rows, the autocorrelations average out to
nothing, while the products that a correlation sums still depend on each other.
"""

from __future__ import annotations

import torch
from torch import Tensor

from . import series

FEWEST_SAMPLES = 20
FEWEST_PAIRS, MOST_PAIRS, MOST_CELLS = 48, 512, 1 << 20
CHANCE = 3.0  # in standard errors


def excess_inflation(rows: Tensor) -> float:
    """How far an average pair's long-run variance exceeds Bartlett's factor; 0 within chance.

    One pair's estimate is too noisy to test with, so it is pooled over many.
    """
    some = series.some_rows(rows)
    p, n = some.shape
    if p < 2 or n < FEWEST_SAMPLES:
        return 0.0
    first, second = _some_pairs(p, n, some.device)
    lags = series.lag_count(n)
    own = series.autocorrelations(some, lags)
    expected = 1 + 2 * (own[first] * own[second]).mean(dim=0).cumsum(0)
    of_products = series.autocorrelations(_influences(some[first], some[second]), lags)
    lag = torch.arange(1, lags + 1, device=some.device)
    # Products that sum to 0 shrink a sum of autocorrelations by this much.
    shrinkage = (1 - lag / n) * (1 - (lag + 1) / n)
    excess = (1 + 2 * of_products.mean(dim=0).cumsum(0)) / shrinkage - expected
    # Correlated variables give fewer independent pairs.
    count = min(len(first), max(series.redundancy(some) ** -2 / 2, 1))
    error = 2 * expected * (lag / (n * count)).sqrt() / shrinkage
    margin, best = (excess - CHANCE * error).max(dim=0)
    return float(excess[best]) if margin > 0 else 0.0


def _influences(one: Tensor, other: Tensor) -> Tensor:
    """Of each sample on a correlation. Unlike plain products, they do not follow the volatility."""
    products = one * other
    return products - products.sum(dim=1, keepdim=True) / 2 * (one.square() + other.square())


def _some_pairs(p: int, n: int, device: torch.device) -> tuple[Tensor, Tensor]:
    first, second = torch.triu_indices(p, p, 1, device=device)
    count = min(max(MOST_CELLS // n, FEWEST_PAIRS), MOST_PAIRS, len(first))
    chosen = torch.arange(count, device=device) * len(first) // count
    return first[chosen], second[chosen]
