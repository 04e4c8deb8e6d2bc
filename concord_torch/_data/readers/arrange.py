"""Arranges a file's cells as samples by variables, and reports the first unusable cell."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from ..._base.runtime.diagnostics import Name
from ..._base.runtime.spelling import either, option
from ..._results.data_table import DataTable
from ..validation.sources import is_symmetric
from . import margins, numbers, recoding, roles, selection, series, words
from .cells import Cells
from .options import NO_OTHER_CODES, ReadOptions, distinct, listed

FEATURE_NAME = re.compile(
    r"(gene|probe|otu|asv|feature|taxon|transcript)[\W_]?(id|name|symbol)?|id_ref", re.IGNORECASE
)
UNCOUNTED = re.compile(r"N_(unmapped|multimapping|noFeature|ambiguous)")  # STAR's first rows

Annotations = dict[Name, list[str | float | None]]


class _Selection(NamedTuple):
    rows: list[int] | None  # of the file; None is all
    indices: list[int]
    names: list[Name]
    row_names: list[Name] | None
    annotations: Annotations

    def of(self, table: np.ndarray) -> np.ndarray:
        """The chosen part of an array that is shaped like the file's cells."""
        table, indices = table if self.rows is None else table[self.rows], self.indices
        is_run = bool(indices) and indices == list(range(indices[0], indices[-1] + 1))
        return table[:, indices[0] : indices[-1] + 1] if is_run else table.take(indices, axis=1)


def arrange(cells: Cells, options: ReadOptions) -> DataTable:
    if options.covariance:
        return _matrix(cells, options)
    if options.covariance is None and _square(cells) is not None:
        advice = either(
            "covariance=True, and give the result to covariance=", "--covariance --n-samples N"
        )
        raise ValueError(
            "it is a symmetric matrix, such as one of correlations, and not a table of samples. "
            f"Pass {advice} (or {option('covariance', False)}, if its rows are samples)"
        )
    original, cells = cells.values, _recoded(cells, options)
    chosen = (_by_row if options.variables_in_rows else _by_column)(cells, options)
    values, indices = chosen.of(cells.values), chosen.indices
    values = recoding.without_codes(values, options)  # a protected column may be data after all
    _check(values, cells, chosen.rows or range(len(values)), indices, options)
    axes = (1, 0) if options.variables_in_rows else (0, 1)
    values = values.transpose(axes)
    if values.size and not options.is_sample_sheet:
        recoding.check_codes(values, chosen.names, chosen.row_names, options)
        recoding.note_zeros(values, chosen.names, options)
        recoding.note_non_answers(cells, indices, options)
        recoding.note_nominal(cells, indices, options)
        if options.missing_numbers:
            original = chosen.of(original).transpose(axes)
            recoding.note_ordinary_codes(values, original, chosen.names, options)
        if cells.is_percent is not None:
            is_percent = chosen.of(cells.is_percent).transpose(axes)
            recoding.note_mixed_percents(values, is_percent, chosen.names, options)
    return DataTable(torch.from_numpy(values), chosen.names, chosen.row_names, chosen.annotations)


def _recoded(cells: Cells, options: ReadOptions) -> Cells:
    cells = recoding.without_labelled(cells, options)
    if options.missing_numbers:
        protected = roles.labelling_columns(cells, options)
        cells = replace(cells, values=recoding.without_codes(cells.values, options, protected))
    if options.is_sample_sheet or not (options.levels or cells.ordered):
        return cells
    header = cells.header or []
    excluded = {k for k, name in enumerate(header) if name in options.exclude}
    excluded |= selection.matching(options.exclude, header)
    excluded |= set() if options.labels is None else {roles.index_of(cells, options.labels)}
    return recoding.with_levels(cells, options, excluded)


def _by_column(cells: Cells, options: ReadOptions) -> _Selection:
    header = cells.header or []
    named = {name: index for index, name in reversed(list(enumerate(header))) if name}
    asked = {named[name] for name in options.columns or () if name in named}
    excluded = {named[name] for name in options.exclude if name in named}
    excluded |= selection.matching(options.exclude, header)
    matched = selection.matching(options.columns or (), header) or None
    kept = {roles.index_of(cells, name) for name in options.keep}
    found = roles.assign(cells, options, (asked | kept) - excluded, excluded, matched)
    roles.check_families(cells, found.data, kept, options)
    if found.label is not None and FEATURE_NAME.fullmatch(cells.name(found.label)):
        options.note(
            f"each row is taken as a sample; if each {cells.title(found.label)} is a variable, "
            f"pass {option('variables_in_rows', True)}"
        )
    names = distinct([cells.name(index) or k for k, index in enumerate(found.data)])
    chosen = selection.chosen(names, options.columns, options.exclude, named)
    row_names = None if found.label is None else _labels(cells, found.label)
    annotations: Annotations = {
        cells.name(k) or str(k + 1): _annotation(cells, k, options) for k in found.others
    }
    if found.label is not None and cells.name(found.label):
        annotations[cells.name(found.label)] = _annotation(cells, found.label, options)
    indices = [found.data[k] for k in chosen]
    if not (cells.is_all_data or options.is_sample_sheet):
        series.check_aligned(cells, indices, options)
    return _Selection(None, indices, [names[k] for k in chosen], row_names, annotations)


def _by_row(cells: Cells, options: ReadOptions) -> _Selection:
    """``--columns`` and ``--exclude`` name variables, or else columns of the file."""
    named = {name: index for index, name in enumerate(cells.header or ()) if name}
    named |= {f"#{name}": 0 for name in (cells.header or ())[:1]}
    variable_names = set[str]()  # the cells of the column that probably names the variables
    if options.columns or options.exclude:
        index = roles.index_of(cells, options.labels) if options.labels else 0
        variable_names = (
            set(cells.column(index)) if index in cells.texts or options.labels else set()
        )
    columns, exclude = (
        {name: _file_columns(name, cells, named, variable_names) for name in names}
        for names in (options.columns or (), options.exclude)
    )
    wanted, excluded = (set[int]().union(*own.values()) for own in (columns, exclude))
    asked = {named[name] for name in columns if name in named and columns[name]}
    if wanted:
        excluded |= set(range(cells.width)) - wanted - {0}
    kept = {roles.index_of(cells, name) for name in options.keep}
    asked = (asked - set(cells.texts) - {0} | kept) - excluded
    if not wanted:  # first, since one pattern settles what would be a question for each column
        filled = np.flatnonzero(np.isfinite(cells.values).any(axis=0)).tolist()
        numeric = [k for k in filled if k >= cells.described and k not in excluded]
        roles.check_families(cells, numeric, kept, options)
    found = roles.assign(cells, options, asked, excluded)
    indices = [k for k in found.data if not wanted or k in wanted]
    labels = [] if found.label is None else cells.column(found.label)
    names = distinct([labels and labels[k] or k for k in range(len(cells.values))])
    variables = [name for name, own in columns.items() if not own] or None
    rows = selection.chosen(
        names, variables, [name for name, own in exclude.items() if not own or name in named], named
    )
    annotations: Annotations = {
        name: _cells_as_values([row[k] for k in indices], cells.decimal, options)
        for name, row in cells.above.items()
        if name and any(row[k] for k in indices)
    }
    suspects = np.flatnonzero(~np.isfinite(cells.values[:, indices[0] if indices else 0])).tolist()
    aside = {k for k in suspects if not np.isfinite(cells.values[k, indices]).any()}
    aside |= {k for k, name in enumerate(names[:4]) if UNCOUNTED.fullmatch(str(name))}
    aside |= roles.grouping_rows(cells, names, indices)
    aside = aside & set(rows) if variables is None and len(indices) > 2 else set()
    if aside:
        titles = listed([repr(names[k]) for k in sorted(aside)])
        options.note(f"set aside as not data: the row{'s' * (len(aside) > 1)} {titles}")
    exact = set(options.exclude)
    for k in (k for k, name in enumerate(names) if k in aside or str(name) in exact):
        written = [cells.written(k, index) for index in indices]
        annotations[names[k]] = _cells_as_values(written, cells.decimal, options)
    rows = [k for k in rows if k not in aside]
    words.note_flagged_rows(cells, names, rows, options)
    samples: list[Name] | None = [cells.name(k) for k in indices] if cells.header else None
    is_all = rows == list(range(len(names)))
    return _Selection(
        None if is_all else rows, indices, [names[k] for k in rows], samples, annotations
    )


def _file_columns(name: str, cells: Cells, named: dict[str, int], variables: set[str]) -> set[int]:
    """The columns that a name or a pattern stands for, unless it stands for variables in rows."""
    if name in variables or name in named:
        return set() if name in variables else {named[name]}
    columns = selection.matching([name], cells.header or [])
    rows = selection.matching([name], list(variables))
    if rows and len(rows) < len(variables) and columns - set(cells.texts):
        example = cells.title(min(columns - set(cells.texts)))
        raise ValueError(
            f"{name!r} matches both variables and columns such as {example}; make it more exact"
        )
    return set() if rows and not columns - set(cells.texts) else columns


def _labels(cells: Cells, index: int) -> list[Name]:
    if index in cells.texts:
        return list(cells.texts[index])
    column = cells.values[:, index].tolist()
    return [int(value) if value.is_integer() else f"{value:.15g}" for value in column]


def _annotation(cells: Cells, index: int, options: ReadOptions) -> list[str | float | None]:
    if index in cells.texts:
        missing = {"", "na", "nan", *options.missing_words - {NO_OTHER_CODES}}
        return [None if cell.casefold() in missing else cell for cell in cells.texts[index]]
    if np.isinf(cells.values[:, index]).any():
        return list(cells.column(index))
    return [None if math.isnan(value) else value for value in cells.values[:, index].tolist()]


def _cells_as_values(
    cells: list[str], decimal: str, options: ReadOptions
) -> list[str | float | None]:
    parsed = [numbers.parse(cell, decimal, options.missing_words) for cell in cells]
    parsed = recoding.without_codes(np.array(parsed), options).tolist()
    source: Sequence[str | float] = cells if math.inf in parsed else parsed
    return [None if math.isnan(number) else value for number, value in zip(parsed, source)]


def _check(
    values: np.ndarray, cells: Cells, rows: Sequence[int], indices: list[int], options: ReadOptions
) -> None:
    is_bad = np.isinf(values) if options.accepts_missing else ~np.isfinite(values)
    for k, index in enumerate(indices):
        if index in cells.texts:
            is_bad[:, k] = [numbers.is_text(cells.texts[index][row]) for row in rows]
    if not is_bad.any():
        return
    is_word = is_bad & (np.isinf(values) | np.isin(indices, list(cells.texts)))
    at = divmod(int((is_word if is_word.any() else is_bad).argmax()), values.shape[1])
    row, index = rows[at[0]], indices[at[1]]
    where = f"row {cells.row_numbers[row]}, column {cells.title(index)}"
    if not is_word.any():
        raise ValueError(
            f"{where}: the value is missing; fill it in, or pass {option('impute', True)}"
        )
    cell = cells.written(row, index)
    advice = margins.advice_on_words(cells, row, options) or (
        f"correct it, add it to {option('na_values')} or {option('levels')}, or leave its "
        f"variable out with {option('exclude')}"
    )
    if numbers.looks_numeric(cell) and not numbers.PATTERNS[cells.decimal].fullmatch(cell):
        advice = f"the decimal mark is {cells.decimal!r} elsewhere"
    raise ValueError(f"{where}: {cell[:40]!r} is not a finite number; {advice}")


def _square(cells: Cells) -> tuple[np.ndarray, list[Name]] | None:
    """The whole matrix and its names, if the table is a symmetric one or a triangle of one."""
    size = len(cells.values)
    if not 2 <= size <= cells.width <= size + 8:
        return None
    indices = [k for k in range(cells.width) if k not in cells.texts]
    indices = [k for k in indices if cells.name(k) or not np.isnan(cells.values[:, k]).all()]
    if len(indices) not in (size, size + 1):
        return None
    label = indices.pop(0) if len(indices) > size else min(cells.texts, default=None)
    labels = None if label is None else cells.column(label)
    names = [cells.name(k) for k in indices] if cells.header else labels
    matrix = cells.values[:, indices]
    if labels and names and labels != names and sorted(labels) == sorted(set(names)):
        matrix = matrix[[labels.index(name) for name in names]]
    if np.isnan(matrix.diagonal()).all():  # papers leave out the ones
        np.fill_diagonal(matrix, 1)
    if any(np.isnan(half[np.triu_indices(size, 1)]).all() for half in (matrix, matrix.T)):
        matrix = np.where(np.isnan(matrix), matrix.T, matrix)
    if np.isinf(matrix).any() or not is_symmetric(torch.from_numpy(matrix)):
        return None
    return matrix, distinct(names or range(size))


def _matrix(cells: Cells, options: ReadOptions) -> DataTable:
    if (found := _square(cells)) is None:
        raise ValueError(
            f"a covariance must be a symmetric matrix of numbers, and these {len(cells.values):,} "
            "rows are not one; if they are samples, do not say that it is a covariance"
        )
    matrix, names = found
    chosen = selection.chosen(names, options.columns, options.exclude)
    names = [names[k] for k in chosen]
    return DataTable(torch.from_numpy(matrix[np.ix_(chosen, chosen)]), names, names, {})
