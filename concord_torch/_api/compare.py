"""``compare``: which dependences differ between two tables."""

from __future__ import annotations

from typing import Any

import torch

from .._base.runtime.precision import solving
from .._base.sparse import Symmetric
from .._data.validation import scalars
from .._data.validation.types import Clusters, Covariates, Data, Matrix, Pairs
from .._engine.fitting.progress import ProgressBar
from .._inference import inputs
from .._inference.comparison import premises
from .._inference.comparison.discovery import Discovery, discover
from .._inference.comparison.matching import matched, table_names, without_constants
from .._inference.comparison.result import COLUMNS, Comparison
from .._inference.options import InferenceOptions
from .._inference.settings import settings_of
from .._results.estimate import Estimate
from .._results.network import Network


def compare(
    X: Data | None = None,
    Y: Data | None = None,
    fdr: float = 0.05,
    paired: bool = False,
    *,
    transform: str | None = "robust",
    covariates: Covariates | tuple[Covariates, Covariates] | None = None,
    clusters: Clusters | tuple[Clusters, Clusters] | None = None,
    series: bool = False,
    min_size: float = 0.0,
    factors: int | str | None = None,
    near_constraints: bool = True,
    covariance: tuple[Matrix, Matrix] | None = None,
    n_samples: int | tuple[int, int] | None = None,
    free: Pairs | None = None,
    forbid: Pairs | None = None,
    missing: str = "error",
    progress: bool | None = None,
) -> Comparison:
    """Find the pairs whose partial correlation differs between two tables.

    Args:
        X: The first table, as for `infer`.
        Y: The second. Its columns are matched to those of `X` by name, if both have names.
        fdr: The expected share of false changes among those found.
        paired: Whether both tables have the same rows: the same subjects twice, or the same inputs
            through two checkpoints. Rows are matched by their labels if they have any, or in order.
        transform: As for `infer`, applied to each table on its own.
        covariates: As for `infer`. Names are looked up in each table. Values that differ between
            the tables come as a pair, `(of_X, of_Y)`.
        clusters: As for `infer`, and likewise a name, values for both, or a pair.
        series: Whether the rows of each table are in time order.
        min_size: A change is a difference that is shown to be larger than this in size.
        factors: The number of hidden common causes in each table, or `"auto"`.
        near_constraints: As for `infer`.
        covariance: A pair of (p, p) matrices in place of `X` and `Y`.
        n_samples: The number of rows behind both, or a pair of numbers.
        free: Pairs that are always conditioned on, as for `infer`.
        forbid: Pairs that are not tested.
        missing: `"error"`, or `"impute"` to accept NaN.
        progress: By default a bar shows only on long runs, in a terminal or notebook.

    Returns:
        A `Comparison` on the input's device, whose edges are the pairs that differ.

    Raises:
        ValueError: If the columns do not match, paired tables differ in their rows, or the data or
            an option is invalid.
        TypeError: If an argument is of the wrong type.

    Example:
        >>> from concord_torch import datasets
        >>> X, Y = (datasets.ar2(2000, 5, seed=seed).X for seed in (0, 1))
        >>> Y[:, 0] = Y[:, 0].flip(0)  # which cuts the first variable off
        >>> change = compare(X, Y)
        >>> change.p_value < 0.001, round(change.test(0, 2).difference, 1)
        (True, 0.4)
    """
    options = InferenceOptions(
        fdr, transform, missing, series, min_size, factors, progress, near_constraints
    )
    paired = scalars.flag("paired", paired)
    if (X is None or Y is None) and not (X is Y and _is_pair(covariance)):
        raise TypeError("pass two tables X and Y, or a pair of matrices as covariance=(S_X, S_Y)")
    if isinstance(X, Network) or isinstance(Y, Network):
        raise TypeError("compare tests the data: pass the two tables, or use graph.overlap(other)")
    arguments = zip((X, Y), *map(_one_each, (covariates, clusters, covariance, n_samples)))
    one, other = (_read(name, own, options) for name, own in zip("XY", arguments))
    tables = without_constants(*matched(one, other, paired))
    if paired:
        one, other = inputs.usable_rows(tables, options)
    else:
        one, other = (inputs.usable_rows([own], options)[0] for own in tables)
    with solving(one.table.values.device), ProgressBar(progress, "comparing") as bar:
        bar.show(0, "")
        samples = one.sample(options), other.sample(options)
        is_varying = samples[0].pearson.is_varying & samples[1].pearson.is_varying
        candidates = inputs.read_candidates(is_varying, samples[0].names, free, forbid)
        found = discover(samples, candidates, options, paired, bar.show)
        premises.check((one, other), found, candidates, options)
        sizes = [one.n_samples, other.n_samples]
        settings = settings_of((one, other), found.models, options)
        return Comparison(
            _estimate(found, one.table.dtype),
            samples[0].names,
            sizes[0] if paired else sum(sizes),
            settings | {"paired": paired, "sample_sizes": sizes},
            dict(zip(COLUMNS, (*found.tests[:6], found.q_value, found.tests.change.long()))),
            found.overall_p_value,
            found.tester,
        )


def _is_pair(value: object) -> bool:
    return isinstance(value, tuple | list) and len(value) == 2


def _one_each(value: Any) -> tuple[Any, Any]:
    """Two names are names for both tables. No table of two rows has covariates or clusters."""
    if _is_pair(value) and not any(isinstance(one, str) for one in value):
        return value[0], value[1]
    return value, value


def _read(name: str, arguments: tuple[Any, ...], options: InferenceOptions) -> inputs.Input:
    try:
        tables, is_batch = inputs.read(*arguments, options)  # type: ignore[call-arg]
        if is_batch:
            raise ValueError("compare takes one table, not a batch; call it for each")
        inputs.check_values(tables[0], options)
    except (ValueError, TypeError) as error:
        raise type(error)(
            f"{table_names()[name == 'Y']} cannot be read as infer's X: {error}"
        ) from error
    return tables[0]


def _estimate(found: Discovery, dtype: torch.dtype) -> Estimate:
    """Its partial correlations are the differences."""
    ones = torch.ones_like(found.models[0].sample.scale)
    omega = Symmetric(found.edges, torch.cat([ones, -found.tests.difference]).to(dtype))
    return Estimate(omega, ones, ones)
