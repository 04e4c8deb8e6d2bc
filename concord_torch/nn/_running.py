"""A covariance that is updated batch by batch."""

from __future__ import annotations

from collections.abc import Mapping

import torch
import torch.distributed as dist
from torch import Tensor

from .._forming.moments import Moments
from .._input import scalars
from .._input.types import Group
from .._runtime.diagnostics import warn
from .._runtime.names import public
from .._storage.pickling import State, current, versioned
from ._activations import as_rows, moments_of
from ._state import Stateful


@public("concord_torch.nn")
class RunningCovariance(Stateful):
    """The mean and covariance (divisor n) of all rows seen, in float64 and O(p²) memory.

    Args:
        decay: If given, each update first multiplies the weight of all earlier rows by it.
        feature_dim: Where the features are. All other dimensions count as samples.

    >>> import torch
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
    def n_features(self) -> int | None:
        """None until it has seen a row."""
        return len(self._moments.mean) or None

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
            batch = moments_of(as_rows(z, mask, self.feature_dim, self.n_features))
        if not batch.is_finite():
            warn("a batch with non-finite values (NaN or inf) was left out of the covariance")
        elif batch.weight:
            self._blend(batch, keep=True)

    def merge(self, other: RunningCovariance) -> None:
        """Add the rows that ``other`` has seen."""
        if None not in (self.n_features, other.n_features) and self.n_features != other.n_features:
            raise ValueError(f"cannot merge {other.n_features} features into {self.n_features}")
        device = self._device if self.n_features else other._device
        self._keep(self._moments.merged(other._moments.to(device)))

    def across_ranks(self, group: Group = None) -> RunningCovariance:
        """A new module with the rows of all ranks. Every rank must call it, even with no rows."""
        width = self.n_features or 0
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

    def __getstate__(self) -> State:
        return versioned({**super().__getstate__(), "_moments": tuple(self._moments)})

    def __setstate__(self, state: State) -> None:
        super().__setstate__(current("RunningCovariance", state))
        self._moments = Moments(*self._moments)

    def _filled(self) -> Moments:
        if not self._moments.weight:
            raise ValueError("the RunningCovariance has seen no rows; call update first")
        return self._moments

    def _blend(self, batch: Moments, keep: bool) -> Moments:
        earlier = self._moments.to(batch.mean.device)
        total = earlier._replace(weight=earlier.weight * (self.decay or 1)).merged(batch)
        if keep:
            self._keep(total)
        return total

    def _keep(self, moments: Moments) -> None:
        self._moments, self._device = moments, moments.mean.device

    def _export(self) -> dict[str, Tensor]:
        weight, mean, covariance = self._moments
        return {"weight": mean.new_tensor(weight), "mean": mean, "covariance": covariance}

    def _restore(self, state: Mapping[str, Tensor]) -> None:
        self._moments = Moments(float(state["weight"]), state["mean"], state["covariance"])


def blend(running: RunningCovariance, batch: Moments, keep: bool = True) -> Moments:
    """For the package's own callers, which have the moments of a finite batch already."""
    return running._blend(batch, keep)  # noqa: SLF001
