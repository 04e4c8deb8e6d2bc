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
    """Samples by variables, with what else is known of each sample.

    Any function that takes data takes it.

    Attributes:
        values: The (samples, variables) tensor.
        names: The name of each variable.
        row_names: The name of each sample, if the source had any.
        annotations: Columns that are not variables, by name, each with a value for each sample.
        clusters: The annotation that labels groups of dependent rows, if that is known. `infer`
            and `compare` then use it as their `clusters`.
    """

    values: Tensor
    names: list[Name]
    row_names: list[Name] | None
    annotations: dict[Name, list[str | float | None]]
    clusters: Name | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The numbers of samples and of variables."""
        return tuple(self.values.shape)

    def __repr__(self) -> str:
        others = f", annotations {list(self.annotations)[:8]}" if self.annotations else ""
        return "DataTable({:,} samples, {:,} variables{})".format(*self.shape, others)

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        array = self.values.to_dense().cpu().numpy()
        return array.astype(dtype or array.dtype, copy=bool(copy))

    def to_pandas(self) -> pandas.DataFrame:
        """Convert the table for pandas.

        Returns:
            The values, labelled by `row_names` and `names`, without the annotations.
        """
        return import_optional("pandas", "pandas").DataFrame(
            np.asarray(self), self.row_names, self.names
        )
