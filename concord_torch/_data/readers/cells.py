"""A file's table as it is laid out there, before it is known which columns are data."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np


@dataclass(frozen=True, eq=False)
class Cells:
    """Columns are indexed from 0, in the order of the file."""

    header: list[str] | None
    values: np.ndarray  # NaN where a value is missing, and infinite where a cell is no number
    texts: dict[int, list[str]]  # the columns that were not read as numbers, by index
    row_numbers: Sequence[int]  # as the user counts them
    written: Callable[[int, int], str]  # a cell as it stands in the file
    above: dict[str, list[str]] = field(default_factory=dict)  # other rows that describe columns
    rows_aside: Sequence[int] = ()  # the numbers of the rows that are neither data nor names
    labels_aside: Sequence[str] = ()  # the first cells of those rows
    described: int = 0  # how many leading columns the format itself declares not to be data
    ordered: dict[int, np.ndarray] = field(default_factory=dict)  # categoricals, as numbers
    value_labels: dict[int, dict[float, str]] = field(default_factory=dict)  # by column
    nominal: set[int] = field(default_factory=set)  # declared to be categories without an order
    is_percent: np.ndarray | None = None  # by cell, if any is written with a percent sign
    decimal: str = "."
    is_all_data: bool = False  # a plain matrix has no labels to look for

    @property
    def width(self) -> int:
        return self.values.shape[1]

    def name(self, index: int) -> str:
        return self.header[index] if self.header else ""

    def title(self, index: int) -> str:
        return repr(self.name(index)) if self.name(index) else str(index + 1)

    def column(self, index: int) -> list[str]:
        return self.texts.get(index) or [self.written(k, index) for k in range(len(self.values))]

    def without_rows(self, aside: set[int]) -> Cells:
        rows = [k for k in range(len(self.values)) if k not in aside]
        texts = {index: [column[k] for k in rows] for index, column in self.texts.items()}
        return replace(
            self,
            values=self.values[rows],
            is_percent=None if self.is_percent is None else self.is_percent[rows],
            texts={index: column for index, column in texts.items() if any(column)},
            ordered={index: column[rows] for index, column in self.ordered.items()},
            row_numbers=[self.row_numbers[k] for k in rows],
            written=lambda row, index: self.written(rows[row], index),
            rows_aside=sorted([*self.rows_aside, *(self.row_numbers[k] for k in aside)]),
        )


def of_values(
    header: list[str] | None, values: np.ndarray, texts: dict[int, list[str]] | None = None
) -> Cells:
    """The cells of a format that stores numbers as numbers."""
    words = texts or {}

    def written(row: int, index: int) -> str:
        return words[index][row] if index in words else f"{values[row, index]:.15g}"

    return Cells(header, values, words, range(1, len(values) + 1), written)
