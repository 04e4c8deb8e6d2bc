"""Puts variance back along constraints, by noise that no variable correlates with."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from .._kernels.gram import gram
from .constraints import Constraints
from .correlations import Pearson
from .neighbours import Candidates, NeighbourSearch, residuals_of

COPY_VARIANCE = 1e-4  # it keeps the precision of a copy within what float32 residuals allow
LEAST_LOST = 0.03  # as a share of the average variance
FILLING_STEPS = 20


def for_neighbours(correlations: Pearson, constraints: Constraints) -> Pearson:
    """Without this, every pair keeps a small correlation. Local constraints are true edges."""
    directions = constraints.spread_out
    if not directions.shape[1] or correlations.matrix is None:
        return correlations
    variances, rotation = torch.linalg.eigh(_lost_covariance(correlations, directions))
    # More than the average would act as a common factor, wherever it is too much.
    return _with_noise(correlations, directions @ rotation * variances.clamp(LEAST_LOST, 1).sqrt())


def with_near_copies(correlations: Pearson, constraints: Constraints) -> Pearson:
    """Exact copies and sums become close ones, so that the matrix has an inverse."""
    return _with_noise(correlations, constraints.directions * COPY_VARIANCE**0.5)


def _lost_covariance(correlations: Pearson, directions: Tensor) -> Tensor:
    """Along the directions: what leaves the residuals of distant variables least correlated."""
    own = Pearson(None, correlations.matrix, correlations.dof)
    search = NeighbourSearch(own, Candidates.of(own.is_varying, None, None), False)
    strengths = search.strengths()
    products, weights, *_ = residuals_of(own, search.table(strengths))
    missing, loadings = -(products @ weights.T), weights @ directions
    (row, column), solver = strengths.pattern.entries, torch.linalg.pinv(loadings)
    # It starts at the average, and stays there if all the variables are neighbours.
    lost = torch.ones_like(directions[0]).diag()
    for _ in range(FILLING_STEPS):  # the diagonal and the neighbours are filled from the fit
        missing[row, column] = torch.linalg.vecdot(loadings[row] @ lost, loadings[column])
        lost = solver @ missing @ solver.T
    return lost


def _with_noise(correlations: Pearson, loadings: Tensor) -> Pearson:
    assert correlations.matrix is not None
    matrix, rows = torch.addmm(correlations.matrix, loadings, loadings.T), correlations.rows
    scale = torch.where(correlations.is_varying, matrix.diagonal().rsqrt(), 0)
    if rows is not None and correlations.design is not None:
        rows = torch.addmm(rows, loadings, _orthogonal_noise(correlations, loadings))
        rows *= scale[:, None]
    return replace(correlations, rows=rows, matrix=matrix * scale * scale[:, None])


def _orthogonal_noise(correlations: Pearson, directions: Tensor) -> Tensor:
    """Orthonormal rows that the data do not correlate with, so the seed changes no estimate."""
    assert correlations.rows is not None and correlations.design is not None
    taken = torch.cat([correlations.rows, correlations.design])
    generator = torch.Generator().manual_seed(0)
    noise = torch.randn(directions.shape[1], taken.shape[1], generator=generator, device="cpu")
    noise = noise.to(taken)
    noise -= noise @ taken.T @ torch.linalg.pinv(gram(taken.T), 1e-12, hermitian=True) @ taken
    return torch.linalg.qr(noise.T).Q.T
