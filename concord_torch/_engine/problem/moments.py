"""The count, mean and covariance of a set of rows, and how two such sets merge."""

from __future__ import annotations

from typing import NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from ..._base.runtime import collectives
from ..._base.runtime.precision import moved, widest_dtype
from ..._kernels.gram import gram
from .standardize import Columns


class Moments(NamedTuple):
    weight: float  # the number of rows, or less if older ones are down-weighted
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
        return Moments(self.weight, moved(self.mean, device), moved(self.covariance, device))

    def is_finite(self) -> bool:
        return bool(self.covariance.diagonal().isfinite().all())

    def on_device(self) -> DeviceMoments:
        return DeviceMoments(self.mean.new_full((), self.weight), self.mean, self.covariance)

    def merged(self, other: Moments) -> Moments:
        if self.weight == 0 or other.weight == 0:
            return self if self.weight else other
        return Moments(self.weight + other.weight, *self.on_device().merged(other.on_device())[1:])

    def merged_across(self, group: dist.ProcessGroup | None) -> Moments:
        return self.on_device().merged_across(group).read()


class DeviceMoments(NamedTuple):
    """Moments with no value on the host, so that nothing here waits for a GPU."""

    weight: Tensor
    mean: Tensor
    covariance: Tensor

    def read(self) -> Moments:
        return Moments(float(self.weight), self.mean, self.covariance)

    def merged(self, other: DeviceMoments) -> DeviceMoments:
        """Chan's update. It subtracts no large sums, and keeps a constant column at exactly 0."""
        weight, offset = self.weight + other.weight, other.mean - self.mean
        share = (other.weight / weight).nan_to_num()
        within = torch.lerp(self.covariance, other.covariance, share)
        covariance = torch.addr(within, offset * (share - share * share), offset)
        return DeviceMoments(weight, torch.lerp(self.mean, other.mean, share), covariance)

    def merged_across(self, group: dist.ProcessGroup | None) -> DeviceMoments:
        """The moments of all ranks' rows. Every rank must call it, even one with no rows."""
        # Offsets from a common origin are small, and exactly 0 for a constant column.
        has_rows = self.weight > 0
        origin = collectives.largest(torch.where(has_rows, self.mean, -torch.inf), group)
        origin = origin.masked_fill(origin == -torch.inf, 0)
        offset = torch.where(has_rows, self.mean - origin, 0)
        sums = collectives.summed(self.weight * torch.cat([offset.new_ones(1), offset]), group)
        divisor = torch.where(sums[0] > 0, sums[0], 1)
        shift = sums[1:] / divisor
        scatter = torch.addr(self.covariance, offset - shift, offset - shift) * (
            self.weight / divisor
        )
        return DeviceMoments(sums[0], origin + shift, collectives.summed(scatter, group))
