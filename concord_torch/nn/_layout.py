"""Matches a layer's output with the tokens of its call: padding, sequences and positions."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence, pad_packed_sequence, pad_sequence

from ._activations import check_ragged_mask, feature_map_message, features_last
from ._calls import Tokens
from ._hooks import LayerOutput
from ._masks import as_mask
from ._time_first import doubtful_order_message, is_time_first
from ._tokens import tokens_around

UNKNOWN_TOKEN = np.iinfo(np.int64).min
KEEP_LAYOUT = [f"torch.nn.modules.{k}" for k in ("activation", "batchnorm", "dropout", "pooling")]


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


def output_tensor(output: LayerOutput) -> Any:
    """The part of a layer's output that holds its features."""
    z = first_tensor(output.value)
    if isinstance(z, Tensor) and z.ndim == 0:
        raise ValueError(
            f"the output of layer {output.layer!r}, or its first item, is a single number, such as "
            "the loss that a model returns when it gets labels. Name a layer that gives features."
        )
    return z


def dense_shape(output: LayerOutput, feature_dim: int) -> tuple[int, ...]:
    """The output's shape without its features, or () if it is nested or packed."""
    z = output_tensor(output)
    is_dense = isinstance(z, Tensor) and not z.is_nested
    return tuple(features_last(z, feature_dim).shape[:-1]) if is_dense else ()


def has_padding_mask(output: LayerOutput) -> bool:
    return any(tokens.mask is not None for tokens in _call_tokens(output))


def feature_dim_warning(output: LayerOutput, feature_dim: int) -> str | None:
    """A warning if the layer's channels seem to be elsewhere than at `feature_dim`."""
    layer = _last_to_set_layout(output.modules)
    message = feature_map_message(output_tensor(output), feature_dim, layer)
    return message and f"layer {output.layer!r}: {message}"


def _last_to_set_layout(modules: list[nn.Module]) -> nn.Module | None:
    """In a Sequential, an activation or the like keeps the layout of the module before it."""
    layers = modules[-1:]
    if len(modules) > 1 and isinstance(modules[-2], nn.Sequential):
        siblings = list(modules[-2])
        layers = siblings[: siblings.index(modules[-1]) + 1] if modules[-1] in siblings else layers
    return next((one for one in reversed(layers) if type(one).__module__ not in KEEP_LAYOUT), None)


def batch_first_warning(output: LayerOutput, feature_dim: int) -> str | None:
    """A warning if the layer, which is read as batch first, may have its tokens first."""
    return doubtful_order_message(output, dense_shape(output, feature_dim), _call_tokens(output))


def locate_rows(
    output: LayerOutput,
    feature_dim: int,
    mask: Tensor | None = None,
    *,
    finds_mask: bool = True,
    batch_first: bool | None = None,
) -> tuple[Tensor, Layout]:
    """Flatten a layer's output to rows, and say which are tokens and where those stand.

    Args:
        output: The layer's call.
        feature_dim: The dimension of the features.
        mask: The user's own mask. It is (batch, tokens) even if the output has its tokens first.
        finds_mask: Without `mask`, use the padding mask of a call that encloses the layer.
        batch_first: The user's setting, for a layer outside torch's sequence modules.

    Returns:
        All rows, which may share memory with the output, and the layout of those that count.
    """
    z, lengths = _padded(output, feature_dim)
    call_tokens = _call_tokens(output)
    if mask is not None:
        masks, what = [mask], "the result of mask="
    else:
        masks = [tokens.mask for tokens in call_tokens if finds_mask and tokens.mask is not None]
        what = "the call's padding mask"
    if lengths is not None:  # the output has lost the padding beyond its longest sequence
        longest = z.shape[1]
        call_tokens = [Tokens(*(_cut(part, longest) for part in one)) for one in call_tokens]
        is_token = torch.arange(longest, device="cpu") < lengths[:, None]
        if masks:
            check_ragged_mask(masks[0], len(z), longest, f"{what} for layer {output.layer!r}")
            if masks[0].ndim > 2:
                raise ValueError(f"{what} must be (batch, tokens), not {tuple(masks[0].shape)}")
            is_token = is_token & as_mask(masks[0], what)[:, :longest].cpu()
        masks = [is_token]
    elif is_time_first(output, batch_first):
        z = _batch_before_time(z, [*masks, *(tokens.ids for tokens in call_tokens)])
    shape, all_ids = tuple(z.shape[:-1]), [tokens.ids for tokens in call_tokens]
    if masks:
        is_kept, row = _rows_under_mask(masks, shape, what, output.layer, mask is not None)
    else:
        is_kept, row = _all_rows(_by_image(shape, output), all_ids)
    ids = _first_of_shape(all_ids, is_kept.shape)
    positions = [_for_batch(tokens.position_ids, len(is_kept)) for tokens in call_tokens]
    position_ids = _first_of_shape(positions, is_kept.shape)
    return z.flatten(0, -2), _layout(is_kept, row, ids, position_ids)


def _call_tokens(output: LayerOutput) -> list[Tokens]:
    """The mask, ids and positions that each call enclosing the layer got, outermost first."""
    return list(tokens_around(output))


def _for_batch(position_ids: Tensor | None, size: int) -> Tensor | None:
    """One row of positions stands for every item of the batch."""
    is_shared = position_ids is not None and position_ids.shape[:-1] == (1,)
    return position_ids.expand(size, -1) if position_ids is not None and is_shared else position_ids


def _by_image(shape: tuple[int, ...], output: LayerOutput) -> tuple[int, ...]:
    """Models such as Swin fold an image's windows into the batch. They are one sequence."""
    given = [call.tensor("pixel_values") for call in output.calls if call.has_only_images]
    count = len(given[0]) if given and given[0] is not None else 0
    return (count, shape[0] // count, *shape[1:]) if count and shape[0] % count == 0 else shape


def _cut(part: Tensor | None, length: int) -> Tensor | None:
    return part[:, :length] if part is not None and part.ndim == 2 else part


def _padded(output: LayerOutput, feature_dim: int) -> tuple[Tensor, Tensor | None]:
    """Return the output with its features last and, if it is ragged, its lengths."""
    z = output_tensor(output)
    if isinstance(z, PackedSequence):
        padded, lengths = pad_packed_sequence(z, batch_first=True)
        return padded.detach(), lengths
    if isinstance(z, Tensor) and z.is_nested:
        parts = [features_last(part.detach()[None], feature_dim)[0] for part in z.unbind()]
        lengths = torch.tensor([len(part) for part in parts], device="cpu")
        return pad_sequence(parts, batch_first=True), lengths
    return features_last(z, feature_dim).detach(), None


def _batch_before_time(z: Tensor, per_token: list[Tensor | None]) -> Tensor:
    """Reorder a time-first output. If it is flattened, a (batch, tokens) tensor gives the sizes."""
    for tensor in per_token:
        if isinstance(tensor, Tensor) and z.ndim == tensor.ndim == 2 and tensor.numel() == len(z):
            z = z.unflatten(0, tensor.shape[::-1])
    return z.transpose(0, 1) if z.ndim > 2 else z


def _rows_under_mask(
    masks: list[Tensor], shape: tuple[int, ...], what: str, layer: str, is_from_user: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Match the output to the first of the masks that can describe it.

    Args:
        masks: The candidates, in order of preference.
        shape: The output's shape without its features, with the batch first.
        what: The name of the masks in an error message.
        layer: The name of the layer.
        is_from_user: Whether the masks came from `mask=`, and not from the model's call.

    Returns:
        The mask as (sequences, positions), and the index in the flattened output of each token
        that it keeps.
    """
    advice = "" if is_from_user else ", or mask=lambda batch: None to keep every row"
    for mask in masks:
        if not is_from_user and mask.ndim != 2 and mask.shape != shape:
            raise ValueError(
                f"{what} has shape {tuple(mask.shape)}, and only one of (batch, tokens) says where "
                f"the padding is. Pass a mask= function that gives such a mask{advice}."
            )
        if mask is not masks[0] and (mask != (mask != 0)).any():
            continue  # the model's own additive mask, which the user cannot correct
        is_kept = as_mask(mask, what).cpu().numpy()
        count = int(is_kept.sum())
        has_every_token = is_kept.shape == shape or (is_kept.ndim == 2 and shape == (is_kept.size,))
        if has_every_token:
            return _by_sequence(is_kept), np.flatnonzero(is_kept)
        if is_kept.ndim == 2 and shape in ((count,), (1, count)):  # the model removed the padding
            return is_kept, np.arange(count)
        if is_kept.ndim == 2 and shape in ((len(is_kept),), (len(is_kept), 1)):  # pooled
            has_tokens = is_kept.sum(axis=1, keepdims=True) > 0
            return has_tokens, np.flatnonzero(has_tokens)
    misfit = f"{what} has shape {tuple(masks[0].shape)}, which does not fit layer {layer!r}"
    if len(shape) == 2 and masks[0].shape == shape[::-1]:
        raise ValueError(
            f"{misfit}, read as {shape[0]} sequences of {shape[1]} tokens. A mask is always "
            "(batch, tokens), so transpose it if it is not. Otherwise, if the output is "
            "(tokens, batch, features), pass batch_first=False."
        )
    raise ValueError(
        f"{misfit}: without its features, the output has shape {shape}. Check feature_dim, or pass "
        f"a mask= function that gives that shape{advice}."
    )


def _all_rows(
    shape: tuple[int, ...], all_ids: list[Tensor | None]
) -> tuple[np.ndarray, np.ndarray]:
    """Like `_rows_under_mask`, for an output of which every row counts."""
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
        # A sequence's first token may be masked out, so the zeros are counted before masking.
        starts_so_far = (position_ids == 0).cumsum(axis=1)
        restarts[1:] = (np.diff(position_ids[is_kept]) <= 0) | (np.diff(starts_so_far[is_kept]) > 0)
        restarts &= ~starts_item
    index = np.arange(len(item))
    position = index - np.maximum.accumulate(np.where(starts_item | restarts, index, 0))
    token = np.full(len(item), UNKNOWN_TOKEN) if ids is None else ids[is_kept].astype(np.int64)
    n_sequences = len(is_kept) + int(restarts.sum())
    return Layout(row, item + restarts.cumsum(), position, token, n_sequences)
