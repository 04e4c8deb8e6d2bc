"""A form, a penalty and a loss, put together."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..._base.sparse import Pattern, Symmetric
from ..._kernels.operands import DiagonalKind, Nodes, Rules, Task
from .edge_cost import EdgeCost
from .forms import Form


@dataclass(frozen=True, eq=False)
class Problem:
    form: Form
    penalty: EdgeCost
    ridge: float = 0.0
    diagonal: DiagonalKind = DiagonalKind.CONCORD
    weight: Tensor | None = None  # of each node's regression

    @property
    def rules(self) -> Rules:
        return Rules(self.penalty.kind, self.diagonal, self.penalty.gamma)

    @cached_property
    def nodes(self) -> Nodes:
        variance = self.form.variance
        # A constant column acts as an independent variable of unit variance, so it has no edges.
        shift = (variance == 0).to(variance.dtype) + self.ridge
        ones = torch.ones_like(variance)
        return Nodes(variance + shift, shift, ones if self.weight is None else self.weight, ones)

    def restricted_to(self, pattern: Pattern, may_screen: bool = False) -> Task:
        lam = self.penalty.at(pattern, self.form.dtype)
        return Task(self.form.rows, pattern, lam, self.nodes, self.rules, may_screen)

    def empty_graph(self) -> Symmetric:
        """The optimum among graphs with no edge."""
        power = -1 if self.diagonal == DiagonalKind.SYMLASSO else -0.5
        pattern = Pattern.empty(self.form.nodes, self.form.device)
        return Symmetric(pattern, self.nodes.curvature.pow(power))

    def admissible(self, start: Symmetric) -> Symmetric:
        """The start without its forbidden edges, and without edges to constant columns."""
        pattern, is_varying = start.pattern, self.form.variance > 0
        is_kept = self.penalty.at(pattern, self.form.dtype) < torch.inf
        if not is_varying.all():
            is_kept &= is_varying[pattern.first] & is_varying[pattern.second]
        return start.select(is_kept)

    def by_problem(self, pattern: Pattern, per_variable: Tensor, reduce: str) -> Tensor:
        """The "sum" or the "amax" over each problem of a batch."""
        if self.form.problems == 1:
            return getattr(per_variable, reduce)(dim=0, keepdim=True)
        owner = pattern.entries[0][: len(per_variable)] // self.form.p
        result = per_variable.new_zeros(self.form.problems)
        if reduce == "sum":  # repeatable on a GPU, which scatter_reduce_ is not for sums
            return result.index_put_((owner,), per_variable, accumulate=True)
        return result.scatter_reduce_(0, owner, per_variable, reduce)
