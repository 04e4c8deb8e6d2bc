"""Warns when strong edges are mostly due to one row."""

from __future__ import annotations

import torch
from torch import Tensor

from ..._base.runtime.diagnostics import warn
from ..._base.runtime.spelling import option
from ..._data.validation.arrays import working_dtype
from ..._results.network import Network, estimate_of
from ..problem.standardize import unit_columns

EDGES = 20
LEAST_PRODUCT = 16  # of a row's two z-scores; a smaller product does not count as an outlier
PIECE_CELLS = 1 << 20
MOST_CELLS = 1 << 26  # beyond this the rows may be on disk, and a second pass is not cheap


def warn_of_one_row(rows: Tensor, graph: Network) -> None:
    if rows.numel() > MOST_CELLS or not graph.n_edges:
        return
    pattern, omega = estimate_of(graph).pattern, estimate_of(graph).correlations()
    strongest = omega.off_diagonal.abs().topk(min(EDGES, len(pattern))).indices
    ends = torch.cat([pattern.first[strongest], pattern.second[strongest]])
    correlation, largest, row = _largest_products(rows.detach(), ends)
    is_driven = (2 * largest > correlation.abs()) & (largest * len(rows) > LEAST_PRODUCT)
    if is_driven.any():
        counts = row[is_driven].bincount()
        worst = counts.argsort(descending=True, stable=True)[: int((counts > 0).sum())].tolist()
        listed = ", ".join(map(str, worst[:5])) + (", ..." if len(worst) > 5 else "")
        warn(
            f"{int(is_driven.sum())} of the {len(strongest)} strongest edges owe over half their "
            f"correlation to a single row: row{'s' * (len(worst) > 1)} {listed} (counted from 0). "
            f"Check the data there, or use {option('transform', 'robust')}."
        )


def _largest_products(rows: Tensor, ends: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each pair's correlation, the most that one row adds to its size, and that row."""
    correlations, extremes = [], []
    for pairs in ends.view(2, -1).split(max(1, PIECE_CELLS // (2 * len(rows))), dim=1):
        columns = unit_columns(rows.index_select(1, pairs.flatten()), working_dtype(rows))
        products = torch.mul(*columns.unit.chunk(2, dim=1))
        correlations.append(products.sum(dim=0))
        extremes.append(products.mul_(correlations[-1].sign()).max(dim=0))
    largest, row = (torch.cat(parts) for parts in zip(*extremes))
    return torch.cat(correlations), largest, row
