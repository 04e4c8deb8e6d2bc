"""Numbers the answers of several scales that are listed one after another, and may share words."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection

from ..._base.runtime.spelling import option
from .cells import Cells
from .options import ReadOptions

MAX_SPLITS = 200_000  # ways to cut the list into scales
MAX_COMPARED = 100  # different sets of answers

Answers = frozenset[str]


def ranks(used: Collection[Answers], options: ReadOptions) -> dict[Answers, dict[str, float]]:
    """For each column's set of answers, their numbers in the scale that holds them all."""
    words = [level.casefold() for level in options.levels]
    for count in range(len(words) // 2):
        if math.comb(len(words), count) > MAX_SPLITS:
            break
        found: list[dict[Answers, dict[str, float]]] = []
        for cuts in itertools.combinations(range(2, len(words) - 1), count):
            bounds = list(itertools.pairwise((0, *cuts, len(words))))
            if not all(len(set(words[a:b])) == b - a > 1 for a, b in bounds):
                continue
            scales = [{words[k]: k + 1.0 for k in range(a, b)} for a, b in bounds]
            fitting = {
                own: {word: scale[word] for word in own}
                for scale in reversed(scales)
                for own in used
                if own <= scale.keys()
            }
            if len(fitting) == len(used) and fitting not in found:
                found.append(fitting)
        if len(found) == 1:
            return found[0]
        if found:
            break
    raise ValueError(
        f"{option('levels')} repeats an answer, and the columns do not show where each scale ends; "
        "list each scale once and in full, or write the answers as numbers"
    )


def note_mixed(cells: Cells, used: dict[int, set[float]], options: ReadOptions) -> None:
    """Note a column that skips another's answers to reach a word that both scales have."""
    kinds = {frozenset(own): index for index, own in used.items()}
    for one, other in itertools.permutations(list(kinds)[:MAX_COMPARED], 2):
        own, foreign, shared = one - other, other - one, one & other
        if not shared or min(len(own), len(foreign)) < 2:
            continue
        are_apart = max(own) < min(foreign) or max(foreign) < min(own)
        if are_apart and any(min(one) < rank < max(one) for rank in foreign):
            options.note(
                f"columns {cells.title(kinds[one])} and {cells.title(kinds[other])} seem to have "
                f"different scales that share {options.levels[int(min(shared)) - 1]!r}, which is "
                f"then out of order in one. If so, list each scale in full in {option('levels')}"
            )
            return
