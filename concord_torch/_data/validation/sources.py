"""The three kinds of data that a fit takes."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple, cast

import torch
from torch import Tensor

from ..._base.runtime.diagnostics import warn
from . import scalars
from .arrays import Table, is_stream, read_samples
from .matrices import read_covariance
from .stream import Stream


class Covariance(NamedTuple):
    table: Table
    n_samples: int | None


Source = Table | Covariance | Stream


def read_source(X: object, covariance: object, n_samples: object, is_shard: bool = False) -> Source:
    """A shard is one rank's rows, which may be none, so it is always read as a stream."""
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
        return Stream(cast(Iterable[object], X))
    if is_shard:
        return Stream([X])
    table = read_samples(X, batches=True)
    if is_symmetric(table.values):
        warn(
            "X is square and symmetric, like a correlation or covariance matrix, and its rows are "
            "being taken as samples. If it is one, pass covariance=X and n_samples= instead."
        )
    return table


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
