"""A covariance that is updated batch by batch."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .._base.runtime import collectives
from .._base.runtime.diagnostics import warn
from .._base.runtime.names import public
from .._base.runtime.precision import moved, widest_dtype
from .._base.storage.pickling import State, current, versioned
from .._data.validation import scalars
from .._data.validation.types import Group
from .._engine.problem.moments import DeviceMoments, Moments
from ._activations import (
    as_rows,
    feature_map_message,
    is_recomputing,
    moments_of,
    single_feature_message,
)
from ._state import Stateful

REMEMBERED_BATCHES = 4  # how many totals are kept for reentrant checkpointing
PASS_N_FEATURES = "Pass n_features, which gives the state a fixed shape that every format keeps."


@public("concord_torch.nn")
class RunningCovariance(Stateful):
    """The mean and covariance (divisor n) of all rows seen, in float64 and O(p²) memory.

    Args:
        decay: If given, each update first multiplies the weight of all earlier rows by it.
        feature_dim: The dimension of the features. All other dimensions count as samples.
        n_features: Gives the state its shape from the start, as `from_pretrained`, sharded
            checkpoints and moving averages need. It then holds zeros until it has seen a row.

    Example:
        >>> import torch
        >>> running = RunningCovariance()
        >>> for batch in torch.tensor([[1.0, 2.0], [3.0, 2.0], [5.0, 8.0]]).split(2):
        ...     running.update(batch)
        >>> running.n_samples, running.mean.tolist()
        (3, [3.0, 4.0])
    """

    _former_keys = DeviceMoments._fields
    _state: DeviceMoments
    _is_built_on_meta = False

    def __init__(
        self, *, decay: float | None = None, feature_dim: int = -1, n_features: int | None = None
    ) -> None:
        super().__init__()
        self.decay = None if decay is None else scalars.between("decay", decay, 0, 1)
        self.feature_dim = feature_dim
        self._size = 0 if n_features is None else scalars.integer("n_features", n_features, 1)
        self._is_in_metadata = False
        self.reset()
        self._is_built_on_meta = _builds_on_meta()
        if self._is_built_on_meta and not self._size:
            warn(
                "a running covariance without n_features is being built on the meta device, so "
                f"from_pretrained and similar loaders cannot restore it. {PASS_N_FEATURES}"
            )

    def extra_repr(self) -> str:
        """Return the settings that `repr` shows."""
        return f"decay={self.decay}, feature_dim={self.feature_dim}"

    @property
    def n_samples(self) -> int:
        """The number of rows or, with decay, their total weight."""
        return round(float(self._moments.weight))

    @property
    def n_features(self) -> int | None:
        """The number of features, or None if it was not given and no row has been seen."""
        return len(self._moments.mean) or None

    @property
    def weight(self) -> Tensor:
        """The total weight of the rows, which `n_samples` rounds."""
        return self._moments.weight.clone()

    @property
    def mean(self) -> Tensor:
        """A copy of the mean of each feature."""
        return self._checked_moments().mean.clone()

    @property
    def covariance(self) -> Tensor:
        """A copy of the (p, p) covariance, with divisor n."""
        return self._checked_moments().covariance.clone()

    def reset(self) -> None:
        """Forget all rows."""
        self._declare_entries()
        self._store(Moments.empty(self._size, self._device).on_device())
        self._untracked: list[tuple[Tensor, DeviceMoments]] = []

    def forward(self, z: Tensor, mask: Tensor | None = None) -> Tensor:
        """Call `update` in training mode, so that the module can be a layer of a model.

        Args:
            z: The features.
            mask: As for `update`.

        Returns:
            `z` itself.
        """
        if self.training:
            self.update(z, mask)
        return z

    @torch.compiler.disable
    def update(self, z: Tensor, mask: Tensor | None = None) -> None:
        """Add a batch. One with NaN or infinity is left out, with a warning.

        Args:
            z: The features.
            mask: Has the shape of `z` without `feature_dim`, and is False or 0 at padding.

        Raises:
            ValueError: If `z` has the wrong number of features, or `mask` is not a 0/1 mask
                that fits it.
        """
        if is_recomputing():
            return
        with torch.no_grad():
            rows = as_rows(z, mask, self.feature_dim, self.n_features)
            batch = moments_of(rows)
        message = single_feature_message(z, rows, self.feature_dim)
        if message := message or feature_map_message(z, self.feature_dim):
            warn(message)
        if not batch.is_finite():
            warn("a batch with non-finite values (NaN or inf) was left out of the covariance")
        elif batch.weight:
            self._store(self._blended(batch.on_device()))

    def merge(self, other: RunningCovariance) -> None:
        """Add the rows that another module has seen.

        Args:
            other: The module to add, which is not changed.

        Raises:
            ValueError: If it has another number of features.
        """
        if None not in (self.n_features, other.n_features) and self.n_features != other.n_features:
            raise ValueError(f"cannot merge {other.n_features} features into {self.n_features}")
        device = self._device if self.n_features else other._device
        if other._moments.weight:
            self._store(self._moments.read().merged(other._moments.read().to(device)).on_device())

    def across_ranks(self, group: Group = None) -> RunningCovariance:
        """Merge the rows of all ranks. Every rank must call it, even one with no rows.

        Args:
            group: The process group. The default is all ranks.

        Returns:
            A new module.

        Raises:
            ValueError: If the ranks have different numbers of features.
        """
        width = self.n_features or 0
        extremes = torch.tensor([width, -width or -(2**62)], device=self._device)
        widest, narrowest = collectives.largest(extremes, group).abs().tolist()
        if widest > narrowest:
            raise ValueError(
                f"the ranks have from {narrowest} to {widest} features, not one number"
            )
        joined = RunningCovariance(decay=self.decay, feature_dim=self.feature_dim)
        own = self._moments if width else Moments.empty(widest, self._device).on_device()
        joined._store(own.merged_across(group) if widest else own)
        return joined

    def __getstate__(self) -> State:
        moments = tuple(self._moments)
        state = super().__getstate__() | {"_moments": moments, "_untracked": [], "_buffers": {}}
        del state["_state"]
        state.pop("_is_built_on_meta", None)
        state["_is_aside"] = state.pop("_is_in_metadata")  # its name in stored pickles
        return versioned(state)

    def __setstate__(self, state: State) -> None:
        state = current("RunningCovariance", state)
        state["_is_in_metadata"] = state.pop("_is_aside")
        state["_state"] = DeviceMoments(*state.pop("_moments"))
        super().__setstate__(state)
        self._declare_entries()

    def __setattr__(self, name: str, value: Any) -> None:
        # from_pretrained assigns each entry. It marks those that it read from the checkpoint, and
        # passes uninitialised memory for the others.
        if name not in DeviceMoments._fields:
            super().__setattr__(name, value)
        elif getattr(value, "_is_hf_initialized", False):
            self._restore_entries({name: value})
        elif not self._is_built_on_meta:
            raise AttributeError(f"{name} is read-only; use update or load_state_dict")

    def _declare_entries(self) -> None:
        """Loaders look each entry up among the buffers. DDP and `.half()` skip those of None."""
        self._buffers.update(dict.fromkeys(DeviceMoments._fields))

    @property
    def _moments(self) -> DeviceMoments:
        # Accelerate loads a checkpoint by writing straight into the buffers.
        loaded = {name: value for name, value in self._buffers.items() if value is not None}
        if loaded:
            self._declare_entries()
            self._restore_entries(loaded)
        return self._state

    def _checked_moments(self) -> DeviceMoments:
        if not (self._size or self._is_built_on_meta or self._moments.weight):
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
            return self._first_pass_total(batch)
        total = self._blended(batch)
        if not keep or batch.mean.is_meta:
            return total
        if not torch.is_grad_enabled() and not torch.compiler.is_compiling():
            # Reentrant checkpointing recomputes this batch later, possibly after other batches.
            self._untracked = [*self._untracked[1 - REMEMBERED_BATCHES :], (batch.mean, total)]
        if not self.n_features or self._moments.mean.device != batch.mean.device:
            start = (moved(part, batch.mean.device) for part in self._moments)
            self._store(
                DeviceMoments(*(start if self.n_features else map(torch.zeros_like, batch)))
            )
        is_usable = (batch.weight > 0) & (total.covariance.diagonal().sum() < torch.inf)
        kept = [torch.where(is_usable, new, held) for held, new in zip(self._moments, total)]
        if batch.mean.is_cpu:  # torch.compile loses a write into a float64 scalar there
            self._store(DeviceMoments(*kept))
        else:  # CUDA graphs need the state to stay where it is
            for held, new in zip(self._moments, kept):
                held.copy_(new)
        return total

    def _first_pass_total(self, batch: DeviceMoments) -> DeviceMoments:
        """Find the total that this batch had in its first pass, without reading a value."""
        total = self._moments
        for mean, earlier in self._untracked:
            is_match = torch.isclose(mean, batch.mean, rtol=1e-4, atol=1e-7).all()
            total = DeviceMoments(*(torch.where(is_match, *both) for both in zip(earlier, total)))
        return total

    def _store(self, moments: DeviceMoments) -> None:
        """Store a copy of the moments, which later steps may write into."""
        is_plain = torch.compiler.is_compiling() or not torch.is_inference_mode_enabled()
        with contextlib.nullcontext() if is_plain else torch.inference_mode(False):
            self._state = DeviceMoments(
                *(part.detach().clone(memory_format=torch.contiguous_format) for part in moments)
            )
        self._device = moments.mean.device

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Stateful:
        self._state = self._moments  # takes in what a loader wrote, before `fn` could round it
        return super()._apply(fn, recurse)

    def _move(self) -> None:
        self._restore(self._moments._asdict())

    def _export(self) -> dict[str, Tensor]:
        return {} if self._is_in_metadata else self._moments._asdict()

    def _export_metadata(self) -> dict[str, Any]:
        return self._moments._asdict() if self._is_in_metadata else {}

    def _restore(self, state: Mapping[str, Any]) -> None:
        if not state or not len(state["mean"]):
            self.reset()
            return
        if self._size not in (0, len(state["mean"])):
            raise ValueError(f"the state is of {len(state['mean'])} features, not {self._size}")
        wide = widest_dtype(self._device)
        parts = (state[name].to(wide).to(self._device) for name in DeviceMoments._fields)
        self._declare_entries()
        self._store(DeviceMoments(*parts))

    def _restore_entries(self, entries: Mapping[str, Tensor]) -> None:
        held = self._state._asdict()
        if any(entry.shape != held[name].shape for name, entry in entries.items()):
            raise ValueError(
                f"the saved running covariance does not have {len(held['mean'])} features. "
                "Pass the n_features of the model that was saved."
            )
        self._restore(held | dict(entries))

    def _report_missing_metadata(self, prefix: str) -> None:
        warn(
            f"the running covariance {prefix[:-1]!r} was not restored. Without n_features it is "
            "saved in the state dict's metadata, which safetensors, Accelerate, sharded "
            f"checkpoints and copies of the dict drop. {PASS_N_FEATURES}"
        )


def _builds_on_meta() -> bool:
    """Whether new parameters go to the meta device, by default or by `init_empty_weights`."""
    probe = nn.ParameterList([nn.Parameter(torch.empty(0))])
    return probe[0].is_meta


def inner_covariance(decay: float, n_features: int | None) -> RunningCovariance:
    """Make the regulariser's module, whose state dict entries must keep their shapes."""
    running = RunningCovariance(decay=decay, n_features=n_features)
    running._is_in_metadata = n_features is None  # noqa: SLF001
    return running


def blend(running: RunningCovariance, batch: DeviceMoments, keep: bool) -> DeviceMoments:
    """Merge the batch with the earlier ones. `keep` stores the result, if it is finite."""
    return running._blend(batch, keep)  # noqa: SLF001


def add_moments(running: RunningCovariance, batch: Moments) -> None:
    running._store(running._blended(batch.on_device()))  # noqa: SLF001
