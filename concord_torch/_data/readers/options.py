"""The options for reading a file, and helpers for the reader's messages."""

from __future__ import annotations

import contextlib
import csv
import fnmatch
import io
import traceback
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

from ..._base.runtime.diagnostics import Name, warn
from ..._base.runtime.spelling import either, option
from . import numbers

NO_OTHER_CODES = "none"  # in na_values, it says that every other number is real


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
    na_values: list[str] = field(default_factory=list)
    levels: list[str] = field(default_factory=list)
    layer: str | None = None
    exclude_rows: list[str] = field(default_factory=list)
    keep_rows: list[str] = field(default_factory=list)
    is_sample_sheet: bool = False  # its text is wanted too, so nothing is said to be set aside

    def __post_init__(self) -> None:
        words = [level.casefold() for level in self.levels]
        is_too_short = len(set(words)) < len(words) < 4  # for two scales that share a word
        if len(set(words)) == 1 or is_too_short or "" in words:
            raise ValueError(
                f"{option('levels')} must be two or more different answers, not {self.levels}"
            )

    @cached_property
    def missing_words(self) -> frozenset[str]:
        return frozenset(cell.casefold() for cell in self.na_values)

    @cached_property
    def missing_numbers(self) -> list[float]:
        cells = filter(numbers.looks_numeric, self.na_values)
        return [numbers.parse(c, "." if numbers.PATTERNS["."].fullmatch(c) else ",") for c in cells]

    @property
    def accepts_missing(self) -> bool:
        """Whoever names a code for missing values knows that there are some."""
        return self.impute or bool(self.missing_words - {NO_OTHER_CODES})

    def keeps_row(self, label: str) -> bool:
        return any(label == one or fnmatch.fnmatchcase(label, one) for one in self.keep_rows)

    def as_samples_in_rows(self) -> ReadOptions:
        """For a matrix that has been turned and named already."""
        return replace(self, variables_in_rows=False, labels=None)

    def note(self, message: str) -> None:
        if not self.is_sample_sheet:
            warn(message)


def list_option(name: str, values: Sequence[str]) -> str:
    """``columns=["a", "b"]`` or ``--columns a,b``."""
    line = io.StringIO()
    csv.writer(line, lineterminator="").writerow(values)
    items = [
        one if numbers.looks_numeric(one) and name == "na_values" else repr(one) for one in values
    ]
    return either(f"{name}=[{', '.join(items)}]", option(name, line.getvalue()))


def index_by_name(names: Sequence[str], wanted: str) -> int | None:
    """Find a name, or else take it as a number from 1."""
    if wanted in names:
        return names.index(wanted)
    return int(wanted) - 1 if wanted.isdecimal() and 1 <= int(wanted) <= len(names) else None


@contextlib.contextmanager
def library_errors(kind: str, advice: str = "Restore it, or save it again") -> Iterator[None]:
    """Report whatever a library raises on a damaged file as one ``ValueError``."""
    try:
        yield
    except (KeyboardInterrupt, SystemExit, ImportError, MemoryError, Warning):
        raise
    except BaseException as error:  # a panic in Rust is not an Exception
        origin = traceback.extract_tb(error.__traceback__)[-1]
        is_ours = Path(origin.filename).is_relative_to(Path(__file__).parents[2])
        if type(error) is ValueError and is_ours:
            raise
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise ValueError(
            f"it is a damaged or unsupported {kind} file ({cause}). {advice}"
        ) from error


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
