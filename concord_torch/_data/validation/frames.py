"""Numbers and labels from the data frames of any library, and from AnnData."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from ..._base.runtime.diagnostics import Name, name_columns
from ..._base.runtime.extras import import_optional

FRAME_MARKS = ("columns", "collect_schema", "column_names", "__narwhals_dataframe__")


class Labelled(NamedTuple):
    values: Any  # an array, which may be sparse
    names: list[Name]


def is_frame(source: object) -> bool:
    # Look at the type, since reading an attribute of a lazy frame may run its query.
    return any(hasattr(type(source), mark) for mark in FRAME_MARKS) or has_var_names(source)


def is_anndata(source: object) -> bool:
    return has_var_names(source) and hasattr(type(source), "obs")


def has_var_names(source: object) -> bool:
    """Whether it is an AnnData or its ``raw``, which has no ``obs``."""
    return hasattr(type(source), "var_names") and hasattr(type(source), "X")


def is_pandas(source: object) -> bool:
    return hasattr(source, "iloc") and hasattr(source, "to_numpy")


def plain_names(labels: Iterable[object]) -> list[Name]:
    return [int(one) if isinstance(one, int | np.integer) else str(one) for one in labels]


def read_frame(source: Any, what: str) -> Labelled:
    if has_var_names(source):
        if source.X is None:
            raise ValueError(f"{what} is an AnnData with no X; set X to the layer to use")
        values = source.X.to_memory() if hasattr(source.X, "to_memory") else source.X
        return Labelled(values, plain_names(source.var_names))
    if is_pandas(source):
        names = plain_names(source.columns)
        return Labelled(_of_pandas(source, names, what), names)
    frame = eager(source)
    if not hasattr(frame, "to_native"):
        return Labelled(frame.to_numpy(), plain_names(frame.columns))
    narwhals, names = import_optional("narwhals", "frames"), plain_names(frame.columns)
    ordered = _ordered_columns(frame, narwhals)
    if ordered:
        frame = frame.with_columns(*(narwhals.lit(0.0).alias(name) for name in ordered))
    dtypes = list(frame.schema.values())
    if text := [k for k, d in enumerate(dtypes) if not d.is_numeric() and d != narwhals.Boolean]:
        raise not_numeric(text, names, what)
    wanted = narwhals.Float32 if set(dtypes) == {narwhals.Float32} else narwhals.Float64
    if set(dtypes) != {wanted}:
        frame = frame.select(narwhals.all().cast(wanted))
    values = frame.to_numpy().copy() if ordered else frame.to_numpy()
    for name, column in ordered.items():
        values[:, frame.columns.index(name)] = column
    return Labelled(values, names)


def eager(source: Any) -> Any:
    """A collected narwhals frame or, if narwhals cannot help, one that has ``to_numpy``."""
    if has_var_names(source):
        return source
    try:
        narwhals = import_optional("narwhals", "frames")
    except ModuleNotFoundError:
        if hasattr(source, "to_numpy"):
            return source
        raise
    if hasattr(type(source), "column_names") and type(source).__name__ == "RecordBatch":
        source = import_optional("pyarrow", "parquet").Table.from_batches([source])
    frame = narwhals.from_native(source, pass_through=True)
    frame = frame.collect() if isinstance(frame, narwhals.LazyFrame) else frame
    if not hasattr(frame, "to_numpy"):
        raise TypeError(f"a {type(source).__name__} cannot be read; convert it to pandas or Arrow")
    return frame


def holds_numbers(column: Any) -> bool:
    return column.dtype == object and all(
        cell is None or hasattr(cell, "__float__") and not isinstance(cell, str) for cell in column
    )


def not_numeric(columns: list[int], names: list[Name] | None, what: str) -> TypeError:
    return TypeError(
        f"{what} has text or other non-numeric values in {name_columns(columns, names)}. "
        "Drop them, or convert them to numbers."
    )


def is_ordered(dtype: Any) -> bool:
    """Whether it is an ordered categorical type, of pandas or Arrow."""
    return bool(getattr(dtype, "ordered", False))


def level_numbers(column: Any) -> np.ndarray:
    """An ordered categorical of pandas as numbers: its own, or else 1, 2 and so on."""
    categories, codes = column.cat.categories, column.cat.codes.to_numpy()
    numbers = categories if categories.dtype.kind in "iuf" else range(1, len(categories) + 1)
    return np.array([*numbers, np.nan])[codes]  # a missing value has the code -1


def _ordered_columns(frame: Any, narwhals: Any) -> dict[str, list[float]]:
    """The enums and the ordered Arrow dictionaries of a narwhals frame, numbered from 1."""
    columns = {}
    for name in [name for name, dtype in frame.schema.items() if not dtype.is_numeric()]:
        native = frame[name].to_native()
        if frame.schema[name] == narwhals.Enum:
            levels = native.dtype.categories.to_list()
        elif is_ordered(getattr(native, "type", None)):
            levels = native.combine_chunks().dictionary.to_pylist()
        else:
            continue
        numbers = {one: k if isinstance(one, str) else one for k, one in enumerate(levels, 1)}
        columns[name] = [float(numbers.get(cell, np.nan)) for cell in frame[name].to_list()]
    return columns


def _of_pandas(frame: Any, names: list[Name], what: str) -> np.ndarray:
    if ordered := [k for k, dtype in enumerate(frame.dtypes) if is_ordered(dtype)]:
        frame = frame.copy(deep=False)
        for index in ordered:
            frame.isetitem(index, level_numbers(frame.iloc[:, index]))
    dtypes = list(frame.dtypes)
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in set(dtypes)):
        return frame.to_numpy(dtype=np.result_type(*set(dtypes)) if dtypes else None)
    text = [
        index
        for index, dtype in enumerate(dtypes)
        if dtype.kind not in "biuf" and not holds_numbers(frame.iloc[:, index].dropna())
    ]
    if text:
        raise not_numeric(text, names, what)
    return frame.astype(object).where(frame.notna(), np.nan).to_numpy(dtype=np.float64)
