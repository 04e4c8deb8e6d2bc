"""Hidden factors where there are too few samples to separate them in the precision matrix."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from .._kernels.gram import gram
from .correlations import Pearson
from .spectra import top_eigenpairs

MOST_AUTOMATIC = 20
SEPARATION = 2.0  # the ratio between the last factor's eigenvalue and the next
LEAST_UNIQUENESS = 0.02
VARIABLES_PER_FACTOR = 4
PASSES = 3


def most_factors(p: int, dof: int) -> int:
    """With more, the factors have about as many parameters as the graph has pairs."""
    return min(p, dof) // VARIABLES_PER_FACTOR


def count_apart(correlations: Pearson, separation: float = SEPARATION) -> int:
    """The number of leading eigenvalues that stand clearly above the rest."""
    most = min(most_factors(int(correlations.is_varying.sum()), correlations.dof), MOST_AUTOMATIC)
    ones = correlations.basis.new_ones(len(correlations.basis))
    values = _components(correlations, ones, most + 1)[0]
    is_apart = (values[:-1] > separation * values[1:]) & (values[1:] > 1e-6)
    return int(is_apart.nonzero().max()) + 1 if is_apart.any() else 0


def removed(correlations: Pearson, count: int) -> tuple[Pearson, Tensor]:
    """The correlations without the leading factors, and the (p, count) loadings.

    Each factor's direction is shrunk to the average variance. Removing it altogether would be a
    constraint, which links every pair.
    """
    is_varying = correlations.is_varying
    scale = is_varying.to(correlations.basis.dtype)
    if not count:
        return correlations, scale.new_zeros(len(scale), 0)
    for done in range(1, PASSES + 1):  # as in factor analysis, columns get equal noise
        values, vectors = _components(correlations, scale, count)
        bulk = ((scale.square().sum() - values.sum()) / (is_varying.sum() - count)).clamp(min=1e-9)
        loadings = vectors * (values - bulk).clamp(min=0).sqrt() / scale.clamp(min=1)[:, None]
        if done < PASSES:
            uniqueness = (1 - loadings.square().sum(dim=1)).clamp(min=LEAST_UNIQUENESS)
            scale = uniqueness.rsqrt() * is_varying
    shrinkage = vectors * (1 - (bulk / values).clamp(max=1).sqrt())

    def shrunk(rows: Tensor) -> Tensor:
        scaled = rows * scale[:, None]
        return torch.addmm(scaled, shrinkage, vectors.T @ scaled, alpha=-1) * is_varying[:, None]

    rows = None if correlations.rows is None else shrunk(correlations.rows)
    matrix = None if correlations.matrix is None else shrunk(shrunk(correlations.matrix).T)
    if matrix is not None:
        length = matrix.diagonal().sqrt().masked_fill(~is_varying, 1)
        matrix = matrix / length / length[:, None]
    else:
        length = torch.linalg.vector_norm(rows, dim=1).masked_fill(~is_varying, 1)
    rows = None if rows is None else rows / length[:, None]
    return replace(correlations, rows=rows, matrix=matrix, dof=correlations.dof - count), loadings


def oriented(loadings: Tensor, count: int) -> Tensor:
    """The ``count`` largest principal axes, each with a positive sum."""
    if not count:
        return loadings[:, :0]
    directions, sizes, _ = torch.linalg.svd(loadings, full_matrices=False)
    axes = (directions * sizes)[:, :count]
    return torch.where(axes.sum(dim=0) < 0, -axes, axes)


def _components(correlations: Pearson, scale: Tensor, count: int) -> tuple[Tensor, Tensor]:
    if correlations.matrix is not None:
        return top_eigenpairs(correlations.matrix * scale * scale[:, None], count)
    scaled = correlations.basis * scale[:, None]
    values, vectors = top_eigenpairs(gram(scaled), count)
    return values, scaled @ vectors / values.clamp(min=1e-30).sqrt()
