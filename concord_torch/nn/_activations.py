"""From a layer's output to rows, to their moments, and back for the gradient."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from .._forming.moments import Moments
from .._forming.standardize import unit_columns
from .._input.tables import working_dtype
from .._runtime.precision import full_precision, solving


def as_rows(z: Tensor, mask: Tensor | None, feature_dim: int, p: int | None = None) -> Tensor:
    """Every position outside ``feature_dim`` is a sample, unless the mask is False or 0 there."""
    if not isinstance(z, Tensor) or z.is_complex():
        raise TypeError(f"the features must be a real tensor, not {type(z).__name__}")
    if z.ndim < 2 or not -z.ndim <= feature_dim < z.ndim or not z.shape[feature_dim]:
        raise ValueError(
            f"features of shape {tuple(z.shape)} need a dimension of samples, and one of features "
            f"at feature_dim={feature_dim}"
        )
    moved = z.movedim(feature_dim, -1)
    if p is not None and moved.shape[-1] != p:
        raise ValueError(
            f"expected {p} features, and shape {tuple(z.shape)} has {moved.shape[-1]} at "
            f"feature_dim={feature_dim}. Check feature_dim, and use one module for each layer."
        )
    if mask is None:
        return moved.flatten(0, -2).to(working_dtype(z))
    if mask.shape != moved.shape[:-1]:
        raise ValueError(
            f"the mask must have shape {tuple(moved.shape[:-1])}, that of the features without "
            f"feature_dim, not {tuple(mask.shape)}"
        )
    return moved[mask.to(z.device) != 0].to(working_dtype(z))


def moments_of(rows: Tensor) -> Moments:
    if not len(rows):
        return Moments.empty(rows.shape[1], rows.device)
    with solving(rows.device):
        return Moments.of(unit_columns(rows.detach(), rows.dtype))


def tracked(correlation: Tensor, rows: Tensor, total: Moments, ranks: int = 1) -> Tensor:
    """The correlation of ``total`` as a function of ``rows``, which are some of its samples.

    DDP averages gradients over the ranks, while the ranks' shares of one common loss add up. The
    factor ``ranks`` makes up for that, with no collective in the backward pass.
    """
    return _Correlation.apply(rows, correlation, total, ranks)


def not_finite(rows: Tensor) -> Tensor:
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
        factor = total.covariance.diagonal().rsqrt().to(rows.dtype).nan_to_num(posinf=0)
        # Nothing flows through the mean, which minimises the sum of squares. What flows through
        # the deviations is taken off the diagonal.
        weights = upstream + upstream.T
        weights.diagonal().sub_((weights * ctx.correlation).sum(dim=1))
        standardised = (rows - total.mean.to(rows.dtype)).mul_(factor)
        with full_precision(rows.device):
            gradient = standardised @ weights
        return gradient.mul_(factor * (ctx.ranks / total.weight)), None, None, None
