"""Hidden factors where there are too few samples to separate them in the precision matrix."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._kernels.gram import gram
from .correlations import Pearson
from .neighbours import LEAST_UNIQUENESS, Candidates, NeighbourSearch, precision_product
from .spectra import top_eigenpairs

MOST_AUTOMATIC = 20
SEPARATION = 2.0  # the ratio between the last factor's eigenvalue and the next
VARIABLES_PER_FACTOR = 4
PASSES = SEARCHES = 3
NEGLIGIBLE_BIAS, LARGE_BIAS = 0.02, 0.15  # of a pair, in standard errors, if edges are moderate


def most_factors(p: int, dof: int) -> int:
    """With more, the factors have about as many parameters as the graph has pairs."""
    return min(p, dof) // VARIABLES_PER_FACTOR


def count_apart(correlations: Pearson, separation: float = SEPARATION) -> int:
    """The number of leading eigenvalues that stand clearly above the rest."""
    is_apart = _eigenvalue_ratios(correlations) > separation
    return int(is_apart.nonzero().max()) + 1 if is_apart.any() else 0


def count_at_widest_gap(correlations: Pearson) -> int:
    ratios = _eigenvalue_ratios(correlations)
    return int(ratios.argmax()) + 1 if len(ratios) else 0


def _eigenvalue_ratios(correlations: Pearson) -> Tensor:
    """Of each leading eigenvalue to the next, and 0 where the next vanishes."""
    most = min(most_factors(int(correlations.is_varying.sum()), correlations.dof), MOST_AUTOMATIC)
    ones = correlations.basis.new_ones(len(correlations.basis))
    values = _components(correlations, ones, most + 1)[0]
    return torch.where(values[1:] > 1e-6, values[:-1] / values[1:], 0)


def count_for(correlations: Pearson, asked: int | str | None) -> int:
    return count_apart(correlations) if asked == "auto" else int(asked or 0)


class Removal(NamedTuple):
    correlations: Pearson  # without the factors
    loadings: Tensor  # (p, count)
    length: Tensor  # of what was left of each variable, before it was scaled to 1 again


def removed(correlations: Pearson, count: int) -> Removal:
    """Takes out the leading factors as if the variables were otherwise independent.

    Each factor's direction is shrunk to the average variance. Removing it altogether would be a
    constraint, which links every pair.
    """
    is_varying = correlations.is_varying
    scale = is_varying.to(correlations.basis.dtype)
    if not count:
        return Removal(correlations, scale.new_zeros(len(scale), 0), torch.ones_like(scale))
    for done in range(1, PASSES + 1):  # as in factor analysis, columns get equal noise
        values, vectors = _components(correlations, scale, count)
        bulk = ((scale.square().sum() - values.sum()) / (is_varying.sum() - count)).clamp(min=1e-9)
        values = values.clamp(min=bulk)
        slopes = vectors * values.sqrt() / scale.clamp(min=1)[:, None]
        if done < PASSES:
            uniqueness = 1 - slopes.square() @ (1 - bulk / values)
            scale = uniqueness.clamp(min=LEAST_UNIQUENESS).rsqrt() * is_varying
    return _shrunk(correlations, vectors * scale[:, None] / values.sqrt(), slopes, bulk / values)


def removed_beside_graph(correlations: Pearson, count: int) -> Removal:
    """Takes out the leading factors, with scores that are weighted by the graph's precision.

    Only those scores, Bartlett's, leave the rest with its own covariance. Others bend every pair
    a little, which shows where the edges are strong.
    """
    removal, p = removed(correlations, count), int(correlations.is_varying.sum())
    bias = (count * correlations.dof) ** 0.5 / max(p, 1)
    if bias <= NEGLIGIBLE_BIAS:
        return removal
    # The first neighbours include false ones from that bias, so a large one takes several rounds.
    for _ in range(1 if bias < LARGE_BIAS else SEARCHES):
        own = removal.correlations
        search = NeighbourSearch(own, Candidates.of(own.is_varying, None, None), False)
        neighbours = search.pruned(search.table(search.strengths()))
        for _ in range(PASSES):
            removal = _reweighted(correlations, removal, neighbours) or removal
    # Each end of a pair gives a share of its information to the scores.
    dof = round(removal.correlations.dof * (1 - count / p) ** 2)
    return removal._replace(correlations=replace(removal.correlations, dof=dof))


def _reweighted(correlations: Pearson, removal: Removal, neighbours: Tensor) -> Removal | None:
    """One step of subspace iteration on the precision times the covariance."""

    def times_precision(vectors: Tensor) -> Tensor:
        length = removal.length[:, None]
        return precision_product(removal.correlations, neighbours, vectors / length) / length

    weights, basis = times_precision(removal.loadings), correlations.basis
    slopes = basis @ (basis.T @ weights if correlations.matrix is None else weights)
    variances, rotation = torch.linalg.eigh(weights.T @ slopes)
    if not variances[0] > 1e-9 * variances[-1]:  # a factor has no variance
        return None
    weights, slopes = (part @ rotation / variances.sqrt() for part in (weights, slopes))
    signal = slopes.T @ times_precision(slopes)
    ratios, rotation = torch.linalg.eigh((signal + signal.T) / 2)
    return _shrunk(correlations, weights @ rotation, slopes @ rotation, 1 / ratios.clamp(min=1))


def _shrunk(correlations: Pearson, weights: Tensor, slopes: Tensor, noise: Tensor) -> Removal:
    """Shrinks each score to its share of ``noise``.

    ``weights`` give uncorrelated scores of variance 1, and ``slopes`` are the variables' on them.
    """
    is_varying, shrinkage = correlations.is_varying, slopes * (1 - noise.sqrt())

    def shrunk(rows: Tensor) -> Tensor:
        return torch.addmm(rows, shrinkage, weights.T @ rows, alpha=-1).mul_(is_varying[:, None])

    rows = None if correlations.rows is None else shrunk(correlations.rows)
    matrix = None if correlations.matrix is None else shrunk(shrunk(correlations.matrix).T)
    if matrix is not None:
        length = matrix.diagonal().sqrt().masked_fill(~is_varying, 1)
        matrix = matrix / length / length[:, None]
    else:
        length = torch.linalg.vector_norm(rows, dim=1).masked_fill(~is_varying, 1)
    rows = None if rows is None else rows.div_(length[:, None])
    left = replace(correlations, rows=rows, matrix=matrix, dof=correlations.dof - len(noise))
    return Removal(left, slopes * (1 - noise).sqrt(), length)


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
