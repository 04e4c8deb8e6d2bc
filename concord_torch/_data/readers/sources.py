"""Opens a data file of any supported kind."""

from __future__ import annotations

import contextlib
import io
import re
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from ..._base.runtime.memory import NotEnoughMemoryError
from ..._base.runtime.spelling import option
from ..._results.data_table import DataTable
from . import declarations, delimited, hdf5, margins, stacked, tenx, text, typed, workbook
from .arrange import arrange
from .cells import Cells
from .content import check_fits, read_bytes
from .options import ReadOptions, listed
from .summaries import without_summaries

# By the bytes that they start with. Anything else is text.
FORMATS = {
    b"\x89HDF": "HDF5",
    b"%%MatrixMarket": "Matrix Market",
    b"PK\x03\x04": "workbook",
    b"\xd0\xcf\x11\xe0": "workbook",
    b"PAR1": "Parquet",
    b"ARROW1": "Feather",
    b"\x93NUMPY": "NumPy",
    b"$FL2": "SPSS",
    b"$FL3": "SPSS",
    b"<stata_dta>": "Stata",
}
FOREIGN = {
    rb"X\n\0\0\0|RD[XAB]\d\n": "R data; export the table with write.csv",
    rb"\x80[\x02-\x05]": "a pickle, which could run code; save the table as Parquet or CSV",
    rb"\x28\xb5\x2f\xfd": "compressed by Zstandard; decompress it first",
    rb"MATLAB \d\.\d MAT": "a MATLAB file; export the table with writetable",
    rb"\s*(\[\s*)?\{\s*\"": "JSON; save the table as CSV",
}
BYTES_PER_LINE = 200
MARKUP = re.compile(
    rb"(\xef\xbb\xbf)?\s*<(!doctype html|html|table|meta|\?xml)[\s>]", re.IGNORECASE
)


def read_data(path: Path, options: ReadOptions) -> DataTable:
    with _naming(path):
        table = read_any(path, options)
        if table.shape[0] < 2 or not table.shape[1]:
            raise ValueError(
                "it has {} samples of {} variables; a graph needs 2 samples or more".format(
                    *table.shape
                )
            )
    return table


def read_sample_sheet(path: Path) -> DataTable:
    """A table of covariates, which may have no numbers at all. Its labels are not one of them."""
    with _naming(path):
        table = read_any(path, ReadOptions(impute=True, covariance=False, is_sample_sheet=True))
    labels = table.row_names or []
    if len(set(labels)) < len(labels):  # the first column is a covariate like the others
        return replace(table, row_names=None)
    own = {k: v for k, v in table.annotations.items() if len(set(v)) < len(v) or not labels}
    return replace(table, annotations=own)


def read_any(path: Path, options: ReadOptions) -> DataTable:
    path = tenx.matrix_in(path) if path.is_dir() else path
    is_hdf5 = _is_hdf5(path)  # such a file may be far larger than the part that is read
    content = b"" if is_hdf5 else read_bytes(path)
    kind = "HDF5" if is_hdf5 else _format(content, path)
    _check_wrapping(content, kind)
    if options.sheet is not None and kind not in ("workbook", "text"):
        raise ValueError(f"it is not a workbook, so it has no sheets; leave out {option('sheet')}")
    if options.exclude_rows and kind in ("HDF5", "Matrix Market", "NumPy", "torch"):
        raise ValueError(f"{option('exclude_rows')} is for tables, and this is a stored matrix")
    if kind == "HDF5":
        return hdf5.read(content or path, options)
    if kind == "Matrix Market":
        return tenx.read(content, path, options)
    if options.layer is not None:
        raise ValueError(f"it is not AnnData, so it has no layers; leave out {option('layer')}")
    if kind == "workbook":
        records = workbook.read_records(content, options)
    elif kind == "text":
        breaks = content.count(b"\n") or content.count(b"\r")
        check_fits(2 * len(content) + BYTES_PER_LINE * breaks)
        # Each form of the text is let go as soon as the next exists.
        whole, content = text.decoded(content, options), b""
        lines, whole = whole.split("\n"), ""
        records = text.read_records(lines, options)
        declarations.check_complete(records, options)
        records = stacked.chosen_table(records, options.sheet)
    else:
        cells = margins.without_excluded(_typed(kind, content, options), options)
        return arrange(margins.without_margins(cells, options), options)
    if options.is_sample_sheet:
        return arrange(delimited.read_plainly(records, options), options)
    cells = margins.without_excluded(delimited.read(records, options), options)
    cells = margins.without_margins(without_summaries(cells, options), options)
    return arrange(cells, options)


@contextlib.contextmanager
def _naming(path: Path) -> Iterator[None]:
    """Start each error's message with the file's name."""
    try:
        yield
    except MemoryError as error:
        cause = str(error) or "there is not enough memory to read it"
        raise NotEnoughMemoryError(f"{path}: {cause}") from error
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path}: {error}") from error


def _is_hdf5(path: Path) -> bool:
    if str(path) == "-" or not path.is_file():
        return False
    with path.open("rb") as stream:
        return FORMATS.get(stream.read(4)) == "HDF5"


def _format(content: bytes, path: Path) -> str:
    kind = next((name for start, name in FORMATS.items() if content.startswith(start)), "text")
    if path.suffix.lower() in (".pt", ".pth") and kind not in ("NumPy", "HDF5"):
        return "torch"
    is_old_stata = path.suffix.lower() == ".dta" and b"\0" in content[:10]
    return "Stata" if kind == "text" and is_old_stata else kind


def _check_wrapping(content: bytes, kind: str) -> None:
    """Raise for a format that is not read, though it may have the name or start of one that is."""
    for start, what in FOREIGN.items() if kind == "text" else ():
        if re.match(start, content[:100]):
            raise ValueError(f"it is {what}")
    if kind == "text" and MARKUP.match(content):
        raise ValueError(
            "it is HTML or XML, whatever its name says; open it in a spreadsheet program, and save "
            "it as CSV or .xlsx"
        )
    if kind != "workbook":
        return
    try:
        names = zipfile.ZipFile(io.BytesIO(content)).namelist()
    except (zipfile.BadZipFile, NotImplementedError, ValueError, OSError):
        return  # the reader of workbooks reports the damage
    if not any(name.lower().startswith(("xl/", "xl\\", "content.xml")) for name in names):
        raise ValueError(
            f"it is a zip archive of {listed([repr(name[:60]) for name in names], 3)}, and not a "
            "workbook; unzip it first"
        )


def _typed(kind: str, content: bytes, options: ReadOptions) -> Cells:
    if kind == "SPSS":
        return typed.from_spss(content, options)
    return {
        "Parquet": typed.from_parquet,
        "Feather": typed.from_feather,
        "Stata": typed.from_stata,
        "NumPy": typed.from_numpy,
        "torch": typed.from_torch,
    }[kind](content)
