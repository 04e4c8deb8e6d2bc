"""Large stored matrices, whose columns are chosen before anything is made dense."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.sparse
import torch

from ..._base.runtime import memory
from ..._base.runtime.diagnostics import Name
from ..._base.runtime.spelling import option
from ..._results.data_table import DataTable
from . import recoding, selection
from .arrange import Annotations, arrange
from .cells import of_values
from .options import ReadOptions, distinct

CPU = torch.device("cpu")
BYTES_PER_NAME = 200
BYTES_PER_PAIR = 48  # what a fit needs for the covariance of streamed rows


@dataclass(frozen=True, eq=False)
class StoredMatrix:
    """Samples by variables."""

    shape: tuple[int, int]
    dtype: np.dtype
    is_sparse: bool
    read: Callable[[np.ndarray], Any]  # the columns at these indices, sparse if the matrix is
    names: list[str] | None = None
    row_names: list[Name] | None = None
    annotations: Annotations = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.dtype.kind not in "biuf":
            raise ValueError(f"its matrix holds {self.dtype}, and not real numbers")
        for labels, size, kind in zip(
            (self.row_names, self.names), self.shape, ("samples", "variables")
        ):
            if labels is not None and len(labels) != size:
                raise ValueError(
                    f"it is damaged: its matrix has {size:,} {kind}, and it names {len(labels):,}"
                )


def float_type(dtype: np.dtype) -> np.dtype:
    return np.dtype(np.float32 if dtype.kind == "f" and dtype.itemsize <= 4 else np.float64)


def arrange_matrix(stored: StoredMatrix, options: ReadOptions) -> DataTable:
    n, p = stored.shape
    memory.check_available(BYTES_PER_NAME * p, CPU, f"naming {p:,} variables", "Check the file.")
    names: Sequence[Name] = range(p) if stored.names is None else distinct(stored.names)
    texts, others = [str(name) for name in names], [str(name) for name in stored.annotations]
    chosen = selection.chosen(names, options.columns, options.exclude, others)
    exact = set(options.exclude).difference(others)
    excluded = [k for k, name in enumerate(texts) if name in exact]
    if options.covariance:  # its rows are chosen too
        indices = list(range(p))
    else:
        indices = chosen + excluded
        options = replace(
            options,
            columns=None if options.columns is None else [texts[k] for k in chosen],
            exclude=[texts[k] for k in excluded],
        )
    size = 2 * n * len(indices) * float_type(stored.dtype).itemsize
    can_stream = stored.is_sparse and n > 8 * len(indices) and not excluded
    if can_stream and not memory.fits(size, CPU):
        size = BYTES_PER_PAIR * len(indices) ** 2
    else:
        can_stream = False
    what = f"a table of {n:,} samples by {len(indices):,} variables"
    memory.check_available(size, CPU, what, f"Choose fewer with {option('columns')}.")
    values = stored.read(np.array(indices, dtype=np.int64))
    if can_stream:
        table = DataTable(_sparse_tensor(values, options), [texts[k] for k in indices], None, {})
    else:
        cells = of_values(
            [texts[k] for k in indices], values.toarray() if stored.is_sparse else values
        )
        table = arrange(replace(cells, is_all_data=True), options)
    if stored.names is None:
        table = replace(table, names=[int(name) for name in table.names])
    annotations = table.annotations | stored.annotations
    return replace(table, row_names=stored.row_names, annotations=annotations)


def _sparse_tensor(matrix: Any, options: ReadOptions) -> torch.Tensor:
    coo = scipy.sparse.coo_array(matrix)
    values = torch.from_numpy(recoding.without_codes(coo.data, options))
    index = torch.from_numpy(np.stack([coo.row, coo.col])).long()
    options.note("the table is too large to be dense, so its values are a sparse tensor")
    return torch.sparse_coo_tensor(index, values, coo.shape, check_invariants=True)
