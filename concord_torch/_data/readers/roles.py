"""Which columns of a file are data, and which are labels or annotations that look like numbers."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._base.runtime.diagnostics import Name
from ..._base.runtime.spelling import option
from . import long_tables, series, words
from .cells import Cells
from .families import Families
from .options import ReadOptions, listed

UNNAMED = re.compile(r"|unnamed:? ?\d+.*|\.\.\.1|__index_level_\d+__", re.IGNORECASE)
ID_NAME = re.compile(r"(?i:(.*[\W_])?(ids?|index|idx)([\W_]?ref)?|id[\W_].*|#)|.*[a-z](ID|Id)")
LABEL_NAME = re.compile(
    r"(sample|subject|patient|participant|respondent|person|case|record|row|obs|observation|gene"
    r"|entrez|entrezgene|probe|probeset|otu|asv|taxon|taxa|tax|feature|accession|barcode|name|label"
    r"|variable|ticker|symbol|code|key|no|nr|num|number)[\W_]?(id|no|nr|num|number|name|code)?\.?",
    re.IGNORECASE,
)
TIME_NAME = re.compile(
    r"date|time|datetime|timestamp|year|month|week|day|period|epoch|step|frame|t", re.IGNORECASE
)
ANNOTATION_NAME = re.compile(
    r"((gene|transcript|effective|eff|exon|feature|chrom|tx)[\W_]?)?(length|len|width|size|start|end"
    r"|stop)([\W_]?(bp|kb|pos|position))?|chr|chrom|chromosome|seqnames|strand|pos|position"
    r"|gc([\W_]?(content|percent|pct))?|confidence|(row[\W_]?|base)?(total|sum|mean|average)s?"
    r"|log2?[\W_]?(fc|foldchange)|p[\W_]?(val|value|adj)|fdr|q[\W_]?value|gweight|m/?z|rt",
    re.IGNORECASE,
)
DESIGN_NAME = re.compile(
    r"(batch|plate|lane|replicate|(is[\W_]?)?qc|injection|(run|injection)[\W_]?order|subject|subj"
    r"|patient|participant|respondent|donor)[\W_]?(no|nr|num|number|code)?",
    re.IGNORECASE,
)
GROUP_NAME = re.compile(rf"(?i:{DESIGN_NAME.pattern}|rep|station|stn|.+[\W_]id)|.*[a-z](ID|Id)")
SAMPLED_ROWS = 2000


class Roles(NamedTuple):
    data: list[int]
    label: int | None  # the column that names the rows
    others: list[int]  # set aside, and not empty


def is_label_name(name: str) -> bool:
    return bool(ID_NAME.fullmatch(name) or LABEL_NAME.fullmatch(name))


def assign(
    cells: Cells,
    options: ReadOptions,
    asked: set[int],
    excluded: set[int],
    matched: set[int] | None = None,
) -> Roles:
    """The user said that ``asked`` are data. A pattern in ``columns`` has ``matched`` others."""
    given = None if options.labels is None else index_of(cells, options.labels)
    sample = cells.values[:: max(1, len(cells.values) // SAMPLED_ROWS)]
    unseen = np.flatnonzero(np.isnan(sample).all(axis=0)).tolist()
    blank = [k for k in unseen if k not in cells.texts and np.isnan(cells.values[:, k]).all()]
    empty = [k for k in blank if k not in asked]
    aside = {*cells.texts, *range(cells.described), *([] if given is None else [given])} - asked
    remaining = sorted(set(range(cells.width)) - aside - set(empty) - excluded)
    first = min(set(range(cells.width)) - set(empty), default=0)
    classifier = _Classifier(cells, sample, remaining, first if given is None else -1, options)
    classifier.matched = matched
    if not (cells.is_all_data or options.variables_in_rows or options.is_sample_sheet):
        aside |= series.key_columns(cells, remaining) - asked
    settled = asked | aside
    aside |= {k for k in classifier.candidates() if k not in settled and classifier.is_no_data(k)}
    may_guess_variables = _may_hold_families(cells, options) and not options.variables_in_rows
    if may_guess_variables:
        rest = [k for k in remaining if k not in aside and k not in asked]
        aside |= Families(cells, rest).metadata()
    label = given if given is not None else first if first in aside | excluded else None
    if given is None and first in excluded and not classifier.could_label(first):
        label = None
    if label is None and options.variables_in_rows:
        label = next((k for k in sorted(aside) if is_label_name(cells.name(k))), None)
    data = [k for k in remaining if k not in aside]
    if may_guess_variables:
        long_tables.check_wide(cells, sorted(aside | excluded), data)
    texts = [k for k in sorted(aside - excluded - {label}) if k in cells.texts]
    if matched and not options.is_sample_sheet and len(matched) < cells.width:
        own = [k for k in data if k in matched or k in asked]
        words.check_text(cells, [k for k in texts if k in matched], own, options, is_asked=True)
    elif (options.columns is None or matched) and not options.is_sample_sheet:
        words.check_text(cells, texts, data, options, is_asked=False)
    shown = sorted(aside - excluded - {label})
    rows = cells.rows_aside
    parts = [f"row{'s' * (len(rows) > 1)} {listed(rows)}"] if rows else []
    if label is not None and label in aside - excluded and label != given:
        parts.append(f"column {cells.title(label)} (labels)")
    for kind, indices in ("", shown), ("the empty ", [k for k in empty if cells.name(k)]):
        if indices:
            titles = listed([cells.title(k) for k in indices])
            parts.append(f"{kind}column{'s' * (len(indices) > 1)} {titles}")
    if parts:
        advice = (
            f". To use such a column, pass {option('keep')}" if aside - set(cells.texts) else ""
        )
        options.note(f"set aside as not data: {'; '.join(parts)}{advice}")
    return Roles(data, label, sorted((aside | excluded) - {label}))


def check_families(cells: Cells, data: list[int], kept: set[int], options: ReadOptions) -> None:
    """Stop if the data columns are not alike, unless the user has chosen among them."""
    if _may_hold_families(cells, options):
        families = Families(cells, [k for k in data if k not in kept])
        if options.variables_in_rows:
            families.check_samples()
        else:
            families.check_variables(options)


def grouping_rows(cells: Cells, names: Sequence[Name], samples: list[int]) -> set[int]:
    """With variables in rows, the rows at the top that group the samples, such as Batch."""
    named = (k for k, name in enumerate(names[:10]) if DESIGN_NAME.fullmatch(str(name)))
    return {k for k in named if _are_integers(cells.values[k, samples])}


def labelling_columns(cells: Cells, options: ReadOptions) -> list[int]:
    """The columns that may hold labels, in which 99 is a label and not a missing value."""
    header = cells.header or []
    found = [
        k for k, name in enumerate(header) if is_label_name(name) or GROUP_NAME.fullmatch(name)
    ]
    found += [] if options.labels is None else [index_of(cells, options.labels)]
    return found + [0] * bool(cells.width and _are_ids(cells.values[:, 0]))


def _may_hold_families(cells: Cells, options: ReadOptions) -> bool:
    is_settled = options.columns is not None and not options.variables_in_rows
    return bool(cells.header) and not (is_settled or cells.is_all_data or options.is_sample_sheet)


def index_of(cells: Cells, name: str) -> int:
    """Find a column by name, or else by number from 1."""
    for spelling in name, name.removeprefix("#").strip():
        if cells.header and spelling in cells.header:
            return cells.header.index(spelling)
    if name.isdecimal() and 1 <= int(name) <= cells.width:
        return int(name) - 1
    titles = listed([cells.title(index) for index in range(min(cells.width, 100))])
    raise ValueError(f"there is no column {name!r}; there are {titles}")


class _Classifier:
    matched: set[int] | None = None

    def __init__(
        self,
        cells: Cells,
        sample: np.ndarray,
        remaining: list[int],
        first: int,
        options: ReadOptions,
    ) -> None:
        self.cells, self.sample, self.remaining = cells, sample, remaining
        self.first, self.options = first, options
        # Samples are mostly named to one pattern, such as a stem and a number.
        self.shapes = [re.sub(r"\d+", "0", cells.name(k)) for k in range(cells.width)]
        counts = Counter(self.shapes[k] for k in remaining)
        self.is_rare = [counts[shape] == 1 for shape in self.shapes]
        self.has_pattern = sum(not self.is_rare[k] for k in remaining) >= max(
            3, 0.7 * len(remaining)
        )

    def candidates(self) -> list[int]:
        if self.cells.is_all_data:
            return []
        if self.options.variables_in_rows:
            edges = {*self.remaining[:12], *self.remaining[-12:]}
            return [k for k in sorted(edges) if self.is_rare[k] or k == self.first]
        names = self.cells.header or [""] * self.cells.width
        return [
            k
            for k in self.remaining
            if k == self.first
            or ID_NAME.fullmatch(names[k])
            or GROUP_NAME.fullmatch(names[k])
            or self._is_time(k)
        ]

    def _is_time(self, index: int) -> bool:
        if not TIME_NAME.fullmatch(self.cells.name(index)):
            return False
        column = self.cells.values[:, index]
        return bool((column[1:] > column[:-1]).all() or (column[1:] < column[:-1]).all())

    def could_label(self, index: int) -> bool:
        return index in self.cells.texts or _are_ids(self.cells.values[:, index])

    def is_no_data(self, index: int) -> bool:
        name, column = self.cells.name(index), self.cells.values[:, index]
        is_first = index == self.first
        if is_first and self.cells.header and UNNAMED.fullmatch(name):
            return True
        if self.options.variables_in_rows:
            return self._is_no_sample(index, name, column)
        if len(self.remaining) < 2 or (self.options.columns and self.matched is None):
            return False
        is_integer = _are_integers(column)
        if is_integer and GROUP_NAME.fullmatch(name) and not self.options.is_sample_sheet:
            return True
        if ID_NAME.fullmatch(name):
            return is_integer and (
                is_first or _are_ids(column) or bool((column[1:] >= column[:-1]).all())
            )
        if self._is_time(index):
            return True
        if not _are_ids(column):
            return False
        if LABEL_NAME.fullmatch(name) or (len(column) >= 8 and np.ptp(column) == len(column) - 1):
            return True
        is_sorted = (np.diff(column) > 0).all() and len(column) >= 10
        if self.options.is_sample_sheet or (self.matched is not None and index not in self.matched):
            return False
        if is_sorted or (len(column) >= 20 and self._stands_apart(index, factor=100)):
            raise self._ambiguous(index, "the rows' labels or a variable", "labels")
        return False

    def _is_no_sample(self, index: int, name: str, column: np.ndarray) -> bool:
        is_first = index == self.first
        if ANNOTATION_NAME.fullmatch(name) or (is_label_name(name) and self._is_odd(index)):
            return True
        is_apart = self._stands_apart(index, factor=10)
        if is_first and _are_ids(column):
            is_count = len(column) > 3 and (np.diff(column) == 1).all()
            is_sorted = len(column) >= 10 and (np.diff(column) > 0).all()
            if is_count or (is_apart and self.has_pattern and self.is_rare[index]):
                return True
            if is_apart or is_sorted or (self.has_pattern and self.is_rare[index]):
                raise self._ambiguous(index, "the variables' names or a sample", "labels")
        if not (self.cells.header and self.is_rare[index]) or len(self.remaining) < 4:
            return False
        texts_after = any(
            index < k <= self.remaining[len(self.remaining) // 2] for k in self.cells.texts
        )
        if is_apart or (self.has_pattern and texts_after):
            raise self._ambiguous(index, "an annotation or a sample", "exclude")
        if self.has_pattern:
            self.options.note(
                f"column {self.cells.title(index)} is named unlike the other samples; if it is "
                f"not one, pass {option('exclude')}"
            )
        return False

    def _is_odd(self, index: int) -> bool:
        return self.is_rare[index] and _are_integers(self.cells.values[:, index])

    def _stands_apart(self, index: int, factor: float) -> bool:
        """Whether it holds integers among fractions, or is far larger than the other columns."""
        others = [k for k in self.remaining[:: max(1, len(self.remaining) // 200)] if k != index]
        if len(others) < 2:
            return False
        sizes = np.abs(self.sample[:, [index, *others]])
        sizes[np.isinf(sizes)] = np.nan
        is_integer = np.all(np.isnan(sizes) | (sizes == np.round(sizes)), axis=0)
        if (is_integer[1:] != is_integer[0]).mean() > 0.85:
            return True
        typical = np.ma.median(np.ma.masked_array(sizes, ~(sizes > 0)), axis=0).filled(np.nan)
        rest = typical[1:][np.isfinite(typical[1:])]
        share = 0.8 if self.options.variables_in_rows else 1  # there may be other annotations
        return len(rest) > 0 and bool(typical[0] > factor * np.quantile(rest, share))

    def _ambiguous(self, index: int, choices: str, keyword: str) -> ValueError:
        name = self.cells.name(index) or index + 1
        return ValueError(
            f"column {name!r} could be {choices}; pass {option(keyword, name)} "
            f"or {option('keep', name)}"
        )


def _are_integers(column: np.ndarray) -> bool:
    known = column[np.isfinite(column)]
    return len(known) > 0 and bool((known == np.round(known)).all())


def _are_ids(column: np.ndarray) -> bool:
    is_integer = _are_integers(column) and bool(np.isfinite(column).all()) and column.min() >= 0
    return is_integer and len(np.unique(column)) == len(column)
