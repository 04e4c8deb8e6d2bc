"""Ends a fit that cannot succeed, and says why."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ..._base.runtime import memory
from ..._base.sparse import Pattern, Symmetric
from ..._kernels.backend import Evaluation
from ..._kernels.operands import DiagonalKind, PenaltyKind
from ..problem.forms import Form, correlation_of
from ..problem.problem import Problem
from .conjugate_gradient import conjugate_gradient
from .smooth import inner

BYTES_PER_PAIR = 320  # the indices, the values, their copies and the history of the extrapolation
ADVICE = "Use a positive lam there, or a positive ridge."


class NoMinimumError(ValueError):
    """The objective has no lower bound."""


@dataclass
class StallDetector:
    """Notices when rounding, not missing edges, keeps the residual above the tolerance."""

    best: float = math.inf
    idle_rounds: int = 0

    def update(self, kkt: float, has_violators: bool) -> bool:
        self.idle_rounds = 0 if kkt < 0.9 * self.best else self.idle_rounds + 1
        self.best = min(self.best, kkt)
        return self.idle_rounds >= (30 if has_violators else 3)


def has_diverged(residual: float) -> bool:
    return math.isnan(residual) or residual >= 1e30


def check_has_minimum(problem: Problem) -> None:
    """Raises if unpenalised edges let Ω grow without bound in the null space of S."""
    form, penalty = problem.form, problem.penalty
    if problem.ridge or problem.diagonal == DiagonalKind.FROZEN:
        return
    if _is_unpenalised(problem):
        check_not_singular(problem)
    elif (free := penalty.unpenalised_pairs(form.problems)) and (
        columns := _unbounded_columns(problem, free)
    ):
        raise NoMinimumError(
            f"there is no minimum: columns {columns[:10]} are linearly dependent, and the edges "
            f"between them are free. {ADVICE}"
        )


def check_not_singular(problem: Problem) -> None:
    if _is_unpenalised(problem) and not problem.ridge and _is_singular(problem.form):
        raise NoMinimumError(
            "lam=0 has no minimum here, because the covariance is singular (too few samples, "
            "or a column is a combination of others). Use a positive lam or a positive ridge."
        )


def check_not_diverging(problem: Problem, omega: Symmetric, point: Evaluation, tol: float) -> None:
    # (Ω S Ω)_ii is negative only if S is indefinite, and Q is then unbounded below.
    scale = omega.diagonal.square() * problem.nodes.curvature
    is_sound = (point.quadratic > -1e-3 * scale).all() & point.residual.isfinite().all()
    check_growth(problem, omega, bool(is_sound), float(scale.max()), tol)


def check_growth(
    problem: Problem, omega: Symmetric, is_sound: bool, scale: float, tol: float
) -> None:
    """The same check, from numbers on the host. ``scale`` is the largest ω_ii² s_ii."""
    if not is_sound:
        raise NoMinimumError(
            "the fit diverges, because the covariance is not positive semidefinite. Repair it "
            "(clip its negative eigenvalues), or pass a ridge larger than the most negative one."
        )
    if problem.penalty.kind != PenaltyKind.L1 and not problem.ridge and scale > 100:
        flat_beyond = problem.penalty.gamma * problem.penalty.at(omega.pattern, omega.values.dtype)
        if columns := _unbounded_columns(
            problem, omega.pattern.select(omega.off_diagonal.abs() > flat_beyond)
        ):
            raise NoMinimumError(
                f"there is no minimum: columns {columns[:10]} are linearly dependent, and the "
                'penalty levels off. Drop duplicates, raise lam, add a ridge, or use penalty="l1".'
            )
    # As Ω diverges the gradient falls as 1 / ω_ii, which would look like convergence.
    limit = min(max(0.1 / tol, 1e3), 1e7) ** 2
    is_bounded = problem.ridge or problem.diagonal == DiagonalKind.FROZEN
    if not is_bounded and scale > limit and _has_flat_directions(problem):
        worst = int((omega.diagonal.square() * problem.nodes.curvature).argmax())
        raise NoMinimumError(
            f"there is no minimum: column {worst % problem.form.p} is predicted "
            f"exactly through edges that cost nothing more as they grow. {ADVICE}"
        )


def check_room_for_all_pairs(problem: Problem) -> None:
    form = problem.form
    needed = BYTES_PER_PAIR * form.nodes * (form.p - 1) // 2
    advice = "Use working_set=True, which holds only the pairs that matter."
    memory.check_available(
        needed, form.device, f"working_set=False with {form.p:,} variables", advice
    )


def check_room_to_grow(problem: Problem, pairs: int) -> None:
    form = problem.form
    if memory.fits(BYTES_PER_PAIR * pairs, form.device):
        return
    capacity = (memory.available(form.device) or 0) // BYTES_PER_PAIR
    advice = (
        f"lam is too small for this machine: try lam={workable_lam(form, capacity):.2g} or more."
    )
    what = f"a graph of {pairs:,} candidate edges"
    memory.check_available(BYTES_PER_PAIR * pairs, form.device, what, advice)


def workable_lam(form: Form, capacity: int) -> float:
    """A lam that a quarter of ``capacity`` pairs exceed in |s_ij|, judged from a sample of rows."""
    picked = torch.linspace(0, form.p - 1, min(form.p, 64), device=form.device).long()
    rows = form.stacked[0, picked]
    sizes = (rows if form.rows.is_covariance else rows @ form.stacked[0].T).abs()
    sizes[torch.arange(len(picked), device=form.device), picked] = 0
    rank = min(max(len(picked) * capacity // (2 * form.nodes), 1), sizes.numel())
    return 1.05 * float(sizes.flatten().topk(rank).values[-1] / form.variance.max().sqrt())


def _is_unpenalised(problem: Problem) -> bool:
    lam = problem.penalty.lam
    return problem.penalty.forbidden is None and not (lam.any() if isinstance(lam, Tensor) else lam)


def _has_flat_directions(problem: Problem) -> bool:
    if _is_unpenalised(problem):
        return False  # check_has_minimum has settled this case
    levels_off = problem.penalty.kind != PenaltyKind.L1
    return levels_off or problem.penalty.unpenalised_pairs(problem.form.problems) is not None


def _is_singular(form: Form) -> bool:
    is_varying = (form.variance > 0).view(form.problems, form.p)
    if is_varying.sum(dim=1).max() > form.stacked.shape[2]:
        return True
    blocks = form.blocks(torch.arange(form.nodes, device=form.device).view_as(is_varying))
    correlation = correlation_of(blocks)[0]
    correlation.diagonal(dim1=1, dim2=2).fill_(1)
    spectrum = torch.linalg.eigvalsh(correlation)
    return bool((spectrum[:, 0] <= 8 * torch.finfo(form.dtype).eps * spectrum[:, -1]).any())


def _unbounded_columns(problem: Problem, free: Pattern) -> list[int]:
    """The columns that can grow without bound, from the null space of the Hessian."""
    form, task = problem.form, problem.restricted_to(free)
    eps = torch.finfo(form.dtype).eps
    identity = torch.cat([torch.ones_like(form.variance), torch.zeros_like(task.lam)])
    hessian, product = partial(form.backend.hessian_product, task), partial(inner, free)
    in_range, _ = conjugate_gradient(
        hessian, torch.clone, product, hessian(identity), 30 * eps, 1000
    )
    direction = identity - in_range
    diagonal = direction[: form.nodes]
    size = product(direction, direction) * float(form.variance[diagonal.argmax()])
    if (
        diagonal.max() < 1e-3
        or diagonal.min() < -1e-4
        or product(direction, hessian(direction)) > 30 * eps * size
    ):
        return []
    return ((diagonal > 1e-4).nonzero()[:, 0] % form.p).tolist()
