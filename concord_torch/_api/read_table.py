"""``read_table``: the command's reader, for Python."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

from .._base.runtime.diagnostics import Name
from .._base.storage.atomic import PathLike
from .._data.readers.options import NO_OTHER_CODES, ReadOptions
from .._data.readers.sources import read_data
from .._data.validation import scalars
from .._results.data_table import DataTable


def read_table(
    path: PathLike,
    *,
    variables_in_rows: bool = False,
    columns: Iterable[Name] | Name | None = None,
    exclude: Iterable[Name] | Name = (),
    keep: Iterable[Name] | Name = (),
    labels: Name | None = None,
    impute: bool = False,
    covariance: bool | None = None,
    header: bool | None = None,
    skip_rows: int = 0,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: Name | None = None,
    na_values: Iterable[str | float] | str | float | None = None,
    levels: Iterable[str] | None = None,
    layer: str | None = None,
    exclude_rows: Iterable[Name] | Name = (),
    keep_rows: Iterable[Name] | Name = (),
) -> DataTable:
    r"""Read a table as people save it. What is set aside is reported as a `ConcordWarning`.

    It reads delimited text (also gzipped), Excel, ODS, Parquet, Feather, SPSS, Stata, `.h5ad`,
    10x Genomics, `.mtx`, `.npy` and `.pt`.

    Args:
        path: The file, or a folder from 10x Genomics.
        variables_in_rows: Each row of the file is a variable, as in expression tables.
        columns: Use only these variables, or these columns of the file. Each is a name or a
            shell-style pattern such as `"Q*"`. An exact name wins.
        exclude: Leave these out, likewise. Those named exactly come back as annotations.
        keep: Columns that are data, though they look like labels or annotations.
        labels: The column that names the rows. Here and in `keep`, a number counts from 1.
            For `.h5ad`, it may be the column of `var` that names the genes.
        impute: Accept missing values, as NaN. Then pass `missing="impute"` with the result.
        covariance: Whether the file is a correlation or covariance matrix, or a triangle of one.
        header: Whether the first row holds names. By default this is detected.
        skip_rows: The number of lines to ignore at the top.
        delimiter: One character, `"tab"` or `"space"`. By default this is detected.
        decimal: The decimal mark, `"."` or `","`. By default this is detected.
        encoding: The text's encoding, such as `"cp1251"`. By default this is detected.
        sheet: The sheet of a workbook, or one of several stacked tables, by name or by number
            from 1.
        na_values: Numbers or words that stand for a missing value. They come back as NaN. An
            empty list, or `"none"` in the list, says that every other number is real.
        levels: Answers in words, from lowest to highest. They are numbered from 1.
        layer: For `.h5ad`, a layer or `"raw"`. For 10x Genomics, a type of feature.
        exclude_rows: Leave out the rows of the file that have these labels. Each is a label or
            a shell-style pattern.
        keep_rows: Rows that are samples, though they look like summaries or metadata, likewise.

    Returns:
        The samples by variables, with their names and annotations.

    Raises:
        ValueError: If the file is damaged or too large, or could be read in two ways. The message
            names the keyword to pass.
        OSError: If the file cannot be opened.
        ModuleNotFoundError: If the format needs an extra that is not installed.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "plants.csv")
        ...     _ = path.write_text("height;mass\n1,5;3\n2;4,1\n4;7\n")
        ...     table = read_table(path)
        >>> table.names, table.values[0].tolist()
        (['height', 'mass'], [1.5, 3.0])
    """
    for name, value in (("covariance", covariance), ("header", header)):
        if value is not None:
            scalars.flag(name, value)
    options = ReadOptions(
        scalars.flag("variables_in_rows", variables_in_rows),
        None if columns is None else _names(columns),
        _names(exclude),
        _names(keep),
        None if labels is None else str(labels),
        scalars.flag("impute", impute),
        covariance,
        header,
        scalars.integer("skip_rows", skip_rows, 0),
        delimiter,
        None if decimal is None else scalars.choice("decimal", decimal, (".", ",")),
        encoding,
        None if sheet is None else str(sheet),
        [] if na_values is None else _cells(na_values) or [NO_OTHER_CODES],
        [] if levels is None else _cells(levels),
        None if layer is None else str(layer),
        _names(exclude_rows),
        _names(keep_rows),
    )
    return read_data(Path(path), options)


def _cells(cells: Iterable[str | float] | str | float) -> list[str]:
    is_single = isinstance(cells, str) or not isinstance(cells, Iterable)
    return [str(cell).strip() for cell in ([cells] if is_single else cells)]  # type: ignore[union-attr]


def _names(names: Iterable[Name] | Name) -> list[str]:
    return [str(names)] if isinstance(names, str | int) else [str(name) for name in names]
