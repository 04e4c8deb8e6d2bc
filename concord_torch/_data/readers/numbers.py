"""Numbers as people write them: with either decimal mark, separators, currencies and percent."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Iterable

import numpy as np

from ..._base.runtime.spelling import option

MISSING_SPELLINGS = frozenset(
    ("", "na", "n/a", "nan", "null", "none", "#n/a", "<na>", "?", ".", "-")
)
MISSING, NUMBER, WORD = range(3)


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{thousands}'’ \xa0\u202f][0-9]{{3}})+)"
    size = rf"(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)"
    money, unit = r"(?:[$€£¥]\s{0,20})?", r"(?:\s?[%$€£¥])?"
    plain = rf"[-+−]?{size}(?:[eE][-+−]?[0-9]+)?"
    signed = rf"(?:[-+−]{money}|{money}[-+−]?){size}{unit}"
    accounting = rf"{money}\({money}{size}{unit}\){unit}"  # (1.47) is negative
    trailing = rf"(?=[0-9]+[.,]){whole}(?:[{decimal}][0-9]+)?-"  # so is 1.47-, but "5-" is a label
    return re.compile(f"{plain}|{signed}|{accounting}|{trailing}")


PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
NOT_DIGITS = {mark: re.compile(f"[^-+0-9eE{mark}]") for mark in PATTERNS}
EITHER = re.compile("|".join(pattern.pattern for pattern in PATTERNS.values()))


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING_SPELLINGS


def looks_numeric(cell: str) -> bool:
    return bool(EITHER.fullmatch(cell))


def is_censored(cell: str) -> bool:
    """Whether it gives a bound in place of a value, as "<0.5" does."""
    return cell.startswith(tuple("<>≤≥")) and looks_numeric(cell[1:].lstrip("= "))


def is_text(cell: str) -> bool:
    return not (is_missing(cell) or looks_numeric(cell))


def kinds_of(cells: Iterable[str]) -> np.ndarray:
    is_number = EITHER.fullmatch
    kinds = [
        NUMBER if is_number(c) else MISSING if c.lower() in MISSING_SPELLINGS else WORD
        for c in cells
    ]
    return np.array(kinds, dtype=np.int8)


def parse(cell: str, decimal: str, missing: Collection[str] = ()) -> float:
    """NaN for a missing value, and infinity for what is not a finite number."""
    if not PATTERNS[decimal].fullmatch(cell):
        return math.nan if is_missing(cell) or cell.casefold() in missing else math.inf
    digits = NOT_DIGITS[decimal].sub("", cell.replace("−", "-").replace("(", "-"))
    digits = f"-{digits[:-1]}" if digits.endswith("-") else digits
    return float(digits.replace(",", "."))


def decimal_mark(cells: Iterable[tuple[str, str]], delimiter: str) -> str:
    """The mark that most (location, cell) pairs use. A cell such as 1,234 fits both."""
    votes, undecided, points = {".": 0, ",": 0}, None, list[tuple[str, str]]()
    for where, cell in cells:
        marks = [mark for mark, pattern in PATTERNS.items() if pattern.fullmatch(cell)]
        if len(marks) == 1:
            votes[marks[0]] += 1
            if votes[marks[0]] >= 100:
                break
        elif marks and ("," in cell or ("." in cell and delimiter == ";")):
            undecided = undecided or (where, cell)
        if len(marks) == 2 and "." in cell:
            points.append((where, cell))
    if not votes["."] and 0 < votes[","] < min(3, len(points) / 10):  # one stray 2,5 among 5.821
        undecided, votes[","] = points[0], 0
    if undecided and not any(votes.values()):
        raise ValueError(
            "{}: {!r} could have a decimal mark or a thousands separator; ".format(*undecided)
            + f"pass {option('decimal', '.')} or {option('decimal', ',')}"
        )
    return max(votes, key=lambda mark: votes[mark])
