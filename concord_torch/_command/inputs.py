"""From the command's flags to the data arguments of ``fit``, ``infer`` and ``compare``."""

from __future__ import annotations

import argparse
import dataclasses
from pathlib import Path
from typing import Any

import torch

from .._base.runtime.precision import moved
from .._data.readers.options import ReadOptions
from .._data.readers.sources import read_data, read_sample_sheet
from .._data.validation.covariates import as_dates
from .._results.data_table import DataTable
from .reading_flags import split_names


def read(parsed: argparse.Namespace, default_transform: str, file: Path) -> dict[str, Any]:
    device, flags = _device(parsed.device), vars(parsed)
    if parsed.n_samples is not None and not parsed.covariance:
        raise ValueError("--n-samples goes with --covariance; add that, or leave it out")
    is_lam_given = isinstance(flags.get("lam"), float) or flags.get("n_edges") is not None
    if parsed.covariance and parsed.n_samples is None and not is_lam_given:
        raise ValueError("--covariance needs --n-samples N, the number of samples behind it")
    fields = (field.name for field in dataclasses.fields(ReadOptions))
    options = ReadOptions(**{name: flags[name] for name in fields if name in flags})
    arguments = {"missing": "impute" if parsed.impute else "error"} | _about_rows(parsed)
    names = [*arguments["covariates"]] if isinstance(arguments.get("covariates"), list) else []
    names += [one for one in (arguments.get("clusters"), flags.get("by")) if isinstance(one, str)]
    if names and not parsed.covariance:  # they come back as annotations, whether text or numbers
        options = dataclasses.replace(options, exclude=[*options.exclude, *dict.fromkeys(names)])
    elif names and options.columns:
        options = dataclasses.replace(options, columns=[*options.columns, *names])
    table: DataTable = read_data(file, options)
    table = dataclasses.replace(table, values=moved(table.values, device))
    transform = parsed.transform or ("none" if parsed.covariance else default_transform)
    if parsed.covariance and transform != "none":
        raise ValueError("a covariance cannot be transformed; leave out --transform")
    arguments["transform"] = None if transform == "none" else transform
    if parsed.covariance:
        if isinstance(parsed.n_samples, tuple) and parsed.command != "compare":
            raise ValueError("--n-samples takes two numbers only in compare; pass one")
        return arguments | {"covariance": table, "n_samples": parsed.n_samples}
    return arguments | {"X": table}


def read_two(parsed: argparse.Namespace) -> tuple[dict[str, Any], list[str]]:
    """The data arguments of ``compare``, and what to call the two tables."""
    if (parsed.second_file is None) == (parsed.by is None):
        raise ValueError("pass either a second file, or --by COLUMN to split one")
    if parsed.by is not None and parsed.covariance:
        raise ValueError("--by splits rows, which a covariance lacks; pass two files")
    arguments = read(parsed, "robust", parsed.file)
    if parsed.by is None:
        second, titles = (
            read(parsed, "robust", parsed.second_file),
            [parsed.file, parsed.second_file],
        )
        if parsed.covariance:
            arguments["covariance"] = arguments["covariance"], second["covariance"]
        return arguments | {"Y": second.get("X")}, list(map(str, titles))
    table = arguments["X"]
    groups = _two_groups(table, parsed.by)
    arguments["X"], arguments["Y"] = (_rows_of(table, rows) for rows in groups.values())
    for name in ("covariates", "clusters"):  # a sheet with labels is matched by them
        sheet = arguments.get(name)
        if isinstance(sheet, DataTable) and None in (sheet.row_names, table.row_names):
            if len(sheet.values) != len(table.values):
                raise ValueError(f"{parsed.covariates} needs a row for each row of {parsed.file}")
            arguments[name] = tuple(_rows_of(sheet, rows) for rows in groups.values())
    return arguments, [f"{parsed.by} = {level}" for level in groups]


def _about_rows(parsed: argparse.Namespace) -> dict[str, Any]:
    """Covariates and clusters: names of the file's columns, or a file of their own."""
    covariates, clusters = (vars(parsed).get(name) for name in ("covariates", "clusters"))
    if (path := covariates_file(parsed)) is None:
        names = None if covariates is None else split_names(covariates)
        given = {"covariates": names, "clusters": clusters}
        return {name: value for name, value in given.items() if value is not None}
    sheet = read_sample_sheet(path)
    columns = dict(zip(sheet.names, sheet.values.T.tolist())) | sheet.annotations
    if clusters in columns:
        blank = DataTable(sheet.values[:, :0], [], sheet.row_names, {})
        clusters = dataclasses.replace(blank, annotations={clusters: columns.pop(clusters)})
        sheet = dataclasses.replace(blank, annotations=columns)
    return {"covariates": sheet, "clusters": clusters}


def _two_groups(table: DataTable, column: str) -> dict[str, list[int]]:
    """The rows of each value. Numbers, dates and booleans are sorted, and words come in turn."""
    if column not in table.annotations:
        raise ValueError(f"--by {column} is not a column of the file")
    groups: dict[Any, list[int]] = {}
    for row, value in enumerate(table.annotations[column]):
        if value is None or value != value:
            raise ValueError(
                f"--by {column} is missing in row {row + 1}; drop that row, or fill it"
            )
        groups.setdefault(value, []).append(row)
    if all(isinstance(value, float) for value in groups):
        groups = {f"{value:g}": groups[value] for value in sorted(groups)}
    elif as_dates(list(groups)) or {str(value).lower() for value in groups} == {"false", "true"}:
        groups = {value: groups[value] for value in sorted(groups)}
    if len(groups) != 2:
        shown = ", ".join(map(repr, list(groups)[:5])) + ", ..." * (len(groups) > 5)
        raise ValueError(
            f"--by {column} must have two values, and has {len(groups):,} ({shown}). Keep the rows "
            "of the two that you want to compare."
        )
    return groups


def _rows_of(table: DataTable, rows: list[int]) -> DataTable:
    return dataclasses.replace(
        table,
        values=table.values[rows],
        row_names=table.row_names and [table.row_names[row] for row in rows],
        annotations={name: [v[row] for row in rows] for name, v in table.annotations.items()},
    )


def covariates_file(parsed: argparse.Namespace) -> Path | None:
    given = vars(parsed).get("covariates")
    return Path(given) if given and len(given) < 250 and Path(given).is_file() else None


def _device(name: str) -> torch.device:
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError) as error:
        raise ValueError(f"the device {name!r} is not available; see concord-torch info") from error
