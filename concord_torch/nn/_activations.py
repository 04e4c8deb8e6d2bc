"""Turns a layer's output into rows and moments, and passes gradients back to it."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable
from torch.utils.module_tracker import ModuleTracker

from .._base.runtime.precision import full_precision, solving
from .._data.validation.arrays import working_dtype
from .._engine.problem.moments import Moments
from .._engine.problem.standardize import unit_columns
from ._masks import as_mask

_TRACKER = ModuleTracker()
# A unit is nearly constant below this share of the upper quartile of the standard deviations.
NEARLY_CONSTANT = 1e-2
CONVOLUTIONS = (nn.Conv1d, nn.Conv2d, nn.Conv3d)


def as_rows(z: Tensor, mask: Tensor | None, feature_dim: int, p: int | None = None) -> Tensor:
    """Every position outside `feature_dim` is a sample, unless the mask is False or 0 there."""
    if isinstance(z, Tensor) and z.is_nested:  # its padding is gone, so the mask is cut to match
        parts = [part[None] for part in z.unbind()]
        if mask is not None:
            check_ragged_mask(mask, len(parts), max(part.shape[1] for part in parts))
        masks = [
            None if mask is None else mask[k, None, : part.shape[1]] for k, part in enumerate(parts)
        ]
        return torch.cat([as_rows(*both, feature_dim, p) for both in zip(parts, masks)])
    rows, is_kept = as_padded_rows(z, mask, feature_dim, p)
    return rows if is_kept is None else rows[is_kept]


def check_ragged_mask(mask: Tensor, n_sequences: int, longest: int, what: str = "the mask") -> None:
    """Refuse a mask that does not cover the sequences of a nested or packed tensor."""
    if not isinstance(mask, Tensor):
        raise TypeError(f"{what} must be a tensor, not {type(mask).__name__}")
    if mask.ndim < 2 or len(mask) != n_sequences or mask.shape[1] < longest:
        raise ValueError(
            f"{what} has shape {tuple(mask.shape)}, which does not fit {n_sequences} sequences of "
            f"up to {longest} tokens. Pass a mask of shape (batch, tokens)."
        )


def as_padded_rows(
    z: Tensor,
    mask: Tensor | None,
    feature_dim: int,
    p: int | None = None,
    *,
    may_synchronize: bool = True,
) -> tuple[Tensor, Tensor | None]:
    """Return all rows and a flat mask. Their shapes do not depend on the mask's values."""
    if isinstance(z, Tensor) and z.is_nested:
        return as_rows(z, mask, feature_dim, p), None
    moved = features_last(z, feature_dim)
    if p is not None and moved.shape[-1] != p:
        raise ValueError(
            f"expected {p} features, and shape {tuple(z.shape)} has {moved.shape[-1]} at "
            f"feature_dim={feature_dim}. Check feature_dim, and use one module for each layer."
        )
    rows = moved.flatten(0, -2).to(working_dtype(z))
    if mask is None:
        return rows, None
    is_kept = as_mask(mask, may_synchronize=may_synchronize)
    if mask.shape != moved.shape[:-1]:
        raise ValueError(
            f"the mask must have shape {tuple(moved.shape[:-1])}, that of the features without "
            f"feature_dim, not {tuple(mask.shape)}"
        )
    return rows, is_kept.to(z.device).flatten()


def features_last(z: Tensor, feature_dim: int) -> Tensor:
    """Move the features to the last dimension. Pooled (batch, channels, 1, 1) is understood."""
    if not isinstance(z, Tensor) or z.is_complex():
        raise TypeError(f"the features must be a real tensor, not {type(z).__name__}")
    if z.ndim < 2 or not -z.ndim <= feature_dim < z.ndim or not z.shape[feature_dim]:
        raise ValueError(
            f"features of shape {tuple(z.shape)} need a dimension of samples, and one of features "
            f"at feature_dim={feature_dim}"
        )
    is_pooled = feature_dim == -1 and z.ndim > 3 and all(size == 1 for size in z.shape[2:])
    return z.flatten(1) if is_pooled else z.movedim(feature_dim, -1)


def single_feature_message(z: Tensor, rows: Tensor, feature_dim: int) -> str | None:
    """Explain a tensor that has a single feature, which usually means a wrong `feature_dim`."""
    if rows.shape[1] > 1 or z.is_nested or all(size == 1 for size in z.shape[1:]):
        return None
    return (
        f"shape {tuple(z.shape)} has a single feature at feature_dim={feature_dim}, so no edges. "
        "For (batch, channels, ...), pass feature_dim=1."
    )


def feature_map_message(z: object, feature_dim: int, layer: nn.Module | None = None) -> str | None:
    """Explain a tensor that seems to be (batch, channels, ...) while `feature_dim` is -1."""
    if feature_dim != -1 or not isinstance(z, Tensor) or z.is_nested or z.ndim < 3:
        return None
    is_square_map = z.ndim == 4 and z.shape[1] != z.shape[2] == z.shape[3]
    is_pooled = z.ndim > 3 and z.shape[2:].numel() == 1
    if is_pooled or not (is_square_map or isinstance(layer, CONVOLUTIONS)):
        return None
    return (
        f"the last dimension of shape {tuple(z.shape)} is taken as the features. "
        "For (batch, channels, ...), pass feature_dim=1."
    )


def is_recomputing() -> bool:
    """Whether activation checkpointing is repeating a forward pass during the backward pass."""
    return not torch.compiler.is_compiling() and _TRACKER.is_bw


def gradient_scale(deviation: Tensor) -> Tensor:
    """One over each unit's standard deviation, fading to 0 for nearly constant units.

    Correlations ignore scale, so a unit's true gradient grows without bound as its variance
    shrinks, and would dominate the gradients of all other units.
    """
    quartile = deviation.count_nonzero()[None] // 4
    share = deviation / (NEARLY_CONSTANT * deviation.sort(descending=True).values[quartile])
    return (share.clamp(max=1) ** 4 / deviation).nan_to_num(0, 0)


def moments_of(rows: Tensor) -> Moments:
    if not len(rows):
        return Moments.empty(rows.shape[1], rows.device)
    with solving(rows.device):
        return Moments.of(unit_columns(rows.detach(), rows.dtype))


def differentiable_correlation(
    correlation: Tensor, rows: Tensor, total: Moments, ranks: int = 1
) -> Tensor:
    """The correlation of `total` as a function of `rows`, which are some of its samples.

    DDP averages gradients over the ranks, while the ranks' shares of one common loss add up. The
    factor `ranks` makes up for that, with no collective in the backward pass.
    """
    return _Correlation.apply(rows, correlation, total, ranks)


def with_gradient(rows: Tensor, value: Tensor, gradient: Tensor) -> Tensor:
    """Return `value`, with `gradient` as its gradient with respect to `rows`."""
    return _KnownGradient.apply(rows, value, gradient)


def nan_loss(rows: Tensor) -> Tensor:
    """A loss whose gradients are NaN too, so that GradScaler skips the step."""
    return rows.sum() * torch.nan


class _Correlation(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, rows: Tensor, correlation: Tensor, total: Moments, ranks: int) -> Tensor:
        ctx.save_for_backward(rows)
        ctx.correlation, ctx.total, ctx.ranks = correlation, total, ranks
        return correlation.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None, None]:
        (rows,), total = ctx.saved_tensors, ctx.total
        deviation = total.covariance.diagonal().sqrt()
        factor = deviation.reciprocal().to(rows.dtype).nan_to_num(posinf=0)
        # The mean contributes no gradient, as it minimises the sum of squares. The standard
        # deviations contribute the term that is subtracted from the diagonal.
        weights = upstream + upstream.T
        weights.diagonal().sub_((weights * ctx.correlation).sum(dim=1))
        standardised = (rows - total.mean.to(rows.dtype)).mul_(factor)
        with full_precision(rows.device):
            gradient = standardised @ weights
        scale = gradient_scale(deviation) * (ctx.ranks / total.weight)
        return gradient.mul_(scale.to(rows.dtype)), None, None, None


class _KnownGradient(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, rows: Tensor, value: Tensor, gradient: Tensor) -> Tensor:
        ctx.gradient = gradient  # checkpointing would recompute it under save_for_backward
        return value.clone()

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None]:
        if torch.is_grad_enabled() and not torch.compiler.is_compiling():
            return (
                _FirstOrderOnly.apply(ctx.gradient.detach().requires_grad_()) * upstream,
                None,
                None,
            )
        return ctx.gradient * upstream, None, None


class _FirstOrderOnly(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, gradient: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> Tensor:
        raise RuntimeError("the regulariser has no second derivative; leave it out of that term")
