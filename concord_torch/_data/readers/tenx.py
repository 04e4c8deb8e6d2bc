"""Matrix Market files, alone or in a folder from 10x Genomics with the names of cells and genes."""

from __future__ import annotations

import io
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse

from ..._base.runtime import limits
from ..._base.runtime.spelling import option
from ..._results.data_table import DataTable
from .content import read_bytes
from .matrices import StoredMatrix, arrange_matrix, float_type
from .options import ReadOptions, index_by_name, library_errors, listed

FEATURE_COLUMNS = ("id", "name")


def matrix_in(folder: Path) -> Path:
    found = sorted(path for path in folder.iterdir() if path.name.endswith((".mtx", ".mtx.gz")))
    if len({path.name.removesuffix(".gz") for path in found}) != 1:
        matrices = listed([path.name for path in found]) if found else "no matrix.mtx"
        raise ValueError(f"it is a folder with {matrices}; name one file")
    return found[0]


def read(content: bytes, path: Path, options: ReadOptions) -> DataTable:
    matrix = _matrix(content)
    features, barcodes = _beside(path, "features", "genes"), _beside(path, "barcodes")
    if (features is None) != (barcodes is None):
        absent = "features.tsv" if features is None else "barcodes.tsv"
        raise ValueError(f"its folder lacks {absent}; restore it, or move the matrix elsewhere")
    if features is None or barcodes is None:
        is_transposed = options.variables_in_rows
        if not is_transposed and not options.covariance:
            options.note(
                "each row is taken as a sample, since no features.tsv lies beside the matrix; if "
                f"each is a variable, pass {option('variables_in_rows', True)}"
            )
    else:
        is_transposed = (
            matrix.shape != (len(barcodes), len(features)) or len(set(matrix.shape)) == 1
        )
    matrix = (matrix.T if is_transposed else matrix).tocsc()
    stored = StoredMatrix(matrix.shape, matrix.dtype, True, lambda indices: matrix[:, indices])
    if features is None or barcodes is None:
        _check_layer(options, ())
        return arrange_matrix(stored, options.as_samples_in_rows())
    stored = replace(stored, row_names=[row[0] for row in barcodes])
    return arrange_features(stored, [list(column) for column in zip(*features)], options)


def arrange_features(
    stored: StoredMatrix,
    features: list[list[str]],
    options: ReadOptions,
    genomes: Collection[str] = (),
) -> DataTable:
    """``features`` has a list of ids, then perhaps one of names and one of types."""
    labels = index_by_name(FEATURE_COLUMNS[: len(features)], options.labels or "name")
    if labels is None and options.labels is not None:
        raise ValueError(f"{option('labels')} must be 'id' or 'name' for the features of 10x")
    stored = replace(stored, names=features[labels or 0] if features else [])
    types = list(dict.fromkeys(features[2])) if len(features) > 2 else []
    _check_layer(options, [*types, *genomes])
    if len(types) > 1 and options.layer is None and options.columns is None:
        raise ValueError(
            f"its features are of the types {listed(list(map(repr, types)))}; pass "
            f"{option('layer', types[0])} or another, or {option('columns', '*')} for all"
        )
    if options.layer in types:
        own, whole = np.flatnonzero(np.array(features[2]) == options.layer), stored
        stored = replace(
            whole,
            shape=(whole.shape[0], len(own)),
            read=lambda indices: whole.read(own[indices]),
            names=[features[labels or 0][k] for k in own],
        )
    return arrange_matrix(stored, options.as_samples_in_rows())


def _check_layer(options: ReadOptions, layers: Collection[str]) -> None:
    if options.layer is not None and options.layer not in layers:
        choices = listed(list(map(repr, layers))) or "none"
        raise ValueError(f"it has no layer {options.layer!r}; it has {choices}")


def _matrix(content: bytes) -> scipy.sparse.coo_array:
    if b"\0" in content:
        raise ValueError("it is a damaged Matrix Market file, with a zero byte")
    content += b"" if content.endswith(b"\n") else b"\n"  # SciPy's parser may read past the end
    with library_errors("Matrix Market"):
        rows, columns, entries, *_ = scipy.io.mminfo(io.BytesIO(content))
        if entries > len(content):
            raise ValueError(f"it is truncated or damaged: it declares {entries:,} entries")
        limits.check_expansion(
            8 * (rows + columns), len(content), f"a {rows:,} x {columns:,} matrix"
        )
        matrix = scipy.sparse.coo_array(scipy.io.mmread(io.BytesIO(content)))
    return matrix if matrix.dtype.kind == "c" else matrix.astype(float_type(matrix.dtype))


def _beside(matrix: Path, *kinds: str) -> list[list[str]] | None:
    """The rows of a file that lies beside the matrix, and shares the start of its name."""
    stem = matrix.name.removesuffix(".gz").removesuffix(".mtx")
    starts = [stem.removesuffix("matrix"), f"{stem}_", f"{stem}."]
    for name in (f"{a}{b}.tsv{c}" for a in starts for b in kinds for c in ("", ".gz")):
        if (path := matrix.parent / name).is_file():
            lines = read_bytes(path).decode("utf-8-sig", errors="replace").splitlines()
            return [line.split("\t") for line in lines if line]
    return None
