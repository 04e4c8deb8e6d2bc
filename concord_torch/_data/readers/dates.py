"""Recognises dates, in words or as digits such as 20240131. They are never converted."""

from __future__ import annotations

import re
from collections.abc import Sequence

MONTH_NAME = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
YEAR, MONTH, DAY = r"(1[6-9]|20)\d\d", r"(0[1-9]|1[0-2])", r"(0[1-9]|[12]\d|3[01])"
COMPACT_DAY = rf"{YEAR}{MONTH}{DAY}(([01]\d|2[0-4])([0-5]\d){{0,2}})?"
DATE = re.compile(
    rf"({YEAR}[-/]\d\d?([-/]\d\d?)?|{YEAR}\.\d\d?\.\d\d?|\d\d?[-/.]\d\d?[-/.](\d\d|{YEAR})"
    rf"|\d\d?[-/]{YEAR}|{YEAR}[-\s:]?[QMW]\d\d?|Q[1-4][-\s]?{YEAR}|{YEAR}[-\s]?{MONTH_NAME}"
    rf"|(\d\d?[-\s]?)?{MONTH_NAME}[-\s]?(\d\d?,? )?(\d\d|{YEAR})|{COMPACT_DAY}|{YEAR}{MONTH})"
    r"([T\s]\d[\d:.+\sZAPM-]{0,30})?|\d\d?:\d\d(:[\d.]{2,12})?",
    re.IGNORECASE,
)
MOSTLY = 0.9


def are_dates(labels: Sequence[str]) -> bool:
    """Whether nearly all are dates. Years count if they are in order, as measurements are not."""
    years = [label for label in labels if re.fullmatch(YEAR, label)]
    is_ordered = len(set(years)) > 2 and sorted(years) in (years, years[::-1])
    count = sum(map(bool, map(DATE.fullmatch, labels))) + is_ordered * len(years)
    return count >= max(MOSTLY * len(labels), 3)


def may_be_date(label: str) -> bool:
    """Unlike "Latitude", a label such as "2024 (provisional)" belongs among dates."""
    return bool(re.search(r"^\d|\d\d", label))
