"""A file's table as it is laid out there, before it is known which columns are data."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True, eq=False)
class Cells:
    """A place is a column of the file, counted from 0."""

    header: list[str] | None
    values: np.ndarray  # NaN where a value is missing, and infinite where a cell is no number
    texts: dict[int, list[str]]  # the columns that were not read as numbers, by place
    row_numbers: Sequence[int]  # as the user counts them
    written: Callable[[int, int], str]  # a cell as it stands in the file
    above: dict[str, list[str]] = field(default_factory=dict)  # other rows that describe columns
    rows_aside: Sequence[int] = ()  # the numbers of the rows that are neither data nor names
    described: int = 0  # how many leading columns the format itself declares not to be data
    decimal: str = "."
    is_all_data: bool = False  # a plain matrix has no labels to look for

    @property
    def width(self) -> int:
        return self.values.shape[1]

    def name(self, place: int) -> str:
        return self.header[place] if self.header else ""

    def title(self, place: int) -> str:
        return repr(self.name(place)) if self.name(place) else str(place + 1)

    def column(self, place: int) -> list[str]:
        return self.texts.get(place) or [self.written(k, place) for k in range(len(self.values))]
