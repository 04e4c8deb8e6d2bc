"""The count, mean and covariance of a set of rows, and how two such sets merge."""

from __future__ import annotations

from typing import NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from .._kernels.gram import gram
from .._runtime.precision import widest_dtype
from .standardize import Columns


class Moments(NamedTuple):
    weight: float  # the number of rows, unless older ones are being forgotten
    mean: Tensor
    covariance: Tensor  # with divisor n

    @classmethod
    def of(cls, columns: Columns) -> Moments:
        deviation = columns.deviation
        covariance = gram(columns.unit) * torch.outer(deviation, deviation)
        return cls(float(columns.unit.shape[0]), columns.mean, covariance)

    @classmethod
    def empty(cls, p: int, device: torch.device) -> Moments:
        zeros = torch.zeros((p + 1, p), dtype=widest_dtype(device), device=device)
        return cls(0.0, zeros[0], zeros[1:])

    def to(self, device: torch.device) -> Moments:
        return Moments(self.weight, self.mean.to(device), self.covariance.to(device))

    def is_finite(self) -> bool:
        return bool(self.covariance.diagonal().isfinite().all())

    def merged(self, other: Moments) -> Moments:
        """Chan's update. It subtracts no large sums, and keeps a constant column at exactly 0."""
        if self.weight == 0 or other.weight == 0:
            return self if self.weight else other
        weight = self.weight + other.weight
        share, gap = other.weight / weight, other.mean - self.mean
        within = torch.lerp(self.covariance, other.covariance, share)
        between = share * (1 - share) * torch.outer(gap, gap)
        return Moments(weight, self.mean + share * gap, within + between)

    def merged_across(self, group: dist.ProcessGroup | None) -> Moments:
        """The moments of all ranks' rows. Every rank must call it, even one with no rows."""
        # Gaps from a common origin are small, and exactly 0 for a constant column.
        origin = self.mean.clone() if self.weight else torch.full_like(self.mean, -torch.inf)
        dist.all_reduce(origin, dist.ReduceOp.MAX, group)
        gap = self.mean - origin if self.weight else torch.zeros_like(origin)
        sums = self.weight * torch.cat([gap.new_ones(1), gap])
        dist.all_reduce(sums, group=group)
        weight = float(sums[0])
        if weight == 0:
            return self
        shift = sums[1:] / weight
        spread = torch.addr(self.covariance, gap - shift, gap - shift) * (self.weight / weight)
        dist.all_reduce(spread, group=group)
        return Moments(weight, origin + shift, spread)
