"""Finds numbers that stand for missing values, such as -99 or 9999."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._base.runtime.diagnostics import Name, name_columns

MAX_CODES = 5  # at one end of a column, as in 96, 97, 98 and 99
TAIL = 5  # the number of values that measure how far a column's own tail reaches
MIN_CODE = 99  # the least size of a code that is known by its value, with little else to go by
MIN_OTHERS = 4  # values that a column needs beside a code, to show what is usual for it
FAR = 10  # any other number must lie this many times its column's range away
BLOCK_CELLS = 1 << 20


NINES = [float("9" * k + "." + "9" * places) for k in range(2, 11) for places in range(5)]


def _usual_codes() -> np.ndarray:
    below_nines = [10**k - step for k in range(2, 8) for step in (2, 3, 4)]
    repeated = [int(digit * k) for digit in "678" for k in range(2, 7)]
    sizes = np.array([*NINES, *below_nines, *repeated, 9.99, 9.999, 2**15 - 1, 2**16 - 1])
    return np.sort([*sizes, *-sizes, -(2**15), 7, 8, 9, *range(-9, 0)])


USUAL_CODES = _usual_codes()


class Code(NamedTuple):
    value: float
    cells: int
    columns: list[int]


def find_codes(values: np.ndarray) -> list[Code]:
    """The values that lie far outside the rest of their columns, most frequent first."""
    if values.dtype.kind not in "if" or len(values) < 6 or not values.size:
        return []
    usual = USUAL_CODES.astype(values.dtype) if values.dtype == np.float32 else USUAL_CODES
    isolated: dict[float, dict[int, int]] = defaultdict(dict)
    with np.errstate(all="ignore"):
        for index in _candidate_columns(values, usual):
            column = values[:, index].astype(float)
            column = np.sort(column[np.isfinite(column)])
            for sign in (1, -1):
                for value, count in _isolated_at_end(column[::sign], usual):
                    isolated[value][index] = count
        frequent = sorted(isolated, key=lambda value: -sum(isolated[value].values()))
        return [
            Code(float(str(values.dtype.type(value))), sum(counts.values()), sorted(counts))
            for value in frequent[: 2 * MAX_CODES]
            if _is_code(value, counts := isolated[value], values, value in usual)
        ]


def describe(codes: list[Code], names: Sequence[Name] | None) -> str:
    columns = sorted({index for code in codes for index in code.columns})
    times = ["once" if code.cells == 1 else f"{code.cells:,} times" for code in codes]
    found = " and ".join(f"{code.value:.15g} ({own})" for code, own in zip(codes, times))
    verb = "lies" if len(codes) == 1 else "lie"
    return (
        f"{found} {verb} far outside the other values of {name_columns(columns, names)}, like a "
        "code for a missing value"
    )


def _candidate_columns(values: np.ndarray, usual: np.ndarray) -> list[int]:
    """A quick screen. Continuous data cost only their minimum and maximum."""
    low, high = (end.reduce(values, axis=0).astype(float) for end in (np.fmin, np.fmax))
    is_candidate = np.zeros(len(low), dtype=bool)
    width = max(16, BLOCK_CELLS // len(values))
    for end, opposite, extreme in ((low, high, np.fmin), (high, low, np.fmax)):
        is_usual = _are_among(end, usual)
        columns = np.flatnonzero((is_usual | _is_round(end)) & (end != 0) & (low < high))
        for start in range(0, len(columns), width):
            own = columns[start : start + width]
            block = values[:, own]
            is_end = block == end[own].astype(values.dtype)
            inner = extreme.reduce(np.where(is_end, opposite[own].astype(block.dtype), block), 0)
            distance = np.abs(end[own] - inner)
            is_far = (distance > FAR * np.abs(inner - opposite[own])) & (is_end.sum(axis=0) > 2)
            is_apart = (distance >= 2) | _are_among(inner, usual)
            is_candidate[own] |= (is_far & (inner != opposite[own])) | (is_usual[own] & is_apart)
    return np.flatnonzero(is_candidate).tolist()


def _are_among(numbers: np.ndarray, ordered: np.ndarray) -> np.ndarray:
    """As ``np.isin``, without sorting again."""
    return ordered[ordered[:-1].searchsorted(numbers)] == numbers


def _is_round(numbers: np.ndarray) -> np.ndarray:
    """Whether each is an integer, or has at most four significant digits."""
    scaled = numbers / 10 ** (np.floor(np.log10(np.abs(numbers))) - 3)
    return (np.abs(scaled - np.round(scaled)) < 1e-3) | (numbers == np.round(numbers))


def _isolated_at_end(column: np.ndarray, usual: np.ndarray) -> list[tuple[float, int]]:
    """The values at the start of a sorted column that stand apart from it, with their counts."""
    found: list[tuple[float, int]] = []
    outer: list[tuple[float, int]] = []
    rest = column
    while len(outer) < MAX_CODES and len(rest):
        value, count = float(rest[0]), int((rest == rest[0]).sum())
        rest = rest[count:]
        if not outer and value in usual and _fills_column(value, count, rest):
            return [(value, count)]
        if len(rest) < MIN_OTHERS or value == 0:
            break
        outer.append((value, count))
        if _is_far(value, count, rest):
            found = list(outer)
        if value not in usual:
            break
        if _is_apart(value, sum(count for _, count in outer), rest, usual):
            found = list(outer)
    return found


def _fills_column(value: float, count: int, rest: np.ndarray) -> bool:
    """Whether a code leaves only a few values, which are nothing like it."""
    if not 0 < len(rest) < min(MIN_OTHERS, count) or abs(value) < MIN_CODE or not rest.any():
        return False
    return bool((rest / value < (0.5 if value < 0 else 0.25)).all())


def _is_far(value: float, count: int, rest: np.ndarray) -> bool:
    """The test for any number. A floor between zero and the rest is not one."""
    is_floor = 0 < value < rest[0]
    is_far = abs(value - rest[0]) > FAR * abs(rest[0] - rest[-1])
    return is_far and count > 2 and not is_floor and len(np.unique(rest)) > 3


def _is_apart(value: float, count: int, rest: np.ndarray, usual: np.ndarray) -> bool:
    """The milder test for a usual code. A cap fails it, as the column's tail leads up to it."""
    distance, is_digit = abs(value - rest[0]), abs(value) <= 9
    if is_digit and (len(rest) < 10 or rest[0] == rest[-1]):
        return False
    if value < 0 <= rest.min() and (value <= -9 or (rest == np.round(rest)).all()):
        return distance >= 2  # the only negative value
    if is_digit and (distance < 3 or (value > -9 and (rest != np.round(rest)).any())):
        return False
    plain = rest[
        ~(_are_among(rest, usual) & (np.abs(rest) > 9))
    ]  # the other end may have codes too
    if len(plain) < MIN_OTHERS or plain[0] == plain[-1]:
        return False
    spread = abs(plain[len(plain) // 20] - plain[-1 - len(plain) // 20])
    tail = abs(rest[0] - plain[min(TAIL, len(plain) // 2)])
    return distance >= max(spread / 2, tail * (2 if count < 10 else 1))


def _is_code(value: float, counts: dict[int, int], values: np.ndarray, is_usual: bool) -> bool:
    """Whether the whole table agrees. Among many columns of counts, a few stand apart by chance."""
    total = sum(counts.values())
    equal = (values == value).sum(axis=0)
    has_others = np.isfinite(values).sum(axis=0) - equal >= MIN_OTHERS
    if 2 * total < equal[has_others].sum():
        return False
    if total < 2 and not _is_lone_code(value, values[:, min(counts)]):
        return False
    if is_usual and (max(counts.values()) > 2 or abs(value) <= 9):
        return max(counts.values()) > 2
    low, high = sorted((0.9 * value, 1.1 * value))
    near = _count(values, low, high)
    if is_usual:
        near -= sum(_count(values, code, code) for code in USUAL_CODES if low <= code <= high)
        return near < max(total, abs(value) / 100)
    return near < 2 * total


def _is_lone_code(value: float, column: np.ndarray) -> bool:
    """One cell must be all nines, and far out. A positive one may be the tail of counts."""
    least = MIN_CODE if value < 0 or value % 1 else 10 * MIN_CODE
    if abs(value) < least or abs(value) not in (*NINES, *np.array(NINES, np.float32).tolist()):
        return False
    rest = column[np.isfinite(column) & (column != value)].astype(float)
    rest = rest[~np.isin(rest, USUAL_CODES) | (np.abs(rest) < MIN_CODE)]
    spread = np.ptp(rest) if len(rest) else np.inf
    return bool(np.abs(rest - value).min(initial=np.inf) > spread * (0.5 if value < 0 else 3))


def _count(values: np.ndarray, low: float, high: float) -> int:
    return int(np.count_nonzero((values >= float(low)) & (values <= float(high))))
