"""State that is saved and moved like a buffer, without being one.

Buffers would be rounded by ``.half()`` and overwritten with rank 0's by DDP, and could not be
loaded into a module that has not yet seen how many features there are.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from .._input.types import Group


class Stateful(nn.Module):
    _version = 1

    def __init__(self) -> None:
        super().__init__()
        self._device = torch.device("cpu")

    def _export(self) -> dict[str, Tensor]:
        """Always the same keys. The tensors may be empty."""
        raise NotImplementedError

    def _restore(self, state: Mapping[str, Tensor]) -> None:
        raise NotImplementedError

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Stateful:
        device = fn(torch.empty(0, device=self._device)).device
        if device != self._device and device.type != "meta":
            self._device = device
            self._adopt(self._export())
        return super()._apply(fn, recurse)

    def _adopt(self, state: Mapping[str, Tensor]) -> None:
        if self._device.type == "mps":  # it has no float64
            state = {name: tensor.float() for name, tensor in state.items()}
        self._restore({name: t.detach().to(self._device, copy=True) for name, t in state.items()})

    def _save_to_state_dict(
        self, destination: dict[str, Any], prefix: str, keep_vars: bool
    ) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination.update({prefix + name: tensor for name, tensor in self._export().items()})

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
        keys = {prefix + name: name for name in self._export()}
        missing = [key for key in keys if key not in state_dict]
        if local_metadata.get("version", 1) > self._version:
            error_msgs.append(f"{prefix or 'the state'} is from a newer concord_torch; upgrade it")
        elif not missing:
            self._adopt({name: state_dict[key] for key, name in keys.items()})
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
