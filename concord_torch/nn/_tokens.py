"""Decides which of the masks and token ids in the calls around a layer belong to that layer."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from torch import Tensor

from ._calls import Call, Tokens
from ._hooks import LayerOutput


def tokens_around(output: LayerOutput) -> Iterator[Tokens]:
    """Yield what each call around a layer says of the layer's tokens, outermost first."""
    calls, inputs = output.calls, output.inputs
    sides = (part for part in output.layer.split(".") if part in ("encoder", "decoder"))
    side = "encoder" if output.is_of_encoder else next(sides, "decoder")
    encoded = [call.tensor("encoder_hidden_states") for call in calls]
    if inputs and any(inputs[0] is states for states in encoded if states is not None):
        # The keys and values of cross-attention are in the decoder, and see the encoder's tokens.
        side, calls = "encoder", [call for call in calls if call.is_encoder_decoder]
    if any(call.is_encoder_decoder for call in calls):
        # A wrapper around such a model gives no hint of which side its arguments are for.
        calls = calls[[call.is_encoder_decoder for call in calls].index(True) :]
    calls = calls[_start_of_tower(calls) :]
    is_first_mask = True
    for call in calls:
        tokens = call.tokens(side, is_innermost=call is calls[-1])
        # A model derives masks of more dimensions for its blocks. Only the caller's own counts.
        is_derived = tokens.mask is not None and tokens.mask.ndim != 2 and not is_first_mask
        is_first_mask = is_first_mask and not call.takes_mask
        yield tokens._replace(mask=None) if is_derived else tokens


def _start_of_tower(calls: Sequence[Call]) -> int:
    """The last call that brings inputs of its own. The masks outside it are another tower's."""
    has_decoder = any(call.is_encoder_decoder for call in calls)  # which makes its own ids
    start, outer_ids = 0, None
    for index, call in enumerate(calls):
        ids = call.tensor("input_ids")
        is_text_model = call.takes_mask and not has_decoder
        if call.has_only_images or (is_text_model and _differ(ids, outer_ids)):
            start = index
        outer_ids = outer_ids if ids is None else ids
    return start


def _differ(one: Tensor | None, other: Tensor | None) -> bool:
    return not (one is None or other is None or one is other or one.equal(other.to(one)))
