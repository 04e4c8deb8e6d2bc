"""Matches a layer's output with the tokens of its call: padding, sequences and positions."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence, pad_packed_sequence, pad_sequence

from ._activations import features_last
from ._hooks import LayerOutput
from ._masks import Tokens, as_mask, tokens_around

UNKNOWN_TOKEN = np.iinfo(np.int64).min


class Layout(NamedTuple):
    """The rows of one batch that are not padding, in the order of their sequences."""

    row: np.ndarray  # the index in the layer's flattened output
    sequence: np.ndarray  # counted from 0 within the batch
    position: np.ndarray
    token: np.ndarray
    n_sequences: int  # those that are all padding count too

    def where(self, is_kept: np.ndarray) -> Layout:
        parts = self.row, self.sequence, self.position, self.token
        row, sequence, position, token = (part[is_kept] for part in parts)
        return Layout(row, sequence, position, token, self.n_sequences)

    def select(self, rows: Tensor) -> Tensor:
        """Copy this layout's rows out of the flattened output."""
        return rows.index_select(0, torch.from_numpy(self.row).to(rows.device))

    def has_same_tokens(self, other: Layout) -> bool:
        return self.n_sequences == other.n_sequences and all(
            np.array_equal(getattr(self, name), getattr(other, name))
            for name in ("sequence", "position", "token")
        )


def first_tensor(value: Any) -> Any:
    """Of a tuple, list or dict, take the first item that is not None."""
    while isinstance(value, tuple | list | Mapping) and not isinstance(value, PackedSequence):
        items = value.values() if isinstance(value, Mapping) else value
        value = next((item for item in items if item is not None), None)
    return value


def has_attention_mask(output: LayerOutput) -> bool:
    return any(tokens.mask is not None for tokens in _tokens(output))


def locate_rows(
    output: LayerOutput, feature_dim: int, mask: Tensor | None = None, *, finds_mask: bool = True
) -> tuple[Tensor, Layout]:
    """Flatten a layer's output to rows, and say which are tokens and where those stand.

    Args:
        output: The layer's call.
        feature_dim: The dimension of the features.
        mask: The user's own mask.
        finds_mask: Without `mask`, use the `attention_mask` of a call around the layer.

    Returns:
        All rows, which may share memory with the output, and the layout of those that count.
    """
    z, lengths = _padded(output, feature_dim)
    if lengths is None and z.ndim == 3 and _is_time_first(output.modules):
        mask = mask.T if isinstance(mask, Tensor) and mask.shape == z.shape[:2] else mask
        z = z.transpose(0, 1)
    shape, around = tuple(z.shape[:-1]), _tokens(output)
    if mask is not None:
        masks, what = [mask], "the result of mask="
    else:
        masks = [tokens.mask for tokens in around if finds_mask and tokens.mask is not None]
        what = "the attention_mask"
    if lengths is not None:  # the output has lost the padding beyond its longest sequence
        around = [Tokens(*(_cut(part, shape[1]) for part in tokens)) for tokens in around]
        own = torch.arange(shape[1], device="cpu") < lengths[:, None]
        masks = [own & as_mask(masks[0], what)[:, : shape[1]].cpu()] if masks else [own]
    if masks:
        is_kept, row = _fit_a_mask(masks, shape, what, output.layer, is_given=mask is not None)
    else:
        is_kept, row = _without_a_mask(shape, [tokens.ids for tokens in around])
    ids = _first_of_shape([tokens.ids for tokens in around], is_kept.shape)
    position_ids = _first_of_shape([tokens.position_ids for tokens in around], is_kept.shape)
    return z.flatten(0, -2), _layout(is_kept, row, ids, position_ids)


def _tokens(output: LayerOutput) -> list[Tokens]:
    return list(tokens_around(output.layer, output.calls, output.inputs))


def _cut(part: Tensor | None, length: int) -> Tensor | None:
    return part[:, :length] if part is not None and part.ndim == 2 else part


def _padded(output: LayerOutput, feature_dim: int) -> tuple[Tensor, Tensor | None]:
    """Return the output with its features last and, if it is ragged, its lengths."""
    z = first_tensor(output.value)
    if isinstance(z, PackedSequence):
        padded, lengths = pad_packed_sequence(z, batch_first=True)
        return padded.detach(), lengths
    if isinstance(z, Tensor) and z.is_nested:
        parts = [features_last(part.detach()[None], feature_dim)[0] for part in z.unbind()]
        lengths = torch.tensor([len(part) for part in parts], device="cpu")
        return pad_sequence(parts, batch_first=True), lengths
    return features_last(z, feature_dim).detach(), None


def _is_time_first(modules: list[nn.Module]) -> bool:
    """Whether the layer is, or is inside, one of torch's modules with `batch_first=False`."""
    for module in reversed(modules):
        if isinstance(module, nn.TransformerEncoder | nn.TransformerDecoder):
            module = module.layers[0]
        if isinstance(module, nn.TransformerEncoderLayer | nn.TransformerDecoderLayer):
            module = module.self_attn
        if isinstance(module, nn.RNNBase | nn.MultiheadAttention | nn.Transformer):
            return not module.batch_first
    return False


def _fit_a_mask(
    masks: list[Tensor], shape: tuple[int, ...], what: str, layer: str, is_given: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the first mask that fits as (sequences, positions), and the row of each token."""
    advice = "" if is_given else ", or None to keep every row"
    for mask in masks:
        if not is_given and mask.ndim != 2 and mask.shape != shape:
            raise ValueError(
                f"{what} has shape {tuple(mask.shape)}, and only one of (batch, tokens) says where "
                f"the padding is. Pass a mask= function that gives such a mask{advice}."
            )
        is_kept = as_mask(mask, what).cpu().numpy()
        count = int(is_kept.sum())
        if is_kept.shape == shape or (is_kept.ndim == 2 and shape == (is_kept.size,)):
            return _by_sequence(is_kept), np.flatnonzero(is_kept)
        if is_kept.ndim == 2 and shape in ((count,), (1, count)):  # the model removed the padding
            return is_kept, np.arange(count)
        if is_kept.ndim == 2 and shape in ((len(is_kept),), (len(is_kept), 1)):  # pooled
            has_tokens = is_kept.sum(axis=1, keepdims=True) > 0
            return has_tokens, np.flatnonzero(has_tokens)
    raise ValueError(
        f"{what} has shape {tuple(masks[0].shape)}, which does not fit layer {layer!r}: without "
        f"its features, the output has shape {shape}. Check feature_dim, or pass a mask= function "
        f"that gives that shape{advice}."
    )


def _without_a_mask(
    shape: tuple[int, ...], all_ids: list[Tensor | None]
) -> tuple[np.ndarray, np.ndarray]:
    for ids in all_ids:
        if ids is not None and ids.ndim == 2 and shape == (ids.numel(),):  # flattened tokens
            shape = tuple(ids.shape)
    is_kept = _by_sequence(np.ones(shape, dtype=bool))
    return is_kept, np.arange(is_kept.size)


def _by_sequence(array: np.ndarray) -> np.ndarray:
    return array.reshape(len(array), int(np.prod(array.shape[1:])))


def _first_of_shape(tensors: list[Tensor | None], shape: tuple[int, ...]) -> np.ndarray | None:
    for tensor in tensors:
        if tensor is not None and tensor.shape == shape and not tensor.is_floating_point():
            return tensor.cpu().numpy()
    return None


def _layout(
    is_kept: np.ndarray, row: np.ndarray, ids: np.ndarray | None, position_ids: np.ndarray | None
) -> Layout:
    item = np.nonzero(is_kept)[0]  # the index in the batch
    starts_item = np.diff(item, prepend=-1) > 0
    restarts = np.zeros(len(item), dtype=bool)
    if position_ids is not None:  # packed sequences share an item, and each counts from its start
        starts_so_far = (position_ids == 0).cumsum(axis=1)  # the mask may hide a start
        restarts[1:] = (np.diff(position_ids[is_kept]) <= 0) | (np.diff(starts_so_far[is_kept]) > 0)
        restarts &= ~starts_item
    index = np.arange(len(item))
    position = index - np.maximum.accumulate(np.where(starts_item | restarts, index, 0))
    token = np.full(len(item), UNKNOWN_TOKEN) if ids is None else ids[is_kept].astype(np.int64)
    n_sequences = len(is_kept) + int(restarts.sum())
    return Layout(row, item + restarts.cumsum(), position, token, n_sequences)
