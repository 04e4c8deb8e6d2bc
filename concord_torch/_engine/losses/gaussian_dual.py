"""The graphical lasso through its dual, the covariance W. A sweep costs p for each edge.

Its Θ is only right in the limit, and it needs a positive semidefinite S to start from. The caller
checks each Θ, and falls back on the primal method if this one stalls.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..._base.runtime import buffers
from ..._kernels import gaussian_columns

INNER_TOL_RATIO = 0.01  # each lasso is solved to this share of the last sweep's change
FIRST_RELAXATION, WINDOW, SLOW_RATE = 1.45, 5, 0.85
PATIENCE = 20  # sweeps without a new lowest change
ROUNDING = 1e-15


class DualAscent:
    """All matrices are dense, in float64 and on the CPU. It works on the correlations."""

    def __init__(self, covariance: Tensor, lam: Tensor, start: Tensor | None) -> None:
        self._unit = covariance.diagonal().rsqrt()
        if not (self._unit == 1).all():
            factors = torch.outer(self._unit, self._unit)
            covariance, lam = covariance * factors, lam * factors
            start = None if start is None else start / factors
        # As near to the identity as the bounds allow, which makes it positive definite.
        inverse, weights = buffers.empty_like(lam), buffers.empty_like(lam).zero_()
        shares = torch.div(lam, covariance, out=inverse).abs_().nan_to_num_(1.0).fill_diagonal_(1)
        torch.mul(covariance, 1 - float(shares.min()), out=inverse).fill_diagonal_(1)
        if start is not None:
            torch.div(start, -start.diagonal()[:, None], out=weights)
        self._matrices = gaussian_columns.Matrices(covariance, lam, weights, inverse)
        self._changes: list[float] = []
        self._relaxation, self._max_relaxation = FIRST_RELAXATION, 1.9
        self.has_stalled = False

    @property
    def sweeps(self) -> int:
        return len(self._changes)

    @property
    def change(self) -> float:
        """The most that the last sweep moved a correlation."""
        return self._changes[-1] if self._changes else 0.1

    def advance(self, target: float, max_sweeps: int) -> Tensor | None:
        """Sweeps until the change is at most ``target``. Returns Θ, or None if W is singular."""
        while True:
            tol = max(INNER_TOL_RATIO * min(self.change, 0.1), ROUNDING)
            relaxation = self._relaxation if self.sweeps > 1 else 1.0
            self._changes.append(gaussian_columns.dual_sweep(self._matrices, tol, relaxation))
            idle = self.sweeps - 1 - self._changes.index(min(self._changes))
            if idle >= PATIENCE // 2:
                self._relaxation, self._max_relaxation = (1 + relaxation) / 2, (1 + relaxation) / 2
            elif self.sweeps % WINDOW == 0 and self.sweeps > WINDOW:
                self._relaxation = min(self._best_relaxation(), self._max_relaxation)
            self.has_stalled = idle >= PATIENCE or not 10 * ROUNDING < self.change < math.inf
            if self.change <= target or self.has_stalled or self.sweeps >= max_sweeps:
                return self._theta() if math.isfinite(self.change) else None

    def _best_relaxation(self) -> float:
        """Young's formula for over-relaxation, from the rate of the last few sweeps."""
        omega, rate = self._relaxation, (self.change / self._changes[-1 - WINDOW]) ** (1 / WINDOW)
        if not max(math.sqrt(omega - 1), SLOW_RATE) < rate < 1:
            return omega
        return 2 / (1 + math.sqrt(max(1 - (rate + omega - 1) ** 2 / (rate * omega**2), 0)))

    def _theta(self) -> Tensor:
        """Each edge is the mean of its two regressions' estimates, or zero if either is zero."""
        weights = self._matrices.theta
        row, column = weights.nonzero(as_tuple=True)
        if len(row) == weights.numel():  # with no zeros to keep, inverting is more accurate
            factor, failure = torch.linalg.cholesky_ex(self._matrices.inverse)
            if not failure:
                return (torch.cholesky_inverse(factor) * self._unit.outer(self._unit)).contiguous()
        variances = weights.diagonal()
        one, other = weights[row, column] / variances[row], weights[column, row] / variances[column]
        values = torch.where(row == column, 1 / variances[row], (one + other) / -2 * (other != 0))
        values *= self._unit[row] * self._unit[column]
        return buffers.empty_like(weights).zero_().index_put_((row, column), values)
