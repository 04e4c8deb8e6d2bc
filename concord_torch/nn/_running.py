"""A covariance that is updated batch by batch."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from .._input import scalars
from .._problem.moments import Moments
from .._runtime.diagnostics import warn
from ._activations import as_rows, moments_of
from ._state import Stateful


class RunningCovariance(Stateful):
    """The mean and covariance (divisor n) of all rows seen, in float64 and O(p²) memory.

    Args:
        decay: If given, each update first multiplies the weight of all earlier rows by it.
        feature_dim: Where the features are. All other dimensions count as samples.

    >>> running = RunningCovariance()
    >>> for batch in torch.tensor([[1.0, 2.0], [3.0, 2.0], [5.0, 8.0]]).split(2):
    ...     running.update(batch)
    >>> running.n_samples, running.mean.tolist()
    (3, [3.0, 4.0])
    """

    def __init__(self, *, decay: float | None = None, feature_dim: int = -1) -> None:
        super().__init__()
        self.decay = None if decay is None else scalars.between("decay", decay, 0, 1)
        self.feature_dim = feature_dim
        self.reset()

    def extra_repr(self) -> str:
        return f"decay={self.decay}, feature_dim={self.feature_dim}"

    @property
    def n_samples(self) -> int:
        """The number of rows or, with decay, their total weight."""
        return round(self._moments.weight)

    @property
    def mean(self) -> Tensor:
        return self._filled().mean.clone()

    @property
    def covariance(self) -> Tensor:
        return self._filled().covariance.clone()

    def reset(self) -> None:
        self._moments = Moments.empty(0, self._device)

    def forward(self, z: Tensor, mask: Tensor | None = None) -> Tensor:
        """Update if in training mode, and pass ``z`` on, so that it can sit in a Sequential."""
        if self.training:
            self.update(z, mask)
        return z

    @torch.compiler.disable
    def update(self, z: Tensor, mask: Tensor | None = None) -> None:
        """A batch with NaN or infinity is left out, with a warning."""
        with torch.no_grad():
            batch = moments_of(as_rows(z, mask, self.feature_dim, self._width))
        if not batch.is_finite():
            warn("a batch with non-finite values (NaN or inf) was left out of the covariance")
        elif batch.weight:
            self._keep(self._blended(batch))

    def merge(self, other: RunningCovariance) -> None:
        """Add the rows that ``other`` has seen."""
        if None not in (self._width, other._width) and self._width != other._width:
            raise ValueError(f"cannot merge {other._width} features into {self._width}")
        device = self._device if self._width else other._device
        self._keep(self._moments.merged(other._moments.to(device)))

    def across_ranks(self, group: Any = None) -> RunningCovariance:
        """A new module with the rows of all ranks. Every rank must call it, even with no rows."""
        width = self._width or 0
        extremes = torch.tensor([width, -width or -(2**62)], device=self._device)
        dist.all_reduce(extremes, dist.ReduceOp.MAX, group)
        widest, narrowest = extremes.abs().tolist()
        if widest > narrowest:
            raise ValueError(
                f"the ranks have from {narrowest} to {widest} features, not one number"
            )
        joined = RunningCovariance(decay=self.decay, feature_dim=self.feature_dim)
        own = self._moments if width else Moments.empty(widest, self._device)
        joined._keep(own.merged_across(group) if widest else own)
        return joined

    @property
    def _width(self) -> int | None:
        return len(self._moments.mean) or None

    def _filled(self) -> Moments:
        if not self._moments.weight:
            raise ValueError("the RunningCovariance has seen no rows; call update first")
        return self._moments

    def _blended(self, batch: Moments) -> Moments:
        earlier = self._moments.to(batch.mean.device)
        return earlier._replace(weight=earlier.weight * (self.decay or 1)).merged(batch)

    def _keep(self, moments: Moments) -> None:
        self._moments, self._device = moments, moments.mean.device

    def _export(self) -> dict[str, Tensor]:
        weight, mean, covariance = self._moments
        return {"weight": mean.new_tensor(weight), "mean": mean, "covariance": covariance}

    def _restore(self, state: Mapping[str, Tensor]) -> None:
        self._moments = Moments(float(state["weight"]), state["mean"], state["covariance"])
