"""Gathers a layer's rows between two graphs."""

from __future__ import annotations

import torch
from torch import Tensor

from .._input.tables import piece_height
from .._runtime.diagnostics import warn
from ..nn import RunningCovariance
from ..nn._activations import as_rows


class Collector:
    """Small batches wait until they make a large piece, which is far cheaper by the row."""

    def __init__(self, layer: str, feature_dim: int) -> None:
        self._layer, self._feature_dim = layer, feature_dim
        self._running = RunningCovariance()
        self._p: int | None = None
        self._waiting: list[Tensor] = []
        self._rows = 0

    @torch.no_grad()
    def add(self, z: Tensor, mask: Tensor | None) -> None:
        rows = as_rows(z, mask, self._feature_dim, self._p)
        self._waiting.append(rows.clone())  # the model may go on to change it in place
        self._rows, self._p = self._rows + len(rows), rows.shape[1]
        if self._rows >= piece_height(rows.shape[1]) // 4:
            self.running()

    def running(self) -> RunningCovariance:
        """With every row so far."""
        waiting, self._waiting, self._rows = self._waiting, [], 0
        if not waiting:
            return self._running
        # A sum is finite only if its terms are. One look at them all is one wait for the GPU.
        verdicts = torch.stack([rows.sum() for rows in waiting]).isfinite().tolist()
        if not all(verdicts):
            warn(f"GraphLogger leaves out batches of {self._layer!r} that have non-finite values")
        if finite := [rows for rows, is_finite in zip(waiting, verdicts) if is_finite]:
            self._running.update(torch.cat(finite))
        return self._running
