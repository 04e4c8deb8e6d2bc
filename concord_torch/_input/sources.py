"""The three kinds of data that a fit takes."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple, cast

from . import scalars
from .matrices import read_covariance
from .stream import Stream
from .tables import Table, is_stream, read_samples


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
    return Stream([X]) if is_shard else read_samples(X, batches=True)
