"""The options for reading a file, and helpers for the reader's messages."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

from ..._base.runtime.diagnostics import Name, warn


@dataclass(frozen=True)
class ReadOptions:
    variables_in_rows: bool = False
    columns: list[str] | None = None
    exclude: list[str] = field(default_factory=list)
    keep: list[str] = field(default_factory=list)
    labels: str | None = None
    impute: bool = False
    covariance: bool | None = None
    header: bool | None = None
    skip_rows: int = 0
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    is_sample_sheet: bool = False  # its text is wanted too, so nothing is said to be set aside

    def note(self, message: str) -> None:
        if not self.is_sample_sheet:
            warn(message)


def listed(items: Sequence[object], most: int = 6) -> str:
    shown = ", ".join(map(str, items[:most]))
    return shown + (f" and {len(items) - most:,} more" if len(items) > most else "")


def distinct(names: Sequence[Name]) -> list[Name]:
    """Number repeated names, which an edge list could not tell apart."""
    taken, result, counts = set(names), [], Counter[Name]()
    if len(taken) == len(names):
        return list(names)
    for name in names:
        counts[name] += 1
        new = name
        if counts[name] > 1:
            while (new := f"{name}.{counts[name]}") in taken:
                counts[name] += 1
            taken.add(new)
        result.append(new)
    renamed = [new for new, old in zip(result, names) if new != old]
    warn(f"{len(renamed)} repeated names got a number, such as {renamed[0]!r}")
    return result
