"""Stops the reader at a table that has one row for each sample and variable."""

from __future__ import annotations

import itertools
import re
from collections.abc import Hashable, Sequence

from ..._base.runtime.spelling import option
from .cells import Cells

VARIABLE_NAME = re.compile(
    r"(assay|analyte|biomarker|compound|feature|gene|indicator|metabolite|parameter|probe|protein"
    r"|variable)[\W_]?(id|name|code|symbol)?",
    re.IGNORECASE,
)
SAMPLED_ROWS, MAX_COLUMNS, MIN_LEVELS = 20_000, 12, 3
MOSTLY = 0.8


def check_wide(cells: Cells, labels: Sequence[int], data: Sequence[int]) -> None:
    """Raise if two ``labels`` are crossed, and one names variables or a row has only one value.

    A panel of firms and years is crossed too, but has several measurements in each row.
    """
    if len(labels) < 2 or not data:
        return
    named = [k for k in labels if VARIABLE_NAME.fullmatch(cells.name(k))]
    if not named and len(data) > MAX_COLUMNS:
        return
    columns = {k: _head(cells, k) for k in sorted({*labels[:MAX_COLUMNS], *named[:MAX_COLUMNS]})}
    counts = {k: len(set(own)) for k, own in columns.items()}
    n = min(len(cells.values), SAMPLED_ROWS)
    pairs = itertools.combinations([k for k in columns if MIN_LEVELS <= counts[k] <= n / 2], 2)
    for pair in sorted(pairs, key=lambda pair: set(pair).isdisjoint(named)):
        one, other = sorted(pair, key=lambda k: (k in named, -counts[k]))
        size = counts[one] * counts[other]
        if not MOSTLY * n <= size <= 2 * n:
            continue
        if len(set(zip(columns[one], columns[other]))) < MOSTLY * max(n, size / 1.5):
            continue
        varying = [
            k
            for k in data[: 2 * MAX_COLUMNS]
            if all(len(set(zip(columns[j], _head(cells, k)))) > 1.5 * counts[j] for j in pair)
        ]
        if len(varying) == 1 or (varying and other in named):
            raise ValueError(
                f"it is a long table, with a row for each {cells.title(one)} and "
                f"{cells.title(other)}. Give each variable a column of its own, as pandas' pivot "
                f"does. If each row is a sample, pass {option('columns', '*')}"
            )


def _head(cells: Cells, index: int) -> Sequence[Hashable]:
    if index in cells.texts:
        return cells.texts[index][:SAMPLED_ROWS]
    return cells.values[:SAMPLED_ROWS, index].astype(float).view("i8").tolist()  # NaN is one value
