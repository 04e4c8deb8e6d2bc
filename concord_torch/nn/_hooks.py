"""Forward hooks on named layers, shared by the recorder and the callbacks."""

from __future__ import annotations

import contextlib
import difflib
import functools
import inspect
import logging
import sys
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import nn
from torch.utils.hooks import RemovableHandle

from ._activations import is_recomputing
from ._calls import Call, may_take_mask, signature_of

# Where DDP, torch.compile, checkpoint_wrapper and FSDP keep the module that they wrap.
WRAPPED = ("module", "_orig_mod", "_checkpoint_wrapped_module", "_fsdp_wrapped_module")
NAMES_SHOWN = 8


class LayerOutput(NamedTuple):
    """One call of a watched layer."""

    layer: str
    value: Any
    inputs: tuple
    calls: list[Call]  # the calls in progress around it, outermost first
    modules: list[nn.Module]  # from the model down to the layer
    is_of_encoder: bool = False  # known though the layer's name does not say so


def layer_names(layers: str | Sequence[str]) -> list[str]:
    """One name or several as a list without repeats."""
    is_several = isinstance(layers, Iterable) and not isinstance(layers, str)
    names: list[Any] = list(layers) if is_several else [layers]
    if wrong := [name for name in names if not isinstance(name, str)]:
        raise TypeError(
            f"a layer must be a name from model.named_modules(), not {type(wrong[0]).__name__}"
        )
    return list(dict.fromkeys(names))


def modules_down_to(model: nn.Module, layer: str) -> list[nn.Module]:
    """The modules from the model to the layer. The name may leave out wrappers such as DDP."""
    path = [model]
    for part in filter(None, layer.split(".")):
        while part not in (children := dict(path[-1].named_children())):
            if len(children) != 1 or (only := next(iter(children))) not in WRAPPED:
                break
            path.append(children[only])
        if not isinstance(child := getattr(path[-1], part, None), nn.Module):
            raise ValueError(_unknown_layer_message(model, layer))
        path.append(child)
    return path


def _unknown_layer_message(model: nn.Module, layer: str) -> str:
    names = [name for name, _ in model.named_modules() if name]
    listed = "its layers are"
    if len(names) > NAMES_SHOWN:
        # A missing or surplus prefix, such as "transformer.", is the most common mistake.
        same_end = [n for n in names if n.endswith(f".{layer}") or layer.endswith(f".{n}")]
        close = difflib.get_close_matches(layer, names, NAMES_SHOWN, cutoff=0)
        names, listed = list(dict.fromkeys(same_end + close)), "the nearest names are"
    return f"the model has no layer {layer!r}; {listed} {', '.join(map(repr, names[:NAMES_SHOWN]))}"


class LayerHooks:
    """Passes each output of some layers to `on_output`, with the calls that led to it.

    Args:
        model: The module that the names are relative to.
        layers: The names of the layers.
        on_output: Gets each output, except those that activation checkpointing recomputes.
        is_active: While this returns False, the hooks do nothing.
        on_return: If given, it is called when the outermost call around a layer ends, with that
            module and whether it raised an error.
        watches: Says which modules around a layer have their calls read. By default only those
            that may take an attention mask do, since each hook splits a compiled graph.
    """

    def __init__(
        self,
        model: nn.Module,
        layers: Sequence[str],
        on_output: Callable[[LayerOutput], None],
        *,
        is_active: Callable[[], bool] = lambda: True,
        on_return: Callable[[nn.Module, bool], None] | None = None,
        watches: Callable[[nn.Module], bool] = may_take_mask,
    ) -> None:
        self._paths = {layer: modules_down_to(model, layer) for layer in layers}
        self._on_output, self._is_active, self._on_return = on_output, is_active, on_return
        around = dict.fromkeys(module for path in self._paths.values() for module in path)
        self._watched = list(filter(watches, around))
        self._calls: dict[nn.Module, Call] = {}

    def attach(self) -> list[RemovableHandle]:
        """Register the hooks. After an error, none is left."""
        handles = []
        with contextlib.ExitStack() as undo:

            def keep(handle: RemovableHandle) -> None:
                handles.append(undo.enter_context(handle))

            for layer, path in self._paths.items():
                hook = _Hook(functools.partial(self._output, layer))
                keep(path[-1].register_forward_hook(hook))
            for module in self._watched:
                hook = _Hook(functools.partial(self._enter, signature_of(module)))
                keep(module.register_forward_pre_hook(hook, with_kwargs=True))
                keep(module.register_forward_hook(_Hook(self._leave), always_call=True))
            undo.pop_all()
        return handles

    def _enter(
        self, signature: inspect.Signature, module: nn.Module, args: tuple, kwargs: dict[str, Any]
    ) -> None:
        if self._is_active():
            self._calls[module] = Call(module, signature, args, kwargs)

    def _leave(self, module: nn.Module, args: tuple, output: Any) -> None:
        was_watched = self._calls.pop(module, None) is not None
        if was_watched and not self._calls and self._on_return is not None:
            self._on_return(module, output is None and sys.exc_info()[0] is not None)

    def _output(self, layer: str, module: nn.Module, args: tuple, output: Any) -> None:
        if not self._is_active():
            return
        if getattr(module, "_is_replica", False):
            raise ValueError(
                "nn.DataParallel runs copies of the layer in threads, in no fixed order. Use "
                "DistributedDataParallel (torchrun), or one device."
            )
        path = self._paths[layer]
        calls = [self._calls[outer] for outer in path if outer in self._calls]
        self._on_output(LayerOutput(layer, output, args, calls, path))


def reset_compiled_code() -> None:
    """Code that was compiled before a hook was added never calls it, so it must compile again."""
    dynamo = sys.modules.get("torch._dynamo.convert_frame")
    if dynamo is not None and getattr(getattr(dynamo, "input_codes", None), "seen", True):
        torch.compiler.reset()


class _Hook:
    """Passes a hook's three arguments to `sink`. In a copied or pickled model it does nothing."""

    def __init__(self, sink: Callable[[nn.Module, tuple, Any], None] | None = None) -> None:
        self._sink = sink

    def __deepcopy__(self, memo: dict[int, object]) -> _Hook:
        return _Hook()

    def __reduce__(self) -> tuple[object, ...]:
        # A pickled model must load without this package, so it gets a function of the standard
        # library. Messages at the level NOTSET are always discarded.
        return functools.partial, (logging.getLogger().log, logging.NOTSET)

    def __call__(self, module: nn.Module, args: tuple, other: Any) -> None:
        if self._sink is not None:
            self._send(module, args, other)

    @torch.compiler.disable
    def _send(self, module: nn.Module, args: tuple, other: Any) -> None:
        if self._sink is not None and not is_recomputing():
            self._sink(module, args, other)
