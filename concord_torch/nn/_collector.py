"""Gathers a layer's rows between two graphs."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from .._base.runtime.diagnostics import warn
from .._data.validation.arrays import piece_height
from ._activations import as_rows, moments_of, single_feature_message
from ._hooks import LayerOutput
from ._layout import first_tensor, has_attention_mask, locate_rows
from ._running import RunningCovariance, add_moments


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
        self._layer, self._feature_dim, self._p = layer, feature_dim, p
        self._running = running or RunningCovariance()
        self._waiting, self._rows = list(waiting), sum(map(len, waiting))
        self._has_warned_of_mask = False

    @torch.no_grad()
    def add(self, output: LayerOutput, mask: Tensor | None, finds_mask: bool) -> None:
        """Add the rows that `mask` keeps or, with `finds_mask`, the call's `attention_mask`."""
        z = first_tensor(output.value)
        rows = as_rows(self._without_padding(output, mask, finds_mask), None, -1, self._p)
        is_first = self._p is None and isinstance(z, Tensor)
        if is_first and (message := single_feature_message(z, rows, self._feature_dim)):
            warn(f"layer {self._layer!r}: {message}")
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
        return self._feature_dim, self._running, self._waiting, self._p

    def _without_padding(
        self, output: LayerOutput, mask: Tensor | None, finds_mask: bool
    ) -> Tensor:
        """Copy the rows that count, since the model may go on to change its output in place."""
        z, finds_mask = first_tensor(output.value), finds_mask and has_attention_mask(output)
        if mask is None and not finds_mask and isinstance(z, Tensor):  # no wait for the device
            return as_rows(z, None, self._feature_dim, self._p).clone()
        try:
            rows, layout = locate_rows(output, self._feature_dim, mask, finds_mask=finds_mask)
        except ValueError as error:
            if not finds_mask:
                raise
            # A mask that the user did not pass must not stop the training.
            rows, layout = locate_rows(output, self._feature_dim, finds_mask=False)
            if not self._has_warned_of_mask:
                self._has_warned_of_mask = True
                warn(f"the graph of {self._layer!r} includes any padding, because {error}")
        return layout.select(rows)

    def _add_if_finite(self, batches: list[Tensor]) -> bool:
        """Add the batches if they are all finite, with one device synchronisation."""
        moments = moments_of(torch.cat(batches))
        if (is_finite := moments.is_finite()) and moments.weight:
            add_moments(self._running, moments)
        return is_finite
