"""The three kinds of data that a fit takes."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from ..._base.runtime.diagnostics import warn
from ..._results.data_table import DataTable
from . import missing_codes, scalars
from .arrays import Table, is_stream, piece_height, read_samples
from .matrices import read_covariance
from .sparse_rows import sparse_rows_of
from .stream import SparseStream, Stream, joined_with_gradient

CHECKED_DTYPES = (torch.float64, torch.float32, torch.int64, torch.int32, torch.int16, torch.int8)


class Covariance(NamedTuple):
    table: Table
    n_samples: int | None


Source = Table | Covariance | Stream


def read_source(
    X: object,
    covariance: object,
    n_samples: object,
    is_shard: bool = False,
    needs_rows: bool = True,
) -> Source:
    """Check the data arguments.

    A shard is one rank's rows, which may be none, so it is always read as a stream. So is a tall
    sparse table, unless the caller ``needs_rows`` and they fit in memory.
    """
    if (X is None) == (covariance is None):
        raise TypeError("pass either the data X or covariance=, and only one of them")
    if covariance is not None:
        if is_shard:
            raise ValueError('rows="sharded" and missing="impute" need X, not covariance=')
        n = None if n_samples is None else scalars.integer("n_samples", n_samples, 2)
        return Covariance(read_covariance(covariance), n)
    if n_samples is not None:
        raise TypeError("n_samples goes with covariance=; with X, leave it out")
    if is_stream(X):
        if is_shard or (joined := joined_with_gradient(X)) is None:
            return Stream(cast(Iterable[object], X))
        X = joined
    sparse = sparse_rows_of(X)
    if sparse and sparse.is_tall and (is_shard or not (needs_rows and sparse.fits_when_dense)):
        return SparseStream(sparse)
    if is_shard:
        return Stream([X])
    table = read_samples(sparse.dense() if sparse else X, batches=True)
    if not isinstance(X, DataTable):  # the reader has checked it, and may have been told to keep it
        warn_of_codes(table)
    if is_symmetric(table.values):
        warn(
            "X is square and symmetric, like a correlation or covariance matrix, and its rows are "
            "being taken as samples. If it is one, pass covariance=X and n_samples= instead."
        )
    return table


def warn_of_codes(table: Table) -> None:
    """Activations are not checked: neither on a GPU, nor with a gradient, nor in half precision."""
    values = table.values
    if not values.is_cpu or values.requires_grad or values.ndim != 2:
        return
    if values.dtype not in CHECKED_DTYPES or type(values) is not Tensor:
        return
    rows = values if table.mapping is None else values[: piece_height(values.shape[1])]
    if codes := missing_codes.find_codes(np.from_dlpack(rows)):  # a view, never a copy
        warn(
            f"in X, {missing_codes.describe(codes, table.names)}. If it is one, replace it with "
            'NaN and pass missing="impute". If it is real, it is kept: ignore this warning.'
        )


def is_symmetric(values: Tensor) -> bool:
    """Whether it is symmetric up to the rounding of a printed matrix, as samples never are."""
    if values.ndim != 2 or values.shape[0] != values.shape[1] or len(values) < 2:
        return False
    for rows in (1, len(values)):  # the first row settles nearly every case
        halves = values[:rows], values[:, :rows].T
        upper, lower = (half.detach().float().nan_to_num(0, 0, 0) for half in halves)
        if not torch.allclose(upper, lower, 1e-3, 1e-5 * float(upper.abs().max())):
            return False
    return bool((upper != upper[0]).any())
