"""Opens a data file of any supported kind."""

from __future__ import annotations

import gzip
import sys
import zlib
from dataclasses import replace
from pathlib import Path

from ..._base.runtime.spelling import option
from ..._results.data_table import DataTable
from . import delimited, text, typed, workbook
from .arrange import arrange
from .cells import Cells
from .options import ReadOptions


def read_data(path: Path, options: ReadOptions) -> DataTable:
    try:
        table = read_any(path, options)
        if table.shape[0] < 2 or not table.shape[1]:
            raise ValueError(
                "it has {} samples of {} variables; a graph needs 2 samples or more".format(
                    *table.shape
                )
            )
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path}: {error}") from error
    return table


def read_sample_sheet(path: Path) -> DataTable:
    """A table of covariates, which may have no numbers at all. Its labels are not one of them."""
    options = ReadOptions(impute=True, covariance=False, is_sample_sheet=True)
    try:
        table = read_any(path, options)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path}: {error}") from error
    labels = table.row_names or []
    if len(set(labels)) < len(labels):  # the first column is a covariate like the others
        return replace(table, row_names=None)
    own = {k: v for k, v in table.annotations.items() if len(set(v)) < len(v) or not labels}
    return replace(table, annotations=own)


def read_any(path: Path, options: ReadOptions) -> DataTable:
    content = _content(path)
    if content.startswith(b"\x89HDF"):
        return _anndata(content, options)
    if (cells := _binary(content, path, options)) is None:
        # Each form of the text is let go as soon as the next exists.
        whole, content = text.decoded(content, options), b""
        lines, whole = whole.split("\n"), ""
        cells = _of_records(text.read_records(lines, options), options)
    return arrange(cells, options)


def _content(path: Path) -> bytes:
    content = sys.stdin.buffer.read() if str(path) == "-" else path.read_bytes()
    try:
        return gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError(f"the gzip data is truncated or damaged ({error})") from error


def _binary(content: bytes, path: Path, options: ReadOptions) -> Cells | None:
    if path.suffix.lower() in (".pt", ".pth") and not content.startswith(b"\x93NUMPY"):
        return typed.from_torch(content)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _of_records(workbook.read_records(content, options), options)
    if options.sheet is not None:
        raise ValueError(f"it is not a workbook, so it has no sheets; leave out {option('sheet')}")
    if content.startswith((b"PAR1", b"ARROW1")):
        return typed.from_arrow(content, content.startswith(b"PAR1"))
    return typed.from_numpy(content) if content.startswith(b"\x93NUMPY") else None


def _of_records(records: text.Records, options: ReadOptions) -> Cells:
    return (delimited.read_plainly if options.is_sample_sheet else delimited.read)(records, options)


def _anndata(content: bytes, options: ReadOptions) -> DataTable:
    if options.variables_in_rows:
        raise ValueError(
            f"the format fixes which axis is which; leave out {option('variables_in_rows', True)}"
        )
    cells, obs = typed.from_anndata(content)
    exclude = [name for name in options.exclude if name not in obs]
    table = arrange(cells, replace(options, exclude=exclude))
    columns = {
        name: [
            None if is_missing else cell for cell, is_missing in zip(own.tolist(), column.isna())
        ]
        for name, column in obs.items()
        for own in [column.astype(str) if column.dtype == "category" else column]
    }
    return replace(table, row_names=list(obs.index), annotations=table.annotations | columns)
