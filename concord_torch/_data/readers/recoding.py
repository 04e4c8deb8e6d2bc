"""Turns ordered words into numbers and codes into missing values, and reports undeclared codes."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from ..._base.runtime.diagnostics import Name, name_columns
from ..._base.runtime.spelling import either, option
from ..validation import missing_codes
from . import numbers, scales
from .cells import Cells
from .options import NO_OTHER_CODES, ReadOptions, list_option, listed

MIN_INTENSITY, MIN_LOG_INTENSITY = 100, 5
SAMPLED_CELLS = 200_000
MIN_ANSWERS = 20  # in fewer rows, a column skips answers by chance
NON_ANSWER = re.compile(
    r"\b(do(n.?t| not) know|refus(ed|al)|declined to|prefer not|rather not|inapplicable"
    r"|not (applicable|answered|asked|ascertained|stated|sure)|does(n.?t| not) apply"
    r"|no (answer|response|opinion)"
    r"|can(.?t|not) (say|choose))\b|^\W*(dk|na|n/a|dk/na|iap|missing|unknown|unsure|skipped)\W*$",
    re.IGNORECASE,
)


def with_levels(cells: Cells, options: ReadOptions, excluded: Collection[int]) -> Cells:
    """Number the ordered categoricals, and the text columns that hold the ``levels``."""
    levels = frozenset(level.casefold() for level in options.levels)
    missing = options.missing_words - {NO_OTHER_CODES}
    columns: dict[int, np.ndarray] = {}
    answers: dict[int, frozenset[str]] = {}
    for index, texts in cells.texts.items() if levels or cells.ordered else ():
        words = [cell.casefold() for cell in texts]
        known = sum(word in levels and not numbers.looks_numeric(word) for word in words)
        unknown = {
            word
            for word in set(words) - levels - options.missing_words
            if not numbers.is_missing(word)
        }
        is_mostly = known >= sum(word in unknown for word in words)
        if known and (is_mostly or len(levels.intersection(words)) > 1):
            answers[index] = levels.intersection(words)
            columns[index] = np.array([math.inf if word in unknown else math.nan for word in words])
        elif index in cells.ordered:
            is_missing = [word in missing for word in words]
            columns[index] = np.where(is_missing, np.nan, cells.ordered[index])
    if levels and not answers:
        raise ValueError(
            f"no column mostly holds the {option('levels')} {listed(options.levels)}; give every "
            "answer, spelled as in the file"
        )
    if not (columns := {k: column for k, column in columns.items() if k not in excluded}):
        return cells
    if answers := {index: own for index, own in answers.items() if index in columns}:
        ranks = scales.ranks(set(answers.values()), options)
        for index, own in answers.items():
            pairs = zip(cells.texts[index], columns[index].tolist())
            columns[index] = np.array([ranks[own].get(c.casefold(), other) for c, other in pairs])
        if len(cells.values) >= MIN_ANSWERS:
            scales.note_mixed(
                cells, {k: set(ranks[own].values()) for k, own in answers.items()}, options
            )
    table = cells.values.copy()
    table[:, list(columns)] = np.column_stack(list(columns.values()))
    texts_left = {index: texts for index, texts in cells.texts.items() if index not in columns}
    labels = {index: own for index, own in cells.value_labels.items() if index not in answers}
    return replace(cells, values=table, texts=texts_left, value_labels=labels)


def without_labelled(cells: Cells, options: ReadOptions) -> Cells:
    """The cells with NaN for each value whose label is in ``na_values``."""
    missing = options.missing_words - {NO_OTHER_CODES}
    if not (missing and cells.value_labels):
        return cells
    values = cells.values.copy()
    for index, labels in cells.value_labels.items():
        codes = [value for value, label in labels.items() if label.strip().casefold() in missing]
        values[np.isin(values[:, index], codes), index] = np.nan
    return replace(cells, values=values)


def note_non_answers(cells: Cells, indices: Sequence[int], options: ReadOptions) -> None:
    """Note the values that are labelled like "Refused" and are read as points of a scale."""
    found = [
        (index, label)
        for index in indices
        for value, label in cells.value_labels.get(index, {}).items()
        if NON_ANSWER.search(label) and (cells.values[:, index] == value).any()
    ]
    if found and NO_OTHER_CODES not in options.missing_words:
        labels = list(dict.fromkeys(label for _, label in found))
        titles = list(dict.fromkeys(cells.title(index) for index, _ in found))
        options.note(
            f"answers labelled {listed(list(map(repr, labels)))} are read as points of the scale "
            f"in {listed(titles)}. If they are missing values, pass "
            f"{_as_missing([*options.na_values, *labels])}"
        )


def note_nominal(cells: Cells, indices: Sequence[int], options: ReadOptions) -> None:
    """Only a note, since SPSS declares many ordered items nominal by default."""
    titles = [
        cells.title(index)
        for index in indices
        if index in cells.nominal and len(cells.value_labels.get(index, ())) > 2
    ]
    if titles:
        options.note(
            f"the codes of {listed(titles)} are read as numbers, though declared nominal. If their "
            f"order means nothing, pass {option('exclude')}"
        )


def note_ordinary_codes(
    values: np.ndarray, original: np.ndarray, names: Sequence[Name], options: ReadOptions
) -> None:
    """Note the variables where a number in ``na_values`` lay among the other values."""
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    for code in options.missing_numbers:
        inside = np.flatnonzero((low < code) & (code < high))
        own = original[:, inside]
        is_erased = np.isclose(own, code, rtol=1e-7, atol=0) & np.isnan(values[:, inside])
        if is_erased.any():
            options.note(
                f"{code:.15g} is in {option('na_values')}, so it is also taken as missing in "
                f"{name_columns(inside[is_erased.any(axis=0)].tolist(), names)}, where it lies "
                "among the other values. If it is real there, empty the coded cells instead"
            )


def note_mixed_percents(
    values: np.ndarray, is_percent: np.ndarray, names: Sequence[Name], options: ReadOptions
) -> None:
    """Note the variables that have both percents and plain numbers, which may be fractions."""
    is_sized = np.abs(values) > 0
    is_mixed = (is_sized & is_percent).any(axis=0) & (is_sized & ~is_percent).any(axis=0)
    if is_mixed.any():
        options.note(
            f"only some values of {name_columns(np.flatnonzero(is_mixed).tolist(), names)} have a "
            "percent sign. 12% is read as 12, but 0.12, or a workbook's number shown as 12%, is "
            "read as 0.12. If they mean the same, write them all one way"
        )


def without_codes(
    values: np.ndarray, options: ReadOptions, protected: Sequence[int] = ()
) -> np.ndarray:
    """The values with NaN for the numbers in ``na_values``, but in the ``protected`` columns."""
    if not options.missing_numbers:
        return values
    is_code = np.zeros(values.shape, dtype=bool)
    with np.errstate(over="ignore"):
        for code in options.missing_numbers:
            is_code |= values == values.dtype.type(code)
            is_code |= values == np.float32(code)  # as stored in single precision, then widened
    if protected:
        is_code[:, protected] = False
    return np.where(is_code, values.dtype.type("nan"), values) if is_code.any() else values


def check_codes(
    values: np.ndarray, names: Sequence[Name], samples: Sequence[Name] | None, options: ReadOptions
) -> None:
    """Stop at a number that seems to stand for a missing value. The rows are samples."""
    if NO_OTHER_CODES in options.missing_words:
        return
    is_by_sample = options.variables_in_rows and len(values) < 10  # too few to judge a variable
    if codes := missing_codes.find_codes(values.T if is_by_sample else values):
        found = [*options.na_values, *(f"{code.value:.15g}" for code in codes)]
        raise ValueError(
            f"{missing_codes.describe(codes, samples if is_by_sample else names)}. If it is one, "
            f"pass {_as_missing(found)}; if it is real, pass "
            f"{list_option('na_values', [*options.na_values, NO_OTHER_CODES])}"
        )


def note_zeros(values: np.ndarray, names: Sequence[Name], options: ReadOptions) -> None:
    """Instruments write 0 for what they did not detect, far below anything that they measure."""
    sample = values[:: max(1, len(values) // 1000)]
    step = max(1, sample.size // SAMPLED_CELLS)
    sample = sample[:, ::step]
    has_zeros = (sample == 0).any(axis=0) & ((sample > 0).sum(axis=0) > 2)
    positive = np.where(sample > 0, sample, np.nan)
    low, high = np.fmin.reduce(positive), np.fmax.reduce(positive)
    is_far = (low >= MIN_INTENSITY) | ((low >= MIN_LOG_INTENSITY) & (low > high / 2))
    is_varied = ((positive > low) & (positive < high)).any(axis=0) & ~(sample < 0).any(axis=0)
    columns = np.flatnonzero(has_zeros & is_far & is_varied)
    if 2 * len(columns) > (has_zeros & is_varied).sum() and (sample[:, columns] == 0).sum() > 1:
        where = name_columns((step * columns).tolist(), names)
        options.note(
            f"zeros lie far below the other values of {where}. If they mean 'not detected', "
            f"pass {_as_missing([*options.na_values, '0'])}"
        )


def _as_missing(codes: list[str]) -> str:
    return f"{list_option('na_values', codes)}{either(',', '')} {option('impute', True)}"
