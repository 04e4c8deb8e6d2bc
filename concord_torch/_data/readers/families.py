"""Stops the reader where the columns fall into unlike families, and it cannot tell which are meant.

A family shares a name apart from its numbers (Q1, Q2), or the start or the end of a name (Intensity
a, Intensity b). Mixed measurements, each with a name of its own, form none.
"""

from __future__ import annotations

import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from functools import cached_property

import numpy as np

from ..._base.runtime.spelling import option
from .cells import Cells
from .options import ReadOptions, list_option, listed
from .selection import pattern_for

MEASURES = frozenset(
    {"abundance", "abundances", "area", "close", "count", "counts", "coverage", "cpm", "fpkm"}
    | {"ibaq", "intensity", "lfq", "normalised", "normalized", "peptides", "price", "pval"}
    | {"pvalue", "ratio", "rpkm", "scaled", "signal", "spectra", "tpm", "volume"}
)
METADATA = frozenset(
    {"complete", "completed", "consent", "duration", "elapsed", "finished", "lastpage", "lat"}
    | {"latitude", "lon", "longitude", "progress", "seconds", "seed", "status", "timestamp"}
)
DESIGN = frozenset(
    {"blank", "day", "well"}
    | {
        "arm",
        "block",
        "cohort",
        "condition",
        "genotype",
        "group",
        "order",
        "run",
        "session",
        "site",
    }
    | {"timepoint", "treatment", "trial", "visit", "wave"}
)
OUTCOMES = ("target", "y")  # as scikit-learn names them
MIN_FAMILY, MAX_LEVELS = 3, 12
SIZE_RATIO = 20  # between the typical values of two kinds of measure
SAMPLED_CELLS = 1_000_000
WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
SEPARATOR = re.compile(r"[\W_]+")


def words_of(name: str) -> set[str]:
    """In lower case, both whole and split at capitals: iBAQ is one word, and MaxLFQ is two."""
    return {word.lower() for word in (*WORD.findall(name), *re.findall("[A-Za-z]+", name))}


def is_metadata(name: str) -> bool:
    """Whether a name is one that survey programs give to what they record about a response."""
    return not METADATA.isdisjoint(words_of(name))


class Families:
    """Of some numeric columns of a file, which are indexed here from 0."""

    def __init__(self, cells: Cells, indices: Sequence[int]) -> None:
        self._cells, self._indices = cells, list(indices)
        self.names = [cells.name(index) for index in indices]
        self.numbered: dict[str, list[int]] = defaultdict(list)
        for k, name in enumerate(self.names):
            self.numbered[re.sub(r"\d+(?:[\W_]\d+)*", "0", name)].append(k)
        self.numbered = {
            shape: members
            for shape, members in self.numbered.items()
            if len(members) >= MIN_FAMILY and "0" in shape
        }
        members = set(itertools.chain(*self.numbered.values()))
        self.loners = [
            k for k, name in enumerate(self.names) if k not in members and name not in OUTCOMES
        ]

    def metadata(self) -> set[int]:
        """The file's columns that describe the responses to its questions."""
        found = self._metadata
        return {self._indices[k] for k in found} if len(found) > 1 and self._questions else set()

    def check_samples(self) -> None:
        """Samples must all be measured alike."""
        by_measure: dict[frozenset[str], list[int]] = defaultdict(list)
        for k, name in enumerate(self.names):
            by_measure[frozenset(words_of(name) & MEASURES)].append(k)
        if len(named := [own for key, own in by_measure.items() if key and len(own) > 1]) > 1:
            raise self._choose_among(named)
        for blocks in sorted(self._blocks(), key=len):
            words = [words_of(stem) & MEASURES for stem in blocks]
            if any(one != words[0] for one in words) or self._differ(list(blocks.values())):
                raise self._choose_among(list(blocks.values()))
        if len(self.numbered) > 1 and self._differ(list(self.numbered.values())):
            raise self._choose_among(list(self.numbered.values()))

    def check_variables(self, options: ReadOptions) -> None:
        """Variables may be mixed, unless most form a family and the others look like no measure."""
        sampled = self.names[:: max(1, len(self.names) // 200)]
        for blocks in self._blocks() if any(words_of(name) & MEASURES for name in sampled) else ():
            measures = {stem: own for stem, own in blocks.items() if words_of(stem) & MEASURES}
            kinds = {frozenset(words_of(stem) & MEASURES) for stem in measures}
            if len(kinds) > 1 and self._differ(list(measures.values())):
                raise self._choose_among(list(blocks.values()))
        if not self.loners:
            return
        if others := self._beside_questions():
            raise self._leave_out(others, "questions", "other columns")
        if others := self._beside_measurements(options):
            raise self._leave_out(others, "measurements", "columns of design or metadata")

    @cached_property
    def _values(self) -> np.ndarray:
        height = max(50, SAMPLED_CELLS // max(self._cells.width, 1))
        rows = self._cells.values[:: max(1, len(self._cells.values) // height)]
        values = rows.take(self._indices, axis=1)
        return np.where(np.isinf(values), np.nan, values)

    @cached_property
    def _range(self) -> tuple[np.ndarray, np.ndarray]:
        return np.fmin.reduce(self._values), np.fmax.reduce(self._values)

    @cached_property
    def _is_integer(self) -> np.ndarray:
        return ~(np.abs(self._values - np.round(self._values)) > 0).any(axis=0)

    @cached_property
    def _is_discrete(self) -> np.ndarray:
        low, high = self._range
        return self._is_integer & (high < low + MAX_LEVELS)

    @cached_property
    def _metadata(self) -> list[int]:
        return [k for k in self.loners if is_metadata(self.names[k])]

    @cached_property
    def _questions(self) -> list[int]:
        """Columns of small integers that mostly share one scale, and are much of the table."""
        rest = sorted(set(range(len(self.names))) - set(self._metadata))
        families = [own for own in self.numbered.values() if self._is_discrete[own].mean() >= 0.75]
        named = sorted(itertools.chain(*families))
        for columns, share in (named, 0.3), ([k for k in rest if self._is_discrete[k]], 0.5):
            scales = self._scales(columns)
            (low, high), count = scales.most_common(1)[0] if scales else ((0, 0), 0)
            is_scale = high - low > (0 if self._metadata else 1)  # dummies are not questions
            is_shared = count >= max(MIN_FAMILY, len(columns) / 3)
            if is_scale and is_shared and len(columns) >= share * len(rest):
                return columns
        return []

    def _scales(self, columns: list[int]) -> Counter[tuple[float, float]]:
        """How many of the columns have each minimum and maximum."""
        low, high = self._range
        return Counter(zip(low[columns].tolist(), high[columns].tolist()))

    def _beside_questions(self) -> list[int]:
        questions = set(self._questions)
        others = [k for k in self.loners if k not in questions] if questions else []
        scales = self._scales(self._questions)
        is_most = max(scales.values(), default=0) >= max(5, 0.6 * len(self.names))
        is_family = is_most or questions.isdisjoint(self.loners)
        is_unlike = any(
            not self._is_discrete[k] or words_of(self.names[k]) & DESIGN for k in others
        )
        return others if self._metadata or (is_family and is_unlike) else []

    def _beside_measurements(self, options: ReadOptions) -> list[int]:
        is_continuous = ~self._is_discrete
        discrete = [k for k in self.loners if not is_continuous[k] or self._is_order(k)]
        members = [k for own in self.numbered.values() for k in own if is_continuous[k]]
        others = sorted({*discrete, *self._metadata})
        count = len(members) + len(set(self.loners) - set(others))
        if count < max(MIN_FAMILY, len(others) / 2):
            return []
        is_family = len(members) >= max(MIN_FAMILY + 1, 0.8 * count)
        is_named = any(
            words_of(self.names[k]) <= DESIGN for k in discrete if words_of(self.names[k])
        )
        if is_named and len(others) < count:
            return others
        if not (is_family and others):
            return []
        low, high = self._range
        are_binary = others[0] > members[0] and (high[others] - low[others] == 1).all()
        if (len(others) > 1 and not are_binary) or any(map(self._is_laid_out, discrete)):
            return others
        names = [self.names[k] for k in others]
        options.note(
            f"the measurements stand beside {listed(list(map(repr, names)))}, of another kind; to "
            f"leave that out, pass {list_option('exclude', names)}"
        )
        return []

    def _is_order(self, k: int) -> bool:
        return bool(self._is_integer[k]) and words_of(self.names[k]) in ({"order"}, {"run"})

    def _is_laid_out(self, k: int) -> bool:
        """Whether its values come in runs or in a cycle, as those of a design do."""
        column = self._cells.values[:, self._indices[k]]
        levels = len(np.unique(column))
        is_sorted = (column[1:] != column[:-1]).sum() == levels - 1
        is_cycle = (column[levels:] == column[:-levels]).all()
        return len(column) >= 4 * levels > 4 and bool(is_sorted or is_cycle)

    def _blocks(self) -> Iterator[dict[str, list[int]]]:
        """Sets of starts of names that go on in the same ways, and likewise of ends."""
        starts: dict[str, dict[str, int]] = defaultdict(dict)
        ends: dict[str, dict[str, int]] = defaultdict(dict)
        for k, name in enumerate(self.names):
            for cut in itertools.islice(SEPARATOR.finditer(name), 12):
                start, end = name[: cut.start()], name[cut.end() :]
                starts[start][end] = ends[end][start] = k
        for stems in starts, ends:
            crossed: dict[frozenset[str], dict[str, list[int]]] = defaultdict(dict)
            for stem, rests in stems.items():
                if len(rests) > 1:
                    crossed[frozenset(rests)][stem] = list(rests.values())
            for rests_of_all, blocks in crossed.items():
                is_named = any(words_of(stem) & MEASURES for stem in blocks)
                if len(blocks) > 1 and (
                    is_named or len(rests_of_all) >= max(MIN_FAMILY, len(blocks))
                ):
                    yield blocks

    def _differ(self, families: list[list[int]]) -> bool:
        """Whether some hold integers and others fractions, or their sizes are far apart."""
        shares = [self._is_integer[own].mean() for own in families]
        sizes = [np.abs(self._values[:, own]) for own in families]
        typical = [np.median(size[size > 0]) for size in sizes if (size > 0).any()] or [1]
        is_far = max(typical) > SIZE_RATIO * min(typical)
        return bool(is_far or (min(shares) == 0 and max(shares) == 1))

    def _patterns_for(self, families: Collection[Sequence[int]]) -> list[str] | None:
        """The patterns that select these families, or None if a family has none."""
        header = self._cells.header or []
        patterns = [pattern_for([self.names[k] for k in own], header) for own in families]
        return None if None in patterns else [one for one in patterns if one]

    def _choose_among(self, families: list[list[int]]) -> ValueError:
        choices = [
            self._patterns_for([own]) or [self.names[k] for k in own] for own in families[:20]
        ]
        shown = [
            f"{listed(list(map(repr, c)), 2)} ({len(own)})" for c, own in zip(choices, families)
        ]
        return ValueError(
            f"its columns fall into {len(families)} blocks of different measures: "
            f"{listed(shown, 20)}. Choose one, as in {list_option('columns', choices[-1])}, or "
            f"pass {option('columns', '*')} for all"
        )

    def _leave_out(self, others: list[int], kind: str, other_kind: str) -> ValueError:
        rest = sorted(set(range(len(self.names))) - set(others))
        patterns, names = self._patterns_for([rest]), [self.names[k] for k in others]
        advice = list_option("columns", patterns) if patterns else list_option("exclude", names)
        return ValueError(
            f"it has {len(rest)} {kind} ({listed([repr(self.names[k]) for k in rest], 3)}) beside "
            f"{other_kind} ({listed(list(map(repr, names)), 12)}). Pass {advice} for the {kind} "
            f"alone, or {option('columns', '*')} for all"
        )
