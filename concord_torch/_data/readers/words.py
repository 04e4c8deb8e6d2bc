"""Checks the text columns that were set aside, in case they are data or flag some rows."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence

from ..._base.runtime.diagnostics import Name
from ..._base.runtime.spelling import option
from . import numbers
from .cells import Cells
from .families import MAX_LEVELS, is_metadata
from .options import ReadOptions, list_option, listed
from .selection import pattern_for

SAMPLED_ROWS = 1000
# Such as "<0.5", "12 mg" and "3.1 ± 0.2", but not a date, a time or a label such as "s12".
QUANTITY = re.compile(r"[^\w\s]{0,3}\s?[\d.,]{1,30}(\s?[±(].{1,30}|\s?[^\d]{0,8})")


def check_text(
    cells: Cells, texts: Sequence[int], data: Sequence[int], options: ReadOptions, is_asked: bool
) -> None:
    """Stop if the columns ``texts`` are answers in words, or are most of the data.

    ``is_asked`` says that the user's pattern matched them.
    """
    counts = {k: _counts(cells.texts[k], options) for k in texts if not is_metadata(cells.name(k))}
    categories = {k: own for k, own in counts.items() if 1 < len(own) <= own.total() / 2}
    quantities = [
        k
        for k, own in counts.items()
        if 2 * sum(map(bool, map(QUANTITY.fullmatch, own))) > len(own)
    ]
    numeric = sum(not is_metadata(cells.name(k)) for k in data) if counts else 0
    answers, levels = _answers({k: own for k, own in categories.items() if len(own) <= MAX_LEVELS})
    # A flag beside each measurement, such as a detection call, is no answer.
    if answers and not {k - 1 for k in answers} <= set(data):
        is_scale = len(levels) > 2 and not options.variables_in_rows
        found = (
            f"{len(answers)} columns ({_titles(cells, answers)}) hold the answers "
            f"{listed(list(map(repr, levels)), 2 * MAX_LEVELS)}. To use them, pass these to "
            f"{option('levels')}, in order from lowest to highest"
        )
        if is_asked or len(answers) > numeric or (is_scale and 2 * len(answers) >= numeric):
            raise ValueError(f"{found}; or else leave them out with {option('exclude')}")
        if is_scale:
            options.note(found)
    lost = sorted({*quantities, *(() if options.variables_in_rows else categories)})
    # A few categories beside a few measurements are annotations, so they must be a clear majority.
    if len(quantities) > len(data) or len(lost) > 1.5 * len(data):
        example = max(counts[(quantities or lost)[0]], key=numbers.is_text)[:40]
        choice = f", or pass {option('columns')} with the {len(data)} others" if data else ""
        raise ValueError(
            f"most of its columns ({_titles(cells, lost)}) hold text, such as {example!r}, and "
            f"cannot be fitted. Make them numbers, give the order of words with {option('levels')}"
            f"{choice}"
        )


def note_flagged_rows(
    cells: Cells, names: Sequence[Name], rows: Sequence[int], options: ReadOptions
) -> None:
    """A column that is empty but for one mark flags some variables, as decoys or contaminants."""
    flagged: dict[int, list[str]] = {}
    for index, column in cells.texts.items():
        marks = set(column) - {""}
        if len(marks) == 1 and len(min(marks)) <= 4 and 2 * column.count("") > len(column):
            flagged[index] = [str(names[row]) for row in rows if column[row]]
    if not (flagged := {index: own for index, own in flagged.items() if own}):
        return
    texts = [str(name) for name in names]
    patterns = [pattern_for(own, texts) for own in flagged.values()]
    choices = [one for p, own in zip(patterns, flagged.values()) for one in ([p] if p else own)]
    advice = list_option("exclude", choices) if len(choices) <= 12 else option("exclude")
    parts = [
        f"column {cells.title(index)} flags {listed(list(map(repr, own)), 3)}"
        for index, own in flagged.items()
    ]
    options.note(
        f"{'; '.join(parts)}. These rows are kept; if they are decoys or contaminants, "
        f"pass {advice}"
    )


def _counts(column: list[str], options: ReadOptions) -> Counter[str]:
    """How often each word occurs in a sample. "None" is an answer here, and not a missing value."""
    counts = Counter(column[:: max(1, len(column) // SAMPLED_ROWS)])
    for cell in list(counts):
        is_missing = numbers.is_missing(cell) and cell.lower() != "none"
        if is_missing or cell.casefold() in options.missing_words:
            del counts[cell]
    return counts


def _answers(columns: dict[int, Counter[str]]) -> tuple[list[int], list[str]]:
    """The columns that draw on the same few words, and those words."""
    uses = Counter(word for own in columns.values() for word in own)
    shared = [k for k, own in columns.items() if 2 * sum(uses[w] > 2 for w in own) >= len(own)]
    return shared, sorted({word for k in shared for word in columns[k]})


def _titles(cells: Cells, indices: Sequence[int]) -> str:
    return listed([cells.title(index) for index in indices], 3)
