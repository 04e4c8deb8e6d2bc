"""Taps the outputs of named submodules."""

from __future__ import annotations

import contextlib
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


def make_compiled_code_notice() -> None:
    """Code that was compiled before a hook was added never calls it, so it must compile again."""
    dynamo = sys.modules.get("torch._dynamo.convert_frame")
    if dynamo is not None and getattr(getattr(dynamo, "input_codes", None), "seen", True):
        torch.compiler.reset()


class _Hook:
    def __init__(self, layer: str = "", sink: Callable[[str, Tensor], None] | None = None) -> None:
        self._layer, self._sink = layer, sink

    def __reduce__(self) -> tuple[object, ...]:
        # A copy of the model, such as an average of its weights, must not feed the graph. It gets
        # a function that ignores its arguments, and that loads without this package.
        return getattr, (contextlib.nullcontext(), "__exit__")

    @torch.compiler.disable
    def __call__(self, module: nn.Module, inputs: object, output: Any) -> None:
        if self._sink is None:  # from a pickle of version 1
            return
        while isinstance(output, tuple | list | Mapping) and len(output):
            output = next(iter(output.values() if isinstance(output, Mapping) else output))
        self._sink(self._layer, output)
