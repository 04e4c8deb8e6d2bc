"""Signs that the samples depend on each other."""

from __future__ import annotations

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ..._base.runtime.diagnostics import Name, name_columns, warn
from ..._base.runtime.spelling import either, option
from ..._data.validation.covariates import ROW_LABELS, as_dates, repeating_labels
from .. import series
from ..covariates import orthonormal, residuals
from ..inputs import Input
from ..model import Model
from ..options import InferenceOptions
from ..variance import Bartlett, Jackknife

HARMFUL_INFLATION = 0.05  # of an estimate's variance; it lets about half more false edges pass
MOST_SAMPLES = 1 << 14
FEWEST_GROUPS, FEWEST_NUMBERED_GROUPS = 5, 8
MOST_NUMBERED_COLUMNS = 6  # with more columns of integers, they are counts or items
FEW_CLUSTERS = 8
FIXED_PATTERN = 0.85  # of the autocorrelation at one period, that is left at two


def check(given: Input, model: Model, options: InferenceOptions) -> bool:
    """True if it warned."""
    rows = model.sample.pearson.rows
    if rows is None or rows.shape[1] < 20 or model.sample.pearson.is_varying.sum() < 2:
        return False
    if given.clusters is not None:
        _check_few_clusters(given.clusters, model)
    elif _check_groups(given, model, rows) or _check_season(given, model):
        return True
    if options.series:
        return _check_dates(given) or _check_filter(model)
    return given.clusters is None and _check_order(rows, model)


def _check_few_clusters(clusters: Tensor, model: Model) -> None:
    variance, count = model.sample.variance, int(clusters.max()) + 1
    if not isinstance(variance, Jackknife) or variance.dof + 1 >= FEW_CLUSTERS:
        return
    design = model.sample.pearson.design
    if design is not None and len(design) >= count:  # they are among the covariates already
        return
    few = f"there are only {count} clusters"
    if count >= FEW_CLUSTERS:
        few = f"the {count:,} clusters are so unequal that they count as {variance.dof + 1:.0f}"
    warn(
        f"{few}, so little can be shown. If they differ mainly in their means, also pass them "
        f"as a category in {option('covariates')}."
    )


def _check_dates(given: Input) -> bool:
    dates = as_dates(given.row_labels or []) or []
    clusters = [0] * len(dates) if given.clusters is None else given.clusters.tolist()
    by_cluster: dict[int, list[float]] = {}
    for cluster, date in zip(clusters, dates):
        by_cluster.setdefault(cluster, []).append(date)
    if all(own in (sorted(own), sorted(own, reverse=True)) for own in by_cluster.values()):
        return False
    warn(f"{option('series', True)} takes the rows in order, and their dates are not. Sort them.")
    return True


def _check_season(given: Input, model: Model) -> bool:
    """A fixed pattern repeats without fading, and no filter of finite length removes it."""
    values, covariates = model.sample.values, given.covariates
    assert values is not None
    columns = values[:MOST_SAMPLES, :: -(-model.sample.p // series.MOST_VARIABLES)].T
    columns = columns.to(model.sample.scale.dtype)
    design = torch.ones_like(columns[:1])
    if covariates is not None:
        design = torch.cat([design, covariates[:, :MOST_SAMPLES]])
    rows = series.some_rows(residuals(columns, orthonormal(design)).nan_to_num())
    n = columns.shape[1]
    if len(rows) < 2:
        return False
    mean = series.autocorrelations(rows, series.lag_count(n)).mean(dim=0).tolist()
    unbiased = [1.0] + [value / (1 - lag / n) for lag, value in enumerate(mean, start=1)]
    least = max(0.1, 6 * (series.redundancy(rows) / n) ** 0.5)
    for period in range(2, (len(unbiased) + 1) // 2):
        here, between = unbiased[period], min(unbiased[period // 2 : period])
        is_peak = here >= max(unbiased[period + 1], unbiased[period - 1], max(between, 0) + least)
        if is_peak and unbiased[2 * period] > FIXED_PATTERN * here:
            warn(
                f"the rows depend on each other: a fixed pattern repeats every {period} rows, "
                "which makes false edges. Pass each row's position in that cycle as a category in "
                f"{option('covariates')}."
            )
            return True
    return False


def _check_filter(model: Model) -> bool:
    if not isinstance(model.sample.variance, Bartlett):
        return False
    if not model.sample.is_filter_suitable:
        finding = "the columns differ in their memory, so no one filter whitens them all"
    elif model.sample.serial_inflation > series.MILD_INFLATION:
        finding = "it is too smooth to be whitened, as after a narrow band-pass filter"
        if 2 * model.sample.excess_inflation > model.sample.serial_inflation:
            finding = "its memory changes from row to row, as where rows were interpolated"
    else:
        return False
    warn(
        f"the series is hard to correct: {finding}. Somewhat more edges may be false than stated. "
        f"Number long blocks of consecutive rows, 20 or more, and pass those as "
        f"{option('clusters')} in place of {option('series', True)}."
    )
    return True


def _check_order(rows: Tensor, model: Model) -> bool:
    """Both columns and residuals are checked, since a regression can absorb clusters' effects."""
    finding, left, design = None, model.residuals, model.sample.pearson.design
    assert design is not None
    # Taking out the mean and the covariates leaves this much autocorrelation.
    lags = series.lag_count(min(rows.shape[1], MOST_SAMPLES))
    expected = -series.autocorrelations(design, lags).sum(dim=0).float() / model.correlations.dof
    for candidate in (rows,) if left is None else (rows, left):
        some = series.some_rows(candidate)[:, :MOST_SAMPLES]
        finding = finding or _shared_autocorrelation(some, expected)
    if finding is None and left is not None:
        (p, n), names = left.shape, model.sample.names
        length = torch.linalg.vector_norm(left, dim=1).square().clamp(min=1e-20)
        first = torch.linalg.vecdot(left[:, 1:], left[:, :-1]) / length - expected[0]
        limit = max(0.3, (2 * math.log(100 * p * p) / n) ** 0.5)
        if len(serial := (first.abs() > limit).nonzero()[:, 0].tolist()) > 1:
            finding = f"neighbouring rows correlate in {name_columns(serial, names)}"
    if finding is not None:
        warn(
            f"the rows depend on each other: {finding}. So more edges are false than stated. If "
            f"they come in groups, such as subjects or texts, pass those as {option('clusters')}. "
            f"If they are in time order, pass {option('series', True)}."
        )
    return finding is not None


def _shared_autocorrelation(rows: Tensor, expected: Tensor) -> str | None:
    p, n = rows.shape
    if p < 2:
        return None
    own = series.autocorrelations(rows, len(expected)) - expected
    by_lag, error = series.inflation_by_lag(rows, own)
    lags = torch.arange(1, len(by_lag) + 1, device=rows.device)
    chance = (error * (5 * lags.sqrt() + 6)).clamp(min=HARMFUL_INFLATION)
    single = max(error * (1.5 * math.log(len(lags)) + 10), HARMFUL_INFLATION)
    if not (by_lag.cumsum(0) > chance).any() and not by_lag.max() > single:
        return None
    lag = int(by_lag.argmax()) if by_lag.max() > 2 * by_lag[0] else 0
    apart = f"rows that are {lag + 1} apart" if lag else "neighbouring rows"
    return f"{apart} correlate by {float(own[:, lag].mean()):.2f} on average"


def _check_groups(given: Input, model: Model, rows: Tensor) -> bool:
    some, n = series.some_rows(rows), rows.shape[1]
    for name, codes, is_number in _groupings(given, model):
        sizes = codes.bincount().to(some.dtype)
        if len(sizes) < (FEWEST_NUMBERED_GROUPS if is_number else FEWEST_GROUPS):
            continue
        own = some
        if is_number:  # a smooth effect is an ordinary dependence
            trend = torch.linalg.qr(torch.linalg.vander(codes.to(some) / len(sizes), N=4)).Q
            own = some - some @ trend @ trend.T
        sums = own.new_zeros(len(own), len(sizes)).index_add_(1, codes, own)
        between, by_chance = (sums.square() / sizes).sum(dim=1), (len(sizes) - 1) / (n - 1)
        excess = float(between.mean()) - by_chance
        redundancy = series.redundancy(some)
        noise = (5 * (2 * len(sizes) * redundancy) ** 0.5 + 10 * redundancy) / n
        correlation = excess / (1 - by_chance)
        inflation = correlation**2 * (float(sizes.square().sum()) / n - 1)
        if excess > noise and inflation > HARMFUL_INFLATION:
            shared, advice = repr(name), option("clusters", name)
            if name == ROW_LABELS:
                shared = "a label"
                advice = either("the index as clusters=", f"its column as {option('clusters')}")
            warn(
                f"the rows depend on each other: those that share {shared} correlate by "
                f"{correlation:.2f} on average. So more edges are false than stated. Pass {advice}."
            )
            return True
    return False


def _groupings(given: Input, model: Model) -> Iterator[tuple[Name, Tensor, bool]]:
    """Annotations with repeating labels, and columns that could be numbered subjects."""
    values = given.table.values
    for name, codes in repeating_labels(given.annotations, len(values)).items():
        yield name, codes.to(values.device), False
    head = values[:200]
    numbered = (head == head.round() if head.is_floating_point() else head == head).all(dim=0)
    for column in (
        numbered.nonzero()[:, 0].tolist() if numbered.sum() <= MOST_NUMBERED_COLUMNS else ()
    ):
        levels, codes = values[:, column].unique(return_inverse=True)
        if 2 * len(levels) <= len(values):
            yield column if model.sample.names is None else model.sample.names[column], codes, True
