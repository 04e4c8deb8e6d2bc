"""From checked input to a sample that is ready to be tested, with its estimator and variance."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._base.runtime import buffers, memory
from .._base.runtime.diagnostics import Name
from .._base.runtime.precision import widest_dtype
from .._base.runtime.spelling import option
from .._data.transforms.learned import Learned, learn
from .._data.transforms.log_ratios import log_ratios, zero_level
from .._data.transforms.missing import completed
from .._data.transforms.ordinal import ordinal_scores
from .._data.transforms.ranks import Ranking
from .._data.validation.arrays import Table, reject_non_finite, varying_columns
from .._engine.problem.forms import correlation_of
from .._engine.problem.standardize import unit_columns
from .._kernels.gram import gram
from . import constraints as constraining
from . import covariates as adjusting
from . import levels, products, series
from .constraints import Constraints
from .correlations import Pearson
from .options import InferenceOptions
from .sample import Sample
from .variance import Bartlett, Independent, Jackknife, dealt, fold_count

BYTES_PER_CELL = 80
FEWEST_CLUSTERS, FEWEST_CLUSTERS_OF_SERIES = 4, 8


def from_rows(
    table: Table, covariates: Tensor | None, clusters: Tensor | None, options: InferenceOptions
) -> Sample:
    """``covariates`` has a row for each number or dummy. ``clusters`` counts from 0."""
    device, names, transform = table.values.device, table.names, options.transform
    memory.check_available(
        BYTES_PER_CELL * table.values.numel(), device, "infer", "Pass fewer rows."
    )
    values = given = table.values.detach()
    is_only_ranked = transform in ("rank", "robust") and covariates is None and not options.series
    if not (is_only_ranked and values.dtype == torch.float32):
        values = given = buffers.converted(values, widest_dtype(device))
    is_varying = varying_columns(values)
    if options.series and clusters is not None:
        order = clusters.argsort(stable=True)
        values, clusters = values[order], clusters[order]
        covariates = None if covariates is None else covariates[:, order]
    design = _design(values, transform, covariates, clusters if options.series else None)
    if transform == "clr":
        values, transform = log_ratios(values, names) * is_varying, None
    # Ranks would blow up the rounding errors that are left of a column that covariates explain.
    is_tested = is_varying & (len(design) == 1 or ~adjusting.is_explained(values, design))
    constraints = _constraints(values, design, is_tested, options.near_constraints)
    is_filter_suitable = True
    if options.series:
        labels = torch.zeros_like(design[0], dtype=torch.int64) if clusters is None else clusters
        position = series.positions(labels)
        if int(labels.max()) + 1 < FEWEST_CLUSTERS_OF_SERIES:  # the jackknife covers more series
            design = levels.with_shifts(values.T[is_tested], design, position)
        if transform != "ordinal":
            values, design, is_filter_suitable = _whitened(
                values, design, position, transform, names
            )
    ordinal = ordinal_scores(values.T) if transform == "ordinal" else None
    learned = (
        Learned(ordinal.scores.T) if ordinal else _transformed(values, transform, design, names)
    )
    if learned.row_scale is not None:  # a weighted regression, in which the mean is weighted too
        design = adjusting.orthonormal(design * learned.row_scale)
    rows, scale = _unit_rows(learned, design, is_tested, names, fill_well=bool(options.factors))
    pearson = Pearson.of(rows, design)
    if pearson.matrix is not None and transform is not None:
        constraints = constraints.adapted_to(pearson.matrix)
    nu = math.inf if learned.scores is None else learned.scores.nu
    # Estimating each sample's scale costs a t-weighted covariance this much.
    variance = _variance(rows, clusters, options.series, 1 + 2 / (nu + len(rows)))
    ranking = ordinal.ranking if ordinal else learned.ranking or Ranking.of(values.T)
    excess = products.excess_inflation(rows) if isinstance(variance, Bartlett) else 0.0
    return Sample(
        pearson,
        variance,
        scale,
        _least_p(ranking, is_ranked=transform is not None),
        constraints,
        names,
        ~is_varying,
        0.0 if learned.ranking is None else _rank_noise(len(values), nu),
        series.inflation(rows) + excess if isinstance(variance, Bartlett) else 1.0,
        is_filter_suitable,
        ~values.isnan().T.contiguous() if ranking.n_missing() else None,
        ordinal,
        given,
        excess,
    )


def from_covariance(
    table: Table, n_samples: int, given: list[int], options: InferenceOptions
) -> Sample:
    """The variables at ``given`` are conditioned on, and left out."""
    matrix = table.values.detach().to(widest_dtype(table.values.device))
    correlation, deviation = correlation_of((matrix + matrix.T) / 2)
    _check_semidefinite(correlation, table.values.dtype)
    own = [k for k in range(len(matrix)) if k not in given]
    across, within = correlation[own][:, given], correlation[given][:, given]
    left = correlation[own][:, own] - across @ torch.linalg.pinv(within, hermitian=True) @ across.T
    is_tested = left.diagonal() > adjusting.EXPLAINED
    correlation, kept = correlation_of(left * is_tested * is_tested[:, None])
    scale = (deviation[own] * kept).masked_fill(~is_tested, 1)
    dof, constraints = n_samples - 1 - len(given), Constraints.none(correlation)
    if constraining.can_be_found(int(is_tested.sum()), dof):
        constraints = constraining.find(correlation, options.near_constraints)
    return Sample(
        Pearson(None, correlation, dof),
        Independent(),
        scale,
        torch.zeros_like(scale),
        constraints,
        table.names and [table.names[k] for k in own],
        deviation[own] == 0,
    )


def _check_semidefinite(correlation: Tensor, given: torch.dtype) -> None:
    rounding = torch.finfo(given).eps if given.is_floating_point else 0
    slack = max(1e-2, 10 * rounding * len(correlation) ** 0.5)  # room for a few printed digits
    shifted = correlation.clone()
    shifted.diagonal().add_(slack)
    if torch.linalg.cholesky_ex(shifted).info:
        raise ValueError(
            "covariance is not positive semidefinite, so no rows can have given it. Compute it "
            "from complete rows, or pass the rows as X."
        )


def _design(
    values: Tensor, transform: str | None, covariates: Tensor | None, series: Tensor | None
) -> Tensor:
    rows = [values.new_ones(1, len(values), dtype=widest_dtype(values.device))]
    if covariates is not None:
        rows.append(covariates)
        if transform in ("rank", "robust"):
            rows.append(adjusting.scores_of_skewed(covariates))
    if transform == "clr" and (values == 0).any():
        rows.append(zero_level(values)[None])  # or all zeros of a sample would move together
    if series is not None and (count := int(series.max()) + 1) < FEWEST_CLUSTERS_OF_SERIES:
        rows.append((series == torch.arange(1, count, device=series.device)[:, None]).to(values))
    design = adjusting.orthonormal(torch.cat(rows))
    if covariates is not None and len(design) > len(values) - 3:
        raise ValueError(
            f"the covariates take {len(design) - 1} degrees of freedom, and there are only "
            f"{len(values)} rows. Pass fewer, and none that names each row."
        )
    return design


def _constraints(
    values: Tensor, design: Tensor, is_tested: Tensor, takes_near: bool
) -> Constraints:
    none = Constraints.none(is_tested.to(design))
    if not constraining.can_be_found(int(is_tested.sum()), len(values) - len(design)):
        return none
    if values.sum().isnan():
        is_complete = ~values.isnan().any(dim=1)
        if is_complete.sum() <= len(design):
            return none
        design = adjusting.orthonormal(design[:, is_complete])
        return _constraints(values[is_complete], design, is_tested, takes_near)
    if len(design) == 1 and constraining.are_ruled_out(values):
        return none
    rows = _unit_rows(Learned(values), design, is_tested, None, fill_well=False)[0]
    return constraining.find(gram(rows.T), takes_near)


def _whitened(
    values: Tensor,
    design: Tensor,
    position: Tensor,
    transform: str | None,
    names: list[Name] | None,
) -> tuple[Tensor, Tensor, bool]:
    """The filtered values and design, and whether the one filter suits all the columns.

    Ranking first would distort a series that wanders far, so it is done only for skewed ones.
    """

    def filtered(columns: Tensor) -> tuple[Tensor, series.Filter]:
        centred = adjusting.residuals(columns.T, design)
        whiten = series.Filter.fitted(centred, position)
        return whiten(centred), whiten

    rows, whiten = filtered(values)
    if transform is not None and (skew := adjusting.skewness(values.T)) > adjusting.SKEW:
        ranked, other = filtered(_transformed(values, "rank", design, names).rows)
        if adjusting.skewness(ranked) < skew / 2:
            rows, whiten = ranked, other
    # The mean is fitted once more, and the filtered covariates with it.
    return (
        rows.T,
        adjusting.orthonormal(torch.cat([design[:1], whiten(design[1:])])),
        whiten.is_suitable,
    )


def _transformed(
    values: Tensor, transform: str | None, design: Tensor, names: list[Name] | None
) -> Learned:
    if transform is None:
        return Learned(values)
    if len(design) == 1:
        return learn(transform, values, names)
    return learn(transform, adjusting.to_be_ranked(values, design), names, design)


def _unit_rows(
    learned: Learned, design: Tensor, is_tested: Tensor, names: list[Name] | None, fill_well: bool
) -> tuple[Tensor, Tensor]:
    """Rows of length 1 that are free of the design, and what each was divided by.

    Missing values get their fitted values or, with ``fill_well``, those of Soft-Impute.
    """
    values = learned.rows
    if values.sum().isnan():
        if fill_well:
            values = completed(Table(values, names)).values
        else:
            values = adjusting.filled(values.T, design).T
    rows, deviation = values.T, design.new_empty(values.shape[1])
    if learned.scores is None or not rows.is_contiguous():  # the scores of ranks can be overwritten
        rows = buffers.empty(rows.shape, design.dtype, design.device)
    for part in buffers.pieces(rows):
        own = rows[part].copy_(values.T[part])
        columns = unit_columns(own[:, :, None], own.dtype)  # as a batch, which keeps the layout
        deviation[part] = columns.deviation[:, 0]
        if learned.row_scale is None:
            own.copy_(columns.unit[:, :, 0])
        else:  # the plain mean must stay in, as it is not in the design
            own /= (columns.deviation * len(values) ** 0.5).clamp(min=1e-30)
        own[~is_tested[part] | (deviation[part] == 0)] = 0
    if not deviation.isfinite().all():
        reject_non_finite(values, names)
    rows.addmm_(rows @ design.T, design, alpha=-1)
    kept = torch.linalg.vector_norm(rows, dim=1)
    kept *= kept.square() > max(adjusting.EXPLAINED, 100 * torch.finfo(rows.dtype).eps ** 2)
    rows /= kept.masked_fill(kept == 0, torch.inf)[:, None]
    return rows, (deviation * kept).masked_fill(kept == 0, 1)


def _variance(
    rows: Tensor, clusters: Tensor | None, is_series: bool, least_inflation: float
) -> Independent:
    p, n = rows.shape
    count = n if clusters is None else int(clusters.max()) + 1
    if is_series and (clusters is None or count < FEWEST_CLUSTERS_OF_SERIES):
        own = series.autocorrelations(rows, series.lag_count(n))
        return Bartlett(least_inflation, autocorrelations=own)
    if clusters is None or count == n:
        return Independent(least_inflation)
    if count < FEWEST_CLUSTERS:
        raise ValueError(
            f"there {'is only 1 cluster' if count == 1 else f'are only {count} clusters'}, and "
            f"their spread needs {FEWEST_CLUSTERS} or more to be estimated. Pass the labels as "
            f"{option('covariates')} instead, which tests the dependence within these groups."
        )
    return Jackknife(least_inflation, folds=dealt(clusters, min(count, fold_count(p))))


def _rank_noise(n: int, nu: float) -> float:
    """The rate is that of normal scores, and the factor for heavy tails is from simulation."""
    return math.log(math.log(max(n, 16))) * (1 + 4 / nu) / n


def _least_p(ranking: Ranking, is_ranked: bool) -> Tensor:
    """Twice the share of a column's permutations that leave it as it is.

    Gaussian columns need no such floor, so without ranks it is only for those with ties.
    """
    ordered, dtype = ranking.ordered, widest_dtype(ranking.ordered.device)
    # With more different values than this, the share is below the smallest float.
    pieces = (ordered[part] for part in buffers.pieces(ordered))
    is_few = torch.cat([(own[:, 1:] != own[:, :-1]).sum(dim=1) <= 200 for own in pieces])
    few = Ranking(*(part[is_few] for part in ranking))
    sizes, n = few.tie_sizes().to(dtype), (few.ordered < math.inf).sum(dim=1).to(dtype)
    share = (((sizes + 1).lgamma() / sizes).sum(dim=1) - (n + 1).lgamma()).exp()
    applies = (sizes.amax(dim=1) > 1) | is_ranked
    return ordered.new_zeros(len(ordered), dtype=dtype).masked_scatter_(
        is_few, (2 * share).clamp(max=1) * applies
    )
