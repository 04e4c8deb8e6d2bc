"""The two ways to measure a partial correlation: given all others, or given the neighbours."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .evidence import NONE, Evidence, Regression, regress

LEAST_VARIANCE = 1e-8  # of a residual; below it the variable is a combination of the given ones
PAIRS_AT_A_TIME = 1 << 15


class Measures(NamedTuple):
    """For each pair. One that cannot be tested has an estimate and a dof of 0."""

    estimate: Tensor
    dof: Tensor  # of Student's t
    given: Tensor  # the number of variables conditioned on
    spread: Tensor  # the variance of the estimate over that for Gaussian rows, at least 1


class AllOthers(NamedTuple):
    """The textbook's partial correlation. With many rows, all pairs are measured at once."""

    estimates: Tensor
    spreads: Tensor
    dof: int

    @classmethod
    def of(cls, evidence: Evidence, precision: Tensor) -> tuple[AllOthers, Tensor | None]:
        """Also gives the residuals, if there are rows."""
        root = precision.diagonal().rsqrt()
        estimates = -precision * root * root[:, None]
        estimates = (estimates + estimates.T).div_(2).fill_diagonal_(0)
        dof = evidence.dof - int(evidence.is_live().sum()) + 1
        if evidence.unit is None:
            return cls(estimates, torch.ones_like(estimates), dof), None
        n = evidence.unit.shape[1]
        residuals = (precision * (root[:, None] * n**0.5)) @ evidence.unit
        squares = residuals.square()
        even = squares @ squares.T / n
        odd, fourth = squares.mul_(residuals) @ residuals.T / n, even.diagonal()
        # Given all but each other, the residuals are (u_i + r u_j) / sqrt(1 - r²) and its mirror.
        r, r2 = estimates, estimates.square()
        moment = (1 + r2).square() * even + 2 * r * (1 + r2) * (odd + odd.T)
        moment = (moment + r2 * (fourth + fourth[:, None] + 2 * even)) / (1 - r2).square()
        kurtosis = torch.maximum(fourth, fourth[:, None])
        return cls(estimates, _spread(moment, kurtosis, r, n), dof), residuals

    def measure(self, first: Tensor, second: Tensor) -> Measures:
        estimate = self.estimates[first, second]
        dof, given = (torch.full_like(estimate, v) for v in (self.dof, len(self.estimates) - 2))
        return Measures(estimate, dof, given, self.spreads[first, second])


class Neighbourhoods(NamedTuple):
    """A pair is conditioned on the neighbours of both. In a sparse graph that is as good as all."""

    evidence: Evidence
    table: Tensor  # (p, most) neighbours, padded at the end

    def measure(self, first: Tensor, second: Tensor) -> Measures:
        evidence, pairs = self.evidence, torch.stack([first, second], dim=1)
        result = evidence.matrix.new_zeros(4, len(pairs))
        degree = (self.table != NONE).sum(dim=1)
        is_many = evidence.unit is not None and len(pairs) > 1
        narrow = evidence.unit.float() if is_many and evidence.unit is not None else evidence.unit
        for part in degree[pairs].amax(dim=1).argsort().split(PAIRS_AT_A_TIME):
            if not len(part):
                break
            given, sizes = self._unions(pairs[part], int(degree[pairs[part]].max()))
            for group in evidence.groups(sizes):
                places, size = part[group], sizes[group]
                fitted = regress(evidence, pairs[places], given[group, : int(size.max())])
                result[:, places] = torch.stack(_measures(fitted, size, narrow))
        return Measures(*result)

    def _unions(self, pairs: Tensor, width: int) -> tuple[Tensor, Tensor]:
        both = self.table[:, :width][pairs].flatten(1).sort(dim=1, descending=True).values
        is_kept = (both != NONE) & (both != pairs[:, :1]) & (both != pairs[:, 1:])
        is_kept[:, 1:] &= both[:, 1:] != both[:, :-1]
        places = (is_kept.cumsum(dim=1) - 1).masked_fill_(~is_kept, 2 * width)
        packed = both.new_full((len(both), 2 * width + 1), NONE).scatter_(1, places, both)
        return packed[:, :-1], is_kept.sum(dim=1)


def _measures(fitted: Regression, size: Tensor, rows: Tensor | None) -> Measures:
    variance = fitted.covariance.diagonal(dim1=1, dim2=2)
    least = max(LEAST_VARIANCE, 300 * torch.finfo(variance.dtype).eps)
    is_testable = (variance.amin(dim=1) > least) & (fitted.dof > 1)
    estimate = torch.where(is_testable, fitted.covariance[:, 0, 1] / variance.prod(1).sqrt(), 0)
    spread = torch.ones_like(estimate)
    if rows is not None:
        squares = (fitted.sums(rows) if fitted.residuals is None else fitted.residuals).square_()
        n = rows.shape[1] if fitted.n_rows is None else fitted.n_rows
        sums = squares.sum(dim=2).to(variance.dtype)
        kurtosis = (squares.square().sum(dim=2) / sums.square()).amax(dim=1) * n
        moment = (squares[:, 0] * squares[:, 1]).sum(dim=1) / sums.prod(dim=1) * n
        spread = _spread(moment, kurtosis, estimate, n)
    dof = ((fitted.dof - 1) * is_testable).to(estimate.dtype)
    return Measures(estimate, dof, size.to(estimate.dtype), spread)


def _spread(moment: Tensor, kurtosis: Tensor, estimate: Tensor, n: int | Tensor) -> Tensor:
    """From the mean of e_i² e_j² and the larger mean of e⁴, for residuals of unit variance.

    It is itself noisy, so where neither is beyond what Gaussian rows give, the exact test stands.
    """
    spread = (moment / (1 + 2 * estimate.square())).nan_to_num(1, 1).clamp(min=1)
    is_heavy = (spread > 1 + 2.5 * (4 / n) ** 0.5) | (kurtosis > 3 + 3 * (24 / n) ** 0.5)
    return torch.where(is_heavy, spread, 1)
