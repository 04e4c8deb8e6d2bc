"""Warns of training set-ups in which the regulariser would silently do the wrong thing."""

from __future__ import annotations

import gc
import math
from decimal import ROUND_UP, Context

import torch
from torch import Tensor
from torch.autograd import Variable

from .._base.runtime.diagnostics import warn
from ._activations import as_padded_rows, feature_map_message, is_recomputing

STANDARD_ERRORS = 2  # below this many, lam lets over 5% of independent pairs become edges
MAX_FEATURES = 256  # enough to estimate the mean standard error of a correlation
NO_GRADIENT = (
    "the penalty has no gradient, because its features come from inside a reentrant activation "
    "checkpoint. Checkpoint with use_reentrant=False, or return the features from the checkpointed "
    "function."
)


class TrainingChecks:
    """The checks of one module. Each warns at most once."""

    def __init__(self) -> None:
        self._has_counted_rows = self._has_checked_features = self._has_checked_penalty = False
        self._ran_without_grad = self._has_checked_shape = False

    def check_feature_dim(self, z: Tensor, feature_dim: int) -> None:
        """Warn if the first batch seems to have its channels elsewhere than at `feature_dim`."""
        if not self._has_checked_shape and (message := feature_map_message(z, feature_dim)):
            warn(message)
        self._has_checked_shape = True

    def check_rows(
        self, z: Tensor, mask: Tensor | None, feature_dim: int, lam: float, batches: float
    ) -> None:
        """Warn if `lam` is within the sampling noise of `batches` batches like this first one."""
        if self._has_counted_rows or not torch.is_grad_enabled() or z.is_nested:
            return
        count = independent_rows(z.detach(), mask, feature_dim)
        self._has_counted_rows = count >= 2
        total, needed = count * batches, math.ceil((STANDARD_ERRORS / lam) ** 2)
        if self._has_counted_rows and round(total) < needed:
            enough = Context(prec=2, rounding=ROUND_UP).create_decimal(
                f"{STANDARD_ERRORS / round(total) ** 0.5:.9g}"
            )
            warn(
                f"the regulariser sees about {total:.0f} independent rows at a time, and "
                f"lam={lam:g} needs {needed}, so it will mostly penalise sampling noise. Raise lam "
                f"to {enough}, or give it more rows by decay=, sync=True or a larger batch. With "
                "gradient accumulation, join the micro-batches as docs/training.md shows."
            )

    def check_gradient(self, z: Tensor, penalty: Tensor) -> None:
        """Warn if a reentrant checkpoint, whose first pass has no graph, cuts off the gradient."""
        if is_recomputing():
            if self._ran_without_grad and penalty.requires_grad and not self._has_checked_penalty:
                self._has_checked_penalty = True
                _warn_unless_backpropagated(penalty)
            return
        self._ran_without_grad = not torch.is_grad_enabled()
        if torch.is_grad_enabled() and not z.requires_grad and not self._has_checked_features:
            self._has_checked_features = True
            if _has_pending_reentrant_checkpoint():
                warn(NO_GRADIENT)


def independent_rows(z: Tensor, mask: Tensor | None, feature_dim: int) -> float:
    """The number of independent rows that would estimate a correlation as well as this batch.

    The rows of one sequence may depend on each other. The variance of a correlation is estimated
    from its influence values summed within each sequence, and averaged over pairs of features.
    """
    rows, is_kept = as_padded_rows(z, mask, feature_dim)
    count = len(rows) if is_kept is None else int(is_kept.sum())
    if len(rows) == len(z) or len(z) < 2 or count < 2 or feature_dim % z.ndim == 0:
        return count
    kept = rows.new_ones(len(rows), 1, dtype=torch.bool) if is_kept is None else is_kept[:, None]
    rows = torch.where(kept, rows[:, :: math.ceil(rows.shape[1] / MAX_FEATURES)], 0)
    centred = (rows - rows.sum(dim=0) / count) * kept
    unit = (centred / centred.norm(dim=0)).nan_to_num(0).unflatten(0, (len(z), -1))
    squares = unit.square().sum(dim=1)
    products = (unit * unit.roll(1, dims=2)).sum(dim=1)  # each feature with its neighbour
    influence = products - products.sum(dim=0) * (squares + squares.roll(1, dims=1)) / 2
    variance = float(influence.square().sum(dim=0).mean()) * len(z) / (len(z) - 1)
    return min(count, max(1 / variance, len(z))) if variance > 0 else count


def _has_pending_reentrant_checkpoint() -> bool:
    """Features from inside one look like any tensor without grad, so look for its autograd node."""
    types = set(map(type, gc.get_objects()))
    return any(kind.__name__ == "CheckpointFunctionBackward" for kind in types)


def _warn_unless_backpropagated(penalty: Tensor) -> None:
    """A penalty that a hook computed inside the checkpoint is recomputed, and then never used."""
    gradients: list[Tensor] = []
    penalty.register_hook(gradients.append)

    def after_backward() -> None:
        if not gradients:
            warn(NO_GRADIENT)

    Variable._execution_engine.queue_callback(after_backward)  # noqa: SLF001
