"""``read_table``: the command's reader, for Python."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

from .._base.runtime.diagnostics import Name
from .._base.storage.atomic import PathLike
from .._data.readers.options import ReadOptions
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
) -> DataTable:
    """Read a table as people save it. What is set aside is reported as a `ConcordWarning`.

    It reads delimited text (also gzipped), Excel, ODS, Parquet, Feather, `.h5ad`, `.npy` and `.pt`.

    Args:
        path: The file.
        variables_in_rows: Each row of the file is a variable, as in expression tables.
        columns: Use only these variables, or these columns of the file.
        exclude: Leave these out. They come back as annotations.
        keep: Columns that are data, though they look like labels or annotations.
        labels: The column that names the rows. Here and in `keep`, a number counts from 1.
        impute: Accept missing values, as NaN. Then pass `missing="impute"` with the result.
        covariance: Whether the file is a correlation or covariance matrix, or a triangle of one.
        header: Whether the first row holds names. By default this is detected.
        skip_rows: The number of lines to ignore at the top.
        delimiter: One character, `"tab"` or `"space"`. By default this is detected.
        decimal: The decimal mark, `"."` or `","`. By default this is detected.
        encoding: The text's encoding, such as `"cp1251"`. By default this is detected.
        sheet: The sheet of a workbook, by name or by number from 1.

    Returns:
        The samples by variables, with their names and annotations.

    Raises:
        ValueError: If the file is damaged, or could be read in two ways. The message names the
            keyword to pass.
        OSError: If the file cannot be opened.
        ModuleNotFoundError: If the format needs an extra that is not installed.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "plants.csv")
        ...     _ = path.write_text("height;mass\\n1,5;3\\n2;4,1\\n4;7\\n")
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
    )
    return read_data(Path(path), options)


def _names(names: Iterable[Name] | Name) -> list[str]:
    return [str(names)] if isinstance(names, str | int) else [str(name) for name in names]
