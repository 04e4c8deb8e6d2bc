"""Prepares the data for a fit: reads and checks it, transforms it, and forms S."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import cast

import torch

from ..._base.runtime.diagnostics import Name
from ..._base.runtime.spelling import option
from ..._data.transforms import transformed
from ..._data.validation.arrays import Table
from ..._data.validation.sources import Covariance, Source, read_source
from ..._data.validation.stream import SparseStream
from ..._data.validation.types import Group
from ..options import Options
from ..problem.moments import Moments
from . import dataset as datasets
from . import distributed, mixed_precision
from .dataset import Dataset
from .fitter import Fitter


@dataclass(frozen=True, eq=False)
class _Summary:
    """Rows that were read once and not kept."""

    moments: Moments
    dtype: torch.dtype
    names: list[Name] | None


def prepare(
    X: object,
    covariance: object,
    n_samples: object,
    keywords: Mapping[str, object],
    needs_rows: bool = True,
    only_lam: object = None,
) -> Fitter:
    """``only_lam`` is for a caller that makes one fit, at that lam."""
    group = cast(Group, keywords.get("group"))
    with distributed.on_all_ranks(group) as must_agree:
        options = Options.of(keywords)
        changes_rows = options.transform is not None or options.missing != "error"
        is_shard = options.rows == "sharded"
        source = read_source(X, covariance, n_samples, is_shard, needs_rows or changes_rows)
        if changes_rows and not is_shard and isinstance(source, SparseStream):
            source = source.joined()  # which says how much memory that needs
        source = _transformed(source, options)
        is_mixed = isinstance(source, Table) and mixed_precision.suits(source, options, only_lam)
        read = _formed(source, options, is_mixed)
        must_agree.update(options.shared_by_ranks())
        must_agree.update(_describe(read), checkpoint=options.checkpoint is not None)
    if isinstance(read, _Summary):
        moments = read.moments.merged_across(group) if options.rows == "sharded" else read.moments
        read = datasets.from_moments(moments, read.dtype, read.names, options)
    if group is not None:
        distributed.align(read.form, group)
    with distributed.on_all_ranks(group):
        fitter = (mixed_precision.MixedPrecisionFitter if is_mixed else Fitter)(read, options)
    read.warn_of_constants()
    return fitter


def dataset_of(table: Table, options: Options) -> Dataset:
    return datasets.from_table(transformed(table, options.transform, options.missing), options)


def _transformed(source: Source, options: Options) -> Source:
    if isinstance(source, Table):
        return transformed(source, options.transform, options.missing)
    if options.transform is not None:
        raise ValueError(
            f"{option('transform', options.transform)} needs all the rows as one table X, not a "
            f"covariance, batches or shards; pass them so, or pass {option('transform', None)}"
        )
    if options.missing == "error":
        return source
    if isinstance(source, Covariance):
        raise ValueError('rows="sharded" and missing="impute" need X, not covariance=')
    raise ValueError('missing="impute" needs one table, not an iterable of batches; join them')


def _formed(source: Source, options: Options, is_mixed: bool) -> Dataset | _Summary:
    if isinstance(source, Table):
        return datasets.in_data_form(source) if is_mixed else datasets.from_table(source, options)
    if isinstance(source, Covariance):
        return datasets.from_covariance(*source, options)
    return _Summary(datasets.moments_of(source.pieces(), source.names), source.dtype, source.names)


def _describe(read: Dataset | _Summary) -> dict[str, object]:
    if isinstance(read, _Summary):
        return {"columns": read.names or len(read.moments.mean), "dtype": read.dtype}
    return {"shape": (read.n_samples, read.form.problems, read.form.p), "dtype": read.form.dtype}
