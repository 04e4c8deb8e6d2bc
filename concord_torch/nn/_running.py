"""A covariance that is updated batch by batch."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .._base.runtime import collectives
from .._base.runtime.diagnostics import warn
from .._base.runtime.names import public
from .._base.runtime.precision import moved, widest_dtype
from .._base.storage.pickling import State, current, versioned
from .._data.validation import scalars
from .._data.validation.types import Group
from .._engine.problem.moments import DeviceMoments, Moments
from ._activations import as_rows, doubt_of_one_feature, is_recomputing, moments_of
from ._state import Stateful

REMEMBERED = 4


@public("concord_torch.nn")
class RunningCovariance(Stateful):
    """The mean and covariance (divisor n) of all rows seen, in float64 and O(p²) memory.

    Args:
        decay: If given, each update first multiplies the weight of all earlier rows by it.
        feature_dim: Where the features are. All other dimensions count as samples.
        n_features: Gives the state its shape from the start, as sharded checkpoints and moving
            averages of a state dict need. It then holds zeros until it has seen a row.

    >>> import torch
    >>> running = RunningCovariance()
    >>> for batch in torch.tensor([[1.0, 2.0], [3.0, 2.0], [5.0, 8.0]]).split(2):
    ...     running.update(batch)
    >>> running.n_samples, running.mean.tolist()
    (3, [3.0, 4.0])
    """

    _former_keys = DeviceMoments._fields
    _moments: DeviceMoments

    def __init__(
        self, *, decay: float | None = None, feature_dim: int = -1, n_features: int | None = None
    ) -> None:
        super().__init__()
        self.decay = None if decay is None else scalars.between("decay", decay, 0, 1)
        self.feature_dim = feature_dim
        self._size = 0 if n_features is None else scalars.integer("n_features", n_features, 1)
        self._is_aside = False
        self.reset()

    def extra_repr(self) -> str:
        return f"decay={self.decay}, feature_dim={self.feature_dim}"

    @property
    def n_samples(self) -> int:
        """The number of rows or, with decay, their total weight."""
        return round(float(self._moments.weight))

    @property
    def n_features(self) -> int | None:
        """None until it has seen a row, unless it was given."""
        return len(self._moments.mean) or None

    @property
    def weight(self) -> Tensor:
        """``n_samples``, not rounded."""
        return self._moments.weight.clone()

    @property
    def mean(self) -> Tensor:
        return self._filled().mean.clone()

    @property
    def covariance(self) -> Tensor:
        return self._filled().covariance.clone()

    def reset(self) -> None:
        self._keep(Moments.empty(self._size, self._device).on_device())
        self._untracked: list[tuple[Tensor, DeviceMoments]] = []

    def forward(self, z: Tensor, mask: Tensor | None = None) -> Tensor:
        """Update if in training mode, and pass ``z`` on, so that it can sit in a Sequential."""
        if self.training:
            self.update(z, mask)
        return z

    @torch.compiler.disable
    def update(self, z: Tensor, mask: Tensor | None = None) -> None:
        """A batch with NaN or infinity is left out, with a warning."""
        if is_recomputing():
            return
        with torch.no_grad():
            rows = as_rows(z, mask, self.feature_dim, self.n_features)
            batch = moments_of(rows)
        if doubt := doubt_of_one_feature(z, rows, self.feature_dim):
            warn(doubt)
        if not batch.is_finite():
            warn("a batch with non-finite values (NaN or inf) was left out of the covariance")
        elif batch.weight:
            self._keep(self._blended(batch.on_device()))

    def merge(self, other: RunningCovariance) -> None:
        """Add the rows that ``other`` has seen."""
        if None not in (self.n_features, other.n_features) and self.n_features != other.n_features:
            raise ValueError(f"cannot merge {other.n_features} features into {self.n_features}")
        device = self._device if self.n_features else other._device
        if other._moments.weight:
            self._keep(self._moments.read().merged(other._moments.read().to(device)).on_device())

    def across_ranks(self, group: Group = None) -> RunningCovariance:
        """A new module with the rows of all ranks. Every rank must call it, even with no rows."""
        width = self.n_features or 0
        extremes = torch.tensor([width, -width or -(2**62)], device=self._device)
        widest, narrowest = collectives.largest(extremes, group).abs().tolist()
        if widest > narrowest:
            raise ValueError(
                f"the ranks have from {narrowest} to {widest} features, not one number"
            )
        joined = RunningCovariance(decay=self.decay, feature_dim=self.feature_dim)
        own = self._moments if width else Moments.empty(widest, self._device).on_device()
        joined._keep(own.merged_across(group) if widest else own)
        return joined

    def __getstate__(self) -> State:
        plain = {"_moments": tuple(self._moments), "_untracked": []}
        return versioned(super().__getstate__() | plain)

    def __setstate__(self, state: State) -> None:
        super().__setstate__(current("RunningCovariance", state))
        self._moments = DeviceMoments(*self._moments)

    def _filled(self) -> DeviceMoments:
        if not self._size and not self._moments.weight:
            raise ValueError(
                "the RunningCovariance has seen no rows; call update first, or pass n_features"
            )
        return self._moments

    def _blended(self, batch: DeviceMoments) -> DeviceMoments:
        if not self.n_features:
            return batch
        weight, mean, covariance = (moved(part, batch.mean.device) for part in self._moments)
        return DeviceMoments(weight * (self.decay or 1), mean, covariance).merged(batch)

    def _blend(self, batch: DeviceMoments, keep: bool) -> DeviceMoments:
        if keep and is_recomputing():
            return self._as_before(batch)
        total = self._blended(batch)
        if not keep or batch.mean.is_meta:
            return total
        if not torch.is_grad_enabled() and not torch.compiler.is_compiling():
            # Reentrant checkpointing comes back for its gradient, maybe after other batches.
            self._untracked = [*self._untracked[1 - REMEMBERED :], (batch.mean, total)]
        if not self.n_features or self._moments.mean.device != batch.mean.device:
            start = (moved(part, batch.mean.device) for part in self._moments)
            self._keep(DeviceMoments(*(start if self.n_features else map(torch.zeros_like, batch))))
        is_sound = (batch.weight > 0) & (total.covariance.diagonal().sum() < torch.inf)
        kept = [torch.where(is_sound, new, held) for held, new in zip(self._moments, total)]
        if batch.mean.is_cpu:  # torch.compile loses a write into a float64 scalar there
            self._keep(DeviceMoments(*kept))
        else:  # CUDA graphs need the state to stay where it is
            for held, new in zip(self._moments, kept):
                held.copy_(new)
        return total

    def _as_before(self, batch: DeviceMoments) -> DeviceMoments:
        """The total that this batch was first given, found without reading a value."""
        total = self._moments
        for mean, earlier in self._untracked:
            is_it = torch.isclose(mean, batch.mean, rtol=1e-4, atol=1e-7).all()
            total = DeviceMoments(*(torch.where(is_it, *both) for both in zip(earlier, total)))
        return total

    def _keep(self, moments: DeviceMoments) -> None:
        """Its own copy, which later steps write into."""
        is_plain = torch.compiler.is_compiling() or not torch.is_inference_mode_enabled()
        with contextlib.nullcontext() if is_plain else torch.inference_mode(False):
            self._moments = DeviceMoments(*(part.detach().clone() for part in moments))
        self._device = moments.mean.device

    def _move(self) -> None:
        self._restore(self._moments._asdict())

    def _export(self) -> dict[str, Tensor]:
        return {} if self._is_aside else self._moments._asdict()

    def _export_aside(self) -> dict[str, Any]:
        return self._moments._asdict() if self._is_aside else {}

    def _restore(self, state: Mapping[str, Any]) -> None:
        if not state or not len(state["mean"]):
            self.reset()
            return
        if self._size not in (0, len(state["mean"])):
            raise ValueError(f"the state is of {len(state['mean'])} features, not {self._size}")
        wide = widest_dtype(self._device)
        parts = (state[name].to(wide).to(self._device) for name in DeviceMoments._fields)
        self._keep(DeviceMoments(*parts))


def inner_covariance(decay: float, n_features: int | None) -> RunningCovariance:
    """For the regulariser, whose state dict must keep its shapes."""
    running = RunningCovariance(decay=decay, n_features=n_features)
    running._is_aside = n_features is None  # noqa: SLF001
    return running


def blend(running: RunningCovariance, batch: DeviceMoments, keep: bool) -> DeviceMoments:
    """The batch after the earlier ones. An empty or non-finite batch leaves the state as it is."""
    return running._blend(batch, keep)  # noqa: SLF001


def absorb(running: RunningCovariance, batch: Moments) -> None:
    running._keep(running._blended(batch.on_device()))  # noqa: SLF001
