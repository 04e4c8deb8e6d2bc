"""Warns where the data breaks what the tests assume."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._base.runtime.diagnostics import Name, name_columns, warn
from .._base.runtime.spelling import option
from .._base.sparse import Pattern
from .evidence import Evidence
from .significance import needed_size

CLOSED = 1e-3  # the variance of the rows' sums, over the sum of the columns' variances
NEAR_COPY = 0.99
LAGS = 10
HARMFUL_INFLATION = 1.05  # of an estimate's variance; it lets about half more false edges pass
SAMPLED_CELLS = 1 << 19
GROUPS = 8


def check_closure(values: Tensor) -> bool:
    whole = values[~values.isnan().any(dim=1)] if values.sum().isnan() else values
    if len(whole) < 4 or values.shape[1] < 3:
        return False
    whole = whole[:: max(1, len(whole) // 2000)]
    whole = whole / whole.abs().amax().clamp(min=torch.finfo(whole.dtype).tiny)
    is_closed = bool(whole.sum(dim=1).var() < CLOSED * whole.var(dim=0).sum())
    if is_closed:
        advice = f"For shares of a whole, pass {option('transform', 'clr')}."
        _warn_of_closure(advice if (whole >= 0).all() else "Pass the values from before centring.")
    return is_closed


def check_closure_of_covariance(matrix: Tensor) -> bool:
    is_closed = len(matrix) > 2 and bool(matrix.sum().abs() < CLOSED * matrix.trace())
    if is_closed:
        _warn_of_closure(f"For shares of a whole, pass the rows with {option('transform', 'clr')}.")
    return is_closed


def _warn_of_closure(advice: str) -> None:
    warn(f"the rows sum to a constant, which ties every variable to all the others. {advice}")


def require_semidefinite(correlation: Tensor, given: torch.dtype) -> None:
    rounding = torch.finfo(given).eps if given.is_floating_point else 0
    slack = max(1e-2, 10 * rounding * len(correlation) ** 0.5)  # room for a few printed digits
    shifted = correlation.clone()
    shifted.diagonal().add_(slack)
    if torch.linalg.cholesky_ex(shifted).info:
        raise ValueError(
            "covariance is not positive semidefinite, so no rows can have given it. Compute it "
            "from complete rows, or pass the rows as X."
        )


def check_parts(parts: int, dof: int) -> None:
    if parts and dof**0.5 > 2 * (parts - 1):
        warn(
            f"with only {parts} parts and this many rows, the shared total is detectable, so weak "
            "edges may come from it. Trust those whose size is well above "
            f"{1 / max(parts - 1, 1):.2f}, or pass absolute amounts."
        )


def check_independence(residuals: Tensor, names: Sequence[Name] | None) -> None:
    """By the residuals' autocorrelations, so it sees only dependence between nearby rows."""
    p, n = residuals.shape
    if n < 20:
        return
    sample = residuals[:: max(1, p * n // SAMPLED_CELLS) if p > 100 else 1, :SAMPLED_CELLS]
    sample = sample[sample.any(dim=1)]
    lags = range(1, min(LAGS, n // 20) + 1)
    if len(sample) < 2:
        return
    mean = torch.stack([_autocorrelation(sample, lag).mean() for lag in lags]) + 1 / n
    excess = 2 * float(mean.square().sum())
    # Correlated residuals count as fewer columns, so chance is judged as if there were at most 4.
    chance = 2 * (len(lags) + 5 * (2 * len(lags)) ** 0.5) / (n * min(len(sample), 4))
    first = _autocorrelation(residuals, 1)
    limit = max(0.3, (2 * math.log(100 * p * p) / n) ** 0.5)
    serial = (first.abs() > limit).nonzero()[:, 0].tolist()
    if excess > max(HARMFUL_INFLATION - 1, chance):
        finding = f"neighbouring rows correlate by {float(first.mean()):.2f} on average"
    elif len(serial) > 1:
        finding = f"neighbouring rows correlate in {name_columns(serial, names)}"
    else:
        return
    warn(
        f"the rows depend on each other: {finding}. The tests assume that they do not, so more "
        "edges are false than stated. Use changes rather than levels, keep rows that are far "
        "apart (or one from each text or subject), or pass their group as a covariate."
    )


def _autocorrelation(rows: Tensor, lag: int) -> Tensor:
    length = torch.linalg.vector_norm(rows, dim=1).square().clamp(min=1e-20)
    return torch.linalg.vecdot(rows[:, lag:], rows[:, :-lag]) / length


def check_power(evidence: Evidence, least_p: Tensor, first_p: float, n_edges: int) -> None:
    """``first_p`` is the p-value that a lone edge needs."""
    if len(least_p) < 2:
        return
    size = needed_size(first_p, evidence.dof - 1)
    if float(least_p.topk(2, largest=False).values[1]) > first_p or size > 0.995:
        need = "not even a perfect correlation is beyond chance"
    elif size > (0.9 if n_edges else 0.6):
        need = f"an edge needs a partial correlation of about {size:.2f}"
    else:
        return
    warn(
        f"too few rows to find much: among {len(least_p):,} variables, {need}. A missing edge "
        "says little. Collect more rows, or choose fewer variables beforehand."
    )


def check_copies(
    evidence: Evidence, edges: Pattern, variance: Tensor, names: Sequence[Name] | None
) -> None:
    is_copy = evidence.correlations(edges.first, edges.second).abs() >= NEAR_COPY
    is_redundant = (variance < 1e-6) & evidence.is_live()
    if is_copy.any():
        pair = edges.select(is_copy).pairs()[:, 0].tolist()
        others = int(is_copy.sum()) - 1
        finding = f"{name_columns(pair, names)} are near-copies" + (
            f", as are {others:,} more pairs" if others else ""
        )
    elif is_redundant.any() and evidence.dof > 20:
        columns = is_redundant.nonzero()[:, 0].tolist()
        finding = f"copies or sums of other columns are in {name_columns(columns, names)}"
    else:
        return
    warn(
        f"{finding}. Given one, the other has little left to show, which hides their edges to "
        "the rest. Keep one of each, or their mean."
    )


def check_gaps(evidence: Evidence, dof: Tensor) -> None:
    if evidence.observed is not None and len(dof) and dof.median() < evidence.dof / 4:
        warn(
            f"gaps leave a typical test about {int(dof.median())} of {evidence.dof + 1} rows, as "
            "filled cells are no evidence. Drop the columns with the most gaps to find more edges."
        )


def check_linearity(unit: Tensor, covariates: Tensor) -> None:
    """Whether groups of rows with like values of a covariate still differ, once it is taken out."""
    n, is_live = unit.shape[1], unit.any(dim=1)
    for covariate in covariates if is_live.any() else ():
        levels, group = covariate.unique(return_inverse=True)
        if len(levels) < 3:
            continue
        if len(levels) > 4 * GROUPS:
            group = group * GROUPS // len(levels)
        sizes = group.bincount()
        sums = unit.new_zeros(len(unit), len(sizes)).index_add_(1, group, unit)
        shares = (sums.square() / sizes.clamp(min=1)).sum(dim=1)[is_live]
        chance = (len(sizes) + 6 * (2 * len(sizes)) ** 0.5 + 2 * math.log(len(shares))) / n
        if (shares > max(chance, 2 / n**0.5)).sum() > 1:
            warn(
                f"a covariate with {len(levels):,} values was taken as a number, and its effect is "
                "not a straight line, so what is left can pass for edges. If it labels groups, "
                "pass it as text or as a category; otherwise add its square."
            )
            return
