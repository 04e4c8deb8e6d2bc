"""Warns when strong edges rest on one row."""

from __future__ import annotations

import torch
from torch import Tensor

from .._forming.standardize import unit_columns
from .._input.tables import working_dtype
from .._results.network import Network, estimate_of
from .._runtime.diagnostics import warn

EDGES = 20
LEAST_PRODUCT = 16  # of a row's two z-scores; less is no outlier, only a small sample
MOST_CELLS = 1 << 26  # beyond this the rows may be on disk, and a second pass is not cheap


def warn_of_one_row(rows: Tensor, graph: Network) -> None:
    if rows.numel() > MOST_CELLS or not graph.n_edges:
        return
    pattern, omega = estimate_of(graph).pattern, estimate_of(graph).correlations()
    strongest = omega.off_diagonal.abs().topk(min(EDGES, len(pattern))).indices
    ends = torch.cat([pattern.first[strongest], pattern.second[strongest]])
    columns = unit_columns(rows.detach().index_select(1, ends), working_dtype(rows))
    one, other = columns.unit.chunk(2, dim=1)
    products = one * other
    correlation = products.sum(dim=0)
    largest, row = products.mul_(correlation.sign()).max(dim=0)
    rests = (2 * largest > correlation.abs()) & (largest * len(rows) > LEAST_PRODUCT)
    if rests.any():
        counts = row[rests].bincount()
        worst = counts.argsort(descending=True, stable=True)[: int((counts > 0).sum())].tolist()
        listed = ", ".join(map(str, worst[:5])) + (", ..." if len(worst) > 5 else "")
        warn(
            f"{int(rests.sum())} of the {len(strongest)} strongest edges owe over half their "
            f"correlation to a single row: row{'s' * (len(worst) > 1)} {listed} (counted from 0). "
            'Check the data there, or use transform="robust".'
        )
