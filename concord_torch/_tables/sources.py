"""Opens a data file of any supported kind, and checks its values."""

from __future__ import annotations

import gzip
import io
import pickle
import sys
import zlib
from pathlib import Path

import numpy as np
import torch

from .._input.tables import Table, as_table
from .._runtime.diagnostics import Name, warn
from .._runtime.extras import require
from . import delimited
from .request import Request, distinct


def read_data(path: Path, request: Request) -> Table:
    content = sys.stdin.buffer.read() if str(path) == "-" else path.read_bytes()
    try:
        table = _read_content(content, path, request)
        if len(table.values) < 2 or not table.values.shape[1]:
            rows, columns = table.values.shape
            raise ValueError(
                f"it has {rows} samples of {columns} variables; a graph needs 2 samples or more"
            )
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path}: {error}") from error
    return table


def _read_content(content: bytes, path: Path, request: Request) -> Table:
    if content.startswith(b"\x1f\x8b"):
        try:
            content = gzip.decompress(content)
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError(f"the gzip data is truncated or damaged ({error})") from error
    if content.startswith(b"PAR1"):
        return _from_parquet(content, request)
    if content.startswith(b"\x93NUMPY"):
        return _from_matrix(np.load(io.BytesIO(content), allow_pickle=False), None, request)
    if path.suffix.lower() in (".pt", ".pth"):
        return _from_matrix(_load_tensor(content), None, request)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError("it is a workbook or an archive; save the table as CSV")
    return delimited.read(content, request)


def _load_tensor(content: bytes) -> torch.Tensor:
    try:
        loaded = torch.load(io.BytesIO(content), map_location="cpu", weights_only=True)
    except (pickle.UnpicklingError, RuntimeError, EOFError, KeyError, IndexError, OSError) as error:
        raise ValueError(
            "it is damaged, or holds objects that would run code; save one tensor"
        ) from error
    if isinstance(loaded, dict) and len(loaded) == 1:
        (loaded,) = loaded.values()
    if not isinstance(loaded, torch.Tensor):
        raise ValueError(f"it holds a {type(loaded).__name__}; save one tensor with torch.save")
    return loaded.detach()


def _from_parquet(content: bytes, request: Request) -> Table:
    parquet = require("pyarrow.parquet", "parquet")
    require("pandas", "parquet")
    frame = parquet.ParquetFile(io.BytesIO(content)).read().to_pandas()
    labels = None if frame.index.dtype.kind in "iu" else list(frame.index)
    while frame.shape[1] and frame.dtypes.iloc[0].kind not in "biuf":
        warn(f"column {frame.columns[0]!r} is taken as labels, not data")
        labels, frame = labels or list(frame.iloc[:, 0]), frame.iloc[:, 1:]
    if request.variables_in_rows:
        return _from_matrix(frame, labels and [str(label) for label in labels], request)
    names = distinct([str(name) for name in frame.columns])
    chosen = request.choose(names)
    return _checked(
        as_table(frame.iloc[:, chosen], "it").values, [names[k] for k in chosen], request
    )


def _from_matrix(matrix: object, names: list[Name] | None, request: Request) -> Table:
    values = as_table(matrix, "it").values
    if values.ndim != 2:
        raise ValueError(
            f"it has shape {tuple(values.shape)}; save a matrix of samples by variables"
        )
    values = values.T if request.variables_in_rows else values
    names = distinct(names or range(values.shape[1]))
    chosen = request.choose(names)
    return _checked(values[:, chosen], [names[k] for k in chosen], request)


def _checked(values: torch.Tensor, names: list[Name], request: Request) -> Table:
    is_bad = values.isinf() if request.impute else ~values.isfinite()
    if is_bad.any():
        sample, variable = is_bad.nonzero()[0].tolist()
        value = float(values[sample, variable])
        cure = "replace it" if np.isinf(value) else "fill it in, or pass --impute"
        row, column = (
            (repr(names[variable]), sample + 1)
            if request.variables_in_rows
            else (sample + 1, repr(names[variable]))
        )
        raise ValueError(f"row {row}, column {column}: the value is {value}; {cure}")
    return Table(values, names)
