"""The graphical lasso on one connected component: dense, in float64 and on the CPU.

The dual method is the fast one. The primal one works from any start and on any S, and every one of
its iterates is sparse and positive definite, so it takes over where the dual fails.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..._base.runtime import memory
from ..._base.sparse import Symmetric
from ..._kernels import gaussian_columns
from ..._kernels.compiled import cpu
from ..._kernels.sweeping import ANDERSON_DEPTH, extrapolate
from ..optimization import safeguards
from ..optimization.solution import Settings
from .gaussian_dual import DualAscent

DUAL_COPIES, PRIMAL_COPIES = 12, 24  # of the component's matrix
LARGEST_TO_CHECK_FIRST = 1000  # beyond it, certifying a warm start costs more than it can save
MARGIN = 0.3  # the dual aims for this share of the tolerance
HOST = torch.device("cpu")


class Check(NamedTuple):
    n_iter: int
    objective: float
    kkt: float
    n_edges: int


class _Point(NamedTuple):
    theta: Tensor
    factor: Tensor
    objective: float  # infinite unless theta is positive definite


@dataclass(frozen=True, eq=False)
class _Component:
    covariance: Tensor
    lam: Tensor

    def check_not_diverging(self, point: _Point, tol: float) -> None:
        # As Θ diverges the gradient falls as 1 / θ_ii, which would look like convergence.
        limit = min(max(0.1 / tol, 1e3), 1e7) if self._may_be_unbounded else 1e12
        largest = (point.theta.diagonal() * self.covariance.diagonal()).max()
        if (math.isinf(point.objective) or largest > limit) and self._is_singular:
            raise safeguards.NoMinimumError(
                "the Gaussian likelihood has no maximum here: the covariance is indefinite, or the "
                "unpenalised edges predict a column exactly. Use a larger lam, or a ridge in refit."
            )

    @cached_property
    def _may_be_unbounded(self) -> bool:
        size = len(self.lam)
        free_entries = int((self.lam == 0).sum()) - size
        return free_entries > 0 and (free_entries < size * (size - 1) or self._is_singular)

    @cached_property
    def _is_singular(self) -> bool:
        spectrum = torch.linalg.eigvalsh(self.covariance)
        return bool(spectrum[0] <= 1e-13 * spectrum[-1])


def require_memory(size: int, copies: int) -> None:
    what = f"the Gaussian loss on {size:,} connected variables"
    memory.check_available(8 * copies * size**2, HOST, what, 'Raise lam, or use loss="concord".')


def solve(
    covariance: Tensor, lam: Tensor, start: Tensor | None, settings: Settings
) -> tuple[Tensor, list[Check]]:
    component = _Component(covariance, lam)
    checks: list[Check] = []
    if is_unpenalised := not lam.any():
        factor, failure = torch.linalg.cholesky_ex(covariance)
        start = start if failure else torch.cholesky_inverse(factor).contiguous()
    if start is not None and (is_unpenalised or len(lam) <= LARGEST_TO_CHECK_FIRST):
        point = _safe_start(covariance, lam, start)
        component.check_not_diverging(point, settings.tol)
        checks, start = [_check(covariance, lam, point, 0)[0]], point.theta
    n_iter = 0
    if not _is_done(checks, settings) and cpu.library() is not None:
        start, n_iter = _by_the_dual(component, start, checks, settings)
    if start is None or not _is_done(checks, settings):
        start = _by_the_primal(component, start, checks, n_iter, settings)
    return start, checks


def _is_done(checks: list[Check], settings: Settings) -> bool:
    return bool(checks) and checks[-1].kkt <= settings.tol


def _by_the_dual(
    component: _Component, start: Tensor | None, checks: list[Check], settings: Settings
) -> tuple[Tensor | None, int]:
    """Appends to ``checks``. Returns the last checked Θ (or the start) and the sweeps taken."""
    covariance, lam = component.covariance, component.lam
    ascent = DualAscent(covariance, lam, start)
    target = MARGIN * settings.tol / float(covariance.diagonal().max())
    while not (
        ascent.has_stalled or ascent.sweeps >= settings.max_iter or _is_done(checks, settings)
    ):
        theta = ascent.advance(min(target, 1e-2), settings.max_iter)
        target = ascent.change / 30
        if theta is not None and math.isfinite(
            (point := _evaluate(covariance, lam, theta)).objective
        ):
            component.check_not_diverging(point, settings.tol)
            checks.append(_check(covariance, lam, point, ascent.sweeps)[0])
            start = theta
            target = MARGIN * ascent.change * settings.tol / max(checks[-1].kkt, settings.tol)
    return start, ascent.sweeps


def _by_the_primal(
    component: _Component,
    start: Tensor | None,
    checks: list[Check],
    n_iter: int,
    settings: Settings,
) -> Tensor:
    covariance, lam = component.covariance, component.lam
    require_memory(len(lam), PRIMAL_COPIES - DUAL_COPIES // 2)
    point, stall = _safe_start(covariance, lam, start), safeguards.StallDetector()
    if checks and checks[-1].n_iter == n_iter:
        checks.pop()
    while True:
        check, inverse = _check(covariance, lam, point, n_iter)
        checks.append(check)
        if check.kkt <= settings.tol or n_iter >= settings.max_iter:
            return point.theta
        # Rounding Θ moves its inverse by about this much.
        rounding = torch.finfo(lam.dtype).eps * (inverse.square() @ point.theta.diagonal()).max()
        if check.kkt < max(1e-10, 100 * float(rounding)) and stall.update(check.kkt, False):
            return point.theta
        iterates = [point.theta]
        for _ in range(min(ANDERSON_DEPTH, settings.max_iter - n_iter)):
            iterates.append(iterates[-1].clone())
            matrices = gaussian_columns.Matrices(covariance, lam, iterates[-1], inverse)
            gaussian_columns.sweep(matrices, settings.tol / 20)
        n_iter += len(iterates) - 1
        point = _extrapolated(covariance, lam, iterates)
        component.check_not_diverging(point, settings.tol)


def _check(covariance: Tensor, lam: Tensor, point: _Point, n_iter: int) -> tuple[Check, Tensor]:
    """The KKT residual and objective at Θ, and the inverse of Θ that they come from."""
    inverse = torch.cholesky_inverse(point.factor)
    inverse = inverse if inverse.is_contiguous() else inverse.T
    gradient, where = covariance - inverse, point.theta.nonzero(as_tuple=True)
    on_edges = (gradient[where] + lam[where] * point.theta[where].sign()).abs().max()
    kkt = float(torch.maximum(on_edges, gradient.abs_().sub_(lam).max()))
    return Check(n_iter, point.objective, kkt, (len(where[0]) - len(lam)) // 2), inverse


def _evaluate(covariance: Tensor, lam: Tensor, theta: Tensor) -> _Point:
    factor, failure = torch.linalg.cholesky_ex(theta)
    values = theta[where := theta.nonzero(as_tuple=True)]
    linear = (covariance[where] * values + lam[where] * values.abs()).sum()
    objective = float(linear - 2 * factor.diagonal().log().sum())
    return _Point(theta, factor, math.inf if failure or math.isnan(objective) else objective)


def _safe_start(covariance: Tensor, lam: Tensor, start: Tensor | None) -> _Point:
    """Shrinks the start toward the empty graph until it is positive definite and no worse."""
    empty = _evaluate(covariance, lam, (1 / covariance.diagonal()).diag())
    if start is None:
        return empty
    for share in (1, 0.5, 0.1):
        point = _evaluate(covariance, lam, torch.lerp(empty.theta, start, share))
        if point.objective <= empty.objective:
            return point
    return empty


def _extrapolated(covariance: Tensor, lam: Tensor, iterates: list[Tensor]) -> _Point:
    """The last iterate, or an extrapolation of the iterates if that is better."""
    best = _evaluate(covariance, lam, iterates[-1])
    pattern = Symmetric.from_dense(best.theta).pattern
    steps = torch.stack([Symmetric.from_dense(theta, pattern).values for theta in iterates])
    anderson = Symmetric(pattern, extrapolate(steps, pattern.nodes)).dense()
    if (point := _evaluate(covariance, lam, anderson)).objective <= best.objective:
        return point
    # Far from the optimum the sweeps take equal small steps, so search along them by doubling.
    for doublings in range(30):
        trial = best.theta + 2**doublings * (iterates[-1] - iterates[0])
        point = _evaluate(covariance, lam, trial * (trial * best.theta > 0))
        if not point.objective < best.objective:
            break
        best = point
    return best
