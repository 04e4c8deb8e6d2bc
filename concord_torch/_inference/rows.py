"""From checked input to evidence: the transform, the covariates and the gaps."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.runtime import memory
from .._base.runtime.diagnostics import name_columns, warn
from .._base.runtime.precision import widest_dtype
from .._data.transforms.learned import Learned, learn
from .._data.transforms.log_ratios import zero_level
from .._data.transforms.missing import completed
from .._data.transforms.ranks import Ranking
from .._data.validation.arrays import Table, check_cells
from .._engine.fitting.dataset import checked_columns
from .._engine.problem.forms import correlation_of
from .._kernels.gram import gram
from . import covariates as adjusting
from . import premises
from .covariates import EXPLAINED
from .evidence import Evidence

BYTES_PER_CELL = 80


class Prepared(NamedTuple):
    evidence: Evidence
    scale: Tensor  # what each column was divided by
    least_p: Tensor
    rank_noise: float = 0.0  # the variance of a score about the value that it stands for
    least_spread: float = 1.0
    parts: int = 0  # of a whole, if the rows sum to a constant

    def whole_rows(self) -> Evidence | None:
        """The rows without a gap, if they are most."""
        unit, _, _, observed, design = self.evidence
        assert unit is not None and observed is not None and design is not None
        is_whole = observed.all(dim=0)
        if 2 * is_whole.sum() < len(is_whole):
            return None
        return _evidence(unit[:, is_whole], adjusting.orthonormal(design[:, is_whole]))[0]


def from_rows(
    table: Table, transform: str | None, covariates: Tensor | None, missing: str
) -> Prepared:
    """``covariates`` has a row for each number or dummy."""
    device, names = table.values.device, table.names
    memory.check_available(
        BYTES_PER_CELL * table.values.numel(), device, "infer", "Pass fewer rows."
    )
    check_cells(table, allow_gaps=missing == "impute")
    values = table.values.detach().to(widest_dtype(device))
    is_closed = transform == "clr" or premises.check_closure(values)
    design = _design(values, transform, covariates)
    # Ranks would blow up the rounding errors that are left of such a column.
    is_own = len(design) == 1 or ~adjusting.is_explained(values, design)
    learned = _transformed(values, transform, design, table)
    rows, is_gap = learned.rows, values.isnan()
    has_gaps = bool(is_gap.any())
    if has_gaps:
        rows = completed(Table(rows, names)).values
    columns = checked_columns(rows, rows.dtype, names)
    if learned.row_scale is not None:  # a weighted regression, in which the mean is weighted too
        design = adjusting.orthonormal(design * learned.row_scale)
        unit = rows.T / (columns.deviation * len(rows) ** 0.5).clamp(min=1e-30)[:, None]
        unit = unit * (columns.deviation > 0)[:, None]
    else:
        unit = columns.unit.T
    is_varied = _varies(values)
    evidence, kept = _evidence(unit * (is_varied & is_own)[:, None], design)
    if has_gaps:
        evidence = evidence._replace(observed=~is_gap.T.contiguous(), design=design)
    _warn_of_dead(~is_varied, is_varied & (kept == 0), table)
    if covariates is not None and evidence.unit is not None:
        premises.check_linearity(evidence.unit, covariates)
    nu, p = math.inf if learned.scores is None else learned.scores.nu, values.shape[1]
    scale = columns.deviation * kept
    return Prepared(
        evidence,
        scale.masked_fill(scale == 0, 1),
        _least_p(values, learned.ranking),
        0.0 if learned.ranking is None else _rank_noise(len(values), nu),
        1 + 2 / (nu + p),  # what estimating each row's scale costs a t-weighted covariance
        int(is_varied.sum()) * is_closed,
    )


def from_covariance(table: Table, n_samples: int, given: list[int]) -> Prepared:
    """The variables at ``given`` are conditioned on, and left out."""
    matrix = table.values.detach().to(widest_dtype(table.values.device))
    is_closed = premises.check_closure_of_covariance(matrix)
    correlation, deviation = correlation_of((matrix + matrix.T) / 2)
    premises.require_semidefinite(correlation, table.values.dtype)
    own = [k for k in range(len(matrix)) if k not in given]
    across, within = correlation[own][:, given], correlation[given][:, given]
    left = correlation[own][:, own] - across @ torch.linalg.pinv(within, hermitian=True) @ across.T
    is_live = left.diagonal() > EXPLAINED
    correlation, kept = correlation_of(left * is_live * is_live[:, None])
    names = table.names and [table.names[k] for k in own]
    _warn_of_dead(deviation[own] == 0, ~is_live & (deviation[own] > 0), Table(left, names))
    scale = (deviation[own] * kept).masked_fill(~is_live, 1)
    evidence = Evidence(None, correlation, n_samples - 1 - len(given))
    return Prepared(evidence, scale, torch.zeros_like(scale), parts=len(matrix) * is_closed)


def _design(values: Tensor, transform: str | None, covariates: Tensor | None) -> Tensor:
    rows = [values.new_ones(1, len(values))]
    if covariates is not None:
        rows.append(covariates)
        if transform in ("rank", "robust"):
            rows.append(adjusting.scores_of_skewed(covariates))
    if transform == "clr" and (values == 0).any():
        rows.append(zero_level(values)[None])  # or all zeros of a row would move together
    design = adjusting.orthonormal(torch.cat(rows))
    if covariates is not None and len(design) > len(values) - 3:
        raise ValueError(
            f"the covariates take {len(design) - 1} degrees of freedom, and there are only "
            f"{len(values)} rows. Pass fewer, and none that names each row."
        )
    return design


def _transformed(values: Tensor, transform: str | None, design: Tensor, table: Table) -> Learned:
    if transform is None:
        return Learned(values)
    if transform == "clr" or len(design) == 1:
        return learn(transform, values, table.names)
    return learn(transform, adjusting.to_be_ranked(values, design), table.names, design)


def _evidence(rows: Tensor, design: Tensor) -> tuple[Evidence, Tensor]:
    """Also gives the length that the design leaves of each row, which was at most 1."""
    rows = torch.addmm(rows.contiguous(), rows @ design.T, design, alpha=-1)
    kept = torch.linalg.vector_norm(rows, dim=1)
    kept *= kept.square() > max(EXPLAINED, 100 * torch.finfo(rows.dtype).eps ** 2)
    rows /= kept.masked_fill(kept == 0, torch.inf)[:, None]
    p, n = rows.shape
    correlation = gram(rows.T) if p <= 2 * n or p <= 2000 else None
    return Evidence(rows, correlation, n - len(design)), kept


def _rank_noise(n: int, nu: float) -> float:
    """The rate is that of normal scores, and the factor for heavy tails is from simulation."""
    return math.log(math.log(max(n, 16))) * (1 + 4 / nu) / n


def _varies(values: Tensor) -> Tensor:
    return values.nan_to_num(-math.inf).amax(dim=0) > values.nan_to_num(math.inf).amin(dim=0)


def _least_p(values: Tensor, ranking: Ranking | None) -> Tensor:
    """Twice the share of a column's orders that leave it as it is.

    Gaussian columns need no such floor, so without ranks it is only for those with ties.
    """
    ordered, grades = ranking or Ranking.of(values.T)
    # With this many different values the share is below the smallest float.
    is_few = (ordered[:, 1:] != ordered[:, :-1]).sum(dim=1) <= 200
    sizes = Ranking(ordered[is_few], grades[is_few]).tie_sizes().to(values.dtype)
    n = (~values[:, is_few].isnan()).sum(dim=0).to(values.dtype)
    share = (((sizes + 1).lgamma() / sizes).sum(dim=1) - (n + 1).lgamma()).exp()
    counts = (sizes.amax(dim=1) > 1) | (ranking is not None)
    return values.new_zeros(len(ordered)).masked_scatter_(is_few, (2 * share).clamp(max=1) * counts)


def _warn_of_dead(is_constant: Tensor, is_explained: Tensor, table: Table) -> None:
    if columns := is_constant.nonzero()[:, 0].tolist():
        warn(f"constant {name_columns(columns, table.names)}: left in the graph with no edges")
    if columns := is_explained.nonzero()[:, 0].tolist():
        warn(
            f"the covariates explain all of {name_columns(columns, table.names)}: left in the "
            "graph with no edges"
        )
