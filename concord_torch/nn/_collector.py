"""Gathers a layer's rows between two graphs."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.runtime.diagnostics import warn
from .._data.validation.arrays import piece_height
from ._activations import as_rows, moments_of, single_feature_message
from ._hooks import LayerOutput
from ._layout import (
    batch_first_warning,
    dense_shape,
    feature_dim_warning,
    has_padding_mask,
    locate_rows,
    output_tensor,
)
from ._running import RunningCovariance, add_moments


class Selection(NamedTuple):
    """Which rows of one output count."""

    mask: Tensor | None
    finds_mask: bool  # without `mask`, use the padding mask of the model's call
    batch_first: bool | None
    skip_first: int


class Collector:
    """Buffers small batches and adds them together, which costs far less for each row."""

    def __init__(
        self,
        layer: str,
        feature_dim: int,
        running: RunningCovariance | None = None,
        waiting: Sequence[Tensor] = (),
        p: int | None = None,
    ) -> None:
        self._layer, self.feature_dim, self._p = layer, feature_dim, p
        self._running = running or RunningCovariance()
        self._waiting, self._rows = list(waiting), sum(map(len, waiting))
        self._has_warned_of_mask = False

    @torch.no_grad()
    def add(self, output: LayerOutput, selection: Selection) -> None:
        """Add the selected rows of one output."""
        rows = as_rows(self._selected_rows(output, selection), None, -1, self._p)
        if self._p is None and (message := self._first_batch_warning(output, rows, selection)):
            warn(message)
        self._waiting.append(rows)
        self._rows, self._p = self._rows + len(rows), rows.shape[1]
        if self._rows >= piece_height(rows.shape[1]) // 4:
            self.running()

    def running(self) -> RunningCovariance:
        """Flush the buffer, and return the covariance of all rows so far."""
        waiting, self._waiting, self._rows = self._waiting, [], 0
        if waiting and not self._add_if_finite(waiting):
            if finite := [rows for rows in waiting if rows.isfinite().all()]:
                self._add_if_finite(finite)
            warn(f"batches of {self._layer!r} with non-finite values are left out of its graph")
        return self._running

    def plain(self) -> tuple[int, RunningCovariance, list[Tensor], int | None]:
        """The constructor's arguments after `layer`, for pickling."""
        return self.feature_dim, self._running, self._waiting, self._p

    def _first_batch_warning(
        self, output: LayerOutput, rows: Tensor, selection: Selection
    ) -> str | None:
        if not isinstance(z := output_tensor(output), Tensor):
            return None
        if message := single_feature_message(z, rows, self.feature_dim):
            return f"layer {self._layer!r}: {message}"
        if message := feature_dim_warning(output, self.feature_dim):
            return message
        # The order of batch and time matters only to skip_first, and to a mask that fits both.
        is_masked = selection.mask is not None or (
            selection.finds_mask and has_padding_mask(output)
        )
        is_square = len(set(dense_shape(output, self.feature_dim))) == 1
        if selection.batch_first is None and (selection.skip_first or (is_masked and is_square)):
            return batch_first_warning(output, self.feature_dim)
        return None

    def _selected_rows(self, output: LayerOutput, selection: Selection) -> Tensor:
        """Copy the rows that count, since the model may go on to change its output in place."""
        mask, finds_mask, batch_first, skip_first = selection
        z, finds_mask = output_tensor(output), finds_mask and has_padding_mask(output)
        if mask is None and not finds_mask and not skip_first and isinstance(z, Tensor):
            return as_rows(z, None, self.feature_dim, self._p).clone()  # no wait for the device
        locate = functools.partial(locate_rows, output, self.feature_dim, batch_first=batch_first)
        try:
            rows, layout = locate(mask, finds_mask=finds_mask)
        except ValueError as error:
            if not finds_mask:
                raise
            # A mask that the user did not pass must not stop the training.
            rows, layout = locate(finds_mask=False)
            if not self._has_warned_of_mask:
                self._has_warned_of_mask = True
                warn(f"the graph of {self._layer!r} includes any padding, because {error}")
        return layout.where(layout.position >= skip_first).select(rows)

    def _add_if_finite(self, batches: list[Tensor]) -> bool:
        """Add the batches if they are all finite, with one device synchronisation."""
        moments = moments_of(torch.cat(batches))
        if (is_finite := moments.is_finite()) and moments.weight:
            add_moments(self._running, moments)
        return is_finite
