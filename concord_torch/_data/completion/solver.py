"""Soft-Impute and Hard-Impute: fill in the current estimate, then threshold the singular values.

The filled matrix is the residual at the observed entries plus a low-rank matrix, and is never
formed. Its leading singular vectors are tracked by one step of subspace iteration at a time.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .observed import Factors, Observed

OVERSAMPLING = 6
GROWTH = 1.25  # of the step, after each one that is accepted
WARM_UP_STEPS = 10  # before a new subspace is trusted to have found the largest singular values


class Svd(NamedTuple):
    u: Tensor
    values: Tensor
    v: Tensor

    @property
    def factors(self) -> Factors:
        return Factors(self.u * self.values, self.v)


class ImputeResult(NamedTuple):
    svd: Svd
    n_iter: int
    converged: bool
    is_capped: bool  # max_rank cut off a singular value above lam


class _Iterate(NamedTuple):
    factors: Factors
    residual: Tensor  # at the observed entries

    def extrapolated(self, earlier: _Iterate, weight: float) -> _Iterate:
        if not weight:
            return self
        factors = self.factors.combined(1 + weight, earlier.factors, -weight)
        return _Iterate(factors, torch.lerp(earlier.residual, self.residual, 1 + weight))


def _objective(svd: Svd, residual: Tensor, lam: float, hard: bool) -> float:
    size = len(svd.values) * lam / 2 if hard else float(svd.values.sum())
    return float(residual.square().sum()) / 2 + (lam * size if len(svd.values) else 0)


@dataclass(eq=False)
class Imputer:
    observed: Observed
    tol: float
    max_iter: int
    max_rank: int

    def __post_init__(self) -> None:
        self._generator = torch.Generator().manual_seed(0)
        self._basis = self.observed.values.new_empty(self.observed.shape[1], 0)
        rows = self.observed.values.new_empty(self.observed.shape[0], 0)
        self.zero = Svd(rows, rows.new_empty(0), self._basis)
        self._longest_step = math.prod(self.observed.shape) / max(self.observed.count, 1)
        self._resize(OVERSAMPLING)
        at_zero = self._iterate(self.zero.factors)
        for _ in range(2 * WARM_UP_STEPS):
            spectrum = self._filled_svd(at_zero, 1.0).values
        self.lam_max = float(spectrum[0])

    def solve(self, start: Svd, lam: float, hard: bool) -> ImputeResult:
        """Soft steps have Nesterov's momentum, and are as long as backtracking allows.

        The plain algorithm's step of 1 suits a fully observed matrix. If only a share of the
        entries is observed, the curvature is about that share, and steps can be far longer.
        """
        svd, current = start, self._iterate(start.factors)
        base, momentum, length = current, 1.0, 1.0
        value, steps_since_resize, is_capped = math.inf, 0, False
        for step in range(1, self.max_iter + 1):
            u, spectrum, v = self._filled_svd(base, length)
            wanted = int((spectrum > length * lam).sum())
            rank, is_capped = min(wanted, self.max_rank), wanted > self.max_rank
            trial = Svd(u[:, :rank], spectrum[:rank] - (0 if hard else length * lam), v[:, :rank])
            new = self._iterate(trial.factors)
            move = new.factors.combined(1, base.factors, -1).norm()
            if (
                length > 1
                and length * float((new.residual - base.residual).square().sum()) > move**2
            ):
                length = max(length / 3, 1.0)
                continue
            svd, steps_since_resize = (
                trial,
                0 if self._resize(rank + max(OVERSAMPLING, rank // 4)) else steps_since_resize + 1,
            )
            # move / length is the proximal gradient, and lam_max is the gradient's size at zero.
            if move <= length * self.tol * self.lam_max and steps_since_resize >= WARM_UP_STEPS:
                return ImputeResult(svd, step, True, is_capped)
            previous, value = value, _objective(svd, new.residual, lam, hard)
            next_momentum = (1 + math.sqrt(1 + 4 * momentum**2)) / 2
            if hard or value > previous:
                momentum = next_momentum = 1.0
            base, current, momentum = (
                new.extrapolated(current, (momentum - 1) / next_momentum),
                new,
                next_momentum,
            )
            length = 1.0 if hard else min(GROWTH * length, self._longest_step)
        return ImputeResult(svd, self.max_iter, False, is_capped)

    def objective(self, svd: Svd, lam: float, hard: bool) -> float:
        return _objective(svd, self._iterate(svd.factors).residual, lam, hard)

    def unshrunk(self, svd: Svd) -> Svd:
        """The singular values that best fit the observed entries, for the same vectors."""
        rank = len(svd.values)
        if not rank:
            return svd

        def projections(values: Tensor) -> Tensor:
            return (svd.u * (self.observed.as_matrices(values)[0] @ svd.v)).sum(dim=0)

        terms = (Factors(svd.u[:, k : k + 1], svd.v[:, k : k + 1]) for k in range(rank))
        gram = torch.stack([projections(self.observed.of(term)) for term in terms])
        fitted = torch.linalg.pinv(gram, hermitian=True) @ projections(self.observed.values)
        values, order = fitted.abs().sort(descending=True)
        return Svd(
            (svd.u * torch.copysign(torch.ones_like(fitted), fitted))[:, order],
            values,
            svd.v[:, order],
        )

    def _iterate(self, factors: Factors) -> _Iterate:
        return _Iterate(factors, self.observed.values - self.observed.of(factors))

    def _filled_svd(self, base: _Iterate, length: float) -> Svd:
        low_rank, (residual, transposed) = (
            base.factors,
            self.observed.as_matrices(length * base.residual),
        )
        image = residual @ self._basis + low_rank.left @ (low_rank.right.T @ self._basis)
        left = torch.linalg.qr(image).Q.contiguous()
        back = transposed @ left + low_rank.right @ (low_rank.left.T @ left)
        v, spectrum, rotation = torch.linalg.svd(back, full_matrices=False)
        self._basis = v.contiguous()
        return Svd(left @ rotation.T, spectrum, v)

    def _resize(self, width: int) -> bool:
        """Whether vectors were added. The basis shrinks only when it is far too wide."""
        width, current = min(width, *self.observed.shape), self._basis.shape[1]
        if current > 2 * width:
            self._basis = self._basis[:, :width].contiguous()
        if current >= width:
            return False
        added = torch.randn(
            len(self._basis), width - current, generator=self._generator, device="cpu"
        )
        self._basis = torch.cat([self._basis, added.to(self._basis)], dim=1)
        return True
