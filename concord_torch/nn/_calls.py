"""Reads the padding mask, token ids and cache from the arguments of one call of a module."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from torch import Tensor, nn

IGNORED_LABEL = -100
MODEL_INPUTS = ("input_ids", "inputs_embeds", "decoder_input_ids")
STATE_ARGUMENTS = ("state", "mems")  # what RWKV and XLNet carry in place of a cache
MASK_ARGUMENTS = ("attention_mask", *(f"{side}key_padding_mask" for side in ("", "src_", "tgt_")))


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

    @property
    def has_only_images(self) -> bool:
        has_text = self.is_encoder_decoder or any(self.tensor(k) is not None for k in MODEL_INPUTS)
        return not has_text and self.tensor("pixel_values") is not None

    def tensor(self, name: str) -> Tensor | None:
        value = self.arguments.get(name)
        return value if isinstance(value, Tensor) else None

    @property
    def _is_self_attention(self) -> bool:
        """Only then is the padding of the keys that of the output."""
        query = self.tensor("query")
        return query is not None and query is self.tensor("key")

    def _has_filled_cache(self) -> bool:
        """Whether the call continues from a cache. The name of that argument varies by model."""
        # Only a whole model's call tells. A block gets the cache that earlier blocks have filled.
        if all(self.tensor(name) is None for name in MODEL_INPUTS):
            return False
        if (position := self.tensor("cache_position")) is not None and position.numel():
            return bool(position.min() > 0)
        if _is_filled(self.arguments.get("past_key_values")):
            return True
        if not {"use_cache", "use_mems"}.isdisjoint(self._parameters):
            states = [self.arguments.get(name) for name in STATE_ARGUMENTS]
            if any(_is_filled(state) for state in states):
                return True
        caches = [value for value in self.arguments.values() if hasattr(value, "get_seq_length")]
        return any(cache.get_seq_length() > 0 for cache in caches)

    def _key_padding_mask(self, is_innermost: bool) -> Tensor | None:
        """The mask of torch's transformers, inverted: theirs is True or -inf at padding."""
        if (padding := self.tensor("key_padding_mask")) is not None and self._is_self_attention:
            return padding == 0
        has_source = any(name.startswith("src") for name in self.arguments)
        has_target = any(name.startswith(("tgt", "trg", "decoder")) for name in self.arguments)
        is_decoder_output = is_innermost and isinstance(self.module, nn.Transformer)
        if has_source and has_target and not is_decoder_output:
            return None  # the call of the encoder or the decoder tells which mask applies
        padding = self.tensor("tgt_key_padding_mask" if has_target else "src_key_padding_mask")
        return None if padding is None else padding == 0

    def _implied_decoder_mask(self) -> Tensor | None:
        """A causal decoder needs no mask, so its padding shows only in its input or labels."""
        labels, ids = self.tensor("labels"), self.tensor("decoder_input_ids")
        if labels is not None and labels.ndim == 2 and not labels.is_floating_point():
            return labels != IGNORED_LABEL
        config = getattr(self.module, "config", None)
        if ids is not None:
            if ids.ndim != 2 or not isinstance(pad := getattr(config, "pad_token_id", None), int):
                return None
            is_kept = ids != pad
            is_kept[:, :1] = True  # T5 starts with its padding token
            return is_kept
        # Given nothing for its decoder, a Hugging Face model shifts input_ids, as it would labels.
        shifts_input = config is not None and self.tensor("decoder_inputs_embeds") is None
        return self.tensor("attention_mask") if shifts_input else None

    def with_labels(self, labels: Tensor) -> Call:
        """The same call, with the labels that a trainer took out of its batch."""
        call = copy.copy(self)
        call.arguments = {**self.arguments, "labels": labels}
        if isinstance(self.batch, Mapping):
            call.batch = {**self.batch, "labels": labels}
        return call

    def tokens(self, side: str, is_innermost: bool) -> Tokens:
        """`side` is "encoder" or "decoder", and matters only for a model that has both."""
        prefix = "decoder_" if self.is_encoder_decoder and side == "decoder" else ""
        mask, ids, position_ids = (
            self.tensor(prefix + name) for name in ("attention_mask", "input_ids", "position_ids")
        )
        if prefix and mask is None:
            mask = self._implied_decoder_mask()
        if mask is not None and ids is not None and mask.ndim == ids.ndim == 2:
            mask = mask[:, -ids.shape[1] :] if self.is_cached else mask
        if mask is None:
            mask = self._key_padding_mask(is_innermost)
        return Tokens(mask, ids, position_ids)


def _is_filled(state: object) -> bool:
    return isinstance(state, tuple | list) and any(layer is not None for layer in state)


def is_generating() -> bool:
    """Whether transformers' `generate` is running. Its first pass looks like any other call."""
    frame = inspect.currentframe()
    while frame is not None:
        is_generate = frame.f_code.co_name == "generate"
        if is_generate and frame.f_globals.get("__name__", "").startswith("transformers."):
            return True
        frame = frame.f_back
    return False


def mask_by(function: Callable[[Any], Tensor | None], calls: Sequence[Call]) -> Tensor | None:
    """Apply `mask=` to the outermost batch, past wrappers such as DDP that take only `*args`."""
    batch = next((call for call in calls if call.names_all_arguments), calls[0]).batch
    try:
        return function(batch)
    except KeyError as error:
        if not isinstance(batch, Mapping):
            raise
        raise KeyError(
            f"the mask= function looked up {error}, and the model was called with only "
            f"{', '.join(map(str, batch))}"
        ) from error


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
