"""Warns when strong edges rest on one row."""

from __future__ import annotations

import torch

from .._forming.dataset import Dataset
from .._forming.standardize import unit_columns
from .._results.graph import Graph
from .._results.network import estimate_of
from .._runtime.diagnostics import warn

EDGES = 20
LEAST_PRODUCT = 16  # of a row's two z-scores; less is no outlier, only a small sample
MOST_CELLS = 1 << 26  # beyond this the rows may be on disk, and a second pass is not cheap


def warn_of_one_row(dataset: Dataset, graph: Graph) -> None:
    rows = dataset.source
    if (
        rows is None
        or dataset.source_is_covariance
        or rows.numel() > MOST_CELLS
        or not graph.n_edges
    ):
        return
    pattern, omega = estimate_of(graph).pattern, estimate_of(graph).correlations()
    strongest = omega.off_diagonal.abs().topk(min(EDGES, len(pattern))).indices
    ends = torch.cat([pattern.first[strongest], pattern.second[strongest]])
    columns = unit_columns(rows.detach().index_select(1, ends), dataset.form.dtype)
    one, other = columns.unit.chunk(2, dim=1)
    products = one * other
    correlation = products.sum(dim=0)
    largest, row = products.mul_(correlation.sign()).max(dim=0)
    rests = (2 * largest > correlation.abs()) & (largest * len(rows) > LEAST_PRODUCT)
    if rests.any():
        worst = int(row[rests].bincount().argmax())
        count = int((rests & (row == worst)).sum())
        warn(
            f"{count} of the {len(strongest)} strongest edges owe over half their correlation to "
            f'one row, row {worst} (counted from 0). Check that row, or use transform="robust".'
        )
