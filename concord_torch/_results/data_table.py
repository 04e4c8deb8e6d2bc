"""The result of ``read_table``."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from .._base.runtime.diagnostics import Name
from .._base.runtime.extras import import_optional
from .._base.runtime.names import public

if TYPE_CHECKING:
    import pandas


@public()
@dataclass(frozen=True, eq=False, repr=False)
class DataTable:
    """Samples by variables, from ``read_table``. Any function that takes data takes it."""

    values: Tensor
    names: list[Name]
    row_names: list[Name] | None
    annotations: dict[Name, list[str | float | None]]  # what else is known of each sample

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.values.shape)

    def __repr__(self) -> str:
        others = f", annotations {list(self.annotations)[:8]}" if self.annotations else ""
        return "DataTable({:,} samples, {:,} variables{})".format(*self.shape, others)

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        array = self.values.cpu().numpy()
        return array.astype(dtype or array.dtype, copy=bool(copy))

    def to_pandas(self) -> pandas.DataFrame:
        return import_optional("pandas", "pandas").DataFrame(
            np.asarray(self), self.row_names, self.names
        )
