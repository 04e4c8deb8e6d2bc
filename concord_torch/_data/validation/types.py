"""The types of the public functions' arguments."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Protocol, TypeAlias

import numpy as np
import scipy.sparse
from torch import Tensor
from torch.distributed import ProcessGroup

from ..._base.runtime.diagnostics import Name
from ..._results.data_table import DataTable
from ..._results.network import Network


class Frame(Protocol):
    """A data frame of any library."""

    @property
    def columns(self) -> object: ...


class Annotated(Protocol):
    """An AnnData."""

    @property
    def var_names(self) -> object: ...


Sparse: TypeAlias = scipy.sparse.sparray | scipy.sparse.spmatrix
Matrix: TypeAlias = (
    Tensor | np.ndarray | Frame | DataTable | Annotated | Sparse | Sequence[Sequence[float]]
)
Vector: TypeAlias = Tensor | np.ndarray | Iterable[float]
Data: TypeAlias = Matrix | Iterable[Matrix | Sequence[Matrix]]  # one table, or batches of rows
Lam: TypeAlias = float | Matrix
Pairs: TypeAlias = Matrix | Iterable[Sequence[Name]]
Start: TypeAlias = Network | Matrix | Sequence[Network]
Covariates: TypeAlias = Matrix | Iterable[object] | Mapping[Name, object]
Clusters: TypeAlias = Name | bool | Tensor | np.ndarray | Iterable[Hashable]
Group: TypeAlias = ProcessGroup | None
