"""Checks padding masks, and finds them among the arguments of a model's call."""

from __future__ import annotations

import inspect
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

IGNORED_LABEL = -100
MODEL_INPUTS = ("input_ids", "inputs_embeds", "decoder_input_ids")
MASK_ARGUMENTS = ("attention_mask", "src_key_padding_mask", "tgt_key_padding_mask")
NOT_A_MASK = (
    "must hold only 0 and 1, or False and True, with 0 at padding. Convert an additive mask by "
    "mask == 0, and labels by labels != -100."
)


def as_mask(mask: object, what: str = "the mask", *, may_synchronize: bool = True) -> Tensor:
    """Convert a 0/1 mask to booleans, and refuse anything else."""
    if not isinstance(mask, Tensor):
        raise TypeError(f"{what} must be a tensor, not {type(mask).__name__}")
    is_kept = mask if mask.dtype == torch.bool else mask != 0
    if is_kept is mask or mask.is_meta:
        return is_kept
    is_binary, message = (mask == is_kept).all(), f"{what} {NOT_A_MASK}"
    if may_synchronize or mask.is_mps:  # MPS has no asynchronous assertion
        if not is_binary:
            raise ValueError(message)
        return is_kept
    try:
        torch._assert_async(is_binary, message)  # noqa: SLF001
    except RuntimeError:  # on the CPU it fails at once
        raise ValueError(message) from None
    return is_kept


class Tokens(NamedTuple):
    """What one call says of its tokens. Each tensor is None if the call did not give it."""

    mask: Tensor | None
    ids: Tensor | None = None
    position_ids: Tensor | None = None


class Call:
    """The arguments of one call of a module."""

    def __init__(
        self, module: nn.Module, signature: inspect.Signature, args: tuple, kwargs: dict[str, Any]
    ) -> None:
        self.module, self._parameters = module, signature.parameters
        names = [
            name
            for name, parameter in self._parameters.items()
            if parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD)
        ]
        self.arguments: dict[str, Any] = dict(zip(names, args)) | kwargs
        self.names_all_arguments = len(names) >= len(args)
        # What a `mask` function gets: the only argument, or all of them by name.
        self.batch: Any = args[0] if len(args) == 1 and not kwargs else self.arguments
        if isinstance(self.batch, Mapping):  # as in model(batch), with a tokenizer's output
            self.arguments = {**self.arguments, **self.batch}
        self.is_cached = self._has_filled_cache()  # read now, as the cache grows during the call

    @property
    def takes_mask(self) -> bool:
        return "attention_mask" in self._parameters or "attention_mask" in self.arguments

    @property
    def is_encoder_decoder(self) -> bool:
        return "decoder_input_ids" in self._parameters or "decoder_input_ids" in self.arguments

    def tensor(self, name: str) -> Tensor | None:
        value = self.arguments.get(name)
        return value if isinstance(value, Tensor) else None

    def _has_filled_cache(self) -> bool:
        """Whether the call continues from a cache. The name of that argument varies by model."""
        # Only a whole model's call tells. A block gets the cache that earlier blocks have filled.
        if all(self.tensor(name) is None for name in MODEL_INPUTS):
            return False
        if (position := self.tensor("cache_position")) is not None and position.numel():
            return bool(position.min() > 0)
        if isinstance(legacy := self.arguments.get("past_key_values"), tuple | list):
            return any(layer is not None for layer in legacy)
        caches = [value for value in self.arguments.values() if hasattr(value, "get_seq_length")]
        return any(cache.get_seq_length() > 0 for cache in caches)

    def _key_padding_mask(self, is_innermost: bool) -> Tensor | None:
        """The mask of torch's transformers, inverted: theirs is True or -inf at padding."""
        has_source = any(name.startswith("src") for name in self.arguments)
        has_target = any(name.startswith(("tgt", "trg", "decoder")) for name in self.arguments)
        is_decoder_output = is_innermost and isinstance(self.module, nn.Transformer)
        if has_source and has_target and not is_decoder_output:
            return None  # the call of the encoder or the decoder tells which mask applies
        padding = self.tensor("tgt_key_padding_mask" if has_target else "src_key_padding_mask")
        return None if padding is None else padding == 0

    def tokens(self, side: str, is_innermost: bool) -> Tokens:
        """`side` is "encoder" or "decoder", and matters only for a model that has both."""
        prefix = "decoder_" if self.is_encoder_decoder and side == "decoder" else ""
        mask, ids, position_ids = (
            self.tensor(prefix + name) for name in ("attention_mask", "input_ids", "position_ids")
        )
        if prefix and mask is None and (labels := self.tensor("labels")) is not None:
            mask = labels != IGNORED_LABEL if labels.ndim == 2 else None
        if mask is not None and ids is not None and mask.ndim == ids.ndim == 2:
            mask = mask[:, -ids.shape[1] :] if self.is_cached else mask
        if mask is None:
            mask = self._key_padding_mask(is_innermost)
        return Tokens(mask, ids, position_ids)


def batch_of(calls: Sequence[Call]) -> Any:
    """The batch of the outermost call, past wrappers such as DDP that take only `*args`."""
    return next((call for call in calls if call.names_all_arguments), calls[0]).batch


def may_take_mask(module: nn.Module) -> bool:
    """Whether a call of the module could have a padding mask."""
    return any(
        name in MASK_ARGUMENTS or parameter.kind == parameter.VAR_KEYWORD
        for name, parameter in signature_of(module).parameters.items()
    )


def signature_of(module: nn.Module) -> inspect.Signature:
    try:
        return inspect.signature(module.forward)
    except (TypeError, ValueError):  # a built-in or scripted function
        return inspect.Signature()


def tokens_around(layer: str, calls: Sequence[Call], inputs: tuple) -> Iterator[Tokens]:
    """Yield what each call around a layer says of the layer's tokens, outermost first."""
    side = next((part for part in layer.split(".") if part in ("encoder", "decoder")), "decoder")
    encoded = [call.tensor("encoder_hidden_states") for call in calls]
    if inputs and any(inputs[0] is states for states in encoded if states is not None):
        # The keys and values of cross-attention are in the decoder, and see the encoder's tokens.
        side, calls = "encoder", [call for call in calls if call.is_encoder_decoder]
    if any(call.is_encoder_decoder for call in calls):
        # A wrapper around such a model gives no hint of which side its arguments are for.
        calls = calls[[call.is_encoder_decoder for call in calls].index(True) :]
    is_first_mask = True
    for call in calls:
        tokens = call.tokens(side, is_innermost=call is calls[-1])
        # A model derives masks of more dimensions for its blocks. Only the caller's own counts.
        is_derived = tokens.mask is not None and tokens.mask.ndim != 2 and not is_first_mask
        is_first_mask = is_first_mask and not call.takes_mask
        yield tokens._replace(mask=None) if is_derived else tokens
