"""Approximates the gain by a fixed number of dense steps, with no device synchronisation."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.runtime.precision import widest_dtype
from .._engine.optimization import splitting
from .._engine.optimization.momentum import Momentum
from .._engine.problem.moments import DeviceMoments
from ._activations import gradient_scale

# Computes the gradient for the standardised rows, and its component along each column.
Gradient = Callable[[], tuple[Tensor, Tensor]]


class Batch(NamedTuple):
    """Centred rows, with zeros at padding."""

    centred: Tensor
    mean: Tensor
    weight: Tensor

    @classmethod
    def of(cls, rows: Tensor, is_kept: Tensor | None) -> Batch:
        # Subtracting a row first makes a constant column exactly 0, which the mean might not.
        if is_kept is None:
            shifted = rows - (origin := rows[:1])
            offset, weight = shifted.mean(dim=0), rows.new_full((), len(rows))
            return cls(shifted.sub_(offset), origin[0] + offset, weight)
        counts = is_kept[:, None].to(rows.dtype)
        rows, weight = torch.where(is_kept[:, None], rows, 0), counts.sum()
        shifted = (rows - (origin := rows.index_select(0, counts.argmax(dim=0)))).mul_(counts)
        offset = shifted.sum(dim=0) / weight.clamp(min=1)
        return cls(shifted.addcmul_(counts, offset, value=-1), origin[0] + offset, weight)

    def moments(self) -> DeviceMoments:
        wide = widest_dtype(self.centred.device)
        covariance = (self.centred.T @ self.centred).to(wide) / self.weight.clamp(min=1)
        return DeviceMoments(self.weight.to(wide), self.mean.to(wide), covariance)


class Standardised(NamedTuple):
    """`unit.T @ unit` is the batch's part of `correlation`, and all of it if `is_whole`."""

    unit: Tensor
    correlation: Tensor
    length: Tensor  # what each column was divided by
    weight: Tensor
    is_whole: bool

    @classmethod
    def of_batch(cls, batch: Batch) -> Standardised:
        largest = batch.centred.abs().amax(dim=0)  # squares could leave the range of the type
        unit = batch.centred / torch.where(largest == 0, 1, largest)
        length = (unit * unit).sum(dim=0).sqrt_().clamp(min=1)
        unit = unit / length
        correlation = (unit.T @ unit).fill_diagonal_(1)
        return cls(unit, correlation, length * largest, batch.weight, True)

    @classmethod
    def of_total(cls, batch: Batch, total: DeviceMoments, is_kept: Tensor | None) -> Standardised:
        dtype, deviation = batch.centred.dtype, total.covariance.diagonal().sqrt()
        factor = deviation.reciprocal().nan_to_num(posinf=0)
        correlation = (total.covariance * torch.outer(factor, factor)).to(dtype).fill_diagonal_(1)
        root, shift = total.weight.clamp(min=1).sqrt(), (batch.mean - total.mean).to(dtype)
        shift = shift if is_kept is None else shift * is_kept[:, None]
        unit = (batch.centred + shift) * (factor / root).to(dtype)
        return cls(unit, correlation, (deviation * root).to(dtype), total.weight, False)


def bounded_gain(
    data: Standardised, lam: float, allowed: Tensor | None, steps: int, wants_gradient: bool
) -> tuple[Tensor, Tensor | None]:
    """Return the gain divided by the number of features, and its gradient for the rows."""
    unit, p = data.unit, data.unit.shape[1]
    identity = torch.eye(p, dtype=unit.dtype, device=unit.device)
    if allowed is None:
        gain, gradient_parts = _gain_over_identity(data, identity, lam, steps)
    else:
        gain, gradient_parts = _gain_over_allowed(data, identity, lam, allowed, steps)
    value = gain.clamp(min=0)
    if not wants_gradient:
        return value, None
    # The gradient of a minimum is that of Q with its minimiser held fixed (Danskin).
    # Standardising removes the radial component, which would only rescale a column.
    gradient, radial = gradient_parts()
    scale = gradient_scale(data.length) * value.sign() / p
    return value, torch.addcmul(gradient, unit, radial, value=-1).mul_(scale)


def _gain_over_identity(
    data: Standardised, identity: Tensor, lam: float, steps: int
) -> tuple[Tensor, Gradient]:
    bound, negated = (1 - identity) * (2 * lam), -data.correlation
    product = _product(data, negated)
    omega = Momentum(product, bound, identity, negated).advance(steps)
    descent = product(omega)
    # Each node's term of 2Q - p, which is exactly 0 at the identity.
    by_node = torch.addcmul(omega.abs() * bound, omega, descent, value=-1).sum(dim=-1)
    by_node = by_node.sub_(omega.diagonal().log(), alpha=2) - 1
    return by_node.mean() / -2, lambda: (
        data.unit - data.unit @ omega @ omega,
        (omega * descent.mT).sum(dim=-1) + 1,
    )


def _gain_over_allowed(
    data: Standardised, identity: Tensor, lam: float, allowed: Tensor, steps: int
) -> tuple[Tensor, Gradient]:
    """Fit the allowed edges by gradient steps, then both problems by Douglas-Rachford splitting.

    Allowed edges let features become strongly correlated. Gradient steps on all pairs would then
    converge slowly, and miss unwanted edges. Both problems start their splitting from one point,
    so their remaining errors cancel, and do so exactly if no unwanted edge enters.
    """
    lams, negated = (1 - identity) * lam, -data.correlation
    restricted = torch.where(allowed | (identity > 0), lams, torch.inf)
    product = _product(data, negated)
    start_omega = Momentum(product, 2 * restricted, identity, negated).advance(2 * steps)
    start = splitting.anchor_at(start_omega, -product(start_omega)).expand(2, -1, -1)
    bounds = torch.stack([restricted, lams])
    both = splitting.advance(_resolvent(data, identity), bounds, start, 2 * steps)

    def gradient_parts() -> tuple[Tensor, Tensor]:
        gradient = data.unit @ both.smooth.mT @ both.smooth
        radial = (both.smooth * both.product).sum(dim=-2)
        return gradient[0] - gradient[1], radial[0] - radial[1]

    by_node = both.objective_by_node(lams)
    return (by_node[0] - by_node[1]).mean(), gradient_parts


def _is_wide(data: Standardised) -> bool:
    """Whether products with S are cheaper through the rows than through S itself."""
    n, p = data.unit.shape
    return data.is_whole and 3 * n <= p


def _product(data: Standardised, negated: Tensor) -> Callable[[Tensor], Tensor]:
    if not _is_wide(data):
        return lambda omega: omega @ negated
    flipped, is_constant = -data.unit, (data.length == 0).to(negated.dtype)
    return lambda omega: (omega @ data.unit.T @ flipped).addcmul_(omega, is_constant, value=-1)


def _resolvent(data: Standardised, identity: Tensor) -> splitting.Resolvent:
    stiffness, unit = splitting.STIFFNESS, data.unit
    if not _is_wide(data):
        inverse = torch.linalg.inv_ex(identity + data.correlation / stiffness).inverse
        return lambda matrix: matrix @ inverse
    small = unit @ unit.T + stiffness * identity[: len(unit), : len(unit)]
    solved = torch.linalg.inv_ex(small).inverse @ -unit  # Woodbury's identity
    kept = 1 - (data.length == 0).to(unit.dtype) / (1 + stiffness)
    return lambda matrix: (matrix @ unit.T @ solved).addcmul_(matrix, kept)
