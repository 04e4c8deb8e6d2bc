"""Gathers a layer's rows between two graphs."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from .._base.runtime.diagnostics import warn
from .._data.validation.arrays import piece_height
from ..nn import RunningCovariance
from ..nn._activations import as_rows, moments_of, single_feature_message
from ..nn._running import add_moments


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

    @torch.no_grad()
    def add(self, z: Tensor, mask: Tensor | None) -> None:
        rows = as_rows(z, mask, self._feature_dim, self._p)
        if self._p is None and (message := single_feature_message(z, rows, self._feature_dim)):
            warn(f"GraphLogger at {self._layer!r}: {message}")
        self._waiting.append(rows.clone())  # the model may go on to change it in place
        self._rows, self._p = self._rows + len(rows), rows.shape[1]
        if self._rows >= piece_height(rows.shape[1]) // 4:
            self.running()

    def running(self) -> RunningCovariance:
        """Flush the buffer, and return the covariance of all rows so far."""
        waiting, self._waiting, self._rows = self._waiting, [], 0
        if waiting and not self._add_if_finite(waiting):
            if finite := [rows for rows in waiting if rows.isfinite().all()]:
                self._add_if_finite(finite)
            warn(f"GraphLogger leaves out batches of {self._layer!r} that have non-finite values")
        return self._running

    def plain(self) -> tuple[int, RunningCovariance, list[Tensor], int | None]:
        """The constructor's arguments after `layer`, for pickling."""
        return self._feature_dim, self._running, self._waiting, self._p

    def _add_if_finite(self, batches: list[Tensor]) -> bool:
        """Add the batches if they are all finite, with one device synchronisation."""
        moments = moments_of(torch.cat(batches))
        if (is_finite := moments.is_finite()) and moments.weight:
            add_moments(self._running, moments)
        return is_finite
