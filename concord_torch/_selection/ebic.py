"""The extended BIC, from unpenalised regressions of each variable on its neighbours."""

from __future__ import annotations

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from .._base.runtime.precision import solving, widest_dtype
from .._base.sparse import Pattern
from .._engine.fitting.dataset import Dataset
from .._kernels import refitted
from .._kernels.native import NativeBackend
from .._results.graph import Graph
from .._results.network import estimate_of

DEFAULT_GAMMA = 1.0


def require_sample_count(dataset: Dataset) -> int:
    if dataset.n_samples is None:
        raise ValueError("choosing lam from covariance= needs n_samples=; pass it, or pass lam")
    return dataset.n_samples


class Scorer:
    """Scores graphs of one data set in turn. It refits only nodes whose neighbours have changed."""

    def __init__(self, dataset: Dataset, gamma: float = DEFAULT_GAMMA) -> None:
        self.n, self.form = require_sample_count(dataset), dataset.form
        self.edge_cost = 2 * (math.log(self.n) + 2 * gamma * math.log(self.form.p))
        self._pattern = Pattern.empty(self.form.p, self.form.device)
        self._variances = self._marginal = self.form.variance.to(widest_dtype(self.form.device))

    def __call__(self, pattern: Pattern, precision_diagonal: Tensor) -> float:
        with solving(self.form.device):
            self._update(pattern)
            # Where a regression would overfit, or fails, the penalised residual is used.
            variances = torch.where(self._variances > 0, self._variances, 1 / precision_diagonal)
        fit = self.n * float(variances.log().masked_fill(self._marginal == 0, 0).sum())
        return fit + self.edge_cost * len(pattern)

    def _update(self, pattern: Pattern) -> None:
        form, degree = self.form, pattern.degrees()
        entered = pattern.select(~self._pattern.contains(pattern))
        # A node with no new neighbour and as many as before has the same ones.
        is_changed = (entered.degrees() > 0) | (degree != self._pattern.degrees())
        variances = torch.where(is_changed, self._marginal * (degree == 0), self._variances)
        nodes = (is_changed & (degree > 0) & (degree <= 3 * (self.n - 1) // 4)).nonzero()[:, 0]
        if len(nodes) and isinstance(form.backend, NativeBackend):
            variances[nodes] = refitted.compiled_variances(form.rows, pattern, nodes, degree)
        elif len(nodes):
            variances[nodes] = refitted.plain_variances(
                form.rows, form.blocks, pattern, nodes, degree
            )
        self._pattern, self._variances = pattern, variances


def extended_bics(dataset: Dataset, graphs: Iterable[Graph], gamma: float) -> list[float]:
    score = Scorer(dataset, gamma)
    return [score(one.pattern, one.precision_diagonal) for one in map(estimate_of, graphs)]
