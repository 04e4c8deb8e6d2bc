"""State that is saved and moved like a buffer, without being one.

Buffers would be rounded by `.half()` and overwritten with rank 0's by DDP, and could not be
loaded into a module that has not yet seen how many features there are.

Sharded checkpoints and moving averages need every entry of a state dict to keep its shape. State
of no fixed shape goes in the dict's metadata, which `torch.save` keeps and those tools ignore.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from .._data.validation.types import Group

METADATA_KEY = "aside"


class Stateful(nn.Module):
    _version = 2
    _former_keys: tuple[str, ...] = ()  # entries of version 1, for what may now be in the metadata

    def __init__(self) -> None:
        super().__init__()
        self._device = torch.device("cpu")

    def _export(self) -> dict[str, Tensor]:
        """The entries of the state dict. Each key is the name of an attribute."""
        return {}

    def _export_metadata(self) -> dict[str, Any]:
        return {}

    def _restore(self, state: Mapping[str, Any]) -> None:
        raise NotImplementedError

    def _restore_entries(self, entries: Mapping[str, Tensor]) -> None:
        """Restore some of the entries, as loaders that pass one at a time need."""
        raise NotImplementedError

    def _report_missing_metadata(self, prefix: str) -> None:
        """React to a state dict that has lost its metadata, and has no entries in its place."""

    def _move(self) -> None:
        """Bring the state to `_device`."""
        raise NotImplementedError

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Stateful:
        device = fn(torch.empty(0, device=self._device)).device
        if device != self._device and device.type != "meta":
            self._device = device
            self._move()
        return super()._apply(fn, recurse)

    def _save_to_state_dict(
        self, destination: dict[str, Any], prefix: str, keep_vars: bool
    ) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination.update({prefix + name: tensor for name, tensor in self._export().items()})
        if (metadata := getattr(destination, "_metadata", None)) is not None:
            metadata[prefix[:-1]][METADATA_KEY] = self._export_metadata()

    def _load_from_state_dict(
        self,
        state_dict: dict[str, Any],
        prefix: str,
        local_metadata: dict[str, Any],
        strict: bool,
        missing_keys: list[str],
        unexpected_keys: list[str],
        error_msgs: list[str],
    ) -> None:
        needed = [prefix + name for name in self._export()]
        former = [prefix + name for name in self._former_keys]
        keys = former if former and all(key in state_dict for key in former) else needed
        missing = [key for key in keys if key not in state_dict]
        if local_metadata.get("version", 1) > self._version:
            error_msgs.append(f"{prefix or 'the state'} is from a newer concord_torch; upgrade it")
        elif keys and not missing:
            self._restore({key.removeprefix(prefix): state_dict[key] for key in keys})
        elif METADATA_KEY in local_metadata and (local_metadata[METADATA_KEY] or not keys):
            self._restore(local_metadata[METADATA_KEY])
            missing = []
        elif given := [key for key in keys if key in state_dict]:
            self._restore_entries({key.removeprefix(prefix): state_dict[key] for key in given})
        elif not keys:
            self._report_missing_metadata(prefix)
        missing_keys += missing
        rest = {key: value for key, value in state_dict.items() if key not in keys}
        super()._load_from_state_dict(
            rest, prefix, local_metadata, strict, missing_keys, unexpected_keys, error_msgs
        )


@dataclass(frozen=True)
class GroupHandle:
    """A process group cannot be copied, so copies of a module share it."""

    group: Group

    def __deepcopy__(self, memo: dict[int, object]) -> GroupHandle:
        return self
