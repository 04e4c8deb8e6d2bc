"""``infer``: which dependences are real."""

from __future__ import annotations

import torch

from .._base.runtime.precision import solving
from .._base.sparse import Symmetric
from .._data.validation.types import Clusters, Covariates, Data, Matrix, Pairs
from .._engine.fitting.influence import warn_of_outlying_rows
from .._engine.fitting.progress import ProgressBar
from .._inference import inputs, premises
from .._inference.discovery import Discovery, discover
from .._inference.options import InferenceOptions
from .._inference.premises import columns, structure
from .._inference.result import Inference
from .._inference.settings import settings_of
from .._inference.tested import STATISTICS
from .._results.estimate import Estimate


def infer(
    X: Data | None = None,
    fdr: float = 0.05,
    transform: str | None = "robust",
    covariates: Covariates | None = None,
    *,
    clusters: Clusters | None = None,
    series: bool = False,
    min_size: float = 0.0,
    factors: int | str | None = None,
    near_constraints: bool = True,
    covariance: Matrix | None = None,
    n_samples: int | None = None,
    free: Pairs | None = None,
    forbid: Pairs | None = None,
    missing: str = "error",
    progress: bool | None = None,
) -> Inference:
    """Find the edges that the data supports, with unshrunk sizes, intervals and p-values.

    The rows must be independent, unless `clusters` or `series` says how they are not. Exact linear
    constraints among the columns, such as a LayerNorm leaves, are found and taken out. No
    gradients pass through it.

    Args:
        X: As for `fit`. Batches from an iterable are joined in memory.
        fdr: The expected share of false edges among those found.
        transform: `"robust"` undoes skew and heavy tails, and `"rank"` only skew. `"ordinal"` is
            for items and binary columns, also beside continuous ones, and `"clr"` for shares of a
            whole. None tests the plain partial correlations.
        covariates: What else to condition on, such as batch or age: names of columns of `X`, or
            values with one entry for each row. Text and categorical columns are categories.
        clusters: A label for each row, or the name of a column of labels. Rows with one label may
            depend on each other. A table from `nn.Recorder` brings its own, which False ignores.
        series: Whether the rows are in time order. With `clusters`, each cluster is one series.
        min_size: An edge is a partial correlation that is shown to be larger than this in size.
        factors: The number of hidden common causes to condition on, or `"auto"`.
        near_constraints: Whether a sum of many columns that is only nearly constant, as after
            rounding, is taken out like an exact constraint.
        covariance: A (p, p) matrix in place of `X`. The tests then assume Gaussian rows.
        n_samples: The number of rows behind `covariance`.
        free: Pairs known to matter. Each end is always among what the other is conditioned on.
            They are tested like any other pair.
        forbid: Pairs that are ruled out, and not counted as tests.
        missing: `"error"`, or `"impute"` to accept NaN. Only observed values count as evidence.
        progress: By default a bar shows only on long runs, in a terminal or notebook.

    Returns:
        An `Inference` on the input's device. For a (B, n, p) batch it is a list of them, which a
        type checker cannot know.

    Raises:
        ValueError: If the data or an option is invalid, or two options do not go together.
        TypeError: If an argument is of the wrong type.

    Example:
        >>> from concord_torch import datasets
        >>> result = infer(datasets.ar2(2000, 5).X, fdr=0.01)
        >>> result.n_edges, round(result.test(0, 2).estimate, 1)
        (7, -0.4)
    """
    options = InferenceOptions(
        fdr, transform, missing, series, min_size, factors, progress, near_constraints
    )
    tables, is_batch = inputs.read(X, covariates, clusters, covariance, n_samples, options)
    with solving(tables[0].table.values.device):
        results = [_infer_one(one, options, free, forbid) for one in tables]
    return results if is_batch else results[0]  # type: ignore[return-value]


def _infer_one(
    whole: inputs.Input, options: InferenceOptions, free: Pairs | None, forbid: Pairs | None
) -> Inference:
    inputs.check_values(whole, options)
    (given,) = inputs.usable_rows([whole], options)
    sample = given.sample(options)
    candidates = inputs.read_candidates(sample.pearson.is_varying, sample.names, free, forbid)
    with ProgressBar(options.progress, "testing edges") as bar:
        bar.show(0, "")
        found = discover(sample, candidates, options, bar.show)
    model, edges = found.model, found.edges
    if not premises.check(given, model, options):
        structure.check_density(model, edges, options)
    dof, first_p = sample.effective_dof(model.correlations), options.fdr / candidates.total
    structure.check_power(sample.least_p, dof, first_p, len(edges))
    columns.check_copies(model, edges)
    result = Inference(
        _estimate(found, given.table.dtype),
        sample.names,
        given.n_samples,
        settings_of([given], [model], options),
        dict(zip(STATISTICS, (*found.tests[1:], found.q_value))),
        model.loadings.to(given.table.dtype),
        found.tester,
    )
    if options.transform is None and not given.is_covariance:
        warn_of_outlying_rows(whole.table.values, result, whole.annotations)
    return result


def _estimate(found: Discovery, dtype: torch.dtype) -> Estimate:
    model, edges = found.model, found.edges
    precision = 1 / model.residual_variance.clamp(min=1e-12)
    diagonal = torch.where(model.correlations.is_varying, precision, 1)
    unit = Symmetric(edges, torch.cat([torch.ones_like(diagonal), -found.tests.estimate]))
    omega = Symmetric(edges, unit.scaled(diagonal.sqrt()).values.to(dtype))
    return Estimate(omega, diagonal, model.sample.scale)
