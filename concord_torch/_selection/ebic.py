"""The extended BIC, from unpenalised regressions of each variable on its neighbours."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._forming.dataset import Dataset
from .._problem.forms import Form
from .._results.graph import Graph
from .._results.network import estimate_of
from .._runtime.precision import solving, widest_dtype
from .._sparse import Pattern

DEFAULT_GAMMA = 1.0
BLOCK_ENTRIES = 1 << 22


def require_sample_count(dataset: Dataset) -> int:
    if dataset.n_samples is None:
        raise ValueError("choosing lam from covariance= needs n_samples=; pass it, or pass lam")
    return dataset.n_samples


def extended_bic(dataset: Dataset, graph: Graph, gamma: float = DEFAULT_GAMMA) -> float:
    n, form = require_sample_count(dataset), dataset.form
    with solving(form.device):
        # With nearly n neighbours a regression fits by chance, so the penalised residual stands in.
        penalised = 1 / estimate_of(graph).precision_diagonal.to(widest_dtype(form.device))
        variance = _refitted_variances(
            form, estimate_of(graph).pattern, 3 * (n - 1) // 4, penalised
        )
    fit = n * float(variance[form.variance > 0].log().sum())
    return fit + (math.log(n) + 2 * gamma * math.log(form.p)) * 2 * graph.n_edges


def _refitted_variances(form: Form, pattern: Pattern, max_degree: int, fallback: Tensor) -> Tensor:
    degree = pattern.degrees()
    variance = torch.where(degree == 0, form.variance, fallback)
    row, column, _ = pattern.slots
    neighbours, starts = column[row != column], degree.cumsum(0) - degree
    for size in degree[(degree > 0) & (degree <= max_degree)].unique().tolist():
        chunk = max(1, BLOCK_ENTRIES // ((size + 1) * max(size, form.stacked.shape[2])))
        for nodes in (degree == size).nonzero()[:, 0].split(chunk):
            around = neighbours[starts[nodes, None] + torch.arange(size, device=form.device)]
            blocks = form.blocks(torch.cat([around, nodes[:, None]], dim=1)).to(variance.dtype)
            # A touch of ridge keeps duplicated columns from giving a variance of zero.
            blocks.diagonal(dim1=1, dim2=2).mul_(1 + max(100 * torch.finfo(form.dtype).eps, 1e-9))
            # The last pivot of a Cholesky factor is the last variable's residual deviation.
            factor, failure = torch.linalg.cholesky_ex(blocks)
            variance[nodes] = torch.where(failure == 0, factor[:, -1, -1].square(), variance[nodes])
    return variance
