"""Tells whether a layer's output is (batch, tokens, ...) or (tokens, batch, ...)."""

from __future__ import annotations

from torch import nn

from ._calls import Tokens
from ._hooks import LayerOutput

TIME_FIRST_BLOCKS = ("XLNetLayer",)  # of Hugging Face; no attribute says so


def is_time_first(output: LayerOutput, batch_first: bool | None) -> bool:
    """Ask the nearest of torch's sequence modules around the layer, and otherwise the user."""
    stated = _stated_batch_first(output.modules)
    return (batch_first if stated is None else stated) is False


def doubtful_order_message(
    output: LayerOutput, shape: tuple[int, ...], call_tokens: list[Tokens]
) -> str | None:
    """Explain why an output of this shape, without its features, may have its tokens first."""
    if len(shape) != 2 or _stated_batch_first(output.modules) is not None:
        return None
    is_square = shape[0] == shape[1]
    if not is_square and any(one.mask is not None for one in call_tokens):
        return None  # the mask fits in only one order, and is refused in the other
    if not is_square and any(
        one.ids is not None and one.ids.shape == shape[::-1] for one in call_tokens
    ):
        reason = f"input_ids has shape {shape[::-1]}"
    elif output.modules and any(_batch_first(one) is False for one in output.modules[0].modules()):
        reason = "the model has a module with batch_first=False"
    else:
        return None
    return (
        f"layer {output.layer!r} is read as {shape[0]} sequences of {shape[1]} tokens, but "
        f"{reason}. If the output is (tokens, batch, features), pass batch_first=False. "
        "Otherwise pass batch_first=True."
    )


def _stated_batch_first(modules: list[nn.Module]) -> bool | None:
    stated = (_batch_first(module) for module in reversed(modules))
    return next((value for value in stated if value is not None), None)


def _batch_first(module: nn.Module) -> bool | None:
    """The setting of a known sequence module, or None for any other module."""
    if isinstance(module, nn.TransformerEncoder | nn.TransformerDecoder):
        module = module.layers[0]
    if isinstance(module, nn.TransformerEncoderLayer | nn.TransformerDecoderLayer):
        module = module.self_attn
    if isinstance(module, nn.RNNBase | nn.MultiheadAttention | nn.Transformer):
        return bool(module.batch_first)
    return False if type(module).__name__ in TIME_FIRST_BLOCKS else None
