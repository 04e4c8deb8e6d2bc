"""From the arguments of a public function to a fitter."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, cast

import torch

from .._input import dataset as datasets
from .._input import scalars
from .._input.dataset import Dataset
from .._input.matrices import read_covariance
from .._input.stream import Stream
from .._input.tables import Table, is_stream, read_samples
from .._methods.options import Options
from .._problem.moments import Moments
from .._runtime.diagnostics import Name
from .._runtime.precision import full_precision
from . import distributed
from .fitter import Fitter
from .missing import completed

SHARED_OPTIONS = (
    *("solver", "step", "tol", "max_iter", "standardize", "ridge"),
    *("penalty", "gamma", "loss", "missing", "rows"),
)


@dataclass(frozen=True, eq=False)
class _Summary:
    """Rows that were read once and not kept."""

    moments: Moments
    dtype: torch.dtype
    names: list[Name] | None


def prepare(
    X: object, covariance: object, n_samples: object, keywords: Mapping[str, Any]
) -> Fitter:
    group = keywords.get("group")
    with distributed.together(group) as facts:
        options = Options.of(keywords)
        read = _read(X, covariance, n_samples, options)
        facts.update({name: getattr(options, name) for name in SHARED_OPTIONS})
        facts.update(_describe(read), checkpoint=options.checkpoint is not None)
    if isinstance(read, _Summary):
        moments = read.moments.merged_across(group) if options.rows == "sharded" else read.moments
        read = datasets.from_moments(moments, read.dtype, read.names, options)
    if group is not None:
        distributed.align(read.form, group)
    with distributed.together(group):
        fitter = Fitter(read, options)
    read.warn_of_constants()
    return fitter


def dataset_of(table: Table, options: Options) -> Dataset:
    with full_precision(table.values.device):
        if options.missing == "impute" and table.values.isnan().any():
            return replace(datasets.from_table(completed(table), options), incomplete=table.values)
        return datasets.from_table(table, options)


def _read(X: object, covariance: object, n_samples: object, options: Options) -> Dataset | _Summary:
    if (X is None) == (covariance is None):
        raise TypeError("pass either the data X or covariance=, and only one of them")
    if covariance is not None:
        if options.rows == "sharded" or options.missing == "impute":
            raise ValueError('rows="sharded" and missing="impute" need X, not covariance=')
        n = None if n_samples is None else scalars.integer("n_samples", n_samples, 2)
        table = read_covariance(covariance)
        return datasets.from_covariance(table, n, options)
    if n_samples is not None:
        raise TypeError("n_samples goes with covariance=; with X, leave it out")
    if is_stream(X):
        return _summarise(cast(Iterable[object], X), options)
    if options.rows == "sharded":
        return _summarise([X], options)
    return dataset_of(read_samples(X, batches=True), options)


def _summarise(batches: Iterable[object], options: Options) -> _Summary:
    if options.missing == "impute":
        raise ValueError('missing="impute" needs one table, not an iterable of batches; join them')
    stream = Stream(batches)
    moments = datasets.moments_of(stream.pieces(), stream.names)
    return _Summary(moments, stream.dtype, stream.names)


def _describe(read: Dataset | _Summary) -> dict[str, object]:
    if isinstance(read, _Summary):
        return {"columns": read.names or len(read.moments.mean), "dtype": read.dtype}
    return {"shape": (read.n_samples, read.form.problems, read.form.p), "dtype": read.form.dtype}
