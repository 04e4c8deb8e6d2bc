"""The maximum-likelihood correlations of incomplete rows, by the EM algorithm.

They only serve to find neighbours. Filling with means weakens strong correlations, which then
take many neighbours to explain, and each neighbour costs a test more samples.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .._engine.problem.forms import correlation_of
from .correlations import BLOCK_ENTRIES

ITERATIONS = 8
MOST_OPERATIONS = 3e9  # for one iteration
ROWS_PER_VARIABLE = 4


def is_affordable(observed: Tensor) -> bool:
    p, n = observed.shape
    most_missing = int((~observed).sum(dim=0).max())
    return n >= ROWS_PER_VARIABLE * p and n * (p * p + most_missing**3) <= MOST_OPERATIONS


def expected_correlations(rows: Tensor, observed: Tensor) -> Tensor:
    """``rows`` are centred and of length about 1."""
    (p, n), is_varying = rows.shape, rows.any(dim=1)
    samples, width = (rows * observed).T * n**0.5, int((~observed).sum(dim=0).max())
    # Each sample's missing variables come first, and observed ones pad the list.
    is_listed, missing = (~observed).T.to(rows.dtype).topk(width, dim=1)
    covariance = samples.T @ samples / n
    for _ in range(ITERATIONS):
        ridge = torch.where(is_varying, 0.1 * p / n, 1).to(rows).diag()
        precision = torch.cholesky_inverse(torch.linalg.cholesky(covariance + ridge))
        total = torch.zeros_like(covariance)
        height = max(1, BLOCK_ENTRIES // max(width * width, p))
        for own, index, weight in zip(*(x.split(height) for x in (samples, missing, is_listed))):
            entries, mask = (
                (index[:, :, None], index[:, None]),
                weight[:, :, None] * weight[:, None],
            )
            blocks = precision[entries] * mask + torch.diag_embed(1 - weight)
            conditional = torch.linalg.inv(blocks) * mask
            means = -conditional @ (own @ precision).gather(1, index)[..., None]
            filled = own.scatter_add(1, index, means[..., 0])
            total.addmm_(filled.T, filled).index_put_(entries, conditional, accumulate=True)
        covariance = total / n * is_varying * is_varying[:, None]
    return correlation_of((covariance + covariance.T) / 2)[0]
