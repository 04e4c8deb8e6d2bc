"""Forward hooks on named submodules."""

from __future__ import annotations

import functools
import logging
import sys
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle


def attach(model: nn.Module, layer: str, sink: Callable[[str, Tensor], None]) -> RemovableHandle:
    try:
        module = model.get_submodule(layer)
    except AttributeError:
        names = ", ".join(repr(name) for name, _ in model.named_modules() if name)
        raise ValueError(f"the model has no layer {layer!r}; its layers are {names}") from None
    return module.register_forward_hook(_Hook(layer, sink))


def reset_compiled_code() -> None:
    """Code that was compiled before a hook was added never calls it, so it must compile again."""
    dynamo = sys.modules.get("torch._dynamo.convert_frame")
    if dynamo is not None and getattr(getattr(dynamo, "input_codes", None), "seen", True):
        torch.compiler.reset()


class _Hook:
    """Passes a layer's output to `sink`. In a copied or pickled model it does nothing."""

    def __init__(self, layer: str = "", sink: Callable[[str, Tensor], None] | None = None) -> None:
        self._layer, self._sink = layer, sink

    def __deepcopy__(self, memo: dict[int, object]) -> _Hook:
        return _Hook()

    def __reduce__(self) -> tuple[object, ...]:
        # A pickled model must load without this package, so it gets a function of the standard
        # library. Messages at the level NOTSET are always discarded.
        return functools.partial, (logging.getLogger().log, logging.NOTSET)

    def __call__(self, module: nn.Module, inputs: object, output: Any) -> None:
        if self._sink is not None:
            _send(self._sink, self._layer, output)


@torch.compiler.disable
def _send(sink: Callable[[str, Tensor], None], layer: str, output: Any) -> None:
    while isinstance(output, tuple | list | Mapping) and len(output):
        output = next(iter(output.values() if isinstance(output, Mapping) else output))
    sink(layer, output)
